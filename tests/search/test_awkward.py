"""Whatever the data, the default search is close to brute force over its codes, or has warned.

For a longer run, set QINCO2_DRAWS to the number of draws.
"""

import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qinco2_jax as qj
from qinco2_jax.search.build import yardstick
from qinco2_jax.search.store.settings import Knobs, Measured
from tests import support

ROWS, QUERIES, DIM = 4000, 300, 32
METRICS = ["l2", "ip", "cosine"]
KINDS = ["speed", "refined", "decoded speed", "additive", "network", "no lists"]


def with_prices(x, rng):
    x[:, 0], x[:, 4:] = rng.lognormal(9, 0.5, len(x)), np.eye(28)[rng.integers(28, size=len(x))]


def with_biases(x, rng):
    """A recommender's items are [factors, 1, bias], and its users [factors, bias, 1]."""
    x[:, -2], x[:, -1] = 1, 15 * x[:, -1]
    x[ROWS:, -2:] = x[ROWS:, :-3:-1].copy()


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
    "outliers": put(np.s_[:ROWS:200], lambda x, rng: 100 * x),
    "a huge row": put(5, lambda x, rng: 1e6),
    "a placeholder": put(np.s_[:2400], lambda x, rng: -1),
    "tiny": put(..., lambda x, rng: 1e-15 * x),
    "large": put(..., lambda x, rng: 1e9 * x),
}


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
    return np.stack([np.square(rows - query).sum(axis=1) for query in queries])


def recalls(index, x, queries):
    """The 10@10 of the default search and of brute force over the codes. A tie counts as found."""
    true = costs(queries, x, index.metric)
    is_near = true <= np.partition(true, 9)[:, 9, None]
    decoded = costs(queries, index.reconstruct(range(len(x))), index.metric)
    both = index.search(queries)[1], np.argsort(decoded, kind="stable")[:, :10]
    return [(np.take_along_axis(is_near, ids, 1) & (ids >= 0)).mean() for ids in both]


@settings(max_examples=int(os.environ.get("QINCO2_DRAWS", "5")))
@given(st.integers(0, 2**32))
def test_any_traits_in_any_index(seed):
    rng = np.random.default_rng(seed)
    traits = rng.choice(list(TRAITS), rng.integers(1, 4), replace=False).tolist()
    kind, metric = rng.choice(KINDS), str(rng.choice(METRICS))
    x, queries = awkward(traits, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default, brute = recalls(built(kind, x, metric), x, queries)
    messages = " ".join(str(warning.message) for warning in caught)
    has_warned = "brute force over its codes" in messages or "the model's scale" in messages
    print(f"{kind}, {metric}, {traits}: {default:.3f} of {brute:.3f}", "warned" * has_warned)
    assert default >= brute - 0.05 or has_warned
    assert "fit the model" not in messages


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("trait", "metric"),
    [
        ("a wide column", "l2"),
        ("far clusters", "l2"),
        ("very far clusters", "l2"),
        ("a huge row", "l2"),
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
    default, brute = recalls(index := built(kind, x, "l2"), x, queries)
    assert default >= brute - 0.03 and brute > 0.15
    own = index.search(x[:200], 1)[0]  # an indexed vector finds its own code, or a better one
    limit = np.square(index.reconstruct(range(200)) - x[:200]).sum(axis=1)
    assert np.mean(own[:, 0] <= 1.001 * limit + 1e-4) >= 0.97


def test_settings_that_trail_brute_force_are_widened_or_get_a_warning():
    x, queries = awkward([])
    index, truth = built("speed", x, "l2"), qj.exact_neighbors(queries, x)[1]
    rows = index._view.lists.only(np.arange(ROWS))
    stick = yardstick.Yardstick(index._view.tables, x, rows, queries, truth)
    assert stick.brute_force == pytest.approx(recalls(index, x, queries)[1], abs=0.002)
    narrow = Measured(Knobs(nprobe=4))
    wider = stick.widened(narrow, lambda own: index.search(queries, nprobe=own.knobs.nprobe)[1])
    assert wider.knobs.nprobe == 64 and wider.recall > stick.brute_force - 0.025
    with pytest.warns(UserWarning, match="brute force over its codes") as caught:
        built("speed", 1e-22 * x, "l2")  # whose squares float32 can barely hold
    assert caught[-1].filename == __file__


def test_a_vast_row_is_left_out_of_the_fit_or_gets_a_warning():
    x, queries = awkward([])
    x[5] *= 1e13
    assert recalls(built("speed", x, "l2"), x, queries)[0] > 0.85
    with pytest.warns(UserWarning, match="have set the model's scale"):
        built("additive", x, "l2")


def test_values_whose_distances_overflow_are_refused():
    x, queries = awkward([])
    with pytest.raises(qj.InputError, match=r"vectors has length.*overflow"):
        built("speed", 1e19 * x, "l2")
    with pytest.raises(qj.InputError, match=r"vectors has length.*overflow"):
        built("speed", np.vstack([x, 1e19 * x[:1]]), "l2")
    with pytest.raises(qj.InputError, match=r"queries has length.*overflow"):
        built("speed", x, "l2").search(1e19 * queries)
    assert built("speed", 1e19 * x, "cosine").search(1e19 * x[:3], 1)[1].tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("kind", ["speed", "decoded speed", "additive", "network"])
def test_long_rows_are_found_under_the_inner_product(kind, tmp_path):
    x, queries = awkward(["tight clusters"])
    index, long = built(kind, x, "ip"), 10 * x[:20, ::-1]
    with pytest.warns(UserWarning, match="20 of these 20"):
        index.add(long)
    index.save(tmp_path / "a.index")
    both = np.vstack([x, long])
    radius = 1.5 * (queries @ x.T).max()
    inside = np.nonzero(queries @ both.T > radius)[1]
    for own in (index, qj.Index.load(tmp_path / "a.index", mmap=True)):
        found = own.range_search(queries, radius, originals=both)[2]
        assert len(inside) > 100 and sorted(found) == sorted(inside)
    index.remove([ROWS])
    found = index.search(queries, 30, allowed_ids=range(0, ROWS + 20, 2), nprobe=64)[1]
    assert ROWS not in found and not (found % 2).any() and (np.diff(np.sort(found)) > 0).all()


def test_bfloat16_gives_way_on_far_clusters():
    for traits in (["far clusters"], []):
        x, queries = awkward(traits)
        model = built("speed", x, "l2").model
        index = qj.DeviceIndex.build(model, qj.encode_dataset(model, x, effort=0.02))
        fast, exact = (index.search(queries, precision=p)[1] for p in ("bfloat16", "float32"))
        assert (fast == exact).mean() > 0.99 and index.is_blurred == bool(traits)
