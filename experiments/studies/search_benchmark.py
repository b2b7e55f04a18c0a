"""Recall against speed, latency and memory, beside Faiss's IVF indexes in the same run.

Example:
    python experiments/studies/search_benchmark.py --dataset=bigann1b --data_dir=data

Our settings are tuned on the first fifth of the queries, and every index is scored on the rest.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

import qinco2_jax as qj
import report
import runner
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics
from qinco2_jax.search import coarse, evaluation, exact
from runner import Row, Study

PEERS = {
    "Faiss IVF-RaBitQ": "{ivf},RaBitQ",
    "Faiss IVF-RQ": "{ivf},RQ{bytes}x8_Nqint8",
    "Faiss OPQ, IVF-PQ fast-scan": "OPQ{nibbles}_{dim},{ivf},PQ{nibbles}x4fsr",
    "Faiss OPQ, IVF-PQ": "OPQ{bytes}_{dim},{ivf},PQ{bytes}np",
}
OURS = "IVF-QINCo2"
_TIMED_SECONDS = 1.0  # after which a slow setting's speed is known well enough


class Benchmark:
    """Each method measures one index, and gives a row for each setting."""

    def __init__(self, study: Study) -> None:
        self.study, task = study, study.task
        split = len(task.queries) // 5
        queries = metrics.unit_length(task.queries) if task.metric == "cosine" else task.queries
        self.tuning = queries[:split], task.truth[:split]
        self.task = evaluation.Task(
            study.database, queries[split:], task.truth[split:], task.metric
        )
        self.given = study.given_model
        chosen = coarse.choose_num_lists(len(study.database), len(study.train_data))
        own = self.given.config.num_lists if self.given else 0
        self.num_lists = own or study.values.num_lists or chosen

    def ours(self, index: str, bytes: int) -> list[Row]:
        study = self.study
        model = self.given or study.model(num_steps=bytes, num_lists=self.num_lists)
        is_quick = not (study.is_full or self.given)
        sample = study.sample(2 * study.size.faiss_rows) if is_quick else study.train_data
        built = qj.Index.from_model(model, sample, study.metric, num_lists=self.num_lists)
        built.add(study.database)
        sizes = built.memory_usage()
        memory = {
            "bytes_per_vector": sizes.pop("vectors") / len(built),
            "fixed_MB": sum(sizes.values()) / 1e6,
        }
        settings: list[Any] = [{}] + [point.settings for point in built.tune(*self.tuning)]
        rows = [
            {"setting": s or "default"} | memory | self._point(functools.partial(built.search, **s))
            for s in settings
        ]
        if len(built) <= 10**6:
            decoded = [built.reconstruct(np.arange(len(built)))]
            found = exact.nearest(self.task.queries, decoded, 1, study.metric)
            rows[0]["recall_of_exhaustive_search"] = self.task.recalls(found, [1])["recall_at_1"]
        return rows

    def peer(self, index: str, bytes: int) -> list[Row]:
        study, dim = self.study, self.study.database.shape[1]
        ivf = f"IVF{self.num_lists}" + "_HNSW32" * (self.num_lists >= coarse.MIN_HNSW_LISTS)
        padded_dim = dim + -dim % (2 * bytes)
        layout = PEERS[index].format(bytes=bytes, nibbles=2 * bytes, ivf=ivf, dim=padded_dim)
        kind = faiss.METRIC_INNER_PRODUCT if study.metric == "ip" else faiss.METRIC_L2
        built = faiss.index_factory(dim, layout, kind)
        built.train(study.sample(max(study.size.faiss_rows, 39 * self.num_lists)))
        fixed = len(faiss.serialize_index(built))
        for block in study.database.blocks():
            built.add(block)
        stored = len(faiss.serialize_index(built)) - fixed
        memory = {"bytes_per_vector": stored / built.ntotal, "fixed_MB": fixed / 1e6}
        rows: list[Row] = []
        for nprobe in 2 ** np.arange(min(self.num_lists, 4096).bit_length()):
            faiss.ParameterSpace().set_index_parameter(built, "nprobe", int(nprobe))
            setting = {"setting": f"{layout}, nprobe={nprobe}"}
            rows.append(setting | memory | self._point(built.search))
            if len(rows) > 3 and rows[-1]["recall_at_1"] - rows[-2]["recall_at_1"] < 5e-4:
                break  # it has levelled off
        return rows

    def _point(self, search: Callable[..., Any]) -> Row:
        queries, seconds = self.task.queries, list[float]()
        search(queries[:1], 1)
        while len(seconds) < 3 and sum(seconds) < _TIMED_SECONDS:
            elapsed, (_, ids) = runner.timed(lambda: search(queries, 1))
            seconds.append(elapsed)
        time.sleep(0.02)  # OpenMP's threads stop spinning
        singles = [runner.timed(functools.partial(search, q[None], 1))[0] for q in queries[:50]]
        speed = {"qps": len(queries) / min(seconds), "latency_ms": 1e3 * float(np.median(singles))}
        return self.task.recalls(ids, [1]) | speed


def summarize(rows: list[Row]) -> list[Row]:
    """Each index at its best recall, and our speed and latency where we first match that."""
    summary = []
    for size, index in dict.fromkeys((row["bytes"], row["index"]) for row in rows):
        same_size = [row for row in rows if row["bytes"] == size]
        own = [row for row in same_size if row["index"] == index]
        # The fastest within a twentieth of a point, so that a flat tail does not count against it.
        top = max(row["recall_at_1"] for row in own)
        best = max((r for r in own if r["recall_at_1"] >= top - 5e-4), key=lambda r: r["qps"])
        summary.append(best | {"recall_at_1": top})
        ours = [r for r in same_size if r["index"] == OURS and r["recall_at_1"] >= top]
        if ours and index != OURS:
            match = max(ours, key=lambda r: r["qps"])
            summary[-1]["our_speed_at_that_recall"] = match["qps"] / best["qps"]
            summary[-1]["our_latency_ms"] = match["latency_ms"]
    return summary


def run(study: Study) -> None:
    if study.values.model:  # no training, so there is time for all the data
        study.resize_small(database_rows=None, query_rows=None, faiss_rows=100_000)
    else:
        study.resize_small(database_rows=20_000)
    bench = Benchmark(study)
    for size in [bench.given.config.num_steps] if bench.given else study.choose([8, 16, 32]):
        study.measure(bench.ours, index=OURS, bytes=size)
        for peer in study.choose(list(PEERS)):
            study.measure(bench.peer, index=peer, bytes=size)
    columns = ("recall_at_1", "qps", "latency_ms")
    comparison = ("our_speed_at_that_recall", "our_latency_ms", "bytes_per_vector", "fixed_MB")
    defaults = [row for row in study.rows if row["setting"] == "default"]
    report.write_tables(
        study.path(".md"),
        report.table(summarize(study.rows), "bytes", "index", *columns, *comparison),
        report.table(defaults, "bytes", "setting", *columns, "recall_of_exhaustive_search"),
    )
    curves = [row for row in study.rows if row not in defaults]
    report.plot(study.path(".png"), curves, "recall_at_1", "qps", "index", "bytes", log="y")


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "num_lists", int, None, "By default, from the database's size.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
