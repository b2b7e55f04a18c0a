"""Reconstructs vectors from codes, as a float32 .npy file.

Example:
    qinco2 decode --model=runs/mine --input=codes.npy --output=decoded.npy
"""

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.storage.own import codes, encoding, models


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "input", str, None, "The codes: the --output of encode, sharded or not.")
    define(values, "output", str, None, "The .npy file to write.")


def _run(values: Flags) -> None:
    model = models.load(values.model)
    rows = codes.open_codes(values.input, model)
    output = options.checked_output(values, "decoded", rows, values.input, values.model)
    encoding.decode_to_file(model, rows, output)
    print(f"Wrote {len(rows):,} vectors to {output}.")


COMMAND = Command(__doc__, _define_flags, _run, required=("model", "input", "output"))
