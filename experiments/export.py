"""The `qinco2 export` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["export", *sys.argv[1:]])
