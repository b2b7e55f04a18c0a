"""Fetches one of the paper's data sets. The same command resumes.

Example:
    qinco2 download --dataset=bigann1m --data_dir=data
"""

from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.storage.foreign import datasets, download


def _define_flags(values: Flags) -> None:
    options.define_dataset(values)
    define(values, "parts", str, ",".join(datasets.PARTS), "Which files to fetch.")
    define(values, "mirror", str, None, "Another server, which has the files at the same paths.")


def _run(values: Flags) -> None:
    parts = [part.strip() for part in values.parts.split(",")]
    for part in parts:
        datasets.source_of(values.dataset, part)  # refuses a wrong name before any transfer
    for part in parts:
        print(f"{part}: {download.download(values.dataset, part, values.data_dir, values.mirror)}")


COMMAND = Command(__doc__, _define_flags, _run, required=("dataset",))
