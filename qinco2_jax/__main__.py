"""`python -m qinco2_jax` is the `qinco2` program."""

from qinco2_jax.cli.main import main

main()
