"""An index of very many random codes: the time and memory to merge, load, search and change it.

Example:
    python experiments/studies/scale.py --database=data/sift/base.npy

The data gives only the centroids and the codebooks, so this shows costs and not recall. Memory is
the process's own, without the pages of mapped files. It is read from /proc, so this needs Linux.
"""

import ctypes
import functools
import gc
import os
import re
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import measuring
import qinco2_jax as qj
import report
import runner
from runner import Row, Study

_SHARDS, _REMOVALS, _PROBES = 10, 1000, 64


def _own_bytes() -> int:
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def watched(step: str, vectors: int, function: Callable[[], Any]) -> tuple[Row, Any]:
    """A row with a call's seconds and the most that it added to memory, and its result."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # so that memory which is free does not count
    seen, done = [_own_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            seen.append(_own_bytes())

    (watcher := threading.Thread(target=watch)).start()
    try:
        seconds, result = measuring.timed(function)
    finally:
        done.set()
        watcher.join()
    peak = (max(*seen, _own_bytes()) - seen[0]) / 1e6
    return {"step": step, "vectors": vectors, "seconds": seconds, "peak_MB": peak}, result


def life(path: Path, size: int, queries: np.ndarray) -> list[Row]:
    """What a server does with a file: maps it, searches it, and removes from it."""
    with path.open("rb") as file:  # from the disk, not from the page cache
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    row, index = watched("mapped load", size, lambda: qj.Index.load(path, mmap=True))
    index.warm_up()
    first, *ids = np.random.default_rng(1).choice(size, _REMOVALS + 1, replace=False)
    steps: dict[str, Callable[[], Any]] = {
        "first query, from the disk": lambda: index.search(queries[0], nprobe=_PROBES),
        f"{len(queries):,} queries, from the disk": lambda: index.search(queries, nprobe=_PROBES),
        f"{len(queries):,} queries again": lambda: index.search(queries, nprobe=_PROBES),
        "first removal": lambda: index.remove(first),
        f"{_REMOVALS:,} more, one at a time": lambda: [index.remove(id_) for id_ in ids],
        "save": lambda: index.save(path),
    }
    row["file_MB"] = path.stat().st_size / 1e6
    return [row, *(watched(step, size, call)[0] for step, call in steps.items())]


def run(study: Study) -> None:
    def grow(num_lists: int, vectors: int) -> list[Row]:
        model = study.model("additive", num_lists=num_lists, train={"max_samples": 0})
        sizes, each, rng = model.config.codebook_sizes, vectors // _SHARDS, np.random.default_rng(0)
        with tempfile.TemporaryDirectory(dir=study.folder) as folder:
            empty, whole, *shards = (Path(folder, f"{n}.index") for n in range(_SHARDS + 2))
            qj.Index.from_model(model, study.train_data, effort=1).save(empty)
            for number, path in enumerate(shards):
                index, codes = (
                    qj.Index.load(empty),
                    rng.integers(sizes, size=(each, len(sizes)), dtype=np.uint16),
                )
                ids = np.arange(number * each, (number + 1) * each)
                adding, _ = watched(
                    "add_codes", each, functools.partial(index.add_codes, codes, ids)
                )
                index.save(path)
            index.remove(ids[0])  # compiles
            del index, codes, ids

            def merge() -> None:
                first, *others = (qj.Index.load(path, mmap=True) for path in shards)
                first.merge(*others)
                first.save(whole)

            rows, queries = (
                [adding, watched(f"merge of {_SHARDS} files", vectors, merge)[0]],
                study.sample(1000),
            )
            return rows + life(shards[0], each, queries) + life(whole, vectors, queries)

    num_lists, vectors = study.choose([(16_384, 10**8)], [(16_384, 10**7)])[0]
    if study.values.size == "smoke":
        num_lists, vectors = 64, 50_000
    rows = study.measure(grow, num_lists=num_lists, vectors=vectors)
    report.write_tables(
        study.path(".md"), report.table(rows, "step", "vectors", "seconds", "peak_MB", "file_MB")
    )


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
