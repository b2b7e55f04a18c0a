"""The `qinco2 quickstart` command. See --help."""

from qinco2_jax.cli.quickstart import COMMAND

if __name__ == "__main__":
    COMMAND.main()
