"""What the network takes off the error of unseen vectors, beside "additive" with the same samples.

Example:
    python experiments/studies/network_gain.py --train_data=learn.npy --database=query.npy
"""

import report
import runner
from qinco2_jax.cli.command import Flags, define
from runner import Row, Study

_EFFORT = 0.25


def run(study: Study) -> None:
    study.resize_small(samples=400_000, timed_rows=2000)

    def scored(preset: str, num_steps: int) -> Row:
        return study.speed_and_error(study.model(preset, num_steps=num_steps), effort=_EFFORT)

    for preset in ("additive", *study.choose(study.values.presets.split(","))):
        study.measure(scored, preset=preset, num_steps=study.values.num_steps)
    additive = study.rows[0]
    rows = [
        row
        | {"change_in_percent": 100 * (row["mse"] / additive["mse"] - 1)}
        | {"times_as_slow": row["encode_us"] / additive["encode_us"]}
        for row in study.rows
    ]
    table = report.table(rows, "preset", "mse", "change_in_percent", "encode_us", "times_as_slow")
    report.write_tables(study.path(".md"), table)


def _define_flags(values: Flags) -> None:
    define(values, "presets", str, "XS,S", "The networks, with commas.")
    define(values, "num_steps", int, 8, "The bytes of a code.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
