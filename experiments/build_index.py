"""The `qinco2 build_index` command. See --help."""

from qinco2_jax.cli.build_index import COMMAND

if __name__ == "__main__":
    COMMAND.main()
