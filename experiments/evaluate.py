"""The `qinco2 evaluate` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
