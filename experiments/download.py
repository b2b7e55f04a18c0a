"""The `qinco2 download` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["download", *sys.argv[1:]])
