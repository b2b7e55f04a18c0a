"""The `qinco2 build_index` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["build_index", *sys.argv[1:]])
