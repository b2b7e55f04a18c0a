"""From the start of a process to its first answer: seconds and memory, beside Faiss's 4-bit PQ.

Example:
    python experiments/studies/serving.py --size=small --metric=cosine --database=base.npy
"""

import functools
import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study

_ROUNDS = 7
_SERVER = """
import sys, numpy, {library} as library
library.{load}(sys.argv[1]).search(numpy.ones((1, {dim}), "float32"), 10)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def _peer(x: np.ndarray, num_lists: int) -> faiss.Index:
    groups = max(n for n in range(1, x.shape[1] // 3 + 1) if x.shape[1] % n == 0)
    index = faiss.index_factory(x.shape[1], f"IVF{num_lists},PQ{groups}x4fs")
    index.train(x)
    index.add(x)
    return index


def run(study: Study) -> None:
    study.resize_small(database_rows=20_000)
    x, files = study.database.read(), dict[str, Path]()
    for prefer in study.choose(["speed", "size"]):
        files[f"Ours, {prefer}"] = path = (
            study.folder / "ours" / study.key(prefer, runner.code_digest())
        )
        config = qj.ModelConfig.preset("additive", num_steps=32) if prefer == "size" else None
        build = functools.partial(
            qj.Index.build, x, None, study.metric, prefer=prefer, config=config
        )
        runner.built_once(path, build, qj.Index.save)
    files["Faiss"] = path.with_suffix(".faiss")
    peer = functools.partial(_peer, x, qj.Index.load(path).num_lists)
    runner.built_once(files["Faiss"], peer, lambda index, to: faiss.write_index(index, str(to)))

    def start(name: str) -> tuple[float, float]:
        library, load = ("faiss", "read_index") if name == "Faiss" else ("qinco2_jax", "Index.load")
        program = _SERVER.format(library=library, load=load, dim=x.shape[1])
        command = [sys.executable, "-c", program, str(files[name])]
        seconds, output = measuring.timed(lambda: subprocess.check_output(command))
        return seconds, int(output) / 1000

    def started(code: str) -> list[Row]:
        rounds = [
            list(map(start, files)) for _ in range(_ROUNDS if study.values.size != "smoke" else 1)
        ]
        medians = zip(files, np.median(rounds, axis=0).tolist(), strict=True)
        return [
            {"index": name, "seconds": seconds, "peak_MB": size}
            for name, (seconds, size) in medians
        ]

    rows = study.measure(started, code=runner.code_digest())
    report.write_tables(study.path(".md"), report.table(rows, "index", "seconds", "peak_MB"))


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
