"""The `qinco2 compare` command. See --help."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # a clone needs no installation

from qinco2_jax.cli.main import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
