"""The `qinco2 decode` command. See --help."""

from qinco2_jax.cli.decode import COMMAND

if __name__ == "__main__":
    COMMAND.main()
