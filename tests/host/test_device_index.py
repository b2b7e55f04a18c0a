"""`DeviceIndex` against brute force over the decoded vectors."""

import functools
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import tiling
from tests import support
from tests.forked import Forked

QUERIES = 0.4 * support.clustered(9, seed=1)
KINDS = {
    "l2": {"num_lists": 300, "num_steps": 4, "network_steps": 2},
    "ip": {"has_network": False},
    "cosine": {"num_steps": 4},
}


def random_codes(model, count):
    sizes = model.config.codebook_sizes
    codes = np.random.default_rng(0).integers(sizes, size=(count, len(sizes)))
    return codes.astype(model.config.code_dtype)


def brute_force(queries, vectors, k, metric):
    if metric == "cosine":
        queries, vectors = (a / np.linalg.norm(a, axis=1)[:, None] for a in (queries, vectors))
    is_l2 = metric == "l2"
    # A matrix product could give the copies of a vector different values.
    values = (
        cdist(queries, vectors, "sqeuclidean") if is_l2 else (queries[:, None] * vectors).sum(2)
    )
    rows = np.argsort(values if is_l2 else -values, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(values, rows, axis=1), rows


@pytest.fixture(scope="module")
def index(model):
    return qj.DeviceIndex.build(model, random_codes(model, 50))


@pytest.mark.parametrize("metric", KINDS)
def test_it_finds_what_brute_force_finds_over_several_tiles(metric, monkeypatch, chip):
    monkeypatch.setattr(tiling, "tile_floats", lambda: 2**18 if chip == "cpu" else 2**16)
    model = support.random_model(**KINDS[metric])
    codes, queries = random_codes(model, 5003), 0.4 * support.clustered(131, seed=1)
    distances, rows = qj.DeviceIndex.build(model, codes, metric).search(
        queries, 3, precision="float32"
    )
    expected = brute_force(queries, qj.decode_dataset(model, codes), 3, metric)
    is_same = rows == expected[1]
    assert is_same.mean() > (0.97 if model.config.has_network else 0.999)
    np.testing.assert_allclose(distances[is_same], expected[0][is_same], rtol=1e-4, atol=1e-5)


def test_masks_and_padding(model, index):
    decoded = qj.decode_dataset(model, random_codes(model, 50))
    masks = np.random.default_rng(0).random((9, 50)) < np.linspace(0, 1, 9)[:, None]
    distances, rows = index.search(QUERIES, 60, allowed=masks)
    for query, mask, own_distances, own in zip(QUERIES, masks, distances, rows, strict=True):
        expected = np.sort(np.square(decoded[mask] - query).sum(axis=1))
        assert sorted(own.tolist()) == [-1] * (60 - mask.sum()) + np.flatnonzero(mask).tolist()
        np.testing.assert_allclose(own_distances[: mask.sum()], expected, rtol=1e-5)
        assert np.isinf(own_distances[mask.sum() :]).all()
    np.testing.assert_array_equal(index.search(QUERIES, 60, allowed=masks[4])[1][4], rows[4])


def test_no_rows_no_queries_and_one_query(model, index):
    distances, rows = qj.DeviceIndex.build(model, random_codes(model, 0), "ip").search(
        QUERIES[0], 2
    )
    assert rows.tolist() == [[-1, -1]] and distances.tolist() == [[-np.inf] * 2]
    assert index.search(QUERIES[:0], 2)[1].shape == (0, 2)


def test_bad_values_on_a_device_give_no_result(model):
    codes = jnp.asarray(random_codes(model, 4), jnp.int32).at[2, 1].set(256)
    rows = qj.DeviceIndex.build(model, codes).search(jnp.asarray(QUERIES[:2]).at[1].set(np.nan), 4)[
        1
    ]
    assert np.sort(rows).tolist() == [[-1, 0, 1, 3], [-1] * 4]


def test_it_builds_and_searches_under_jit_vmap_scan_and_grad(model, index):
    distances, rows = index.search(QUERIES, 2)

    @jax.jit
    def everything(model, codes, queries):
        search = functools.partial(qj.DeviceIndex.build(model, codes).search, k=2)
        scanned = jax.lax.scan(lambda _, some: (None, search(some)[1]), None, queries)[1]
        return (
            scanned,
            jax.vmap(search)(queries)[1],
            jax.grad(lambda q: search(q)[0][..., 0].sum())(queries),
        )

    *found, slopes = everything(model, random_codes(model, 50), QUERIES.reshape(3, 3, -1))
    for result in found:
        np.testing.assert_array_equal(result.reshape(9, 2), rows)
    np.testing.assert_allclose(
        np.square(slopes / 2).sum(axis=2).ravel(), distances[:, 0], rtol=1e-4
    )


def with_rows(index, count):
    codes = (jax.ShapeDtypeStruct((count, 3), np.uint8),)
    return qj.DeviceIndex(index.model, index.tables, codes, "l2", count, None)


def test_working_memory_does_not_grow_with_the_rows(index):
    search = jax.jit(lambda index, queries: index.search(queries))
    programs = (search.lower(with_rows(index, n), QUERIES).compile() for n in (10**8, 10**9))
    small, large = (program.memory_analysis().temp_size_in_bytes for program in programs)
    assert large < 1.2 * small


def test_it_exports_with_standard_operations(index, chip):
    platform = "cuda" if chip == "gpu" else chip
    search = jax.jit(lambda index, queries: index.search(queries))
    text = jax.export.export(search, platforms=[platform])(
        with_rows(index, 10**6), QUERIES
    ).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text)) - {"mhlo.topk"}
    assert calls == ({"ApproxTopK"} if platform == "tpu" else set())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda i, q: i.search(q[:, :5]), r"shape \(n, 12\) is needed"),
        (lambda i, q: i.search(q, 0), "k must be at least 1"),
        (lambda i, q: i.search(q, allowed=jnp.arange(50)), "boolean mask"),
        (lambda i, q: i.search(q, allowed=jnp.ones((2, 50), bool)), r"\(9, 50\)"),
        (lambda i, q: qj.DeviceIndex.build(i.model, i.codes[0], "dot"), "metric must be one of"),
        (lambda i, q: qj.DeviceIndex.build(i.model, q), "codes are integers"),
        (lambda i, q: qj.DeviceIndex.build(i.model, np.full((2, 3), 99)), "code 99 in row 0"),
    ],
)
def test_mistakes_are_named_while_tracing(index, call, words):
    with pytest.raises(qj.InputError, match=words):
        jax.eval_shape(call, index, QUERIES)


