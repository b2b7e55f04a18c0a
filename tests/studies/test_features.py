"""The benchmark of all features leaves none out, and measures what it says."""

import json
import re
import sys
import time

import numpy as np
import pytest

import features
from docs import reference
from feature_cases.case import CASES, Case
from qinco2_jax.cli.main import COMMANDS
from tests import support

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def test_every_public_name_has_a_row():
    public = re.findall(r"^####? `([\w.]+)`", reference.page(), re.M)
    public += [f"qinco2 {name}" for name in COMMANDS]
    assert {name for case in CASES.values() for name in case.public_names} == set(public)


@on_linux
def test_the_first_call_and_its_memory_are_told_apart(monkeypatch):
    clock, waits = [0.0], iter([5.0, *[0.06] * 99])

    def ours():
        clock[0] += next(waits)
        return np.ones(2**23).sum()

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(features.jax, "clear_caches", lambda: None)  # other tests need them
    case = Case("a", "b", (1,), lambda *_: (ours, 0.01, 0.02), repeats=True)
    row = features.measure(case, None, 1, with_peer=True)
    assert 60 < row.pop("peak_MB") < 90
    assert row == pytest.approx({"ms": 60, "first_ms": 5000, "their_ms": 30, "times_as_long": 2})


@on_linux
def test_a_part_runs_and_the_worst_comes_first(tmp_path):
    np.save(file := tmp_path / "x.npy", support.clustered(50))
    flags = [f"--images={file}", f"--texts={file}", f"--output={tmp_path}", "--scale=0.001"]
    features.COMMAND.main([*flags, "--only=pack_codes"])
    rows = json.loads((tmp_path / "features.json").read_text())
    assert sorted(row["rows"] for row in rows) == [100, 100, 1000, 1000]
    assert rows == sorted(rows, key=lambda row: -row["ms"] / row["their_ms"])
