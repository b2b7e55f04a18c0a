"""The calibrated ranking, the shallow decoder, and the stages that the defaults keep."""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.host import batches
from tests import support
from tests.search.test_index import EFFORT, EVERYTHING, QUERIES, X, filled, unit
from tests.search.unmeasured import unmeasured
from tests.unvalidated import untrained

RNG = np.random.default_rng(0)
# Vectors whose spreads differ, so that their codes' errors do.
SPREAD = (
    RNG.standard_normal((6600, 32)) * np.geomspace(1, 0.3, 32) * RNG.lognormal(0, 0.3, (6600, 1))
)
SPREAD = (SPREAD + RNG.standard_normal((20, 32))[RNG.integers(20, size=6600)]).astype(np.float32)


@functools.cache
def additive_model(is_unit):
    config = qj.ModelConfig.preset(
        "additive", num_steps=12, network_steps=3, codebook_size=16, num_lists=32
    )
    x = unit(SPREAD) if is_unit else SPREAD
    return untrained(x[:6000], config)


@functools.cache
def scores(metric, ranking, is_unit=False):
    """10@10, the mean error of the distances, and the index."""
    x, queries = np.split(unit(SPREAD) if is_unit else SPREAD, [6000])
    model = additive_model(is_unit or metric == "cosine")
    index = qj.Index.from_model(model, x, metric, ranking=ranking, effort=0.02)
    index.add(x, effort=0.02)
    distances, ids = index.search(queries, 10)
    truth = qj.exact_neighbors(queries, x, 10, metric)[1]
    queries, found = (unit(queries), unit(x[ids])) if metric == "cosine" else (queries, x[ids])
    true = np.einsum("qd,qkd->qk", queries, found)
    true = np.square(queries[:, None] - found).sum(-1) if metric == "l2" else true
    return (ids[:, :, None] == truth[:, None]).any(1).mean(), abs(distances - true).mean(), index


@pytest.mark.parametrize(("metric", "gain"), [("l2", 0.02), ("cosine", -0.003), ("ip", -0.003)])
def test_calibrated_finds_more_from_the_same_codes(metric, gain):
    decoded, calibrated = (scores(metric, ranking) for ranking in ("decoded", "calibrated"))
    assert calibrated[0] >= decoded[0] + gain
    assert calibrated[1] < (0.8 if metric == "l2" else 1.1) * decoded[1]
    assert_array_equal(calibrated[2].reconstruct(range(50)), decoded[2].reconstruct(range(50)))
    assert 12 + 4 < calibrated[2].memory_usage()["vectors"] / 6000 <= 12 + 2 + 4


def test_the_three_metrics_agree_on_vectors_of_one_length():
    recalls = [scores(metric, "calibrated", True)[0] for metric in ("l2", "ip", "cosine")]
    assert np.ptp(recalls) < 0.01 and min(recalls) > scores("l2", "decoded", True)[0] + 0.01


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_every_stage_gives_the_estimate_of_the_formula(metric):
    index = filled(metric, 32, 16, 7, True, "calibrated")
    tables, x, queries = (
        index._view.tables,
        *((unit(X), unit(QUERIES)) if metric == "cosine" else (X, QUERIES)),
    )
    constants, codes = (
        tables.columns.formula.calibration,
        qj.encode_dataset(index.model, x, effort=EFFORT),
    )
    bases = tables.decoders.mean + tables.decoders.bases[codes[:, 0]]
    offsets, square = qj.decode_dataset(index.model, codes) - bases, lambda a: np.square(a).sum(-1)
    scales = np.clip(np.sqrt(square(x - bases) / square(offsets)), 0.25, 4) ** constants.stretch
    y = bases + scales[:, None] * offsets
    extras = constants.error_weight * square(x - y) + constants.length_weight * (
        square(y) - square(x)
    )
    distances, ids = index.search(QUERIES, 5, nprobe=32, aq_shortlist=300, pair_shortlist=300)
    costs = square(queries[:, None] - y[ids]) + extras[ids]
    products = (
        np.einsum("qd,qkd->qk", queries, y[ids]) - np.sqrt(square(queries))[:, None] * extras[ids]
    )
    expected = {"l2": costs, "cosine": 1 - costs / 2, "ip": products}[metric]
    spread = np.abs(expected - expected.mean()).mean()
    assert np.abs(distances - expected).mean() < 0.1 * spread
    middle = index.search(QUERIES, 5, nprobe=32, aq_shortlist=200, pair_shortlist=0)[0]
    assert np.abs(middle - distances).mean() < 0.5 * spread


