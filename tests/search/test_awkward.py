"""Whatever the data, the default search is close to brute force over its codes.

For a longer run, set QINCO2_DRAWS to the number of draws.
"""

import os

import numpy as np
import pytest
from scipy.spatial import distance

import qinco2_jax as qj
from qinco2_jax.host import inspection
from qinco2_jax.host.rows import as_rows
from qinco2_jax.host.strays import for_fitting
from qinco2_jax.search.native import library
from tests import support
from tests.search.unmeasured import unmeasured
from tests.unvalidated import unvalidated

ROWS, QUERIES, DIM = 4000, 300, 32
METRICS = ["l2", "ip", "cosine"]
KINDS = ["speed", "refined", "decoded speed", "additive", "network", "no lists"]


def with_prices(x, rng):
    x[:, 0], x[:, 4:] = rng.lognormal(9, 0.5, len(x)), np.eye(28)[rng.integers(28, size=len(x))]


def with_biases(x, rng):
    """A recommender's items are [factors, 1, bias], and its users [factors, bias, 1]."""
    x[:, -2], x[:, -1] = 1, 15 * x[:, -1]
    x[ROWS:, -2:] = x[ROWS:, :-3:-1].copy()


def with_small_biases(x, rng):
    """The items' biases dwarf their factors, but the users give them little weight."""
    with_biases(x, rng)
    x[:ROWS, -1] *= 10
    x[ROWS:, -1] = 0.01


def with_folded_scales(x, rng):
    """A factorisation's scales are all in the items, and the queries undo them."""
    x[:ROWS] /= np.arange(1, DIM + 1) ** 1.5
    x[ROWS:] *= np.arange(1, DIM + 1) ** 1.5


def with_unlike_queries(x, rng):
    x[:ROWS, :4] *= 5
    x[ROWS:, 4:] *= 5


def clusters(count, distance):
    def add(x, rng):
        x += distance * rng.standard_normal((count, DIM))[rng.integers(count, size=len(x))]

    return add


def put(place, values):
    def assign(x, rng):
        x[place] = values(x[place], rng)

    return assign


# Each changes the rows in place. The last QUERIES rows are the queries.
TRAITS = {
    "prices": with_prices,
    "biases": with_biases,
    "unlike queries": with_unlike_queries,
    "heavy tails": put(..., lambda x, rng: x / np.sqrt(rng.chisquare(2, x.shape))),
    "lognormal lengths": put(..., lambda x, rng: x * rng.lognormal(0, 1, (len(x), 1))),
    "tight clusters": clusters(100, 30),
    "far clusters": clusters(8, 100),
    "very far clusters": clusters(8, 1e4),
    "skewed": put(..., lambda x, rng: x * rng.lognormal(0, 2, DIM)),
    "a wide column": put(np.s_[:, 1], lambda x, rng: 30 * x),
    "constant columns": put(np.s_[:, 8:16], lambda x, rng: 7),
    "an offset": put(..., lambda x, rng: x + 50),
    "twins": put(np.s_[:ROWS], lambda x, rng: np.tile(x[::2], (2, 1))),
    "near twins": put(np.s_[:ROWS], lambda x, rng: np.tile(x[::4], (4, 1)) + 0.02 * x[::-1]),
    "a small far cluster": put(np.s_[::50], lambda x, rng: x + 100),
    "a placeholder": put(np.s_[:2400], lambda x, rng: -1),
    "tiny": put(..., lambda x, rng: 1e-15 * x),
    "large": put(..., lambda x, rng: 1e9 * x),
}
# Each spoils a few rows, given the size of the values.
FAULTS = {
    "two sentinels": lambda x, size: (np.s_[5:7], 2e7 * size),
    "many sentinels": lambda x, size: (np.s_[:ROWS:40], -300 * size),
    "sentinel cells": lambda x, size: (np.s_[:ROWS:100, 2], 1e6 * size),
    "other units": lambda x, size: (np.s_[5:9], 1000 * x[5:9] + 1000 * size),
}


def spoiled(x, fault):
    """Returns the rows with this fault, and the numbers of those that it left alone."""
    bad = x.copy()
    place, values = FAULTS[fault](x, np.quantile(np.abs(x).max(axis=1), 0.99))
    bad[place] = np.clip(values, -1e17, 1e17)
    return bad, np.flatnonzero((bad == x).all(axis=1))


