"""gs:// and s3://, against servers on loopback. buckets.py points both clients there."""

import collections
import io
import itertools
import os
import threading
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.errors import Unavailable
from qinco2_jax.host import parallel
from qinco2_jax.storage import buckets, places
from qinco2_jax.storage.remote import clients, ranges
from tests import bucket_server, support
from tests.storage.test_formats import ROWS, WRITERS, write

X = support.clustered(500)


@pytest.fixture(params=["s3", "gs"])
def root(request):
    request.getfixturevalue(request.param)
    return f"{request.param}://bucket"


def put(file, url):
    buckets.upload(file, buckets.locate(url))
    return url


def test_every_format_is_read(root, tmp_path):
    for name in WRITERS:
        vectors = qj.open_vectors(put(write(tmp_path, name), f"{root}/data/{name}"))
        for key in (slice(3, 20), [29, 0, 7, 7]):
            assert_array_equal(vectors[key].astype(np.float32), ROWS[key], name)
    assert qj.open_vectors(f"{root}/data/a.parquet:x").shape == ROWS.shape
    with pytest.raises(qj.InputError, match=f"{root}/data/b.npy does not exist"):
        qj.open_vectors(f"{root}/data/b.npy")


def test_only_the_rows_asked_for_are_fetched(s3, tmp_path):
    rows = np.arange(4_000_000, dtype=np.float32).reshape(-1, 100)
    for name, writer in (("x.npy", support.write_npy), ("x.fvecs", support.write_vecs)):
        vectors = qj.open_vectors(put(writer(tmp_path / name, rows), f"s3://bucket/{name}"))
        assert_array_equal(vectors[::999], rows[::999])
    assert s3.bytes_sent < rows.nbytes / 10


def test_row_groups_that_are_fetched_at_once_keep_their_places(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "num_cores", lambda: 8)
    rows = np.random.default_rng(0).standard_normal((12_000, 64), np.float32)
    table = pa.table({"x": pa.FixedSizeListArray.from_arrays(rows.ravel(), 64)})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=100, use_dictionary=False)
    for name in tmp_path / "x.parquet", put(tmp_path / "x.parquet", "s3://bucket/x.parquet"):
        for _ in range(3):
            assert_array_equal(qj.open_vectors(name)[:], rows)


