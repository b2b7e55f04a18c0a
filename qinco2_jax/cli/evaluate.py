"""Measures a model's MSE on a database, and the recall of exhaustive search over its codes.

Example:
    qinco2 evaluate --model=runs/mine --database=base.npy --queries=queries.npy
"""

import json

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define, define_fields, given_fields
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.codec.plan import WIDTHS, EncodeOptions
from qinco2_jax.evaluation import scores as scores_lib
from qinco2_jax.host.metrics import choose_metric
from qinco2_jax.storage.own import models


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "database", str, None, "The vectors to compress.")
    options.define_queries(values)
    text = "A JSON file for the scores, with the model and the data that gave them."
    define(values, "output", str, None, text)
    options.define_metric(values)
    define_fields(values, EncodeOptions)
    options.define_dataset(values)


def _run(values: Flags) -> None:
    arguments = given_fields(values, EncodeOptions)
    EncodeOptions(**arguments)  # refuses a wrong one before the data is read
    database, queries, truth = options.open_benchmark(values)
    inputs = database, queries, truth, values.model
    output = options.checked_output(values, "scores", *inputs) if values.output else None
    model = models.load(values.model)
    scores = scores_lib.evaluate(model, database, queries, truth, metric=values.metric, **arguments)
    print(json.dumps(scores))
    if output:
        has_widths = any(arguments.get(name) is not None for name in WIDTHS)
        record = {
            "model": values.model,
            "fingerprint": fingerprint(model),
            "database": database.source,
            "queries": None if queries is None else queries.source,
            "metric": choose_metric(values.metric, database, model),
        }
        effort = None if has_widths else arguments.get("effort") or 1.0
        options.write_json(output, scores | record | arguments | {"effort": effort})


COMMAND = Command(__doc__, _define_flags, _run, required=("model",))
