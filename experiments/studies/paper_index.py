"""The paper's figure of recall against queries a second: IVF-QINCo2 beside IVF-RQ and IVF-PQ.

Our indexes have the paper's ranking, by the decoded vectors. They are tuned on the first half of
the queries, and every index is scored on the rest. The table has each one's best recall, and its
speed at the best recall that any of Faiss's has with as many bytes.

Example:
    python experiments/studies/paper_index.py --train_data=data/sift/learn.npy \\
        --database=data/sift/base.npy --queries=data/sift/query.npy
"""

import functools
from pathlib import Path

import numpy as np

import qinco2_jax as qj
import report
import runner
import search_benchmark
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.search.store import coarse
from qinco2_jax.storage import atomic
from runner import Row, Study
from search_benchmark import fastest

KINDS = {
    "IVF-QINCo2, pairwise": ("S", True),
    "IVF-QINCo2": ("S", False),
    "Additive": ("additive", False),
}
_MORE_BYTES = (1.5, 1.75, 2.0)  # times ours, which IVF-PQ gets in turn until it matches us


def our_file(study: Study, size: int, num_lists: int, preset: str, pairwise: bool) -> Path:
    """Indexes of one preset and size share their model and their codes."""
    name = study.folder / "paper" / study.key(size, num_lists, preset, ignoring=("k", "opq_rounds"))

    def save(codes: np.ndarray, path: Path) -> None:
        with atomic.open_atomic(path) as file:
            np.save(file, codes)

    def build() -> qj.Index:
        model = study.model(preset, num_steps=size, num_lists=num_lists)
        encode = functools.partial(
            qj.encode_dataset, model, study.database, effort=study.values.effort
        )
        runner.built_once(name.with_suffix(".npy"), encode, save)
        options = {"pairwise": pairwise, "expected_size": len(study.database)}
        index = qj.Index.from_model(model, study.train_data, study.metric, **options)  # type: ignore[arg-type]
        index.add_codes(np.load(name.with_suffix(".npy")))
        return index

    runner.built_once(path := name.with_suffix(f".{pairwise}.index"), build, qj.Index.save)
    return path


def measured(bench: search_benchmark.Benchmark, size: int, num_lists: int) -> list[Row]:
    """All the points for one code size."""
    study, rows = bench.study, list[Row]()

    def add_peer(name: str, count: int) -> float:
        variant = bench.peers.variants(bench.family(name, count))[0]
        setting = {"name": name, "pq_bytes": count, "variant": variant, "num_lists": num_lists}
        own = study.remembered(bench.peer, **setting)
        rows.extend(
            row | {"index": f"{name}, {count} bytes", "is_rival": count == size} for row in own
        )
        return max(row["recall"] for row in own)

    for name, kind in list(KINDS.items())[:: 1 if study.values.size != "smoke" else 2]:
        file = str(our_file(study, size, num_lists, *kind))
        own = study.remembered(bench.ours, file=file, code=runner.code_digest())
        rows += [row | {"index": name} for row in own]
    best = max(row["recall"] for row in rows)
    for name in study.choose(["IVF-PQ", "IVF-RQ"]):
        add_peer(name, size)
    for factor in _MORE_BYTES if study.values.size != "smoke" else ():
        if add_peer("IVF-PQ", round(factor * size)) >= best:
            break
    return [row | {"bytes": size} for row in rows]


def summary(rows: list[Row]) -> list[Row]:
    """A row for each index of one size."""
    rivals = [row for row in rows if row.get("is_rival")]
    target, found = max(row["recall"] for row in rivals) - search_benchmark.BELOW_BEST, []
    for name in dict.fromkeys(row["index"] for row in rows):
        own = [row for row in rows if row["index"] == name]
        best = max(row["recall"] for row in own)
        near, there = (
            fastest(own, recall) for recall in (best - search_benchmark.BELOW_BEST, target)
        )
        assert near is not None
        found.append(near | {"recall_at_best": best, "qps_at_faiss_recall": there and there["qps"]})
    return found


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=4000, samples=400_000)
    bench, table = search_benchmark.Benchmark(study, modes=(False,)), []
    num_lists = coarse.choose_num_lists(len(study.database), len(study.train_data))
    for size in study.choose([8, 16]):
        study.rows += (rows := measured(bench, size, num_lists))
        table += summary(rows)
    columns = "bytes", "index", "file_MB", "recall_at_best", "recall", "qps", "qps_at_faiss_recall"
    report.write_tables(study.path(".md"), report.table(table, *columns))
    shown = [
        row | {"recall_at_1": 100 * row["recall"]}
        for row in study.rows
        if row
        is fastest(
            [r for r in study.rows if (r["index"], r["bytes"]) == (row["index"], row["bytes"])],
            row["recall"],
        )
    ]
    report.plot(study.path(".png"), shown, "recall_at_1", "qps", "index", "bytes", log="y")


def _define_flags(values: Flags) -> None:
    define(values, "effort", float, 0.1, "That of our encoding.")
    define(values, "k", int, 1, "Results for each query. The recall is k@k.")
    define(values, "opq_rounds", int, 50, "OPQ's rounds of training. 50 is Faiss's default.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
