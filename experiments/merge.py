"""The `qinco2 merge` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["merge", *sys.argv[1:]])