def awkward(traits, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((ROWS + QUERIES, DIM))
    for name in filter(traits.__contains__, TRAITS):
        TRAITS[name](x, rng)
    return rng.permutation(x[:ROWS]).astype("f4"), x[ROWS:].astype("f4")


def with_a_network(x, metric, num_lists):
    """Weights that make each step depend on the earlier ones about as much as trained ones do."""
    config = support.tiny_config(num_steps=8, codebook_size=64, embed_dim=None, num_lists=num_lists)
    model = qj.train(x, config, qj.TrainConfig(max_samples=0), metric=metric, progress=False)
    network, rng = model.params["steps"]["network"], np.random.default_rng(0)
    sizes = np.asarray(model.params["steps"]["codebook"]).std(axis=(1, 2), keepdims=True)
    for layer, size in {"from_context": sizes / 50, "down_0": 1 / 8}.items():
        network[layer]["kernel"] = size * rng.standard_normal(network[layer]["kernel"].shape, "f4")
    return model


def built(kind, x, metric):
    if kind in ("network", "no lists"):
        model = with_a_network(x, metric, 64 * (kind == "network"))
        index = qj.Index.from_model(model, x, metric, ranking="decoded", progress=False)
        index.add(x, effort=0.1, progress=False)
        return index
    additive = qj.ModelConfig.preset("additive", network_steps=2, codebook_size=64)
    options = {
        "speed": {"prefer": "speed"},
        "refined": {"prefer": "speed", "refine_bits": 3},
        "decoded speed": {"prefer": "speed", "ranking": "decoded"},
        "additive": {"config": additive, "train_config": qj.TrainConfig(max_samples=0)},
    }[kind]
    return qj.Index.build(x, 16, metric, effort=0.02, progress=False, **options)


def costs(queries, rows, metric):
    queries, rows = queries.astype(float), rows.astype(float)
    if metric == "ip":
        return -queries @ rows.T
    if metric == "cosine":
        queries, rows = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (queries, rows))
    return distance.cdist(queries, rows, "sqeuclidean")


def recalls(index, x, queries, among=None):
    """The 10@10 of the default search and of brute force over the codes. A tie counts as found."""
    true, decoded = (costs(queries, a, index.metric) for a in (x, index.reconstruct(range(len(x)))))
    if among is not None:
        is_out = ~np.isin(range(len(x)), among)
        true[:, is_out] = decoded[:, is_out] = np.inf
    is_near = true <= np.partition(true, 9)[:, 9, None]
    both = index.search(queries, allowed_ids=among)[1], np.argpartition(decoded, 9)[:, :10]
    return [(np.take_along_axis(is_near, ids, 1) & (ids >= 0)).mean() for ids in both]


def check(traits, fault, kind, metric, seed=0):
    x, queries = awkward(traits, seed)
    bad, good = spoiled(x, fault) if fault else (x, None)
    default, brute = recalls(built(kind, x, metric), x, queries, good)
    assert default >= brute - 0.05
    if fault:
        index = built(kind, bad, metric)
        assert recalls(index, bad, queries, good)[0] >= default - 0.03
        among_all, brute = recalls(index, bad, queries)
        assert among_all >= brute - 0.05


@pytest.mark.parametrize("seed", range(int(os.environ.get("QINCO2_DRAWS", "5"))))
@pytest.mark.filterwarnings("ignore")
def test_any_traits_in_any_index(seed):
    rng = np.random.default_rng(seed)
    traits = rng.choice(list(TRAITS), rng.integers(1, 4), replace=False).tolist()
    fault = str(rng.choice(list(FAULTS))) if rng.random() < 1 / 3 else None
    print(case := (traits, fault, str(rng.choice(KINDS)), str(rng.choice(METRICS)), seed))
    check(*case)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("trait", "metric"),
    [
        ("a wide column", "l2"),
        ("far clusters", "l2"),
        ("very far clusters", "l2"),
        ("a small far cluster", "l2"),
        ("lognormal lengths", "l2"),
        ("heavy tails", "l2"),
        ("tiny", "l2"),
        ("unlike queries", "l2"),
        ("unlike queries", "ip"),
        ("biases", "ip"),
        ("an offset", "cosine"),
        ("an offset", "ip"),
    ],
)
def test_four_bit_codes_keep_their_recall(trait, metric, tmp_path):
    x, queries = awkward([trait])
    built("speed", x, metric).save(tmp_path / "a.index")
    default, brute = recalls(index := qj.Index.load(tmp_path / "a.index"), x, queries)
    # The calibration is fitted to queries like the items, and costs the others a little.
    assert default >= brute - (0.05 if metric == "ip" else 0.03) and brute > 0.5
    truth = qj.exact_neighbors(queries, x, 10, metric)[1]
    assert (truth[:, 0] == costs(queries, x, metric).argmin(axis=1)).all()
    found = index.search(queries, originals=x)[1]
    assert (found[:, :, None] == truth[:, None]).any(axis=1).mean() > 0.93


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["network", "no lists"])
@pytest.mark.parametrize("trait", ["near twins", "prices", "tight clusters", "a placeholder"])
def test_a_network_keeps_its_recall(trait, kind):
    x, queries = awkward([trait])
    default, brute = recalls(index := unvalidated(built, kind, x, "l2"), x, queries)
    assert default >= brute - 0.03 and brute > 0.15
    own = index.search(x[:200], 1)[0]  # an indexed vector finds its own code, or a better one
    limit = np.square(index.reconstruct(range(200)) - x[:200]).sum(axis=1)
    assert np.mean(own[:, 0] <= 1.001 * limit + 1e-4) >= 0.97