def test_codes_without_their_vectors_get_the_typical_correction():
    x, known = SPREAD[:6000], scores("l2", "calibrated")[2]
    index = pickle.loads(pickle.dumps(known))
    index.add_codes(qj.encode_dataset(index.model, x, effort=0.02), range(6000), replace=True)
    biases = []
    for distances, ids in (i.search(SPREAD[6000:]) for i in (index, scores("l2", "decoded")[2])):
        biases.append(np.mean(distances - np.square(SPREAD[6000:, None] - x[ids]).sum(axis=-1)))
    assert abs(biases[0]) < -biases[1]  # the decoded distances are too short


def test_tail_codes_are_skipped_at_no_cost_in_recall_until_the_margin_is_cut():
    index, queries = scores("l2", "calibrated")[2], SPREAD[6000:]
    whole, default, cut = (
        index.search(queries, nprobe=16, tail_margin=margin)[1] for margin in (np.inf, None, 0)
    )
    kept = [(ids[:, :, None] == whole[:, None]).any(axis=1).mean() for ids in (default, cut)]
    assert index.settings["tail_margin"] < 10 and kept[0] > 0.995 > 0.975 > kept[1]


@functools.cache
def busy_network():
    """A model whose network matters, and its vectors."""
    x, config = (
        support.clustered(12_200),
        support.tiny_config(num_lists=8, num_steps=5, hidden_dim=32),
    )
    return qj.train(x, config, qj.TrainConfig(max_samples=150_000), progress=False), x


def with_idle_units(model, hidden_dim):
    """The same function, at the cost of a large network."""
    config = dataclasses.replace(model.config, hidden_dim=hidden_dim)

    def padded(leaf, like):
        return np.pad(
            leaf, [(0, wide - own) for wide, own in zip(like.shape, leaf.shape, strict=True)]
        )

    params = jax.tree.map(padded, model.params, abstract_model(config, model.dim).params)
    return dataclasses.replace(model, config=config, params=params)


def test_a_shallow_decoder_stands_in_for_a_large_network(tmp_path, monkeypatch):
    (model, x), encode = busy_network(), batches.encode_blocks
    # The idle units change no code, so the sample is encoded without them.
    monkeypatch.setattr(batches, "encode_blocks", lambda _, *a, **k: encode(model, *a, **k))
    x, queries = x[200:], x[:200]
    index = qj.Index.from_model(
        with_idle_units(model, 2048), x[:4200], ranking="decoded", effort=0.1
    )
    index.add_codes(qj.encode_dataset(model, x[:4000], effort=0.1))
    index.save(tmp_path / "a.index")
    index = qj.Index.load(tmp_path / "a.index")
    tables, block = index._view.tables, index._view.lists.only(np.arange(4000))
    decoders, decoded = tables.decoders, tables.decode(block)
    additive = decoders.mean + decoders.bases[block.lists] + decoders.offsets(block.entries)
    errors = [np.square(y - decoded).mean() for y in (additive, tables.approximate(block))]
    assert errors[1] < 0.6 * errors[0] and index.memory_usage()["shallow"] > 0
    assert index.describe()["route"] == ["scan", "shallow decoder", "network"]
    assert index.settings["pair_shortlist"] < index.settings["aq_shortlist"] / 2
    found, best = index.search(queries, 1)[0], index.search(queries, 1, **EVERYTHING)[0]
    assert np.isclose(found, best, rtol=1e-4).mean() > 0.95


def test_the_defaults_keep_the_network_only_where_it_earns_its_time():
    config = support.tiny_config(num_lists=32, num_steps=8)
    idle = untrained(X, config)  # its network changes nothing
    busy, x = busy_network()
    assert qj.Index.from_model(idle, X, ranking="calibrated").settings["pair_shortlist"] == 0
    assert qj.Index.from_model(idle, X, ranking="decoded").settings["pair_shortlist"] > 0
    assert qj.Index.from_model(busy, x[:4200], effort=0.1).settings["pair_shortlist"] > 0


@pytest.mark.parametrize("ranking", ["decoded", "calibrated"])
def test_a_zero_vector_has_cosine_zero_in_the_scan_too(ranking):
    index = unmeasured(
        qj.Index.from_model, additive_model(True), SPREAD[:1000], "cosine", ranking=ranking
    )
    index.add(np.vstack([SPREAD[:3], np.zeros(32)]))
    distances, ids = index.search(SPREAD[3:50], 4, pair_shortlist=0)
    assert_allclose(distances[ids == 3], np.zeros(47), atol=1e-6)
    assert (np.diff(distances) <= 0).all()
