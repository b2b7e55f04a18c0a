"""The `qinco2 train` command. See --help."""

from qinco2_jax.cli.train import COMMAND

if __name__ == "__main__":
    COMMAND.main()
