"""Compresses vectors to a .npy file of codes. The same command resumes an interrupted run.

Example:
    qinco2 encode --model=runs/mine --input=vectors.npy --output=codes.npy
"""

from qinco2_jax.cli import options, runtime, shards
from qinco2_jax.cli.command import Command, Flags, define, define_fields, given_fields
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.storage.own import encoding, models


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "input", str, None, "A file of vectors, or a glob or folder of shards.")
    define(values, "output", str, None, "The code file. Shards go to NAME-00002-of-00008.npy.")
    define_fields(values, EncodeOptions)
    options.define_metric(values)
    shards.define_shards(values)
    options.define_dataset(values)


def _run(values: Flags) -> None:
    encoding_options = EncodeOptions(**given_fields(values, EncodeOptions))
    vectors = options.open_part(values, "input", "database")
    output = options.checked_output(values, "codes", vectors, values.model)
    with runtime.working_alone(values) as process:
        shard, num_shards = shards.choose_shard(values, process, output)
        model = models.load(values.model)
        path, done = encoding.encode_to_file(
            model, vectors, output, encoding_options, shard, num_shards, values.metric
        )
        print(f"Wrote {path}" + (f", of which {done:,} rows were done already." if done else "."))


COMMAND = Command(__doc__, _define_flags, _run, required=("model", "output"))