def test_the_commands_run_from_and_to_a_bucket(cli, root, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, part in enumerate(np.split(X, 2)):
        put(support.write_npy(tmp_path / "part.npy", part), f"{root}/x/part{9 + number}.npy")
    (tmp_path / "a.flags").write_text("\n".join([*support.TINY_FLAGS, "--max_samples=0"]))
    flags = {"flagfile": put(tmp_path / "a.flags", f"{root}/a.flags"), "workdir": f"{root}/run"}
    for _ in range(2):
        cli("train", train_data=f"{root}/x", **flags)
    assert "num_steps: 3" in cli("info", f"{root}/run").out
    for version in (qj.load(f"{root}/run"), model):
        qj.save(version, f"{root}/model[1]")
    flags = {"model": f"{root}/model[1]", "input": f"{root}/x/part*.npy", "output": f"{root}/c.npy"}
    for shard in range(2):
        cli("encode", shard=shard, num_shards=2, **flags)
    assert_array_equal(qj.open_codes(f"{root}/c.npy", model), qj.encode_dataset(model, X))
    cli("decode", **flags | {"input": f"{root}/c.npy", "output": f"{root}/y.npy"})
    flags = {"model": flags["model"], "codes": f"{root}/c.npy", "train_data": f"{root}/x"}
    cli("build_index", output=f"{root}/a.index", ranking="decoded", **flags)
    cli("add", index=f"{root}/a.index", database=f"{root}/y.npy")
    flags = {"index": f"{root}/a.index", "queries": f"{root}/y.npy", "output": f"{root}/r.npz"}
    cli("search", "--mmap", k=1, aq_shortlist=1000, nprobe=99, **flags)
    assert qj.open_vectors(f"{root}/r.npz:distances")[:].max() < 1e-6
    assert "also an input" in cli.error("search", **flags | {"output": flags["index"]})
    assert sorted(os.listdir()) == ["a.flags", "part.npy"]
    assert len(list(buckets.locate(f"{root}/model[1]").iterdir())) == 2


def test_a_passing_error_is_retried(s3, model, monkeypatch):
    monkeypatch.delitem(clients._BOTOCORE, "retries")
    requests = itertools.count()
    s3.intercept = lambda *_: 500 if next(requests) % 12 == 3 else None
    qj.save(model, "s3://bucket/model")
    support.assert_same_model(qj.load("s3://bucket/model"), model)
    assert next(requests) > 24


def test_the_retries_outlast_an_outage_of_half_a_minute(s3, monkeypatch):
    pauses = []

    async def pause(seconds):
        pauses.append(seconds)

    monkeypatch.setitem(clients._BOTOCORE, "retries", clients._RETRIES)
    monkeypatch.setattr("random.random", lambda: 0.5)
    monkeypatch.setattr("asyncio.sleep", pause)
    s3.objects["a"], s3.intercept = (b"data", 0.0), lambda *_: 500 if sum(pauses) < 30 else None
    assert buckets.locate("s3://bucket/a").exists() and sum(pauses) >= 30


def test_a_save_that_stops_at_any_upload_leaves_the_earlier_model(s3, model):
    other = support.random_model(seed=1)
    for first in (True, False):
        for allowed in itertools.count(1, 4):
            uploads = itertools.count()
            s3.intercept = lambda method, _, u=uploads, n=allowed: (
                403 if method == "PUT" and next(u) >= n else None
            )
            try:
                qj.save(model if first else other, "s3://bucket/model")
                break
            except OSError:
                if not first:
                    support.assert_same_model(qj.load("s3://bucket/model"), model)
        assert allowed > 5
    support.assert_same_model(qj.load("s3://bucket/model"), other)
    assert len({key.split("/")[1] for key in s3.objects}) == 2


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("az://bucket/run", "az:// is not supported"),
        ("https://127.0.0.1/run", "https:// is not supported"),
        ("s3:/bucket/run", "lost a slash"),
        ("s3://other/run", "Cannot write in s3://other/run"),
    ],
)
def test_a_bad_url_is_refused_before_any_work(cli, s3, model, tmp_path, monkeypatch, url, message):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    assert message in cli.error("train", train_data="x.npy", workdir=url)
    with pytest.raises(qj.InputError, match=message):
        qj.save(model, url)
    assert os.listdir() == ["x.npy"]


def put_shards(server, count, suffix=".npy", first=0):
    """Shards of 400 rows, each of which holds its shard's number."""
    for number in range(count):
        rows, file = np.full((400, 50), first + number, np.float32), io.BytesIO()
        if suffix == ".npy":
            np.save(file, rows)
        else:
            file.write(np.hstack([np.full((400, 1), 50, "<i4"), rows.view("<i4")]).tobytes())
        server.objects[f"x/part={number // 100}/{number}{suffix}"] = file.getvalue(), time.time()


def record_requests(server):
    requests = []
    server.intercept = lambda *request: requests.append(request)
    return requests


@pytest.mark.parametrize("status", [403, 503])
@pytest.mark.parametrize("pattern", ["x", "x/*/*.npy", "x/**/*.npy"])
def test_a_failed_listing_leaves_out_no_shard(s3, pattern, status):
    put_shards(s3, 101)
    s3.intercept = lambda *request: status if request == ("LIST", "x/part=1/") else None
    with pytest.raises(Unavailable, match="s3://bucket/x/part=1"):
        qj.open_vectors(f"s3://bucket/{pattern}")


def test_only_not_found_means_absent(s3):
    s3.objects["a"], path = (b"data", 0.0), buckets.locate("s3://bucket/a")
    assert path.exists() and not path.with_name("b").exists()
    for status in (403, 500):
        s3.intercept = lambda *_, status=status: status
        for question in (places.exists, places.is_folder):
            with pytest.raises(Unavailable, match="s3://bucket/a"):
                question(path)
    s3.intercept = lambda method, _: 403 if method == "HEAD" else None
    with pytest.raises(Unavailable):
        path.exists()


