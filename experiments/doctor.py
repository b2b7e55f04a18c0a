"""The `qinco2 doctor` command. See --help."""

from qinco2_jax.cli.doctor import COMMAND

if __name__ == "__main__":
    COMMAND.main()
