"""A program written against the first release, with every name and flag that it offered.

It keeps passing unchanged: add a new program for new names, and never edit this one.
"""

import dataclasses
import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from tests import support

X = support.clustered(400)
MODEL = dict(
    num_steps=3, codebook_size=16, num_blocks=1, embed_dim=8, hidden_dim=8,
    preselector_blocks=0, outer_residual=True, num_lists=4,
)  # fmt: skip
TRAINING = dict(
    max_samples=200, max_seconds=1e4, recipe="tuned", seed=1, batch_size=50, micro_batch_size=50,
    optimizer="adamw", learning_rate=0.001, schedule="cosine", warmup=0.1, weight_decay=0.1,
    clip_norm=1.0, start="rq", step_weights="equal", mixing=0.1, beam_size=2, num_candidates=2,
    budget=None, precision="float32", epoch_size=100, validation_size=20, validation_rows="last",
    checkpoint_seconds=60.0, profile=False,
)  # fmt: skip
ENCODING = dict(
    effort=None, beam_size=2, num_candidates=None, budget=4, num_steps=3, precision="float32"
)
SEARCH = dict(nprobe=4, aq_shortlist=40, pair_shortlist=20, ef_search=8)
DATASET = dict(dataset=None, data_dir="data")
CLUSTER = dict(
    coordinator_address=None, num_processes=None, process_id=None, local_device_ids=None,
    detect_cluster=False,
)  # fmt: skip


def test_the_library(tmp_path):
    np.save(tmp_path / "x.npy", X)
    vectors = qj.open_vectors(path=tmp_path / "x.npy", role="train")
    assert (vectors.shape, vectors.dtype, vectors.metric) == (X.shape, X.dtype, None)
    assert len(vectors.files) == 1 and (vectors.head(5)[:] == np.asarray(vectors)[:5]).all()
    config, training = qj.ModelConfig(**MODEL), qj.TrainConfig(**TRAINING)
    assert config == qj.ModelConfig.preset(name="M", **MODEL)
    assert (config.code_width, config.codebook_sizes) == (4, (4, 16, 16, 16))
    model = qj.train(
        vectors=vectors, config=config, train_config=training, workdir=tmp_path / "run",
        progress=False,
    )  # fmt: skip
    qj.save(model=model, path=tmp_path / "model")
    model = pickle.loads(pickle.dumps(qj.load(path=tmp_path / "model")))
    model = qj.Model(model.config, model.mean, model.scale, model.params)
    assert model.config == config and model.dim == 12 and model.num_parameters > 0

    codes = qj.encode_dataset(model=model, vectors=vectors, progress=False, **ENCODING)
    assert codes.dtype == config.code_dtype
    assert (jax.jit(lambda m, x: qj.encode(model=m, x=x, **ENCODING))(model, X) == codes).all()
    decoded = qj.decode_dataset(model=model, codes=codes, progress=False)
    np.testing.assert_allclose(qj.decode(model=model, codes=codes), decoded, atol=1e-5)
    np.save(tmp_path / "c.npy", codes)
    assert (qj.open_codes(path=tmp_path / "c.npy", model=model)[:] == codes).all()
    encoder, _ = qj.export(model=model, batch_size=400, platforms=["cpu"], **ENCODING)
    assert (encoder.call(X) == codes).all()
    scores = qj.evaluate(
        model=model, database=X, queries=X[:20], ground_truth=np.arange(20), metric="l2",
        progress=False, **ENCODING,
    )  # fmt: skip
    assert list(scores) == ["mse", "recall_at_1", "recall_at_10", "recall_at_100"]
    with pytest.raises(ValueError) as error:
        qj.encode(model, X.T)
    assert isinstance(error.value, qj.InputError)

    additive = qj.AdditiveDecoder.fit(
        codes=codes, vectors=decoded, codebook_size=16, method="residual"
    )
    pairwise = qj.PairwiseDecoder.fit(
        codes=codes, vectors=decoded, codebook_size=16, pairs="greedy", num_pairs=2,
        additive=additive, shrinkage=1.0, max_bytes=10**6,
    )  # fmt: skip
    assert additive.codebooks.shape == (4, 16, 12) and pairwise.pairs.shape == (2, 2)
    assert pairwise.nbytes > 0 and len(pairwise.errors) == 3
    assert additive.decode(codes=codes).shape == pairwise.decode(codes=codes).shape == X.shape

    index = qj.Index.train(
        sample=X, code_size=3, metric="l2", num_lists=4, config=config,
        train_config=dataclasses.replace(training), workdir=tmp_path / "run", progress=False,
    )  # fmt: skip
    index = qj.Index.from_model(
        model=index.model, sample=X, metric="l2", num_lists=4, progress=False
    )
    index.add(vectors=X[:200], ids=range(200), progress=False, **ENCODING)
    index.add_codes(codes=codes[200:], ids=np.arange(200, 400))
    index.remove(ids={399})
    point = index.tune(queries=X[:20], ground_truth=np.arange(20), k=10, target_recall=0.1)[-1]
    assert point.recall > 0.1 and point.qps > 0
    assert index.search(X[:2], 3, **point.settings)[1].shape == (2, 3)
    index.save(path=tmp_path / "a.index")
    index = qj.Index.load(path=tmp_path / "a.index", mmap=True)
    assert (len(index), index.metric, index.num_lists) == (399, "l2", 4)
    assert index.settings.keys() >= SEARCH.keys()
    assert {"vectors", "model", "lists", "additive", "pairwise"} <= index.memory_usage().keys()
    np.testing.assert_allclose(index.reconstruct(ids=[7]), decoded[[7]], atol=1e-5)
    distances, ids = index.search(queries=decoded[7], k=1, allowed_ids=[7, 8], **SEARCH)
    assert ids == [[7]] and distances < 1e-6


