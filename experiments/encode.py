"""The `qinco2 encode` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["encode", *sys.argv[1:]])