def test_four_devices_give_the_results_of_one():
    script = support.ROOT / "tests/host/index_on_a_mesh.py"
    assert "agree" in support.finish(Forked(script, devices=4))


def test_two_processes_search_the_shards_of_encode(model, model_path, cli, tmp_path):
    x, queries = (
        support.write_npy(tmp_path / n, v)
        for n, v in [("x.npy", support.clustered(301)), ("q.npy", QUERIES)]
    )
    for shard in range(3):
        cli(
            "encode",
            model=model_path,
            input=x,
            output=tmp_path / "c.npy",
            shard=shard,
            num_shards=3,
        )
    flags = {"model": model_path, "codes": tmp_path / "c.npy", "queries": queries, "metric": "ip"}
    cli("search", **flags, output=tmp_path / "one.npz")
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags |= {"coordinator_address": f"127.0.0.1:{free.getsockname()[1]}", "num_processes": 2}
    command = [support.ROOT / "experiments/search.py", f"--output={tmp_path}/two.npz"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    for process in [Forked(*command, f"--process_id={number}") for number in (0, 1)]:
        support.finish(process)
    one, two = (np.load(tmp_path / f"{name}.npz") for name in ("one", "two"))
    np.testing.assert_array_equal(one["ids"], two["ids"])
    decoded = qj.decode_dataset(model, qj.open_codes(tmp_path / "c.npy", model))
    np.testing.assert_allclose(
        two["distances"], brute_force(QUERIES, decoded, 10, "ip")[0], atol=1e-4
    )
    assert "--nprobe" in cli.error("search", **flags, nprobe=3, output=tmp_path / "one.npz")


@pytest.mark.parametrize("chip", ["gpu"], indirect=True)
def test_bfloat16_is_judged_by_the_neighbors_of_the_whole_database(chip):
    """Near three flat clusters, 4,096 rows lie far enough apart for bfloat16, and 200,000 not."""
    rng = np.random.default_rng(0)
    bases, centers = rng.standard_normal((3, 2, 16)), 6 * rng.standard_normal((3, 16))
    labels, places = rng.integers(3, size=200_200), rng.standard_normal((200_200, 2))
    x = (centers[labels] + np.einsum("nk,nkd->nd", places, bases[labels])).astype(np.float32)
    with hardware.targeting(hardware.of_platform(jax.default_backend())):  # which is the quickest
        model = qj.init(jax.random.key(0), qj.ModelConfig(num_steps=4, has_network=False), x[:8000])
        codes = qj.encode_dataset(model, x[200:], beam_size=1)
    index = qj.DeviceIndex.build(model, codes)
    found, exact = (index.search(x[:200], precision=name)[1] for name in ("auto", "float32"))
    assert np.mean([np.isin(*pair) for pair in zip(found, exact, strict=True)]) > 0.99


@pytest.mark.parametrize("copies", [1, 10])
@pytest.mark.parametrize("chip", ["gpu"], indirect=True)
def test_ordinary_rows_are_scanned_in_bfloat16(model, copies, chip):
    codes = np.tile(random_codes(model, 2000 // copies), (copies, 1))
    assert qj.DeviceIndex.build(model, codes).is_blurred.item() is False


def test_a_cpu_does_not_try_bfloat16_and_its_index_never_takes_that_untried(model):
    with hardware.targeting(hardware.Chip("cpu")):
        index = qj.DeviceIndex.build(model, random_codes(model, 2000))
    assert index.is_blurred is None
    with hardware.targeting(hardware.Chip("gpu")):
        assert "bf16" not in str(jax.make_jaxpr(index.search)(np.zeros((2, model.dim))))
