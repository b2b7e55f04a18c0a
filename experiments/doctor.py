"""The `qinco2 doctor` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["doctor", *sys.argv[1:]])
