"""Whole files, whole build times, recall, speed and latency, beside the fastest peers.

Example:
    python experiments/studies/search_benchmark.py --metric=cosine --bytes=32,56,96 \\
        --database=data/minilm/base.npy --queries=data/minilm/query.npy

Our settings are tuned on the first half of the queries, and every index is scored on the rest. A
peer is taken a point below its best recall and, with the originals, at 0.95. For each, the table
has our fastest setting with no less recall, from a file that is no larger. Those pairs are timed
again at the end, taking turns. Built indexes are kept, and ours only while the code is the same.
"""

import functools
import itertools
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import peers
import qinco2_jax as qj
import report
import runner
from peers import Search
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics
from qinco2_jax.search.store import coarse
from runner import Row, Study

OURS = "Ours"
_BELOW_BEST, _WITH_ORIGINALS = 0.01, 0.95
_RUNGS = (0.8, 0.9, _WITH_ORIGINALS, 0.98)  # the recalls at which a peer is timed with originals
_SHORTLISTS = (10, 15, 20, 30, 45, 70, 100, 150, 250)
_LEVELLED, _SLOWEST = 0.002, 100  # a gain in recall, and queries a second
_TIMED_SECONDS = 0.5


class Benchmark:
    """Builds the indexes, and measures their settings."""

    def __init__(self, study: Study) -> None:
        self.study, self.k, queries = study, study.values.k, study.task.queries
        queries = metrics.unit_length(queries) if study.metric == "cosine" else queries
        self.tuning, self.queries = np.array_split(queries, 2)
        self.peers = peers.Peers(study, self.tuning)

    @functools.cached_property
    def truths(self) -> list[np.ndarray]:
        """Those of the tuning queries, and of the scored ones."""

        def truth(queries: int) -> Row:
            task = self.study.task
            _, ids = qj.exact_neighbors(task.queries, task.database, self.k, task.metric)
            return {"ids": ids.tolist()}

        rows = self.study.remembered(truth, queries=len(self.tuning) + len(self.queries))
        return np.array_split(np.array(rows[0]["ids"]), 2)

    def our_file(self, size: int) -> Path:
        """Built by the present code, with the flags' settings."""
        study, values = self.study, self.study.values
        config = values.preset and qj.ModelConfig.preset(values.preset, **study.size.network)
        arguments = {"effort": values.effort, "config": config, "sample": study.train_data}
        arguments["train_config"] = qj.TrainConfig(
            max_samples=values.max_samples or study.size.samples
        )
        code = runner.code_digest(skipping="query")
        key = study.key(size, values.preset, values.max_samples, code, ignoring=("k",))
        path = study.folder / "ours" / f"{values.preset or 'default'}-{size}-{key}.index"
        build = functools.partial(qj.Index.build, study.database, size, study.metric, **arguments)
        runner.built_once(path, build, qj.Index.save)
        return path

    def ours(self, file: str, code: str) -> list[Row]:
        """The default search, and the tuned fronts. `code` keeps other code's results out."""
        index, record = self._load(file), Path(f"{file}.json")
        config = index.model.config
        facts = {
            "index": f"{OURS}, {config.num_steps} bytes{', network' * config.has_network}",
            "file_MB": Path(file).stat().st_size / 1e6,
            "build_seconds": json.loads(record.read_text()) if record.exists() else None,
        }
        rows = []
        for is_exact in (False, True):
            originals = self.peers.originals if is_exact else None
            front = index.tune(
                self.tuning, self.truths[0], k=self.k, neighbors=self.k, originals=originals
            )
            settings = [
                {},
                *(point.settings for point in front if point.recall > front[-1].recall / 2),
            ]
            rows += [
                self._point(facts | {"file": file, "is_exact": is_exact, "setting": s})
                for s in settings
            ]
        return rows

    def peer(self, name: str, pq_bytes: int, variant: peers.Variant, num_lists: int) -> list[Row]:
        """Each number of probes until the recall levels off, and the best with originals."""
        built = self._build(name, pq_bytes, variant, num_lists)
        facts = {
            "index": name,
            "layout": built.layout,
            "pq_bytes": pq_bytes,
            "num_lists": num_lists,
        }
        facts["variant"] = variant
        facts |= {"file_MB": built.file_bytes / 1e6, "build_seconds": built.build_seconds}
        ladder = np.geomspace(1, num_lists, 2 * num_lists.bit_length() - 1).round().astype(int)
        rows = []
        enough: dict[float, dict[int, int]] = {}  # for a recall: each shortlist's least nprobe
        for nprobe in dict.fromkeys(ladder.tolist()):
            rows.append(self._point(facts | {"is_exact": False, "setting": [nprobe, 0]}))
            ranked = built.ranked(self.queries, nprobe, _SHORTLISTS)
            for shortlist, found in zip(_SHORTLISTS, ranked, strict=True):
                for rung in (r for r in _RUNGS if r <= runner.recall(found, self.truths[1])):
                    enough.setdefault(rung, {}).setdefault(shortlist, nprobe)
            has_levelled = len(rows) > 4 and rows[-1]["recall"] - rows[-3]["recall"] < _LEVELLED
            if has_levelled or (rows[-1]["qps"] < _SLOWEST and _WITH_ORIGINALS in enough):
                break
        # Of the shortlists that need the same number of probes, the shortest is the fastest.
        settings = {
            (nprobe, min(s for s, n in least.items() if n == nprobe))
            for least in enough.values()
            for nprobe in sorted(set(least.values()))[:3]
        }
        return rows + [
            self._point(facts | {"is_exact": True, "setting": list(s)}) for s in sorted(settings)
        ]

    def duels(self, pairs: list[tuple[Row, Row | None]]) -> list[Row]:
        """Each pair's rows, with the median times of three rounds."""
        rows = []
        for pair in pairs:
            both = [dict(row) for row in pair if row]
            count = 1 if self.study.values.size == "smoke" else 3
            rounds = [[self._speed(row) for row in both] for _ in range(count)]
            for row, (qps, latency) in zip(both, np.median(rounds, axis=0).tolist(), strict=True):
                row |= {"qps": qps, "latency_ms": latency}
            rows.append(compared(*both))
        return rows

    @functools.cache  # noqa: B019
    def _load(self, file: str) -> qj.Index:
        return qj.Index.load(file)

    @functools.lru_cache(1)  # noqa: B019
    def _build(
        self, name: str, pq_bytes: int, variant: peers.Variant, num_lists: int
    ) -> peers.Built:
        return self.peers.build(peers.families(pq_bytes)[name], variant, num_lists)

    def _search(self, row: Row) -> Search:
        if "file" not in row:
            return self._build(
                row["index"], row["pq_bytes"], tuple(row["variant"]), row["num_lists"]
            ).searching(*row["setting"])
        index, knobs = self._load(row["file"]), dict[str, Any](row["setting"])
        knobs["originals"] = self.peers.originals if row["is_exact"] else None
        return lambda queries, k: index.search(queries, k, **knobs)[1]

    def _point(self, row: Row) -> Row:
        search = self._search(row)
        search(self.queries[:64], self.k)  # compiles
        seconds, found = runner.timed(lambda: search(self.queries, self.k))
        if seconds < _TIMED_SECONDS:
            seconds = min(seconds, runner.timed(lambda: search(self.queries, self.k))[0])
        return row | {"recall": runner.recall(found, self.truths[1]), "qps": len(found) / seconds}

    def _speed(self, row: Row) -> tuple[float, float]:
        search, queries = self._search(row), self.queries
        seconds = runner.timed(lambda: search(queries, self.k))[0]
        time.sleep(0.05)  # OpenMP's threads stop spinning
        singles = [
            runner.timed(functools.partial(search, q[None], self.k))[0] for q in queries[:200]
        ]
        return len(queries) / seconds, 1e3 * float(np.median(singles))


