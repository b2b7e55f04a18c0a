"""Rows for the commands, each in a process of its own."""

import functools
import hashlib
import http.server
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

import qinco2_jax as qj
from feature_cases.case import Call, Calls, case, peak_bytes
from feature_cases.inputs import FAISS_CODES, PRODUCTS, Inputs
from qinco2_jax.learning.loss import TRAINING_EFFORT

_START = "starting Python and JAX"
_SCRIPT = "a script that calls Faiss"


class Finished(NamedTuple):
    """What a process leaves."""

    peak: int


def _python(*arguments: Any) -> Finished:
    with tempfile.TemporaryFile("w+") as log, tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}  # nothing is compiled yet
        command, peak = [sys.executable, *map(str, arguments)], 0
        process = subprocess.Popen(command, stdout=log, stderr=log, env=settings)
        while process.poll() is None:  # wait4 would count what this process held at the fork
            peak = max(peak, peak_bytes(process.pid))
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed:\n{log.read()}")
    return Finished(peak)


def _command(name: str, **flags: Any) -> Call:
    arguments = [f"--{flag}={value}" for flag, value in flags.items()]
    return functools.partial(_python, "-m", "qinco2_jax", name, *arguments)


def _script(text: str, *arguments: Any) -> Call:
    """Its arguments are in `a`."""
    start = "import sys, faiss, numpy as np; a = sys.argv[1:]; "
    return functools.partial(_python, "-c", start + text, *arguments)


_start_jax = functools.partial(_python, "-c", "import jax; jax.numpy.ones(1)")
_once = functools.partial(case, repeats=False)


def _code_file(data: Inputs, n: int) -> Path:
    files = {"model": data.model_file(), "input": data.file("images", n)}
    return data.kept(
        f"codes{n}.npy", lambda p: _command("encode", **files, output=p, effort=0.01)()
    )


def _add_training_rows(preset: str, kind: str, large: int) -> None:
    beside = f"{_START}; {_SCRIPT} to train a greedy RQ" + f"; {PRODUCTS}" * (preset == "S")

    @_once(f"qinco2 train: {preset}, {kind}", beside, 2000, large)
    def _(data: Inputs, n: int) -> Calls:
        file = data.file(kind, min(n, 50_000))
        flags = {"train_data": file, "preset": preset, "max_samples": n}
        peer = "x = np.load(a[0]); q = faiss.ResidualQuantizer(x.shape[1], 8, 8); "
        peer += "q.train_type, q.max_beam_size = 0, 1; q.train(x)"
        floor = data.floor("train", n, effort=TRAINING_EFFORT) if preset == "S" else 0.0
        train = _command("train", **flags, workdir=data.new_path("run"))
        return train, _start_jax, _script(peer, file), floor


_add_training_rows("S", "images", 60_000)
_add_training_rows("additive", "texts", 60_000)


@_once("qinco2 encode", f"{_START}; {PRODUCTS}", 10, 10_000)
def _(data: Inputs, n: int) -> Calls:
    files = {"model": data.model_file(), "input": data.file("images", n)}
    encode = _command("encode", **files, output=data.new_path("codes.npy"))
    return encode, _start_jax, data.floor("encode", n)


@_once("qinco2 decode", f"{_START}; {PRODUCTS}", 10, 300_000)
def _(data: Inputs, n: int) -> Calls:
    codes = data.kept(f"random{n}.npy", lambda path: np.save(path, data.codes(data.model(), n)))
    files = {"model": data.model_file(), "input": codes, "output": data.new_path("x.npy")}
    return _command("decode", **files), _start_jax, data.floor("decode", n)


@case("open_codes", "numpy.load, and a checksum of the model", 100, 50_000)
def _(data: Inputs, n: int) -> Calls:
    model, path, file = data.model(), _code_file(data, n), data.model_file()
    digest = functools.partial(hashlib.sha256, file.read_bytes())
    return lambda: qj.open_codes(path, model)[:].max(), lambda: np.load(path).max(), digest


@_once("qinco2 evaluate", f"{_START}; {PRODUCTS}", 100, 5000)
def _(data: Inputs, n: int) -> Calls:
    files = {"database": data.file("images", n), "queries": data.file("images", 100)}
    evaluate = _command("evaluate", model=data.model_file(), **files)
    return evaluate, _start_jax, data.floor("encode", n)


