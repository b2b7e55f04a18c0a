"""The `qinco2 train` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