def choose_pairs(rows: list[Row]) -> list[tuple[Row, Row | None]]:
    """Our default searches, and then each peer's chosen setting with ours that matches it."""
    ours = [row for row in rows if "file" in row]
    pairs: list[tuple[Row, Row | None]] = [(row, None) for row in ours if not row["setting"]]
    # Under each metric a peer has another best recall and another speed, so each is a rival.
    rivals: dict[str, list[Row]] = {}
    for row in rows:
        if "file" not in row:
            rivals.setdefault(f"{row['index']} {list(row.get('variant', ()))}", []).append(row)
    for is_exact in (False, True):
        for own in rivals.values():
            own = [row for row in own if row["is_exact"] == is_exact]
            best = max((row["recall"] for row in own), default=0)
            if peer := _fastest(own, _WITH_ORIGINALS if is_exact else best - _BELOW_BEST):
                small = [
                    r for r in ours if r["is_exact"] == is_exact and r["file_MB"] <= peer["file_MB"]
                ]
                pairs.append(
                    (peer, _fastest(small, _WITH_ORIGINALS if is_exact else peer["recall"]))
                )
    return pairs


def compared(row: Row, ours: Row | None = None) -> Row:
    """A peer's row, with our speed and latency as multiples of its own."""
    if ours is None:
        return row
    ratios = {
        "our_speed": ours["qps"] / row["qps"],
        "our_latency": ours["latency_ms"] / row["latency_ms"],
    }
    names = {"our_index": "index", "recall_ours": "recall", "our_setting": "setting"}
    return row | ratios | {name: ours[key] for name, key in names.items()}


