"""What the network takes off the error of unseen vectors, beside what one more byte would.

Each network is compared with "additive", which has the same samples and the same effort.

Example:
    python experiments/studies/network_gain.py --train_data=learn.npy --database=query.npy
"""

from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define

_EFFORT = 0.25


def run(study: Study) -> None:
    study.resize_small(samples=300_000, timed_rows=2000)
    # It validates as a user's run does, since that is how training notices overfitting.
    training = runner.DEFAULT_TRAINING | {"max_samples": study.size.samples}
    size = study.values.num_steps

    def scored(preset: str, num_steps: int) -> Row:
        model = study.model(preset, training, num_steps=num_steps)
        return study.speed_and_error(model, effort=_EFFORT)

    additive = study.measure(scored, preset="additive", num_steps=size)[0]
    study.measure(scored, preset="additive", num_steps=size + 1)
    for preset in study.choose(study.values.presets.split(",")):
        study.measure(scored, preset=preset, num_steps=size)
    rows = [
        row
        | {"change_in_percent": 100 * (row["mse"] / additive["mse"] - 1)}
        | {"times_as_slow": row["encode_us"] / additive["encode_us"]}
        for row in study.rows
    ]
    columns = "preset", "num_steps", "mse", "change_in_percent", "encode_us", "times_as_slow"
    report.write_tables(study.path(".md"), report.table(rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "presets", str, "S", "The networks, with commas.")
    define(values, "num_steps", int, 8, "The bytes of a code.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
