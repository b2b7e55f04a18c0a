"""The `qinco2 add` command. See --help."""

from qinco2_jax.cli.add import COMMAND

if __name__ == "__main__":
    COMMAND.main()
