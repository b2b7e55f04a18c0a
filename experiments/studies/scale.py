"""An index of many random codes: its memory, its scan beside Faiss's, a filter, and a mapped query.

Example:
    python experiments/studies/scale.py --size=small --database=base.bvecs

The data gives only the centroids and the decoders. Memory is read from /proc, so this needs Linux.
"""

import ctypes
import functools
import gc
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import qinco2_jax as qj
import report
import runner
from runner import Row, Study


def _counter(file: str, name: str) -> int:
    return int(re.findall(rf"^{name}:\s+(\d+)", Path("/proc/self", file).read_text(), re.M)[0])


def _anonymous_bytes() -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # so that memory which is free does not count
    return 1024 * _counter("status", "RssAnon")


def scans(index: qj.Index, queries: np.ndarray) -> list[Row]:
    """Our scan and IVF-PQ's, of as many random codes in the same lists, and a filtered search."""
    (count, dim), num_steps = (len(index), queries.shape[1]), index.model.config.num_steps
    nprobe, rng = max(1, index.num_lists // 128), np.random.default_rng(0)
    tables = index._tables
    quantizer = faiss.clone_index(tables.coarse.index)
    peer = faiss.IndexIVFPQ(quantizer, dim, index.num_lists, num_steps, 8)
    centered = queries - tables.mean
    peer.pq.cp.min_points_per_centroid = 1
    peer.train(np.resize(centered, (1000, dim)))
    for number in range(index.num_lists):
        codes = rng.integers(256, size=(count // index.num_lists, num_steps), dtype=np.uint8)
        ids = np.arange(len(codes))
        peer.invlists.add_entries(number, len(codes), faiss.swig_ptr(ids), faiss.swig_ptr(codes))
    peer.nprobe, peer.ntotal = nprobe, count
    if tables.coarse.has_graph:
        quantizer.hnsw.efSearch = 2 * nprobe  # as ours
    half = index.prepare_filter(np.flatnonzero(rng.random(count) < 0.5))
    searches: dict[str, Callable[[np.ndarray], Any]] = {
        "ours, network skipped": lambda q: index.search(q, 1, nprobe=nprobe, pair_shortlist=0),
        "Faiss IVF-PQ": lambda q: peer.search(q - tables.mean, 1),
        "ours, defaults": lambda q: index.search(q, 1),
        "ours, defaults, half filtered out": lambda q: index.search(q, 1, allowed_ids=half),
    }

    def alone(search: Callable[[np.ndarray], Any], rows: np.ndarray) -> None:
        for row in rows:
            search(row[None])

    batch = runner.race({n: runner.on(queries[:500], s) for n, s in searches.items()}, 3)
    single = runner.race({n: runner.on(queries[:100], alone, s) for n, s in searches.items()}, 3)
    probes = dict.fromkeys(list(searches)[:2], nprobe)
    return [
        {"search": name, "batch_us": batch[name], "alone_us": single[name]}
        | {"scanned": count * probes.get(name, index.settings["nprobe"] or 0) // index.num_lists}
        for name in searches
    ]


def run(study: Study) -> None:
    def grow(num_lists: int, vectors: int) -> list[Row]:
        model = study.model(num_lists=num_lists, train={"max_samples": 0})
        index = qj.Index.from_model(model, study.sample(max(100_000, num_lists)))
        rng, queries = np.random.default_rng(0), study.sample(1000)

        def add(count: int) -> None:
            sizes = model.config.codebook_sizes
            index.add_codes(rng.integers(sizes, size=(count, len(sizes)), dtype=np.int32))

        def microseconds(nprobe: int) -> float:
            search = functools.partial(
                index.search, queries, 1, nprobe=nprobe, aq_shortlist=16, pair_shortlist=4
            )
            return 1e6 * min(runner.timed(search)[0] for _ in range(3)) / len(queries)

        add(1000)
        microseconds(8)
        grown, rows = 0, []
        for size, probes in ((vectors // 10, [8, 80]), (vectors, [8])):
            before = _anonymous_bytes()  # searches leave buffers with the allocator, so skip those
            while len(index) < size:
                add(min(size - len(index), 500_000))
            grown += _anonymous_bytes() - before
            memory = {"size": size, "bytes_per_vector": grown / size}
            for nprobe in probes:
                work = {"nprobe": nprobe, "scanned": size * nprobe // num_lists}
                rows.append(memory | work | {"query_us": microseconds(nprobe)})
        rows += scans(index, queries[: 200 if is_smoke else None])
        with tempfile.TemporaryDirectory(dir=study.folder) as folder:
            index.save(path := Path(folder, "a.index"))
            with path.open("rb") as file:  # from the disk, not from the page cache
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            before = _counter("io", "read_bytes")
            qj.Index.load(path, mmap=True).search(queries[:1], 1, nprobe=8)
            read = _counter("io", "read_bytes") - before
            rows[2] |= {"file_MB": path.stat().st_size / 1e6, "first_query_read_MB": read / 1e6}
        return rows

    is_smoke = study.values.size == "smoke"
    study.measure(grow, num_lists=64 if is_smoke else 16_384, vectors=20_000 if is_smoke else 10**7)
    in_memory = ("size", "bytes_per_vector", "nprobe", "scanned", "query_us")
    sizes, searches = ([row for row in study.rows if name in row] for name in ("size", "search"))
    report.write_tables(
        study.path(".md"),
        report.table(sizes, *in_memory, "file_MB", "first_query_read_MB"),
        report.table(searches, "search", "scanned", "batch_us", "alone_us"),
    )


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
