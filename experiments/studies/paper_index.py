"""The paper's figure of recall against queries a second: IVF-QINCo2 beside IVF-RQ and IVF-PQ.

Our indexes are tuned on the first half of the queries, and every index is scored on the rest.
The table has each one's best recall, and its speed a point below that. It then gives our speed as a
multiple of that of Faiss's most accurate index with as many bytes, a point below that one's best.
The table's settings are timed again at the end, taking turns.

Example:
    python experiments/studies/paper_index.py --train_data=data/sift/learn.npy \\
        --database=data/sift/base.npy --queries=data/sift/query.npy
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qinco2_jax as qj
from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.search.score import coarse
from qinco2_jax.search.store import ids
from qinco2_jax.training.tuned import default_samples
from search_benchmark import Benchmark, best_recall, fastest, near_its_best


class Kind(NamedTuple):
    """One of our indexes. Without pairs, a network gets a shallow decoder if that pays."""

    preset: str
    ranking: str = "calibrated"
    pairwise: bool = False


KINDS = {
    "QINCo2, decoded ranking, pairwise": Kind("S", "decoded", pairwise=True),
    "QINCo2, decoded ranking": Kind("S", "decoded"),
    "QINCo2": Kind("S"),
    "Additive": Kind("additive"),
}
_MORE_BYTES = (1.75, 2.0, 2.5)  # times ours, which IVF-PQ gets in turn until it matches us
_SLOWEST = 50  # queries a second: IVF-RQ reaches its best recall only after many slow probes


def our_file(study: Study, size: int, num_lists: int, kind: Kind) -> Path:
    """Encoding takes most of a build, so the other kinds copy the calibrated index's codes."""

    def build() -> qj.Index:
        samples = default_samples(qj.ModelConfig(), len(study.train_data))  # as if it had no lists
        training = runner.DEFAULT_TRAINING | {"max_samples": samples}
        training = training if study.values.size != "smoke" else {}
        model = study.model(kind.preset, training, num_steps=size, num_lists=num_lists)
        options: dict[str, Any] = {"ranking": kind.ranking, "pairwise": kind.pairwise}
        index = qj.Index.from_model(
            model, study.train_data, study.metric, expected_size=len(study.database), **options
        )
        if kind == Kind(kind.preset):
            index.add(study.database, effort=study.values.effort)
        else:
            index.add_codes(codes_of(our_file(study, size, num_lists, Kind(kind.preset))))
        return index

    key = study.key(size, num_lists, tuple(kind), ignoring=("k", "opq_rounds"))
    runner.built_once(path := study.folder / "paper" / f"{key}.index", build, qj.Index.save)
    return path


def codes_of(file: Path) -> np.ndarray:
    """The model's codes that an index holds, in the order of their ids."""
    index = qj.Index.load(file)
    block = ids.locate(index._view.lists, index.ids())
    return index._view.tables.decoders.model_codes(block.lists, block.entries)


def measured(bench: Benchmark, size: int, num_lists: int) -> list[Row]:
    """All the points for one code size. `label` names their curve."""
    study, rows = bench.study, list[Row]()

    def add_peer(name: str, count: int, label: str) -> float:
        variant = bench.peers.variants(bench.family(name, count))[0]
        setting = {"name": name, "pq_bytes": count, "variant": variant, "num_lists": num_lists}
        own = study.remembered(bench.peer, **setting)
        rows.extend(row | {"label": label} for row in own)
        return best_recall(own)

    for label in study.choose(list(KINDS)):
        file = str(our_file(study, size, num_lists, KINDS[label]))
        own = study.remembered(bench.ours, file=file, code=runner.code_digest())
        rows += [row | {"label": label} for row in own]
    best = best_recall(rows)
    for name in study.choose(["IVF-PQ", "IVF-RQ"]):
        add_peer(name, size, name)
    for factor in study.choose(list(_MORE_BYTES)):
        if add_peer("IVF-PQ", round(factor * size), f"IVF-PQ, {factor:g} times the bytes") >= best:
            break
    return [row | {"bytes": size} for row in rows]


def summary(bench: Benchmark, rows: list[Row]) -> list[Row]:
    """A row for each index of one size."""
    curves = report.grouped(rows, "label")
    rivals = [own for own in curves.values() if own[0].get("pq_bytes") == own[0]["bytes"]]
    rival = near_its_best(max(rivals, key=best_recall))
    ours = (fastest(own, rival["recall"]) for own in curves.values() if "file" in own[0])
    best = [near_its_best(own) | {"recall_at_best": best_recall(own)} for own in curves.values()]
    timed = bench.timed_in_turns([*best, *filter(None, ours)])
    table, matches = timed[: len(curves)], timed[len(curves) :]
    rival_speed = next(row["qps"] for row in table if row["label"] == rival["label"])
    ratios = {row["label"]: row["qps"] / rival_speed for row in matches}
    return [row | {"times_faiss": ratios.get(row["label"])} for row in table]


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=4000)
    bench = Benchmark(study, modes=(False,), slowest=_SLOWEST)
    num_lists = coarse.choose_num_lists(len(study.database), len(study.train_data))
    sizes = study.choose([int(size) for size in study.values.bytes.split(",")])
    points = [measured(bench, size, num_lists) for size in sizes]
    study.rows += [row for rows in points for row in rows]
    table = [row for rows in points for row in summary(bench, rows)]
    columns = "bytes", "label", "file_MB", "recall_at_best", "qps", "latency_ms", "times_faiss"
    report.write_tables(study.path(".md"), report.table(table, *columns))
    shown = [
        row | {"recall": 100 * row["recall"]}
        for rows in points
        for own in report.grouped(rows, "label").values()
        for row in own
        if row is fastest(own, row["recall"])
    ]
    report.plot(study.path(".png"), shown, "recall", "qps", "label", "bytes", log="y")


def _define_flags(values: Flags) -> None:
    define(values, "bytes", str, "8,16", "The code sizes, with commas.")
    define(values, "effort", float, 0.12, "That of our encoding.")
    define(values, "k", int, 1, "Results for each query. The recall is k@k.")
    define(values, "opq_rounds", int, 50, "OPQ's rounds of training. 50 is Faiss's default.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
