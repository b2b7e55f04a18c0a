"""Writes a model's encode and decode as StableHLO programs, for serving without this package.

Example:
    qinco2 export --model=runs/mine --batch_size=256 --platforms=cpu,cuda --output=serving/mine
"""

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define, define_fields
from qinco2_jax.codec.export import export
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import import_extra
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "output", str, None, "Writes OUTPUT.encode.jaxexp and OUTPUT.decode.jaxexp.")
    define(values, "batch_size", int, 256, "The rows that each call takes.")
    define(values, "platforms", str, "cpu", "Any of cpu, cuda, rocm and tpu, with commas.")
    define_fields(values, EncodeOptions)


def _run(values: Flags) -> None:
    import_extra("flatbuffers", "export")
    paths = [
        atomic.check_output(f"{values.output}.{name}.jaxexp", [values.model], kind="program")
        for name in ("encode", "decode")
    ]
    arguments, platforms = options.encode_options(values), values.platforms.split(",")
    programs = export(
        models.load(values.model), values.batch_size, platforms=platforms, **arguments
    )
    for path, program in zip(paths, programs, strict=True):
        with atomic.open_atomic(path) as file:
            file.write(program.serialize())
        print(f"Wrote {path}.")


COMMAND = Command(__doc__, _define_flags, _run, required=("model", "output"))
