"""Compares training runs: the settings that differ, and the validation MSE over their seeds.

Example:
    qinco2 compare runs/* --output=sweep
"""

import collections
import csv
import io
import re
import statistics
import sys
from pathlib import Path
from typing import Any

from absl import flags

from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec.plan import WIDTHS
from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage import atomic, places
from qinco2_jax.training import results

# A spreadsheet takes these for a formula, a number or a date, unless an apostrophe comes first.
_NOT_TEXT = re.compile(r"\s*[=+@-]|[\d\s.,:/%eE+-]*\d[\s%]*$")

# The runs that differ only in their seed, by workdir, under the settings that set them apart.
Groups = dict[tuple[tuple[str, Any], ...], dict[str, results.Result]]


def _define_flags(values: Flags) -> None:
    flags.DEFINE_multi_string("workdir", None, "A run's folder, with or without the flag", values)
    define(values, "output", str, None, "Writes OUTPUT.csv, and the curves as OUTPUT.png.")


def _run(values: Flags) -> None:
    kinds = {".csv": "comparison", ".png": "curves"} if values.output else {}
    stem = re.sub(r"\.(csv|png)$", "", values.output or "")
    if stem.endswith("/"):
        raise InputError(f"--output takes a name for two files, such as {stem}sweep.")
    outputs = [atomic.check_output(stem + end, kind=kind) for end, kind in kinds.items()]
    runs = _read(values.workdir)
    table = _table(groups := _grouped(runs))
    cells = [list(table[0]), *([*map(_in_words, row.values())] for row in table)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if "validated_on" in table[0]:
        print("\nThese runs were not validated on the same rows. Compare only those with the same")
        print("validated_on, or give each model to `qinco2 evaluate` with one --database.")
    if any(name in table[0] for name in WIDTHS):
        print("\nEach run validates with its own beam. `qinco2 evaluate` gives all the same one.")
    if outputs:
        _write_csv(table, outputs[0])
        _plot(groups, outputs[1])


def _read(names: list[str]) -> dict[str, results.Result]:
    runs = {}
    for folder, name in {atomic.resolve(name): name for name in names}.items():
        if not places.exists(folder):
            raise InputError(f"There is no workdir at {name}: the path does not exist.")
        if result := results.read(folder):
            runs[name] = result
        else:
            print(f"{name} is left out, since it holds no validated run.", file=sys.stderr)
    if not runs:
        raise InputError("There are no runs to compare. Give their workdirs, as in runs/*.")
    return runs


def _grouped(runs: dict[str, results.Result]) -> Groups:
    """Groups the runs, the best group first. An unfinished run does not count among the others."""
    facts = {name: run.settings | {"finished": run.finished} for name, run in runs.items()}
    names = dict.fromkeys(name for each in facts.values() for name in each if name != "seed")
    differing = [name for name in names if len({each.get(name) for each in facts.values()}) > 1]
    groups: Groups = collections.defaultdict(dict)
    for name, run in sorted(runs.items(), key=lambda pair: pair[1].settings["seed"]):
        groups[tuple((each, facts[name].get(each)) for each in differing)][name] = run
    return dict(sorted(groups.items(), key=lambda pair: statistics.fmean(_errors(pair[1]))))


def _errors(group: dict[str, results.Result]) -> list[float]:
    return [run.validation_mse for run in group.values()]


def _table(groups: Groups) -> list[dict[str, Any]]:
    """A row for each run, with the mean and the standard deviation of its group."""
    sets = [*dict.fromkeys(run.validation_rows for g in groups.values() for run in g.values())]
    table = []
    for settings, group in groups.items():
        errors = _errors(group)
        spread = statistics.stdev(errors) if len(errors) > 1 else None
        for name, run in group.items():
            row = {"workdir": name, **dict(settings), "seed": run.settings["seed"]}
            if len(sets) > 1:
                row["validated_on"] = f"set {sets.index(run.validation_rows) + 1}"
            row |= {"validation_mse": run.validation_mse, "mean": statistics.fmean(errors)}
            row |= {"deviation": spread, "samples": run.samples, "seconds": round(run.seconds)}
            table.append(row)
    return table


def _in_words(value: Any) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _write_csv(table: list[dict[str, Any]], path: Path) -> None:
    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell

    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([table[0], *(map(as_text, row.values()) for row in table)])
    with atomic.open_atomic(path) as file:
        file.write(text.getvalue().encode("utf-8-sig", "backslashreplace"))


def _plot(groups: Groups, path: Path) -> None:
    figure = import_extra("matplotlib.figure", "plot").Figure((10, 4.5))
    panels = figure.subplots(1, 2, sharey=True)
    lines, labels = [], []
    for number, (settings, group) in enumerate(groups.items()):
        dashes = ("-", "--", ":")[number // 10 % 3]
        style = {"color": f"C{number}", "linestyle": dashes, "marker": "."}
        for run in group.values():
            errors = [point["validation_mse"] for point in run.curve]
            for axes, name in zip(panels, ("samples", "seconds"), strict=True):
                (line,) = axes.plot([point.get(name, 0) for point in run.curve], errors, **style)
                axes.set_xlabel(name)
        lines.append(line)
        labels.append(", ".join(f"{n}={_in_words(v)}" for n, v in settings) or "all runs")
    panels[0].ticklabel_format(axis="x", scilimits=(0, 4))
    panels[0].set_ylabel("validation MSE")
    labels = [label.replace("$", r"\$") for label in labels]  # or else it would begin a formula
    figure.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    with atomic.open_atomic(path) as file:
        metadata = {"Software": "qinco2 compare"}
        figure.savefig(file, format="png", bbox_inches="tight", metadata=metadata)


COMMAND = Command(__doc__, _define_flags, _run, required=("workdir",), positional="workdir")