@pytest.mark.parametrize("num_lists", [0, 2])
def test_the_scan_imitates_a_network_among_very_far_clusters(num_lists):
    x = awkward(["very far clusters", "heavy tails"], 36)[0]
    model = with_a_network(x, "ip", num_lists)
    index = unmeasured(qj.Index.from_model, model, x[:3000], effort=0.1, ranking="decoded")
    ids = index.add(x[3000:])
    tables, rows = index._view.tables, index._view.lists.only(ids)
    decoded = tables.decode(rows)
    scan, code = (
        np.square(a - decoded).sum(1) for a in (tables.approximate(rows), x[3000:][rows.ids])
    )
    assert np.median(scan) < 0.1 * np.median(code)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fault", "kind"), list(zip(FAULTS, ["additive", "network", "speed", "refined"], strict=True))
)
def test_a_few_bad_rows_do_the_others_no_harm(fault, kind):
    check([], fault, kind, "l2")


def test_sentinels_take_no_list_from_real_clusters_under_the_cosine():
    check(["very far clusters", "near twins"], "many sentinels", "speed", "cosine", 139)


def test_scaling_for_the_cosine_does_not_hide_a_sentinel():
    x = awkward(["very far clusters"])[0]
    bad, good = spoiled(x, "many sentinels")
    clean, fitted = (for_fitting(as_rows(rows), "cosine").read() for rows in (x, bad))
    np.testing.assert_array_equal(fitted[good], clean[good])
    assert distance.cdist(fitted[::40], clean).min(axis=1).max() == 0


@pytest.mark.parametrize(("metric", "factor", "shift"), [("l2", 1, 2000), ("ip", 30, 0)])
def test_a_far_minority_of_real_rows_is_found(metric, factor, shift):
    x, queries = awkward([])
    x[::25] = factor * x[::25] + shift
    assert recalls(built("speed", x, metric), x, queries + shift)[0] > 0.7


def test_far_queries_get_the_cosines_that_the_codes_allow():
    x, queries = awkward(["constant columns", "biases", "unlike queries"], 136)
    index = built("speed", x, "cosine")
    default, brute = recalls(index, x, queries)
    assert default >= brute - 0.02 > 0.8
    for rows in (x, np.vstack([x, np.zeros((3, DIM), "f4")])):  # a zero vector has cosine 0
        index.add(rows[ROWS:])
        cosines, ids = index.search(queries, originals=rows)
        true, truth = qj.exact_neighbors(queries, rows, 10, "cosine")
        assert (ids == truth).mean() > 0.95
        np.testing.assert_allclose(cosines[ids == truth], true[ids == truth], atol=1e-5)


def test_zero_vectors_neither_lead_nor_lag_for_a_far_query():
    x, queries = awkward(["an offset"])
    index, rows = built("speed", x, "cosine"), np.vstack([x, np.zeros((3, DIM), "f4")])
    index.add(rows[ROWS:])
    asked = queries - 50 + np.linspace(-0.1, 0.1, QUERIES, dtype="f4")[:, None]
    cosines = index.search(asked, originals=rows, exact_shortlist=len(rows), nprobe=64)[0]
    true = qj.exact_neighbors(asked, rows, 10, "cosine")[0]
    assert 0.1 < (true[:, 0] == 0).mean() < 0.9
    np.testing.assert_allclose(cosines, true, atol=1e-5)


def test_a_usual_query_with_a_given_shortlist_is_searched_once(monkeypatch):
    x, asked, search = awkward(["near twins"])[0], [], library.search
    index = built("refined", x, "cosine")
    monkeypatch.setattr(
        library, "search", lambda *a, **k: asked.append(len(a[2])) or search(*a, **k)
    )
    index.search(x[:200], 2, originals=x, exact_shortlist=3)
    index.search(x[:200], 10, aq_shortlist=10)
    assert sum(asked) < 1.05 * 400


