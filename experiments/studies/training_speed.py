"""The time that the paper's recipe and the default one need to reach the same error.

Example:
    python experiments/studies/training_speed.py --size=small --train_data=data/sift/learn.npy \\
        --database=data/sift/query.npy

Both train preset S at 8 bytes, and both models encode with the default search. The paper's recipe
runs once. The default one runs for twice as many samples each time, until its error is no higher.
A time includes the first codebooks, compiling and validation.
"""

from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define

_FIRST_SHARE, _DOUBLINGS = 1 / 8, 8  # the default recipe's first run, beside the paper's


def run(study: Study) -> None:
    study.resize_small(timed_rows=4000)
    x = study.database.read(0, study.size.timed_rows)
    samples = study.values.max_samples or study.choose([10**7], [163_840], [study.size.samples])[0]

    def trained(recipe: str, samples: int) -> Row:
        train = {"recipe": recipe, "max_samples": samples, "epoch_size": samples}
        seconds, model = study.timed_model(train=train)
        return {"seconds": seconds, "mse": runner.error(model, x)}

    (paper,) = study.measure(trained, recipe="paper", samples=samples)
    for doubling in study.choose([*range(_DOUBLINGS)]):
        length = int(samples * _FIRST_SHARE * 2**doubling)
        if study.measure(trained, recipe="tuned", samples=length)[0]["mse"] <= paper["mse"]:
            break
    columns = "recipe", "samples", "seconds", "mse"
    report.write_tables(study.path(".md"), report.table(study.rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "max_samples", int, None, "For the paper's recipe. By default, from --size.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