@pytest.mark.parametrize(("suffix", "per_shard"), [(".npy", 1), (".fvecs", 2)])
def test_shards_are_opened_once_with_few_requests(s3, monkeypatch, suffix, per_shard):
    monkeypatch.setattr(bucket_server, "_PAGE_KEYS", 40)
    put_shards(s3, 150, suffix)
    requests = record_requests(s3)
    vectors = qj.open_vectors("s3://bucket/x")
    assert len(requests) <= per_shard * 150 + 10
    requests.clear()
    ranges._head.cache_clear()
    assert_array_equal(vectors[399::400][:, 0], range(150))
    assert len(requests) == 150


def test_requests_go_out_together(s3):
    """The server answers none until it holds 16 for headers, or 64 for rows."""
    put_shards(s3, 16)
    np.save(file := io.BytesIO(), np.arange(64 * 10_000, dtype=np.float32)[:, None])
    s3.objects["long.npy"] = file.getvalue(), 0.0
    long = qj.open_vectors("s3://bucket/long.npy")

    def hold(count):
        barrier = threading.Barrier(count, timeout=60)
        s3.intercept = lambda method, _: (barrier.wait() * 0 or None) if method == "GET" else None

    hold(16)
    assert len(qj.open_vectors("s3://bucket/x")) == 16 * 400
    hold(64)
    assert_array_equal(long[::10_000][:, 0], np.arange(64) * 10_000)


def test_a_large_file_moves_in_large_parts_that_are_tried_again(s3, tmp_path, monkeypatch):
    monkeypatch.delitem(clients._BOTOCORE, "retries")
    monkeypatch.setattr(s3fs.core, "calculate_chunksize", lambda *_, **__: 2**23)
    (tmp_path / "a").write_bytes(data := np.random.default_rng(0).bytes(20_000_000))
    counts, faults = collections.Counter(), {"PUT": 500, "GET": bucket_server.CUT_SHORT}

    def fail_the_second(method, _):
        counts[method] += 1
        return faults.get(method) if counts[method] == 2 else None

    s3.intercept = fail_the_second
    with buckets.local_copy(buckets.locate(put(tmp_path / "a", "s3://bucket/a"))) as copy:
        assert copy.read_bytes() == data
    assert (counts["PUT"], counts["GET"]) == (4, 4)


@pytest.mark.parametrize("rows", [20_000, 10])
def test_an_object_that_is_replaced_is_not_mixed_with_the_old(root, tmp_path, rows):
    url = put(support.write_npy(tmp_path / "x.npy", np.zeros((20_000, 4))), f"{root}/x.npy")
    vectors = qj.open_vectors(url)
    put(support.write_npy(tmp_path / "x.npy", np.ones((rows, 4))), url)
    with pytest.raises(qj.InputError, match="changed while it was being read"):
        vectors[19_000:]


def test_a_policy_for_one_prefix_is_enough(cli, s3, model, tmp_path):
    s3.allowed_prefix = "mine/"
    qj.save(model, "s3://bucket/mine")
    support.assert_same_model(qj.load("s3://bucket/mine"), model)
    qj.save(model, "s3://bucket/mine/model")
    for name in ("a.npz", "b.npz"):
        np.savez(tmp_path / name, x=X, y=X[:3])
        put(tmp_path / name, f"s3://bucket/mine/x/{name}")
    flags = {"input": "s3://bucket/mine/x/*.npz:x", "output": "s3://bucket/mine/c.npy"}
    cli("encode", model="s3://bucket/mine/model", **flags)
    assert len(qj.open_codes(flags["output"], model)) == 2 * len(X)
    with pytest.raises(qj.InputError, match="Cannot write in s3://bucket/theirs"):
        qj.save(model, "s3://bucket/theirs")