def _add_building_rows(prefer: str, large: int) -> None:
    @_once(
        f"qinco2 build_index: prefer={prefer}",
        f"{_SCRIPT}'s IVF,{FAISS_CODES[prefer]}",
        2000,
        large,
    )
    def _(data: Inputs, n: int) -> Calls:
        file, layout = data.file("texts", n), f"IVF{round(2 * n**0.5)},{FAISS_CODES[prefer]}"
        peer = "x = np.load(a[0]); i = faiss.index_factory(x.shape[1], a[1]); "
        peer += "i.train(x); i.add(x); faiss.write_index(i, a[2])"
        build = _command("build_index", database=file, prefer=prefer, output=data.new_path("a"))
        return build, _script(peer, file, layout, data.new_path("b"))


_add_building_rows("size", 20_000)
_add_building_rows("speed", 100_000)


@_once("qinco2 add", _SCRIPT, 10, 30_000)
def _(data: Inputs, n: int) -> Calls:
    file = data.file("texts", n)
    add = _command("add", index=data.index_file("size"), database=file, output=data.new_path("a"))
    peer = "i = faiss.read_index(a[0]); i.add(np.load(a[1])); faiss.write_index(i, a[2])"
    return add, _script(peer, data.faiss_file("size"), file, data.new_path("b"))


@_once("qinco2 search", _SCRIPT, 10, 20_000)
def _(data: Inputs, n: int) -> Calls:
    file, output = data.file("texts", n), data.new_path("a.npz")
    search = _command("search", index=data.index_file("size"), queries=file, output=output)
    peer = "np.savez(a[2], *faiss.read_index(a[0]).search(np.load(a[1]), 10))"
    return search, _script(peer, data.faiss_file("size"), file, data.new_path("b.npz"))


@_once("qinco2 merge", _SCRIPT, 100, 20_000)
def _(data: Inputs, n: int) -> Calls:
    other, other_peer = data.indexes()
    path, peer_path = data.new_path("other.index"), str(data.new_path("other.faiss"))
    earlier = other.ids()
    other.add_codes(data.codes(other.model, n))
    other.remove(earlier)
    other.save(path)
    other_peer.reset()
    other_peer.add(data.vectors("texts", n))
    faiss.write_index(other_peer, peer_path)
    merge = _command(
        "merge", indexes=f"{data.index_file('size')},{path}", output=data.new_path("a")
    )
    peer = "i = faiss.read_index(a[0]); i.merge_from(faiss.read_index(a[1]), i.ntotal); "
    peer += "faiss.write_index(i, a[2])"
    return merge, _script(peer, data.faiss_file("size"), peer_path, data.new_path("b"))


@_once("qinco2 info", _START, 1)
def _(data: Inputs, n: int) -> Calls:
    return _command("info", path=data.model_file()), _start_jax


@_once("qinco2 compare: with its plot", f"{_START}; importing matplotlib", 20)
def _(data: Inputs, n: int) -> Calls:
    config, untrained = qj.ModelConfig.preset("additive"), qj.TrainConfig(max_samples=0)
    qj.train(data.vectors("images", 1000), config, untrained, run := data.new_path("run"))
    runs = [shutil.copytree(run, run.with_name(str(number))) for number in range(n)]
    compare = functools.partial(_command("compare", output=data.new_path("sweep")), *runs)
    return compare, _start_jax, functools.partial(_python, "-c", "import matplotlib.figure")


@_once("qinco2 doctor", _START, 1)
def _(data: Inputs, n: int) -> Calls:
    return _command("doctor"), _start_jax


@_once("qinco2 export", _START, 256)
def _(data: Inputs, n: int) -> Calls:
    flags = {"model": data.model_file(), "batch_size": n, "output": data.new_path("served")}
    return _command("export", **flags), _start_jax


@_once("qinco2 quickstart: five seconds of training", f"{_START}; those five seconds", 2000)
def _(data: Inputs, n: int) -> Calls:
    flags = {"num_vectors": n, "max_seconds": 5, "output": data.new_path("run")}
    return _command("quickstart", **flags), _start_jax, 5.0


@_once("qinco2 download: from this machine", "a script that calls urllib", 100, 300_000)
def _(data: Inputs, n: int) -> Calls:
    content = data.file("images", n).read_bytes()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    mirror = f"http://127.0.0.1:{server.server_port}"
    flags = {"dataset": "contriever1m", "parts": "queries", "data_dir": data.new_path("data")}
    peer = "import urllib.request; urllib.request.urlretrieve(*a)"
    return _command("download", **flags, mirror=mirror), _script(peer, mirror, data.new_path("b"))
