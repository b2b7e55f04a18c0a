"""Whole bytes, build time, recall, speed and latency, beside other indexes in the same run.

Example:
    python experiments/studies/search_benchmark.py --dataset=bigann1b --data_dir=data

All train on the same rows, and have as many lists. Our settings are tuned on the first fifth of
the queries, and every index is scored on the rest. The recall is R@1, or 10@10 with --k=10. The
points that the summary compares are timed again at the end, taking turns.
"""

import functools
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import peers
import qinco2_jax as qj
import report
import runner
from peers import Search
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics
from qinco2_jax.search import coarse, exact
from runner import Row, Study

OURS = "IVF-QINCo2"
_NEAR_BEST = 0.005  # a peer is taken at its fastest setting within this of its best recall
_TIMED_SECONDS = 0.5


class Benchmark:
    """Builds the indexes, and measures their settings."""

    def __init__(self, study: Study) -> None:
        self.study, task, values = study, study.task, study.values
        queries = metrics.unit_length(task.queries) if task.metric == "cosine" else task.queries
        split = len(queries) // 5
        self.tuning, self.queries = (queries[:split], task.truth[:split]), queries[split:]
        self.truth = task.truth[split:, None]
        if values.k > 1:
            self.truth = exact.nearest(self.queries, study.database.blocks(), values.k, task.metric)
        chosen = coarse.choose_num_lists(len(study.database), len(study.train_data))
        own = study.given_model.config.num_lists if study.given_model else 0
        self.num_lists = own or values.num_lists or chosen
        sample = study.sample(len(study.train_data))
        self.peers = peers.Peers(
            sample, study.database, task.metric, self.num_lists, values.opq_rounds
        )
        self.searches: dict[tuple[str, str], Search] = {}

    def recall(self, found: np.ndarray) -> float:
        return float((found[:, :, None] == self.truth[:, None]).any(axis=1).mean())

    def ours(self, num_steps: int) -> list[Row]:
        study = self.study
        path, seconds = self._our_file(num_steps)
        index = qj.Index.load(path)
        facts = {"index": OURS, "file_MB": path.stat().st_size / 1e6, "build_seconds": seconds}
        extra: Row = {"originals": study.database} if study.values.exact else {}
        if study.values.exact:
            probes = [p for p in 2 ** np.arange(2, 10) if p < 2 * (index.settings["nprobe"] or 1)]
            settings: list[Any] = [
                {"nprobe": int(p), "exact_shortlist": peers.SHORTLIST} for p in probes
            ]
        else:
            settings = [point.settings for point in index.tune(*self.tuning, k=study.values.k)]

        def search(knobs: Row, queries: np.ndarray, k: int) -> np.ndarray:
            return index.search(queries, k, **knobs, **extra)[1]

        settings.insert(0, {})
        rows = [
            self._point(facts, json.dumps(s) if s else "default", functools.partial(search, s))
            for s in settings
        ]
        starts = range(0, len(index), 2**18)
        decoded = (index.reconstruct(range(s, min(s + 2**18, len(index)))) for s in starts)
        found = exact.nearest(self.queries, decoded, study.values.k, study.metric)
        rows[0]["recall_by_brute_force"] = self.recall(found)
        return rows

    def peer(self, name: str, built: peers.Built) -> list[Row]:
        facts = {
            "index": name,
            "file_MB": built.file_bytes / 1e6,
            "build_seconds": built.build_seconds,
        }
        rows: list[Row] = []
        for nprobe in 2 ** np.arange(min(self.num_lists, 4096).bit_length()):
            rows.append(self._point(facts, f"nprobe={nprobe}", built.with_probes(int(nprobe))))
            if len(rows) > 3 and rows[-1]["recall"] - rows[-2]["recall"] < _NEAR_BEST / 2:
                break  # it has levelled off
        return rows

    def time_in_turns(self, rows: list[Row]) -> None:
        """Replaces these rows' times by the medians of three rounds."""
        searches = [self.searches[row["index"], row["setting"]] for row in rows]
        rounds = [
            [self._speed(search, row["qps"]) for row, search in zip(rows, searches, strict=True)]
            for _ in range(3 if self.study.values.size != "smoke" else 1)
        ]
        for row, (qps, latency) in zip(rows, np.median(rounds, axis=0).tolist(), strict=True):
            row |= {"qps": qps, "latency_ms": latency}

    def _our_file(self, num_steps: int) -> tuple[Any, float]:
        study = self.study
        path = study.folder / f"{study.key(num_steps, ignoring=('k', 'exact'))}.index"

        def build() -> None:
            model = study.given_model or study.model(num_steps=num_steps, num_lists=self.num_lists)
            sizes: Row = {"num_lists": self.num_lists, "expected_size": len(study.database)}
            index = qj.Index.from_model(model, study.train_data, study.metric, **sizes)
            index.add(study.database, effort=study.values.effort, precision=study.values.precision)
            index.save(path)

        if not path.with_suffix(".json").exists():
            options.write_json(path.with_suffix(".json"), runner.timed(build)[0])
        return path, json.loads(path.with_suffix(".json").read_text())

    def _point(self, facts: Row, setting: str, search: Search) -> Row:
        self.searches[facts["index"], setting] = search
        search(self.queries[:256], self.study.values.k)  # compiles
        seconds, found = runner.timed(lambda: search(self.queries, self.study.values.k))
        row = facts | {
            "setting": setting,
            "recall": self.recall(found),
            "qps": len(found) / seconds,
        }
        print(row, flush=True)
        return row

    def _speed(self, search: Search, qps: float) -> tuple[float, float]:
        queries, k = self.queries[: max(64, round(qps * _TIMED_SECONDS))], self.study.values.k
        seconds = min(runner.timed(lambda: search(queries, k))[0] for _ in range(2))
        time.sleep(0.05)  # OpenMP's threads stop spinning
        singles = [runner.timed(functools.partial(search, q[None], k))[0] for q in queries[:60]]
        return len(queries) / seconds, 1e3 * float(np.median(singles))


