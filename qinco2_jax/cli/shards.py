"""The flags by which the tasks of one job each take a part of the input."""

import os
from pathlib import Path

from qinco2_jax import limits
from qinco2_jax.cli import runtime
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.errors import InputError
from qinco2_jax.storage.own import codes


def define_shards(values: Flags) -> None:
    """--shard, --num_shards, --shard_from, and the flags of a cluster."""
    define(values, "shard", int, None, "Which part of the input to encode, from 0.")
    define(values, "num_shards", int, None, "How many parts there are.")
    text = "slurm takes the shards from a job array, and process from a cluster's processes."
    define(values, "shard_from", str, None, text)
    runtime.define_cluster(values)


def choose_shard(values: Flags, process: tuple[int, int], output: Path) -> tuple[int, int]:
    """This task's part of `output`, and the number of parts."""
    shard, num_shards = _given(values, process)
    limits.check_int("num_shards", num_shards, 1, 99_999)
    if values.shard_from == "slurm" and not values.num_shards:
        # A few tasks that are submitted again would otherwise share the whole input among them.
        for file, count in codes.shards_of(output).items():
            if count != num_shards:
                raise InputError(
                    f"{file} is one of {count} shards, but this array has {num_shards} tasks. "
                    f"To repeat some shards, add --num_shards={count}, and give --array their "
                    "numbers, which start at 0. Or remove the older shards."
                )
    return limits.check_int("shard", shard, 0, num_shards - 1), num_shards


def _given(values: Flags, process: tuple[int, int]) -> tuple[int, int]:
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