def test_a_forked_worker_reads_from_a_bucket(s3):
    put_shards(s3, 3)
    script = """
import multiprocessing, qinco2_jax as qj
vectors = qj.open_vectors("s3://bucket/x")
def read(_): return vectors[[0, 399, 1199]][:, 0].tolist()
assert read(0) == [0, 0, 2]
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(read, [0]).get(100) == [[0, 0, 2]]
"""
    support.finish(support.start("-c", script))


def test_a_hierarchical_bucket_keeps_no_empty_folders(gs, model):
    gs.is_hierarchical = True
    qj.save(model, "gs://bucket/model")
    (old,) = (p.name for p in buckets.locate("gs://bucket/model").iterdir() if places.is_folder(p))
    qj.save(model, "gs://bucket/model")
    assert f"model/{old}/d" in gs.deleted_folders and gs.deleted_folders[-1] == f"model/{old}"
    support.assert_same_model(qj.load("gs://bucket/model"), model)


def test_a_failure_to_learn_a_buckets_layout_is_an_outage(gs, monkeypatch):
    from google.api_core.exceptions import ServiceUnavailable

    async def is_hierarchical(_):
        raise ServiceUnavailable("down")

    with clients.asking("gs://bucket") as client:
        monkeypatch.setattr(client, "_is_bucket_hns_enabled", is_hierarchical)
    with pytest.raises(Unavailable, match="gs://bucket/empty"):
        clients.delete("gs://bucket/empty", "folder")


def test_an_object_that_is_removed_while_it_is_read_has_changed(root, tmp_path):
    url = put(support.write_npy(tmp_path / "x.npy", np.zeros((20_000, 4))), f"{root}/x.npy")
    vectors = qj.open_vectors(url)
    buckets.remove(buckets.locate(url))
    with pytest.raises(qj.InputError, match="changed while it was being read"):
        vectors[19_000:]


@pytest.mark.parametrize("status", [403, 500, bucket_server.CUT_SHORT])
def test_a_failed_read_is_neither_a_change_nor_a_missing_file(s3, status):
    s3.objects["a"], path = (b"data", 0.5), buckets.locate("s3://bucket/a")
    ranges._head.cache_clear()
    s3.intercept = lambda method, _: status if method == "GET" else None
    with pytest.raises(Unavailable, match="s3://bucket/a"):
        path.read_bytes()


@pytest.mark.parametrize("size", [0, 5, 6 * 2**20])
def test_an_upload_knows_its_version(root, tmp_path, monkeypatch, size):
    monkeypatch.setattr(s3fs.core, "calculate_chunksize", lambda *_, **__: 2**21)
    (file := tmp_path / "a").write_bytes(bytes(size))
    version = buckets.upload(file, path := buckets.locate(f"{root}/a"))
    assert version and (version,) == buckets.stamp(path) and path.read_bytes() == bytes(size)
    assert [member.stat() for member in path.parent.iterdir()] == [path.stat()]


def test_an_upload_does_not_take_the_next_writers_version_for_its_own(s3, tmp_path):
    def write_after_it(method, key):
        if method == "HEAD":
            s3.objects[key] = b"theirs", 1.0

    s3.intercept = write_after_it
    (file := tmp_path / "a").write_bytes(b"ours")
    assert buckets.upload(file, buckets.locate("s3://bucket/a")) == ""


def test_a_lost_key_file_is_not_a_missing_object(s3, tmp_path, monkeypatch):
    monkeypatch.setattr("botocore.auth.SigV4Auth.add_auth", lambda *_: (tmp_path / "key").open())
    with pytest.raises(Unavailable, match=f"{tmp_path}/key"):
        buckets.locate("s3://bucket/a").exists()


def test_a_model_that_was_replaced_since_it_was_loaded_stays(s3, model):
    qj.save(theirs := support.random_model(seed=1), "s3://bucket/other")
    qj.save(model, "s3://bucket/model")
    ours = qj.load("s3://bucket/model")
    for key in [key for key in s3.objects if key.startswith("other/")]:
        s3.objects[key.replace("other", "model")] = s3.objects[key]
    with pytest.raises(qj.InputError, match="another writer"):
        qj.save(ours, "s3://bucket/model")
    support.assert_same_model(qj.load("s3://bucket/model"), theirs)
