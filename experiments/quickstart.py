"""The `qinco2 quickstart` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["quickstart", *sys.argv[1:]])
