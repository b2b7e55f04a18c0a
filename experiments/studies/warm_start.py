"""What `initial_model` saves: runs from an earlier model, beside runs from nothing.

The earlier model learns from --earlier_data, or else from the half of the training data that is
lower in its first dimension. Each run is scored on --database, which none should have seen.

Example:
    python experiments/studies/warm_start.py --train_data=new.npy --database=unseen.npy
"""

import functools

import numpy as np

import qinco2_jax as qj
from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.training import data
from qinco2_jax.training.recipe import resolve

_EFFORT = 0.25


def earlier_rows(study: Study) -> Rows:
    """What the initial model learns from."""
    if study.values.earlier_data:
        return metrics.for_metric(qj.open_vectors(study.values.earlier_data), study.metric)
    x = study.sample(study.size.faiss_rows)
    return as_rows(x[x[:, 0] <= np.median(x[:, 0])])


def run(study: Study) -> None:
    study.resize_small(samples=None, timed_rows=5_000)
    x, earlier = study.database.read(0, study.size.timed_rows), earlier_rows(study)
    config = qj.ModelConfig.preset("XS", num_steps=4, **study.size.network)
    default = qj.TrainConfig(max_samples=study.size.samples)
    whole = resolve(default, config, study.train_data.shape).max_samples
    checksum = data.identify(earlier)["checksum"]

    @functools.cache
    def initial() -> qj.Model:
        workdir = study.folder / "models" / study.key(checksum)
        return qj.train(earlier, config, default, workdir, progress=study.is_full)

    def trained(start: str, samples: int, earlier_checksum: int) -> Row:
        model = qj.train(
            study.train_data,
            config,
            qj.TrainConfig(max_samples=samples),
            initial_model=initial() if start == "warm" else None,
            progress=study.is_full,
        )
        return {"mse": runner.error(model, x, effort=_EFFORT)}

    runs = [("fresh", whole), ("warm", whole // 3)]
    runs += study.choose([("fresh", whole // 3)])
    for start, samples in runs:
        study.measure(trained, start=start, samples=samples, earlier_checksum=checksum)
    report.write_tables(study.path(".md"), report.table(study.rows, "start", "samples", "mse"))


def _define_flags(values: Flags) -> None:
    define(values, "earlier_data", str, None, "The vectors that the initial model learns from.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