def _fastest(rows: list[Row], recall: float) -> Row | None:
    return max((r for r in rows if r["recall"] >= recall), key=lambda r: r["qps"], default=None)


def _front(rows: list[Row]) -> list[Row]:
    """The points that none of the same index and mode beats, labelled with the index's size."""
    sizes = {row["index"]: row["file_MB"] for row in reversed(rows)}

    def is_shown(row: Row) -> bool:
        mode = [r for r in rows if r["is_exact"] == row["is_exact"]]
        own = [r for r in mode if r["index"] == row["index"]]
        least = (0.7 if row["is_exact"] else 0.5) * max(r["recall"] for r in mode)
        return row["recall"] >= least and row is _fastest(own, row["recall"])

    return [
        row
        | {"index": f"{row['index']}: {sizes[row['index']]:.0f} MB", "recall": 100 * row["recall"]}
        | {"mode": "With the originals" if row["is_exact"] else "From the codes alone"}
        for row in filter(is_shown, rows)
    ]


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=4000, samples=None)
    bench, values, code = Benchmark(study), study.values, runner.code_digest()
    sizes = [int(size) for size in values.bytes.split(",") if size]
    files = (
        values.indexes.split(",") if values.indexes else [bench.our_file(size) for size in sizes]
    )
    rows = []
    for file in files:
        version = f"{code} {Path(file).stat().st_mtime_ns}"
        rows += study.measure(bench.ours, file=str(file), code=version, show=False)
    ours = coarse.choose_num_lists(len(study.database), len(study.train_data))
    lists = (
        map(int, values.peer_lists.split(","))
        if values.peer_lists
        else (ours // 2 or 1, ours, 2 * ours)
    )
    names = [
        n
        for n in peers.families(values.pq_bytes)
        if any(p and p in n for p in values.peers.split(","))
    ]
    for num_lists, name in itertools.product(study.choose(list(lists)), study.choose(names)):
        for variant in bench.peers.variants(peers.families(values.pq_bytes)[name]):
            setting = {"pq_bytes": values.pq_bytes, "variant": variant, "num_lists": num_lists}
            rows += study.measure(bench.peer, name=name, show=False, **setting)
    pairs = choose_pairs(rows)

    def duels(chosen: str) -> list[Row]:
        return bench.duels(pairs)

    summary = study.measure(duels, chosen=study.key(pairs), show=False)
    columns = ["index", "layout", "file_MB", "build_seconds", "recall", "qps", "latency_ms"]
    columns += ["our_index", "recall_ours", "our_speed", "our_latency"]
    tables = (
        report.table([r for r in summary if r["is_exact"] == e], *columns) for e in (False, True)
    )
    report.write_tables(study.path(".md"), *tables)
    report.plot(study.path(".png"), _front(rows), "recall", "qps", "index", "mode", log="y")


def _define_flags(values: Flags) -> None:
    define(values, "bytes", str, "32", "Our code sizes, as 32,56.")
    define(values, "preset", str, None, "Our model. By default, that of `Index.build`.")
    define(values, "max_samples", int, None, "Its training. By default, the same.")
    define(values, "effort", float, None, "And its effort.")
    define(values, "indexes", str, None, "Instead, these index files of the same database.")
    define(values, "k", int, 10, "Results for each query. The recall is k@k.")
    define(values, "peers", str, "RaBitQ,PQ,ScaNN", "Those whose names have one of these.")
    define(values, "peer_lists", str, None, "Their lists. By default ours, half and twice that.")
    define(values, "pq_bytes", int, 64, "The code size of both kinds of PQ.")
    define(values, "opq_rounds", int, 50, "OPQ's rounds of training. 50 is Faiss's default.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
