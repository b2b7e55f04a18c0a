"""The time that the paper's recipe and the default one need to reach the same error.

Example:
    python experiments/studies/training_speed.py --size=small --train_data=data/sift/learn.npy \\
        --database=data/sift/query.npy

Both train preset S at 8 bytes, and both models encode with the default beam search. The paper's
recipe runs as it is, and with the default recipe's batches, which suit a short run better. The
default recipe runs for twice as many samples each time, until its error is below both of those.
A time includes the first codebooks, compiling and validation.
"""

import jax

from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.training import tuned
from qinco2_jax.training.config import TrainConfig

_FIRST_SHARE, _DOUBLINGS = 1 / 32, 10  # the default recipe's first run, beside the paper's


def run(study: Study) -> None:
    study.resize_small(timed_rows=4000)
    x, is_timed = study.database.read(0, study.size.timed_rows), study.values.size != "smoke"
    samples = study.values.max_samples or study.choose([10**7], [409_600], [study.size.samples])[0]
    if is_timed:
        jax.config.update("jax_enable_compilation_cache", False)

    def trained(recipe: str, samples: int, batch_size: int | None = None) -> Row:
        if is_timed:
            jax.clear_caches()  # so that every run compiles, as a user's first does
        train = {"recipe": recipe, "max_samples": samples, "epoch_size": None}
        seconds, model = study.timed_model(train=train | {"batch_size": batch_size})
        return {"seconds": seconds, "mse": runner.error(model, x)}

    smaller = tuned.choose_batch_size(TrainConfig(), len(study.train_data))
    for batch_size in study.choose([None, smaller]):
        study.measure(trained, recipe="paper", samples=samples, batch_size=batch_size)
    papers_best = min(row["mse"] for row in study.rows)
    for doubling in study.choose([*range(_DOUBLINGS)]):
        length = int(samples * _FIRST_SHARE * 2**doubling)
        if study.measure(trained, recipe="tuned", samples=length)[0]["mse"] <= papers_best:
            break
    columns = "recipe", "batch_size", "samples", "seconds", "mse"
    report.write_tables(study.path(".md"), report.table(study.rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "max_samples", int, None, "For the paper's recipe. By default, from --size.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
