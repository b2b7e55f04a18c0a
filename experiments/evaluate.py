"""The `qinco2 evaluate` command. See --help."""

from qinco2_jax.cli.evaluate import COMMAND

if __name__ == "__main__":
    COMMAND.main()
