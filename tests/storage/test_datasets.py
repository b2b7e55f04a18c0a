"""Named data sets, and downloads from a loopback server."""

import dataclasses
import errno
import gzip
import http.server
import io
import tarfile
import threading

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.storage.foreign import datasets, download
from tests import support

ROWS = np.random.default_rng(0).integers(255, size=(500, 8), dtype=np.uint8)
LEARN = "/QINCo/datasets/bigann/bigann_learn_10M10k.bvecs"

pytestmark = pytest.mark.filterwarnings("ignore:.*the paper trains on at least")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            server.requests.append((self.path, start))
            if self.path not in server.files:
                return self.send_error(404)
            content, tags = server.files[self.path], server.tags
            is_same = self.headers.get("If-Range") in (None, *tags.values())
            server.conditions.append(self.headers.get("If-Range"))
            if not (server.has_ranges and (is_same or not server.heeds_if_range)):
                start = 0
            if start >= len(content):
                return self.send_error(416)
            start -= start % server.rounds_to
            self.send_response(206 if start else 200)
            if start:
                tags = tags | {"Content-Range": f"bytes {start}-{len(content) - 1}/{len(content)}"}
            for name, value in (tags | {"Content-Length": len(content) - start}).items():
                self.send_header(name, value)
            self.end_headers()
            server.meanwhile()
            self.wfile.write(content[start : server.stop_at])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.stop_at, server.has_ranges = {}, [], None, True
        server.tags, server.conditions, server.heeds_if_range = {"ETag": '"1"'}, [], True
        server.rounds_to, server.meanwhile = 1, lambda: None
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def flags(server, tmp_path):
    mirror = f"http://127.0.0.1:{server.server_port}"
    return {
        "dataset": "bigann1m",
        "data_dir": tmp_path / "data",
        "mirror": mirror,
        "parts": "train",
    }


@pytest.fixture
def content(tmp_path):
    return support.write_vecs(tmp_path / "a.bvecs", ROWS).read_bytes()


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_broken_transfer_resumes_and_nothing_is_fetched_twice(
    cli, server, flags, content, has_ranges
):
    server.files[LEARN], server.stop_at, server.has_ranges = content, 1000, has_ranges
    assert "1,000 of 6,000 bytes" in cli.error("download", **flags)
    with pytest.raises(qj.InputError, match="missing"):
        datasets.open_dataset("bigann1m", "train", flags["data_dir"])
    server.stop_at = None
    cli("download", **flags)
    cli("download", **flags)
    assert server.requests == [(LEARN, 0), (LEARN, 1000)]
    np.testing.assert_array_equal(
        datasets.open_dataset("bigann1m", "train", flags["data_dir"]), ROWS
    )


def fetched(flags):
    return datasets.open_dataset("bigann1m", "train", flags["data_dir"])


def break_off(cli, server, flags, content):
    server.files[LEARN], server.stop_at = content, 1200
    assert "1,200 of 6,000 bytes" in cli.error("download", **flags)
    server.stop_at = None


DAYS = "Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT"


@pytest.mark.parametrize("heeds_if_range", [True, False])
@pytest.mark.parametrize("rows", [500, 100, 50])
@pytest.mark.parametrize(
    ("before", "after", "condition"),
    [
        ({"ETag": '"1"'}, {"ETag": '"2"'}, '"1"'),
        ({"Last-Modified": DAYS[0]}, {"Last-Modified": DAYS[1]}, DAYS[0]),
        ({"ETag": 'W/"1"'}, {"ETag": 'W/"1"'}, None),
        ({}, {}, None),
    ],
)
def test_two_versions_are_never_joined(
    cli, server, flags, content, tmp_path, before, after, condition, rows, heeds_if_range
):
    server.tags, server.heeds_if_range = before, heeds_if_range
    break_off(cli, server, flags, content)
    newer = support.write_vecs(tmp_path / "b.bvecs", ~ROWS[:rows]).read_bytes()
    server.files[LEARN], server.tags = newer, after
    cli("download", **flags)
    assert server.conditions[:2] == [None, condition]
    np.testing.assert_array_equal(fetched(flags), ~ROWS[:rows])
    assert [path.name for path in flags["data_dir"].glob("*/*")] == ["bigann_learn.bvecs"]


def test_two_mirrors_are_never_joined(cli, server, flags, content, tmp_path):
    break_off(cli, server, flags, content)
    server.files[f"/other{LEARN}"] = support.write_vecs(tmp_path / "b.bvecs", ~ROWS).read_bytes()
    cli("download", **flags | {"mirror": f"{flags['mirror']}/other"})
    np.testing.assert_array_equal(fetched(flags), ~ROWS)


