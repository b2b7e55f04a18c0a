"""The `qinco2 info` command. See --help."""

from qinco2_jax.cli.info import COMMAND

if __name__ == "__main__":
    COMMAND.main()
