"""From settings to a plan, with no index."""

import types

import pytest

from qinco2_jax.search.query.plan import make_plan
from qinco2_jax.search.query.routes import By, offered
from qinco2_jax.search.store.settings import Knobs, Measured, Settings, Tuned

MEASURED = Measured(Knobs(20, 200, 40, None, 20, 4.0, 50), 100_000, margin=0.5, pruned_up_to=80)
SETTINGS = Settings(MEASURED)


def tables(middle=None, refined=False, calibrated=False, network=True):
    fields = types.SimpleNamespace
    parts = {"decoders": fields(middle=middle), "config": fields(has_network=network)}
    return fields(refinement=refined, is_calibrated=calibrated, num_lists=1000, sphere=0, **parts)


def planned(settings=SETTINGS, k=10, size=100_000, allowed=None, is_exact=False, **more):
    knobs = Knobs(**{name: more.pop(name, None) for name in Knobs._fields})
    return make_plan(tables(**more), settings, size, allowed or size, is_exact, k, *knobs)


def routes(middle=None, **more):
    return offered(tables(middle, **more))


def funnel(plan):
    return [plan.keep, *((stage.by, stage.keep) for stage in plan.stages)]


@pytest.mark.parametrize(
    ("kind", "knobs", "expected"),
    [
        ({}, {}, [40, (By.MODEL, 10)]),
        ({}, {"pair_shortlist": 0}, [10]),
        ({}, {"aq_shortlist": 70}, [70, (By.MODEL, 10)]),
        ({"allowed": 25}, {}, [25, (By.MODEL, 10)]),
        ({"middle": "shallow"}, {}, [200, (By.MIDDLE, 40), (By.MODEL, 10)]),
        ({"middle": "shallow"}, {"pair_shortlist": 0}, [200, (By.MIDDLE, 10)]),
        ({"middle": "shallow"}, {"pair_shortlist": 300}, [300, (By.MODEL, 10)]),
        ({"middle": "shallow", "is_exact": True}, {}, [50, (By.ORIGINALS, 10)]),
        ({"middle": "pairwise", "is_exact": True}, {}, [200, (By.MIDDLE, 50), (By.ORIGINALS, 10)]),
        ({"is_exact": True}, {"pair_shortlist": 90}, [90, (By.MODEL, 50), (By.ORIGINALS, 10)]),
        (
            {"middle": "shallow", "is_exact": True},
            {"pair_shortlist": 90},
            [200, (By.MIDDLE, 90), (By.MODEL, 50), (By.ORIGINALS, 10)],
        ),
        ({"refined": True}, {}, [200, (By.REFINEMENT, 10)]),
        ({"refined": True, "is_exact": True}, {"pair_shortlist": 90}, [50, (By.ORIGINALS, 10)]),
    ],
)
def test_the_shortlists_choose_the_route(kind, knobs, expected):
    assert funnel(planned(**kind, **knobs)) == expected


def test_the_decoded_ranking_offers_only_routes_that_end_with_the_model():
    assert routes("shallow") == [(By.MODEL,), (By.MIDDLE, By.MODEL)]
    assert routes("pairwise", calibrated=True) == [(By.MIDDLE, By.MODEL), (By.MIDDLE,)]
    assert routes(calibrated=True, network=False) == [()]


def test_a_plan_holds_its_own_longer_tries_unless_the_shortlist_was_chosen():
    assert [plan.keep for plan in planned(is_exact=True).retries] == [200, 800, 3200]
    assert not planned(is_exact=True, exact_shortlist=50).retries
    assert funnel(planned(middle="shallow").retries[0]) == [800, (By.MIDDLE, 160), (By.MODEL, 10)]
    assert not planned(middle="shallow", pair_shortlist=40).retries


def test_the_defaults_widen_for_a_filter_a_larger_k_and_a_larger_index():
    assert (planned().patience, planned(allowed=10_000).patience) == (20, 200)
    assert (planned(size=1_600_000).keep, planned(k=100).keep) == (80, 400)


def test_each_layer_hides_the_one_below_and_can_be_taken_off():
    def scan(settings, **knobs):
        found = planned(settings, **knobs)
        return found.nprobe, found.patience

    tuned = SETTINGS.after_tuning(Tuned(Knobs(nprobe=5, patience=5), 100_000, 10))
    chosen = tuned.configured({"nprobe": 64}, 100_000, False)
    assert [scan(tuned), scan(chosen), scan(chosen, patience=3)] == [(5, 5), (64, 0), (64, 3)]
    assert chosen.configured({"nprobe": None, "patience": None}, 100_000, False) == SETTINGS
    assert scan(chosen.after_tuning(Tuned(Knobs(nprobe=7, patience=7), 100_000, 10))) == (7, 7)
    assert Settings.from_record(chosen.as_record()) == chosen
