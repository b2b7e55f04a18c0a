"""The `qinco2 encode` command. See --help."""

from qinco2_jax.cli.encode import COMMAND

if __name__ == "__main__":
    COMMAND.main()
