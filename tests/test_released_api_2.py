"""A program written against the release that has `Quantizer`, with the names that it added.

It keeps passing unchanged: add a new program for new names, and never edit this one.
"""

import pickle

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from tests import support

X, KEY = support.clustered(400), jax.random.key(0)
CONFIG = qj.ModelConfig.preset("XS", **support.TINY, network_steps=None, has_network=True)
ADDITIVE = qj.ModelConfig.preset("additive", num_steps=3, network_steps=2, codebook_size=16)
UNTRAINED = qj.TrainConfig(max_samples=0)
RELEASED = support.ROOT / "tests/storage/released/v5"


def test_training_in_ones_own_program(tmp_path):
    model = qj.init(key=KEY, config=CONFIG, sample=X, metric="l2")
    value, stats = qj.loss(
        model=model, x=X, mask=np.ones(400), step_weights=np.ones(2), num_steps=2, effort=0.02
    )
    assert value > 0 and stats.mse > 0 and stats.decoded.shape == X.shape
    assert (stats.codes.shape, stats.counts.shape) == ((400, 2), (2, 16))
    layer = qj.Quantizer(
        config=CONFIG, commitment=0.1, effort=0.02, train_effort=0.02, metric="l2", axis_name=None
    )
    variables = layer.from_model(model=model)
    assert variables.keys() == jax.eval_shape(layer.init, KEY, X).keys() == {"params", "quantizer"}
    arguments = {"rngs": {"quantizer": KEY}, "mutable": ["quantizer"]}
    out, state = jax.jit(
        lambda z: layer.apply(variables, z=z, train=True, mask=np.ones(400), **arguments)
    )(X)
    quantized, codes, loss = out
    assert (quantized is out.quantized, codes is out.codes, loss is out.loss) == (True,) * 3
    qj.save(layer.to_model(variables=variables | state), tmp_path / "model.safetensors")
    model = qj.load(tmp_path / "model.safetensors")
    newer = qj.train(X, train_config=UNTRAINED, metric="l2", initial_model=model, progress=False)
    assert (newer.metric, newer.config) == ("l2", CONFIG)


def test_search_inside_jit(model):
    codes = np.random.default_rng(0).integers(16, size=(400, 3))
    index = qj.DeviceIndex.build(model=model, codes=codes, metric="l2", mesh=None)
    queries = qj.decode(model, codes[:3])
    found = index.search(
        queries=queries, k=2, allowed=np.ones(400, bool), shortlist=50, precision="float32"
    )
    assert len(index) == 400 and found[0][:, 0].max() < 1e-6 and found[1].shape == (3, 2)


@pytest.mark.parametrize(
    "kind",
    [
        dict(prefer="speed", code_size=4, refine_bits=2),
        dict(prefer="size", config=ADDITIVE, train_config=UNTRAINED),
    ],
)
def test_the_index(kind, tmp_path):
    shared = dict(
        metric="l2",
        ranking="calibrated",
        expected_size=400,
        pairwise=False,
        num_lists=4,
        progress=False,
    )
    index = qj.Index.build(
        vectors=X[:300], ids=range(300), effort=0.02, sample=X, workdir=tmp_path, **kind, **shared
    )
    other = qj.Index.train(sample=X, workdir=tmp_path, **kind, **shared)
    bits = kind.get("refine_bits", 0)
    assert (
        len(qj.Index.from_model(model=index.model, sample=X, refine_bits=bits, **shared))
        == len(other)
        == 0
    )
    (other := pickle.loads(pickle.dumps(index))).remove(range(300))
    other.add(X[300:], ids=range(300, 400), replace=True)
    other.add_codes(qj.encode(index.model, X[399:]), ids=[399], replace=True)
    index.merge(other)
    assert (index.ranking, 7 in index, len(index.ids())) == ("calibrated", True, 400)
    index.warm_up(adding=False)
    index.recalibrate(vectors=X, ids=range(400))
    truth = qj.exact_neighbors(queries=X[:20], vectors=X, k=2, metric="l2")[1]
    front = index.tune(X[:20], truth, k=2, neighbors=2, originals=X, target_recall=0.5)
    assert isinstance(front[0], qj.OperatingPoint)
    settings = index.settings
    assert settings.keys() == {
        "nprobe",
        "aq_shortlist",
        "pair_shortlist",
        "ef_search",
        "patience",
        "tail_margin",
    }
    settings["nprobe"] = 99
    assert index.settings["nprobe"] != 99 and "shallow" in index.memory_usage()
    even = index.prepare_filter(ids=range(0, 400, 2))
    assert isinstance(even, qj.Filter)
    knobs = dict(patience=4, tail_margin=9.0, exact_shortlist=50, originals=lambda ids: X[ids])
    assert index.search(X[:2], 1, allowed_ids=[even, [1, 3]], **knobs)[1].tolist() == [[0], [1]]
    found = index.range_search(
        queries=X[:2], radius=1e-6, allowed_ids=None, originals=X, nprobe=4, max_results=99
    )
    assert [part.tolist() for part in found[::2]] == [[0, 1, 2], [0, 1]]
    index.save(path=tmp_path / "a.index", overwrite=True)