def test_the_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("q.npy", X[:20])
    np.save("t.npy", np.arange(20)[:, None])
    data, scoring = DATASET | {"metric": "l2"}, {"queries": "q.npy", "ground_truth": "t.npy"}
    training = data | MODEL | TRAINING | {"train_data": "x.npy", "workdir": "run", "preset": "S"}
    cli("train", **training, **CLUSTER)
    cli("train", "--flagfile", "run/flags.txt", "--noprofile", "--max_samples=2e2")
    assert json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[-1])["step"] == 4
    shard = {"shard": 0, "num_shards": 1, "shard_from": None}
    cli("encode", model="run", input="x.npy", output="c.npy", **data | ENCODING | shard | CLUSTER)
    cli("decode", model="run", input="c.npy", output="y.npy")
    cli("evaluate", model="run", database="x.npy", output="s.json", **data | scoring | ENCODING)
    mse = np.square(np.load("y.npy") - X).sum(axis=1).mean()
    assert json.loads((tmp_path / "s.json").read_text())["mse"] == pytest.approx(mse, rel=1e-4)
    cli("export", model="run", output="e", batch_size=2, platforms="cpu", **ENCODING)
    tuning = {"effort": 0.5, "target_recall": 0.05} | scoring
    cli("build_index", database="x.npy", output="a.index", **training | tuning)
    cli("build_index", model="run", codes="c.npy", train_data="x.npy", output="a.index")
    files = {"index": "a.index", "queries": "q.npy", "output": "r.npz"}
    cli("search", k=2, mmap=True, **files | SEARCH | DATASET)
    assert np.load("r.npz")["ids"].shape == np.load("r.npz")["distances"].shape == (20, 2)
    assert cli("info", "a.index").out == cli("info", path="a.index").out
    fetching = {"dataset": "deep1m", "data_dir": "d", "mirror": "http://127.0.0.1:1"}
    assert "part must be" in cli.error("download", parts="none of them", **fetching)
    demo = {"output": "demo", "max_seconds": 0}
    assert "num_vectors must be" in cli.error("quickstart", num_vectors=1, **demo)


def test_the_scripts():
    script = support.ROOT / "experiments/train.py"
    assert b"--workdir" in subprocess.check_output([sys.executable, script, "--help"])
    names = "build_index decode download encode evaluate export info quickstart search"
    assert all(script.with_stem(name).exists() for name in names.split())
