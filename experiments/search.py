"""The `qinco2 search` command. See --help."""

from qinco2_jax.cli.search import COMMAND

if __name__ == "__main__":
    COMMAND.main()