def test_a_range_that_starts_elsewhere_is_not_taken_for_the_file(cli, server, flags, content):
    break_off(cli, server, flags, content)
    server.rounds_to = 84
    cli("download", **flags)
    np.testing.assert_array_equal(fetched(flags), ROWS)


def test_a_whole_transfer_outlives_a_failure_to_unpack(cli, server, flags, content, monkeypatch):
    def fill_the_disk(*_):
        raise OSError(errno.ENOSPC, "No space left")

    server.files[LEARN] = content
    with monkeypatch.context() as patch:
        patch.setattr(download, "_unpack", fill_the_disk)
        assert "No space left" in cli.error("download", **flags)
    cli("download", **flags)
    assert len(server.requests) == 1
    np.testing.assert_array_equal(fetched(flags), ROWS)


def test_two_downloads_do_not_write_to_one_file(cli, server, flags, content):
    refusals = []

    def start_another():
        try:
            download.download("bigann1m", "train", flags["data_dir"], flags["mirror"])
        except qj.InputError as error:
            refusals.append(str(error))

    server.files[LEARN], server.meanwhile = content, start_another
    cli("download", **flags)
    assert len(refusals) == 1 and "Another process is downloading" in refusals[0]
    np.testing.assert_array_equal(fetched(flags), ROWS)


def test_archives_are_unpacked(cli, server, flags, content, tmp_path):
    ids, packed = support.write_vecs(tmp_path / "a.ivecs", ROWS.astype("i4")), io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.add(ids, "gnd/idx_1000M.ivecs")
    server.files["/local/texmex/corpus/bigann_gnd.tar.gz"] = packed.getvalue()
    server.files["/local/texmex/corpus/bigann_query.bvecs.gz"] = gzip.compress(content)
    cli("download", **flags | {"dataset": "bigann1b", "parts": "queries,ground_truth"})
    for part in ("queries", "ground_truth"):
        np.testing.assert_array_equal(
            datasets.open_dataset("bigann1b", part, flags["data_dir"]), ROWS
        )


def test_a_wrong_file_is_not_kept(cli, server, flags, content):
    assert "Not Found" in cli.error("download", **flags)
    server.files["/QINCo/datasets/bigann/bigann1M.bvecs"] = content
    assert "500 rows, not 1,000,000" in cli.error("download", **flags | {"parts": "database"})
    assert not [path for path in flags["data_dir"].rglob("*") if path.is_file()]


@pytest.mark.parametrize("name", datasets.DATASETS)
def test_a_missing_file_says_where_it_comes_from(cli, tmp_path, name):
    error = cli.error("train", dataset=name, data_dir=tmp_path, workdir=tmp_path / "run")
    assert "://" in error and f"qinco2 download --dataset={name}" in error


def test_a_1m_database_is_the_first_million_rows(tmp_path):
    (tmp_path / "bigann").mkdir()
    support.write_vecs(tmp_path / "bigann/bigann_base.bvecs", np.zeros((1_000_005, 1), np.uint8))
    assert datasets.open_dataset("bigann1m", "database", tmp_path)[:].shape == (1_000_000, 1)
    with pytest.raises(qj.InputError, match="1,000,005 of the 1,000,000,000"):
        datasets.open_dataset("bigann1b", "database", tmp_path)


@pytest.mark.parametrize(
    ("name", "file", "needed"),
    [("bigann1b", "bigann/bigann_learn.bvecs", "100"), ("deep1b", "deep1b/learn.fvecs", "350")],
)
def test_a_short_training_file_is_refused(cli, tmp_path, name, file, needed):
    (tmp_path / file).parent.mkdir()
    support.write_vecs(tmp_path / file, ROWS if "bvecs" in file else ROWS.astype("f4"))
    error = cli.error("train", dataset=name, data_dir=tmp_path, workdir=tmp_path / "run")
    assert f"500 of the {needed},000,000 rows" in error and "qinco2 download" in error


def test_download_completes_a_short_training_file(cli, server, flags, content, monkeypatch):
    learn, *rest = datasets.DATASETS["bigann1b"]
    monkeypatch.setitem(
        datasets.DATASETS, "bigann1b", (dataclasses.replace(learn, rows=500), *rest)
    )
    server.files[LEARN] = content[:1200]
    server.files["/local/texmex/corpus/bigann_learn.bvecs.gz"] = gzip.compress(content)
    for name in ("bigann1m", "bigann1b"):
        cli("download", **flags | {"dataset": name})
    assert len(datasets.open_dataset("bigann1b", "train", flags["data_dir"])) == 500


def test_download_replaces_a_file_that_was_cut_short(cli, server, flags, content):
    server.files[LEARN] = content
    cli("download", **flags)
    path = flags["data_dir"] / datasets.DATASETS["bigann1m"][0].name
    path.write_bytes(content[:-5])
    cli("download", **flags)
    assert path.read_bytes() == content
