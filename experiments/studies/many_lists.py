"""Real vectors in many lists: the stages of the build, and R@1 against speed beside IVF-PQ.

Faiss gets the same centroids in an HNSW graph, and the same vectors in each list. It runs with as
many codes as ours, and then with a rotation and all the bytes that our rows have. Speed is in
queries for each second of a core. The metric is L2. After a kill, the same command resumes.

Example:
    python experiments/studies/many_lists.py --train_data=data/sift/learn.npy \\
        --database=data/sift/base.npy --queries=data/sift/query.npy --num_lists=65536
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np
from faiss.contrib import ivf_tools

import qinco2_jax as qj
from common import report, runner, stages
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage import atomic

_PROBES = (2, 4, 8, 16, 32, 64, 256)
_SHORTLISTS = ((1, 0), (4, 0), (12, 3), (32, 6))  # what the scan passes on, and the network gets
_ID_BYTES, _CODE_ROWS, _ROTATION_ROUNDS = 4, 32_768, 10
_TIMED_ROWS = 200_000  # for which Faiss finds the lists itself


def _define_flags(values: Flags) -> None:
    define(values, "num_lists", int, None, "By default 65,536, or 16,384 with --size=small.")
    define(values, "effort", float, 0.1, "With which the vectors are encoded.")


def ivf_pq(centroids: np.ndarray, sample: np.ndarray, size: int, rotates: bool) -> faiss.Index:
    """An empty IVF-PQ index of `size` bytes a vector, with these centroids in a graph."""
    dim = centroids.shape[1]
    padded = dim + -dim % size
    turn: Any = faiss.RemapDimensionsTransform(dim, padded, False)
    if rotates:
        turn = faiss.OPQMatrix(dim, size, padded)
        turn.niter, turn.niter_pq_0 = _ROTATION_ROUNDS, 10
        turn.train(sample - centroids[faiss.knn(sample, centroids, 1)[1][:, 0]])
    ivf = faiss.index_factory(padded, f"IVF{len(centroids)}_HNSW32,PQ{size}np")
    ivf.quantizer.add(turn.apply(centroids))
    ivf.train(turn.apply(sample))  # the centroids stay
    return faiss.IndexPreTransform(turn, ivf)


def fill_like(index: faiss.Index, ours: qj.Index, database: Rows) -> None:
    """Fills Faiss's index, and puts each vector in the list that it has in ours."""
    lists, start = np.empty(len(ours), np.int64), 0
    for segment in ours._view.lists.segments:
        lists[segment.ids] = np.repeat(np.arange(ours.num_lists), np.diff(segment.offsets))
    ivf, turn = faiss.extract_index_ivf(index), index.chain.at(0)
    for block in database.blocks():
        ivf_tools.add_preassigned(ivf, turn.apply(block), lists[start : start + len(block)])
        start += len(block)


def point(study: Study, name: str, search: Callable[..., Any], **setting: Any) -> Row:
    """The R@1 and the speed of one setting."""
    queries, times = study.task.queries, []
    for _ in range(2):  # the first call may compile
        start = time.process_time()
        found = search(queries, 1, **setting)[1]
        times.append(time.process_time() - start)
    row = {"index": name, "setting": ", ".join(f"{n}={v}" for n, v in setting.items()) or "default"}
    return row | study.task.recalls(found, [1]) | {"qps": len(queries) / min(times)}


def front(rows: list[Row]) -> list[Row]:
    """The default search, and each setting that finds more than all of its index's faster ones."""
    rows = sorted(rows, key=lambda row: (row["index"], -row["qps"]))

    def is_best(place: int, row: Row) -> bool:
        faster = [other for other in rows[:place] if other["index"] == row["index"]]
        return all(other["recall_at_1"] < row["recall_at_1"] for other in faster)

    return [row for n, row in enumerate(rows) if row["setting"] == "default" or is_best(n, row)]


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=4000)
    num_lists = study.values.num_lists or study.choose([65_536], [16_384], [8])[0]
    size, folder = len(study.database), study.folder / "indexes" / study.key(num_lists)
    model_path, empty, whole = (folder / n for n in ("model.safetensors", "0.index", "1.index"))

    def train(num_lists: int) -> Row:
        model = functools.partial(study.model, "S", num_lists=num_lists)
        row, trained = stages.watched("k-means and training", len(study.train_data), model)
        qj.save(trained, model_path)
        return row

    def make_empty(num_lists: int) -> Row:
        def make() -> None:
            options = {"expected_size": size, "effort": study.values.effort}
            qj.Index.from_model(qj.load(model_path), study.train_data, **options).save(empty)

        return stages.watched("from_model", len(study.train_data), make)[0]

    def fill(num_lists: int) -> Row:
        index = qj.Index.load(empty)
        row, _ = stages.watched("add", size, lambda: index.add(study.database, workdir=folder))
        index.save(whole)
        row["bytes"] = index.describe()["bytes_per_vector"] - _ID_BYTES
        return row | {"file_MB": whole.stat().st_size / 1e6}

    def ours(num_lists: int) -> list[Row]:
        search, name = qj.Index.load(whole).search, f"IVF-QINCo2, {steps[-1]['bytes']} bytes"
        grid = [
            {"nprobe": n, "aq_shortlist": a, "pair_shortlist": b}
            for n in _PROBES
            for a, b in _SHORTLISTS
        ]
        return [point(study, name, search, **setting) for setting in [{}, *grid]]

    def theirs(num_lists: int, code_bytes: int, rotates: bool) -> list[Row]:
        name, model = f"IVF-{'O' * rotates}PQ, {code_bytes} bytes", qj.load(model_path)
        centroids = np.asarray(model.params["first_codebook"] * model.scale + model.mean)
        make = functools.partial(ivf_pq, centroids, study.sample(_CODE_ROWS), code_bytes, rotates)
        training, index = stages.watched(f"{name}: training", _CODE_ROWS, make)
        graph = faiss.downcast_index((ivf := faiss.extract_index_ivf(index)).quantizer).hnsw

        def search(queries: np.ndarray, k: int, nprobe: int) -> Any:
            ivf.nprobe, graph.efSearch = nprobe, max(16, 2 * nprobe)
            return index.search(queries, k)

        graph.efSearch = 64  # as ours has it while adding
        some = study.database.read(0, _TIMED_ROWS)
        adding, _ = stages.watched(f"{name}: add", len(some), lambda: index.add(some))
        index.reset()
        fill_like(index, qj.Index.load(whole), study.database)
        return [training, adding, *(point(study, name, search, nprobe=n) for n in _PROBES)]

    atomic.check_output(folder, folder=True).mkdir(parents=True, exist_ok=True)
    steps = [study.measure(f, num_lists=num_lists)[0] for f in (train, make_empty, fill)]
    study.measure(ours, False, num_lists=num_lists)
    for code_bytes, rotates in (8, False), (steps[-1]["bytes"], True):
        study.measure(theirs, False, num_lists=num_lists, code_bytes=code_bytes, rotates=rotates)
    curves = front([row for row in study.rows if "qps" in row])
    report.write_tables(
        study.path(".md"),
        report.table([row for row in study.rows if "step" in row], *stages.COLUMNS),
        report.table(curves, "index", "setting", "recall_at_1", "qps"),
    )


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
