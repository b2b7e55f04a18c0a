"""Whole files, whole build times, recall, speed and latency, beside the fastest peers.

Example:
    python experiments/studies/search_benchmark.py --metric=cosine --bytes=32,64s,64s+2 \\
        --database=data/minilm/base.npy --queries=data/minilm/query.npy

Our settings are tuned on the first half of the queries, and every index is scored on the rest.
There are three contests, in each of which a peer has its fastest setting, and we have ours:

- From the codes, a point below the peer's best recall. Our file may be no larger than its.
- With the originals, at recalls of 0.95 and 0.99.
- Without them, at the same. We take our smallest file that gets there.

The pairs are timed again at the end, taking turns. Built indexes are kept, and ours only while the
code is the same.
"""

import functools
import itertools
import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

import qinco2_jax as qj
from baselines import peers
from baselines.peers import Search
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics
from qinco2_jax.search.score import coarse

OURS = "Ours"
_BELOW_BEST = 0.01
_RUNGS = (0.8, 0.9, 0.98)  # the recalls at which a peer is timed with originals
_NEAR_EXACT = (0.95, 0.99)
_SHORTLISTS = (10, 15, 20, 30, 45, 70, 100, 150, 250)
_LEVELLED = 0.002  # a gain in recall
_TIMED_SECONDS = 0.5