@pytest.mark.parametrize("trait", [with_folded_scales, with_small_biases])
def test_queries_unlike_the_items_get_longer_shortlists(trait):
    trait(rows := np.vstack(awkward([])), None)
    x, queries = np.split(rows, [ROWS])
    index = qj.Index.build(x, 8, "ip", prefer="speed", refine_bits=4, progress=False)
    truth = qj.exact_neighbors(queries, x, 10, "ip")[1]

    def recall(**options):
        return (index.search(queries, **options)[1][:, :, None] == truth[:, None]).any(1).mean()

    all_codes = recall(nprobe=index.num_lists, aq_shortlist=ROWS)
    assert recall() >= all_codes - 0.05
    for originals in (x, lambda ids: x[ids]):
        assert recall(originals=originals) > max(0.95, all_codes - 0.02)
    alone = [index.search(query)[1][0] for query in queries[:50]]
    np.testing.assert_array_equal(alone, index.search(queries[:50])[1])
    assert recall(originals=x, exact_shortlist=index.exact_shortlist) < 0.85


def test_values_whose_distances_underflow_are_refused():
    x, queries = awkward([])
    with pytest.raises(qj.InputError, match="underflow"):
        built("speed", 1e-24 * x, "l2")
    default, brute = recalls(built("speed", 3e-17 * x, "l2"), 3e-17 * x, 3e-17 * queries)
    assert default >= brute - 0.03 > 0.8


def test_float64_values_whose_differences_float32_would_lose_are_refused():
    x = awkward([])[0].astype(np.float64)
    for make in qj.train, qj.Index.build:
        with pytest.raises(qj.InputError, match="Subtract their mean"):
            make(x + 1e8 * x.std())
    for harmless in x + 1e5 * x.std(), np.full((300, 4), 0.1), (1000 * x).astype(int):
        inspection.check_rounding(as_rows(harmless))


def test_values_whose_distances_overflow_are_refused():
    x, queries = awkward([])
    with pytest.raises(qj.InputError, match=r"vectors has length.*overflow"):
        built("speed", 1e19 * x, "l2")
    with pytest.raises(qj.InputError, match=r"vectors has length.*overflow"):
        built("speed", np.vstack([x, 1e19 * x[:1]]), "l2")
    with pytest.raises(qj.InputError, match=r"queries has length.*overflow"):
        built("speed", x, "l2").search(1e19 * queries)
    index = built("speed", 1e9 * x, "ip")
    with pytest.raises(qj.InputError, match=r"vectors has length.*overflow"):
        index.add(1e19 * x[:2])
    with pytest.raises(qj.InputError, match=r"queries has length.*overflow"):
        index.search(1e30 * queries)
    assert len(index) == ROWS
    assert built("speed", 1e19 * x, "cosine").search(1e19 * x[:3], 1)[1].tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("kind", ["speed", "decoded speed", "additive", "network"])
def test_long_rows_are_found_under_the_inner_product(kind, tmp_path):
    x, queries = awkward(["tight clusters"])
    index, long = unvalidated(built, kind, x, "ip"), 10 * x[:20, ::-1]
    with pytest.warns(UserWarning, match="20 of these 20"):
        index.add(long)
    index.save(tmp_path / "a.index")
    both = np.vstack([x, long])
    radius = 1.5 * (queries @ x.T).max()
    inside = np.nonzero(queries @ both.T > radius)[1]
    for own in (index, qj.Index.load(tmp_path / "a.index", mmap=True)):
        found = own.range_search(queries, radius, originals=both)[2]
        assert len(inside) > 100 and sorted(found) == sorted(inside)
        best = (queries @ both.T).argmax(axis=1)
        found = own.search(queries, 1, originals=both, nprobe=1)[1][:, 0]
        assert (best >= ROWS).mean() > 0.5 and (found == best)[best >= ROWS].all()
    index.remove([ROWS])
    found = index.search(queries, 30, allowed_ids=range(0, ROWS + 20, 2), nprobe=64)[1]
    assert ROWS not in found and not (found % 2).any() and (np.diff(np.sort(found)) > 0).all()


@pytest.mark.parametrize("chip", ["gpu"], indirect=True)  # a CPU does not try bfloat16
def test_bfloat16_gives_way_on_far_clusters(chip):
    for traits in (["far clusters"], []):
        x, queries = awkward(traits)
        model = unmeasured(built, "speed", x, "l2").model
        index = qj.DeviceIndex.build(model, qj.encode_dataset(model, x, effort=0.02))
        fast, exact = (index.search(queries, precision=p)[1] for p in ("bfloat16", "float32"))
        assert (fast == exact).mean() > 0.99 and index.is_blurred == bool(traits)
