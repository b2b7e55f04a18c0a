"""The `qinco2 search` command. See --help."""

import sys

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["search", *sys.argv[1:]])
