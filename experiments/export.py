"""The `qinco2 export` command. See --help."""

from qinco2_jax.cli.export import COMMAND

if __name__ == "__main__":
    COMMAND.main()
