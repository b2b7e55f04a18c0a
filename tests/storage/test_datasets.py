"""Named data sets, and downloads from a loopback server."""

import dataclasses
import gzip
import http.server
import io
import tarfile
import threading

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.storage.foreign import datasets
from tests import support

ROWS = np.random.default_rng(0).integers(255, size=(500, 8), dtype=np.uint8)
LEARN = "/QINCo/datasets/bigann/bigann_learn_10M10k.bvecs"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            server.requests.append((self.path, start))
            if self.path not in server.files:
                return self.send_error(404)
            content, start = server.files[self.path], start if server.has_ranges else 0
            self.send_response(206 if start else 200)
            if start:
                self.send_header(
                    "Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}"
                )
            self.send_header("Content-Length", len(content) - start)
            self.end_headers()
            self.wfile.write(content[start : server.stop_at])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.stop_at, server.has_ranges = {}, [], None, True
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
