"""The `qinco2 download` command. See --help."""

from qinco2_jax.cli.download import COMMAND

if __name__ == "__main__":
    COMMAND.main()