def test_its_pickles_load():
    objects = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    assert objects["layer"] == qj.Quantizer(support.tiny_config())
    for name in ("additive", "pairwise"):
        np.testing.assert_allclose(
            objects[name].decode(objects["codes"]), objects[f"by {name}"], atol=1e-5
        )
    assert isinstance(objects["filter"], qj.Filter) and objects["point"].recall == 0.5
    np.testing.assert_allclose(
        qj.decode(objects["model"], objects["stats"].codes), objects["stats"].decoded, atol=1e-4
    )


def test_the_commands(cli, tmp_path, monkeypatch, model_path):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("ids.npy", np.arange(400))
    cli(
        "train",
        train_data="x.npy",
        workdir="run",
        initial_model=model_path,
        max_samples=0,
        network_steps=3,
        has_network=True,
    )
    kind = dict(
        prefer="speed",
        num_steps=4,
        refine_bits=2,
        expected_size=400,
        ranking="calibrated",
        pairwise=False,
    )
    cli("build_index", database="x.npy", ids="ids.npy", output="e.index", empty=True, **kind)
    for shard in range(2):
        parts = dict(shard=shard, num_shards=2, shard_from=None, replace=False, effort=0.5)
        cli("add", index="e.index", database="x.npy", ids="ids.npy", output="p.index", **parts)
    cli("merge", indexes="p-*.index", output="a.index")
    files = dict(queries="x.npy", output="r.npz")
    cli("search", index="a.index", originals="x.npy", exact_shortlist=20, patience=4, **files)
    assert (np.load("r.npz")["ids"][:, 0] == np.arange(400)).all()
    cli("search", index="a.index", radius=1.0, max_results=10**6, **files)
    assert len(np.load("r.npz")["limits"]) == 401
    cli("encode", model="run", input="x.npy", output="c.npy")
    cli("search", model="run", codes="c.npy", metric="l2", shortlist=20, **files)
    assert np.load("r.npz")["ids"].shape == (400, 10)
    assert "--workdir" in cli("doctor", "--help").out
    assert all(
        (support.ROOT / f"experiments/{name}.py").exists() for name in ("add", "merge", "doctor")
    )


def test_its_pickled_functions_load():
    homes = {
        "host.coding": "encode decode",
        "host.batches": "encode_dataset decode_dataset",
        "scoring.evaluation": "evaluate",
        "scoring.exact": "exact_neighbors",
        "codec.export": "export",
        "training.start": "init",
        "training.loss": "loss",
        "training.run": "train",
        "storage.own.models": "load save",
        "storage.own.codes": "open_codes",
        "storage.foreign.vectors": "open_vectors",
    }
    for home, names in homes.items():
        for name in names.split():
            assert pickle.loads(f"cqinco2_jax.{home}\n{name}\n.".encode()) is getattr(qj, name)
