"""Whether the default recipe holds on a data set: the same run, with one setting changed.

Example:
    python experiments/studies/recipes.py --dataset=bigann1m --data_dir=data
"""

import qinco2_jax as qj
from common import report, runner
from common.runner import Row, Study
from qinco2_jax import limits
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.training.recipe import resolve

_EFFORT = 0.25


def changes(rate: float) -> dict[str, Row]:
    """The alternatives to a default run at this learning rate."""
    return {
        "default": {},
        "lower_rate": {"learning_rate": rate / 5},
        "higher_rate": {"learning_rate": rate * 5},
        "balanced_steps": {"step_weights": "balanced"},
        "paper_start": {"start": "paper"},
        "rq_start": {"start": "rq"},
        "cosine": {"schedule": "cosine"},
        "adamw": {"optimizer": "adamw"},
        "float32": {"precision": "float32"},
        "large_batch": {"batch_size": 8192},
        "paper": {"recipe": "paper"} | runner.paper_search(8, 2),
    }


def run(study: Study) -> None:
    x, values = study.database.read(0, 2 * study.size.timed_rows), study.values
    samples, shape = study.size.samples, study.train_data.shape
    config = qj.ModelConfig.preset("S", num_steps=values.num_steps, **study.size.network)
    settings = changes(resolve(qj.TrainConfig(max_samples=samples), config, shape).learning_rate)
    # Eight validations let a short run correct its rate and its mixing, as a user's run does.
    common = {"epoch_size": samples // 8} if samples else {}

    def trained(recipe: str, steps: int) -> Row:
        if recipe == "faiss":
            codec = study.faiss_codec("RQ", steps, len(study.train_data))
            return {"mse": runner.faiss_error(codec, x)}
        model = study.model(train=common | settings[recipe], num_steps=steps)
        return {"mse": runner.error(model, x, effort=_EFFORT)}

    names = [*settings, "faiss"]
    for recipe in values.recipes.split(",") if values.recipes else study.choose(names):
        limits.check_choice("A recipe", recipe, tuple(names))
        study.measure(trained, recipe=recipe, steps=values.num_steps)
    report.write_tables(study.path(".md"), report.table(study.rows, "recipe", "mse"))


def _define_flags(values: Flags) -> None:
    define(values, "num_steps", int, 8, "The code size.")
    define(values, "recipes", str, None, "Only these, as default,lower_rate. faiss is Faiss's RQ.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
