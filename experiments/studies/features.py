"""Times every public function, method and command, beside a peer or a floor. It needs Linux.

Example:
    python experiments/studies/features.py --images=sift/learn.npy --texts=minilm/base.npy
"""

import contextlib
import ctypes
import gc
import io
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from common import report
from common.measuring import timed
from feature_cases import commands, index, method  # noqa: F401  (they fill CASES)
from feature_cases.case import CASES, Call, Case, peak_bytes
from feature_cases.inputs import Inputs
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import InputError
from qinco2_jax.storage import atomic

_TURNS, _TURNS_SECONDS = 25, 0.4  # a pair of calls is repeated until it reaches either
_COLUMNS = "feature rows times_as_long ms first_ms peak_MB gain_from_2_cores beside their_ms"


def measure(case: Case, inputs: Inputs, rows: int, with_peer: bool) -> report.Row:
    """The first call compiles afresh. Later calls take turns with the peer's."""
    ours, *peers = case.make(inputs, rows)
    peers = peers if with_peer else []
    jax.clear_caches()
    before = _forget_peak()
    first, result = timed(ours)
    peak = result.peak if isinstance(result, commands.Finished) else peak_bytes("self") - before
    turns = [(first, sum(map(_seconds, peers)))]
    deadline = time.perf_counter() + _TURNS_SECONDS
    while case.repeats and len(turns) <= _TURNS and time.perf_counter() < deadline:
        turns.append((timed(ours)[0], sum(map(_seconds, peers))))
    seconds, theirs = map(statistics.median, zip(*turns[case.repeats :], strict=True))
    row = {"ms": 1e3 * seconds, "first_ms": 1e3 * first, "peak_MB": round(peak / 1e6)}
    return row | ({"their_ms": 1e3 * theirs, "times_as_long": seconds / theirs} if peers else {})


def _seconds(peer: Call | float) -> float:
    return peer if isinstance(peer, float) else timed(peer)[0]


def _forget_peak() -> int:
    """Returns the memory in use, which Linux then takes for this process's peak."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes("self")


def _measure_in_worker(name: str, paths: tuple, rows: int, with_peer: bool) -> report.Row:
    jax.config.update("jax_enable_compilation_cache", False)  # the environment may name one
    with contextlib.redirect_stderr(io.StringIO()):  # the progress bars
        return measure(CASES[name], Inputs.of(*paths), rows, with_peer)


@contextlib.contextmanager
def _worker(cores: int) -> Iterator[ProcessPoolExecutor]:
    """A new process, whose libraries and children see only so many cores."""
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        os.sched_setaffinity(0, sorted(allowed)[:cores])
        try:
            pool.submit(int).result()
        finally:
            os.sched_setaffinity(0, allowed)
        yield pool


def _define_flags(values: Flags) -> None:
    define(values, "images", str, None, "Vectors of about 128 dimensions, such as SIFT's.")
    define(values, "texts", str, None, "Text embeddings.")
    define(values, "only", str, "", "A regular expression that a feature's name must contain.")
    define(values, "scale", float, 1.0, "Multiplies the rows of the large inputs.")
    define(values, "output", str, "runs/studies", "The folder for features.md and features.json.")


def _run(values: Flags) -> None:
    output = atomic.check_output(values.output, folder=True)
    if not (cases := [case for name, case in CASES.items() if re.search(values.only, name)]):
        raise InputError(f"--only matches none of: {'; '.join(CASES)}.")
    has_two = len(os.sched_getaffinity(0)) > 1
    rows: list[report.Row] = []
    with tempfile.TemporaryDirectory() as folder, _worker(1) as one, _worker(2) as two:
        paths = (folder, values.images, values.texts)
        for case in cases:
            sizes = [case.sizes[0], *(round(size * values.scale) for size in case.sizes[1:])]
            for place, size in enumerate(sizes):
                row: report.Row = {"feature": case.name, "rows": size, "beside": case.beside}
                row |= one.submit(_measure_in_worker, case.name, paths, size, True).result()
                if place and has_two:
                    again = two.submit(_measure_in_worker, case.name, paths, size, False).result()
                    row["gain_from_2_cores"] = row["ms"] / again["ms"]
                print(report.table([row], *_COLUMNS.split()).splitlines()[-1], flush=True)
                rows.append(row)
    rows.sort(key=lambda row: -row["times_as_long"])
    options.write_json(output / "features.json", rows)
    report.write_tables(output / "features.md", report.table(rows, *_COLUMNS.split()))


COMMAND = Command(__doc__, _define_flags, _run, required=("images", "texts"))

if __name__ == "__main__":
    COMMAND.main()