class Benchmark:
    """Builds the indexes, and measures their settings."""

    def __init__(
        self, study: Study, modes: tuple[bool, ...] = (False, True), slowest: float = 300
    ) -> None:
        """`modes` says whether searches are made without the originals, with them, or both.

        A peer gets no more probes once it answers fewer than `slowest` queries a second.
        """
        self.modes, self.slowest = modes, slowest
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

    def family(self, name: str, pq_bytes: int) -> peers.Family:
        """A peer by its name."""
        return peers.families(pq_bytes)[name]

    def our_file(self, kind: str) -> Path:
        """Built by the present code. "64s+2" is 64 bytes that prefer speed, and 2 refining bits."""
        study, values = self.study, self.study.values
        if not (parts := re.fullmatch(r"(\d+)(s?)(?:\+(\d))?", kind)):
            raise qj.InputError(f"--bytes takes entries such as 32, 64s and 64s+2, not {kind!r}.")
        arguments: Row = {"refine_bits": int(parts[3] or 0), "sample": study.train_data}
        if parts[2]:
            arguments["prefer"] = "speed"
        else:
            config = values.preset and qj.ModelConfig.preset(values.preset, **study.size.network)
            length = qj.TrainConfig(max_samples=values.max_samples or study.size.samples)
            arguments |= {"effort": values.effort, "config": config, "train_config": length}
        code = runner.code_digest(skipping="query")
        key = study.key(kind, values.preset, values.max_samples, code, ignoring=("k",))
        path = study.folder / "ours" / f"{values.preset or 'default'}-{kind}-{key}.index"
        build = functools.partial(
            qj.Index.build, study.database, int(parts[1]), study.metric, **arguments
        )
        runner.built_once(path, build, qj.Index.save)
        return path

    def ours(self, file: str, code: str) -> list[Row]:
        """The default search, and the tuned fronts. `code` keeps other code's results out."""
        index, record = self._load(file), Path(f"{file}.json")
        tables = index._view.tables
        config, is_quick = tables.config, tables.layout.is_blocked
        kind = ", speed" * is_quick + ", network" * config.has_network
        kind += f", refine_bits={tables.refinement.bits}" if tables.refinement else ""
        facts = {
            "index": f"{OURS}, {config.num_steps // (1 + is_quick)} bytes{kind}",
            "file_MB": Path(file).stat().st_size / 1e6,
            "build_seconds": json.loads(record.read_text()) if record.exists() else None,
        }
        rows = []
        for is_exact in self.modes[: 1 if tables.refinement else 2]:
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
        facts |= {"variant": variant, "holds_originals": built.holds_originals}
        facts |= {"file_MB": built.file_bytes / 1e6, "build_seconds": built.build_seconds}
        # With one setting to turn, a peer needs finer steps to land near a given recall.
        octave = 8 if built.is_whole else 3
        least = min(self.k, built.num_lists) if built.is_graph else 1
        count = 1 + round(octave * np.log2(built.num_lists / least))
        ladder = np.geomspace(least, built.num_lists, count).round().astype(int)
        rows = []
        enough: dict[float, dict[int, int]] = {}  # for a recall: each shortlist's least nprobe
        is_refined, levels = built.refined is not None, list[float]()
        lengths = [n * self.k // 10 for n in _SHORTLISTS if n * self.k <= max(2500, 45 * self.k)]
        longest = lengths[-3] * is_refined
        lengths = lengths if is_refined or (True in self.modes and not built.is_whole) else []
        rungs = (*_RUNGS, *_NEAR_EXACT)
        for nprobe in dict.fromkeys(ladder.tolist()):
            point = {"is_exact": built.holds_originals, "setting": [nprobe, longest]}
            rows.append(self._point(facts | point))
            levels.append(rows[-1]["recall"])
            ranked = built.ranked(self.queries, nprobe, lengths, self.k) if lengths else []
            for shortlist, found in zip(lengths, ranked, strict=True):
                for rung in (r for r in rungs if r <= measuring.recall(found, self.truths[1])):
                    enough.setdefault(rung, {}).setdefault(shortlist, nprobe)
            has_levelled = len(levels) > octave + 1 and levels[-1] - levels[-1 - octave] < _LEVELLED
            if has_levelled or rows[-1]["qps"] < self.slowest:
                break
        # Of the shortlists that need the same number of probes, the shortest is the fastest.
        settings = {
            (nprobe, min(s for s, n in least.items() if n == nprobe))
            for least in enough.values()
            for nprobe in sorted(set(least.values()))[:3]
        }
        mode = {"is_exact": not is_refined}
        return rows + [self._point(facts | mode | {"setting": list(s)}) for s in sorted(settings)]

    def adding(self, file: str, **peer: Any) -> Row:
        """The mean time to add one vector, to our index and to a peer's in turn."""
        theirs = self.peers.build(
            self.family(peer["name"], peer["pq_bytes"]), tuple(peer["variant"]), peer["num_lists"]
        )
        adds: Any = qj.Index.load(file).add, theirs.add
        times = [
            [measuring.timed(functools.partial(add, q[None]))[0] for add in adds]
            for q in self.queries
        ]
        ours, others = 1e3 * np.mean(times[len(times) // 10 :], axis=0)
        return {"layout": theirs.layout, "our_ms_to_add_one": ours, "its_ms": others}

    def timed_in_turns(self, rows: list[Row]) -> list[Row]:
        """These points again, with the median times of three rounds."""
        count = 1 if self.study.values.size == "smoke" else 3
        rounds = [[self._speed(row) for row in rows] for _ in range(count)]
        return [
            row | {"qps": qps, "latency_ms": latency}
            for row, (qps, latency) in zip(rows, np.median(rounds, axis=0).tolist(), strict=True)
        ]

    @functools.cache  # noqa: B019
    def _load(self, file: str) -> qj.Index:
        return qj.Index.load(file)

    @functools.lru_cache(1)  # noqa: B019
    def _build(
        self, name: str, pq_bytes: int, variant: peers.Variant, num_lists: int
    ) -> peers.Built:
        return self.peers.build(self.family(name, pq_bytes), variant, num_lists)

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
        seconds, found = measuring.timed(lambda: search(self.queries, self.k))
        if seconds < _TIMED_SECONDS:
            seconds = min(seconds, measuring.timed(lambda: search(self.queries, self.k))[0])
        return row | {
            "recall": measuring.recall(found, self.truths[1]),
            "qps": len(found) / seconds,
        }

    def _speed(self, row: Row) -> tuple[float, float]:
        search, queries = self._search(row), self.queries
        seconds = measuring.timed(lambda: search(queries, self.k))[0]
        time.sleep(0.05)  # OpenMP's threads stop spinning
        singles = [
            measuring.timed(functools.partial(search, q[None], self.k))[0] for q in queries[:200]
        ]
        return len(queries) / seconds, 1e3 * float(np.median(singles))


def choose_pairs(rows: list[Row]) -> list[tuple[Row, Row | None]]:
    """Our default searches, and then each contest's peers, each with ours that matches it."""
    ours = [row for row in rows if "file" in row]
    pairs: list[tuple[Row, Row | None]] = [
        (r | {"contest": "Defaults"}, None) for r in ours if not r["setting"]
    ]
    plain, exact = ([row for row in ours if row["is_exact"] == mode] for mode in (False, True))
    for theirs in report.grouped([row for row in rows if "file" not in row], "index").values():
        own = [row for row in theirs if not row["is_exact"]]
        # A variant that finds a little less may be much faster, so each is a rival.
        for variant in dict.fromkeys(str(row["variant"]) for row in own):
            rival = near_its_best([row for row in own if str(row["variant"]) == variant])
            small = [row for row in plain if row["file_MB"] <= rival["file_MB"]]
            pairs.append((rival | {"contest": "From the codes"}, fastest(small, rival["recall"])))
        for recall in _NEAR_EXACT:
            if peer := fastest([row for row in theirs if row["is_exact"]], recall):
                contest = {"contest": f"With originals, at {recall}"}
                pairs.append((peer | contest, fastest(exact, recall)))
            least = min((row["file_MB"] for row in plain if row["recall"] >= recall), default=0)
            if peer := fastest(own, recall):
                smallest = fastest([row for row in plain if row["file_MB"] == least], recall)
                pairs.append((peer | {"contest": f"Without originals, at {recall}"}, smallest))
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


def fastest(rows: list[Row], recall: float) -> Row | None:
    """The quickest of the points that have this recall."""
    return max((r for r in rows if r["recall"] >= recall), key=lambda r: r["qps"], default=None)


def best_recall(rows: list[Row]) -> float:
    """The highest of these points."""
    return max(row["recall"] for row in rows)


def near_its_best(rows: list[Row]) -> Row:
    """The fastest point that is at most a point below the best of these."""
    point = fastest(rows, best_recall(rows) - _BELOW_BEST)
    assert point is not None
    return point


def _front(rows: list[Row]) -> list[Row]:
    """The points that none of the same index, size and mode beats."""
    rows = [row | {"index": f"{row['index']}: {row['file_MB']:.0f} MB"} for row in rows]

    def is_shown(row: Row) -> bool:
        mode = [r for r in rows if r["is_exact"] == row["is_exact"]]
        own = [r for r in mode if r["index"] == row["index"]]
        least = (0.7 if row["is_exact"] else 0.5) * max(r["recall"] for r in mode)
        return row["recall"] >= least and row is fastest(own, row["recall"])

    return [
        row
        | {"recall": 100 * row["recall"]}
        | {"mode": "With the originals" if row["is_exact"] else "From the codes alone"}
        for row in filter(is_shown, rows)
    ]


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=study.values.query_rows, samples=None)
    bench, values, code = Benchmark(study), study.values, runner.code_digest()
    kinds = filter(None, values.bytes.split(","))
    files = values.indexes.split(",") if values.indexes else list(map(bench.our_file, kinds))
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
    every = list(peers.families(values.pq_bytes))
    names = [n for n in every if any(p and re.fullmatch(p, n) for p in values.peers.split(";"))]
    for num_lists, name in itertools.product(study.choose(list(lists)), study.choose(names)):
        for variant in bench.peers.variants(bench.family(name, values.pq_bytes)):
            setting = {"pq_bytes": values.pq_bytes, "variant": variant, "num_lists": num_lists}
            rows += study.measure(bench.peer, name=name, show=False, **setting)
    pairs = choose_pairs(rows)

    def duels(chosen: str) -> list[Row]:
        return [compared(*bench.timed_in_turns([row for row in pair if row])) for pair in pairs]

    summary = study.measure(duels, chosen=study.key(pairs), show=False)
    for row in summary:  # whole sizes, whether the originals lie inside the index or beside it
        if row["is_exact"] and not row.get("holds_originals"):
            row["file_MB"] += bench.peers.originals.nbytes / 1e6
    columns = ["index", "layout", "file_MB", "build_seconds", "recall", "qps", "latency_ms"]
    columns += ["our_index", "recall_ours", "our_speed", "our_latency"]
    tables = (
        f"{contest}\n\n" + report.table([r for r in summary if r["contest"] == contest], *columns)
        for contest in sorted({row["contest"] for row in summary})
    )
    added = []
    for row in [row for row in rows if row["index"] == "4-bit PQ"][-1:]:
        peer = {name: row[name] for name in ("pq_bytes", "variant", "num_lists")}
        for file in map(str, files):
            added += study.remembered(bench.adding, file=file, name=row["index"], code=code, **peer)
    more = [report.table(added, "file", "our_ms_to_add_one", "layout", "its_ms")] if added else []
    report.write_tables(study.path(".md"), *tables, *more)
    report.plot(study.path(".png"), _front(rows), "recall", "qps", "index", "mode", log="y")


def _define_flags(values: Flags) -> None:
    define(values, "bytes", str, "32", "Our indexes, as 32,64s,64s+2: s prefers speed, + refines.")
    define(values, "preset", str, None, "Our model. By default, that of `Index.build`.")
    define(values, "max_samples", int, None, "Its training. By default, the same.")
    define(values, "effort", float, None, "And its effort.")
    define(values, "indexes", str, None, "Instead, these index files of the same database.")
    define(values, "query_rows", int, 4000, "The most queries that the small size uses.")
    define(values, "k", int, 10, "Results for each query. The recall is k@k.")
    define(
        values, "peers", str, "(?!IVF|.*residuals).*", "Patterns of their names, with semicolons."
    )
    define(values, "peer_lists", str, None, "Their lists. By default ours, half and twice that.")
    define(values, "pq_bytes", int, 64, "The code size of both kinds of PQ.")
    define(values, "opq_rounds", int, 50, "OPQ's rounds of training. 50 is Faiss's default.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
