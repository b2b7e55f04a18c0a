"""The `qinco2` program."""

import sys
from collections.abc import Sequence

from qinco2_jax.cli.failure import fail
from qinco2_jax.errors import NotInstalled, needing_packages

COMMANDS = {
    "quickstart": "see it work, with no data of your own",
    "train": "train a quantizer",
    "compare": "compare training runs",
    "encode": "compress vectors to codes",
    "decode": "reconstruct vectors from codes",
    "evaluate": "measure MSE and recall",
    "build_index": "build a search index",
    "add": "add vectors to an index",
    "merge": "join indexes that were filled in shards",
    "search": "search an index",
    "info": "describe a model, an index or a file",
    "doctor": "check a machine, a cluster and a workdir",
    "export": "write a model for PyTorch, or as StableHLO",
    "download": "fetch one of the paper's data sets",
}
_HELP = ("--help", "-h", "help")


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the sub-command that the first argument names."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in _HELP and rest and rest[0] not in _HELP:
        name, *rest = [*rest, "--help"]
    if name in _HELP:
        print("Usage: qinco2 COMMAND [--help] [--flag=value ...]\n")
        print("\n".join(f"  {name:13}{summary}" for name, summary in COMMANDS.items()))
    elif name.replace("-", "_") in COMMANDS:
        try:
            with needing_packages():
                from qinco2_jax.cli import process  # the list of commands needs no dependency

                process.limit_threads()
                module = process.import_quickly(f"qinco2_jax.cli.{name.replace('-', '_')}")
                module.COMMAND.main(rest)
        except NotInstalled as error:
            fail(f"Error: {error}")
    else:
        fail(f"Error: {name!r} is not a command. They are: {', '.join(COMMANDS)}.")
