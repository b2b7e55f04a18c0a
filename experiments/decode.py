"""The `qinco2 decode` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["decode", *sys.argv[1:]])
