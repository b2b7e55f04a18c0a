"""The `qinco2 add` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["add", *sys.argv[1:]])
