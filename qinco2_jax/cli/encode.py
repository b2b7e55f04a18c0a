"""Compresses vectors to a .npy file of codes. The same command resumes an interrupted run.

Example:
    qinco2 encode --model=runs/mine --input=vectors.npy --output=codes.npy
"""

import os

from qinco2_jax import limits
from qinco2_jax.cli import options, runtime
from qinco2_jax.cli.command import Command, Flags, define, define_fields
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host import metrics
from qinco2_jax.storage.own import encoding, models


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "input", str, None, "A file of vectors, or a glob or folder of shards.")
    define(values, "output", str, None, "The code file. Shards go to NAME-00002-of-00008.npy.")
    define_fields(values, EncodeOptions)
    options.define_metric(values)
    define(values, "shard", int, None, "Which part of the input to encode, from 0.")
    define(values, "num_shards", int, None, "How many parts there are.")
    define(values, "shard_from", str, None, "Takes those two from slurm (a job array) or process.")
    options.define_dataset(values)
    runtime.define_cluster(values)


def _run(values: Flags) -> None:
    encoding_options = EncodeOptions(**options.encode_options(values))
    vectors = options.open_part(values, "input", "database")
    output = options.checked_output(values, vectors, values.model, suffix=".npy")
    with runtime.working_alone(values) as process:
        shard, num_shards = _shard(values, process)
        model = models.load(values.model)
        metric = metrics.choose_metric(values.metric, vectors, model)
        model = metrics.under_metric(model, metric)
        targets = metrics.for_metric(vectors, metric, model)
        path, done = encoding.encode_to_file(
            model, targets, output, encoding_options, shard, num_shards
        )
        print(f"Wrote {path}" + (f", of which {done:,} rows were done already." if done else "."))


def _shard(values: Flags, process: tuple[int, int]) -> tuple[int, int]:
    if values.shard_from is None:
        if (values.shard is None) != (values.num_shards is None) and values.num_shards != 1:
            raise InputError("Give both --shard and --num_shards.")
        return values.shard or 0, 1 if values.num_shards is None else values.num_shards
    limits.check_choice("shard_from", values.shard_from, ("slurm", "process"))
    if values.shard_from == "process":
        return process
    try:
        task, first, count = (
            int(os.environ[f"SLURM_ARRAY_TASK_{key}"]) for key in ("ID", "MIN", "COUNT")
        )
    except KeyError:
        raise InputError("--shard_from=slurm needs a job array: use sbatch --array=0-7.") from None
    # With --num_shards the array may be a few tasks that are run again.
    return (task, values.num_shards) if values.num_shards else (task - first, count)


COMMAND = Command(__doc__, _define_flags, _run, required=("model", "output"))
