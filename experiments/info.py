"""The `qinco2 info` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["info", *sys.argv[1:]])