def choose_points(rows: list[Row]) -> list[tuple[Row, Row | None]]:
    """Each index's fastest setting near its best recall, with our fastest that matches that."""
    pairs = []
    for index in dict.fromkeys(row["index"] for row in rows):
        own = [row for row in rows if row["index"] == index]
        best = _fastest(own, max(row["recall"] for row in own) - _NEAR_BEST)
        assert best is not None
        ours = [row for row in rows if row["index"] == OURS != index]
        pairs.append((best, _fastest(ours, best["recall"])))
    return pairs


def summarize(pairs: list[tuple[Row, Row | None]]) -> list[Row]:
    """A row for each index, with our speed and latency at its recall, as multiples of its own."""
    return [
        row
        | {
            "our_speed": ours["qps"] / row["qps"],
            "our_latency": ours["latency_ms"] / row["latency_ms"],
        }
        if ours
        else row
        for row, ours in pairs
    ]


def _fastest(rows: list[Row], recall: float) -> Row | None:
    return max((r for r in rows if r["recall"] >= recall), key=lambda r: r["qps"], default=None)


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=2500)
    values, dim, given = study.values, study.database.shape[1], study.given_model
    num_steps = given.config.num_steps if given else values.num_steps

    def compare(bytes: int, names: str | None, pq_bytes: str | None) -> list[Row]:
        bench = Benchmark(study)
        rows, build = (
            bench.ours(bytes),
            functools.partial(bench.peers.faiss_index, exact=values.exact),
        )
        target = max(row["recall"] for row in rows) - _NEAR_BEST
        # IVF-PQ at our size, and then at larger ones until it reaches our recall.
        ladder = (
            map(int, pq_bytes.split(",")) if pq_bytes else (bytes * n // 4 for n in range(4, 17))
        )
        for size in study.choose(list(ladder)):
            rows += bench.peer(f"IVF-PQ, {size} bytes", build(peers.pq_layout(size, dim)))
            if not pq_bytes and (rows[-1]["recall"] >= target or size >= dim):
                break
        others: dict[str, Callable[[], peers.Built]] = {
            name: functools.partial(build, layout)
            for name, layout in peers.layouts(bytes, dim).items()
        }
        others["ScaNN"] = lambda: bench.peers.scann(3 * bytes, values.exact)
        for name in study.choose(list(others)):
            if names is None or any(part in name for part in names.split(",") if part):
                rows += bench.peer(name, others[name]())
        pairs = choose_points(rows)
        timed = {id(row): row for pair in [(rows[0],), *pairs] for row in pair if row}
        bench.time_in_turns(list(timed.values()))
        return rows + [row | {"is_summary": True} for row in [rows[0], *summarize(pairs)]]

    rows = study.measure(compare, bytes=num_steps, names=values.peers, pq_bytes=values.pq_bytes)
    summary = [row for row in rows if row.get("is_summary")]
    summary[0] = summary[0] | {"index": f"{OURS}, defaults"}
    columns = (
        "file_MB",
        "build_seconds",
        "recall",
        "qps",
        "latency_ms",
        "our_speed",
        "our_latency",
    )
    report.write_tables(
        study.path(".md"),
        report.table(summary, "index", *columns),
        report.table(summary[:1], "index", "recall", "recall_by_brute_force"),
    )
    curves = [row for row in rows if row["setting"] != "default" and not row.get("is_summary")]
    curves = [row | {"index": f"{row['index']}: {row['file_MB']:.3g} MB"} for row in curves]
    report.plot(study.path(".png"), curves, "recall", "qps", "index", "bytes", log="y")


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "num_steps", int, 8, "Our code size, if there is no --model.")
    define(values, "num_lists", int, None, "By default, from the database's size.")
    define(values, "effort", float, None, "How hard we search when encoding the database.")
    define(values, "precision", str, "auto", "And in which precision.")
    define(values, "k", int, 1, "Results for each query.")
    define(values, "exact", bool, False, "Every index re-ranks by the original vectors.")
    define(values, "peers", str, None, "Those besides IVF-PQ, as fast-scan,RaBitQ,RQ,ScaNN.")
    define(values, "pq_bytes", str, None, "IVF-PQ's sizes. By default up to our recall.")
    define(values, "opq_rounds", int, 50, "OPQ's rounds of training.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
