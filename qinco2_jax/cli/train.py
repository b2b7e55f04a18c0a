"""Trains a quantizer. The same command resumes an interrupted run.

Example:
    qinco2 train --train_data=vectors.npy --workdir=runs/mine --num_steps=8 --max_seconds=600
"""

import jax

from qinco2_jax.cli import command, options, process, runtime
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.cli.stopping import PREEMPTED, on_sigterm
from qinco2_jax.errors import InputError
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.vectors import open_vectors
from qinco2_jax.storage.own import models
from qinco2_jax.training import hosts, run, trainer, tuned
from qinco2_jax.training.config import TrainConfig


def _define_flags(values: Flags) -> None:
    define(values, "train_data", str, None, "A file of vectors, or a glob or folder of shards.")
    define(values, "workdir", str, None, "The folder for checkpoints, logs and the best model.")
    define(values, "initial_model", str, None, "A saved model, workdir or .pt file to go on from.")
    define(values, "validation_data", str, None, "Vectors that choose the best model and score it.")
    options.define_metric(values)
    options.define_training(values)
    options.define_dataset(values)
    runtime.define_cluster(values)


def _run(values: Flags) -> None:
    vectors = options.open_part(values, "train_data", "train")
    path = values.validation_data
    validation = None if path is None else open_vectors(path, role="test")
    workdir = atomic.resolve(values.workdir)
    asked = TrainConfig(**command.given_fields(values, TrainConfig))
    if runtime.is_alone(values):
        process.split_cpu(tuned.choose_batch_size(asked, len(vectors)))
    process.import_tensorboard()
    runtime.join_cluster(values)  # first, since loading a model starts JAX's back end
    initial = None if values.initial_model is None else models.load(values.initial_model)
    config, train_config = options.training_configs(values, initial.config if initial else None)
    # Only the leader uses the workdir, but which of a pod's workers leads may change.
    if jax.default_backend() == "tpu" and not hosts.share_folder(workdir):
        raise InputError(f"The pod's workers do not share {workdir}. Use a gs:// workdir.")
    flags = command.as_flagfile(values, skip=runtime.CLUSTER_FLAGS)
    inputs = {"metric": values.metric, "initial": initial, "validation": validation}
    try:
        with on_sigterm() as should_stop:
            _, mse = run.train_and_report(
                vectors, config, train_config, values.workdir, True, flags, should_stop, **inputs
            )
    except trainer.Preempted as stop:
        command.fail(str(stop), PREEMPTED)
    if hosts.is_leader():
        advice = f"Use --model={values.workdir}."
        print(f"Validation MSE {mse:.6g}, with training's quick search. {advice}")


COMMAND = Command(__doc__, _define_flags, _run, required=("workdir",))
