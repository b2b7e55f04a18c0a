"""Writes a model for use without this package: as StableHLO programs, or as one file of weights.

Example:
    qinco2 export --model=runs/mine --batch_size=256 --platforms=cpu,cuda --output=serving/mine
    qinco2 export --model=runs/mine --output=mine.pt
"""

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define, define_fields, given_fields
from qinco2_jax.codec.export import export
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage import atomic, buckets, kinds
from qinco2_jax.storage.own import models

_OUTPUT_HELP = (
    "NAME.pt gets the official format, and NAME.safetensors ours. "
    "Any other NAME gets the programs NAME.encode.jaxexp and NAME.decode.jaxexp."
)


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "output", str, None, _OUTPUT_HELP)
    define(values, "batch_size", int, 256, "The rows that each call takes.")
    define(values, "platforms", str, "cpu", "Any of cpu, cuda, rocm and tpu, with commas.")
    define_fields(values, EncodeOptions)


def _run(values: Flags) -> None:
    if (suffix := buckets.locate(values.output).suffix.lower()) in models.FILE_KINDS:
        _write_weights(values)
    elif kinds.FORMATS.fullmatch(suffix):
        raise InputError(f"export writes no {suffix} file. {_OUTPUT_HELP}")
    else:
        _write_programs(values)


def _write_weights(values: Flags) -> None:
    given = [name for name in ("batch_size", "platforms") if values[name].present]
    if given := [*given, *given_fields(values, EncodeOptions)]:
        raise InputError(f"--{given[0]} is for programs, and {values.output} holds only weights.")
    path = atomic.check_output(values.output, [values.model])
    models.save(models.load(values.model), values.output)
    print(f"Wrote {path}.")


def _write_programs(values: Flags) -> None:
    import_extra("flatbuffers", "export")
    paths = [
        atomic.check_output(f"{values.output}.{name}.jaxexp", [values.model], kind="program")
        for name in ("encode", "decode")
    ]
    arguments, platforms = given_fields(values, EncodeOptions), values.platforms.split(",")
    programs = export(
        models.load(values.model), values.batch_size, platforms=platforms, **arguments
    )
    for path, program in zip(paths, programs, strict=True):
        with atomic.open_atomic(path) as file:
            file.write(program.serialize())
        print(f"Wrote {path}.")


COMMAND = Command(__doc__, _define_flags, _run, required=("model", "output"))
