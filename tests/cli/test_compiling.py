"""The compiler's settings in a command's process."""

import os

import jax
import pytest

from qinco2_jax.cli import command


@pytest.mark.parametrize("given", ["", "--xla_gpu_autotune_level=4"])
def test_a_command_skips_gpu_tuning_and_the_users_flags_come_last(
    given, cli, model_path, monkeypatch
):
    monkeypatch.setenv("XLA_FLAGS", given)
    for _ in range(2):
        cli("info", model_path)
    ours = ["--xla_gpu_autotune_level=0", "--xla_gpu_enable_triton_gemm=false"]
    assert os.environ["XLA_FLAGS"].split() == ours + given.split()


def test_a_file_of_xlas_flags_is_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "xla.flags")
    command.skip_gpu_tuning()
    assert os.environ["XLA_FLAGS"] == "xla.flags"


def test_processes_do_not_share_xlas_own_cache(cli, model_path):
    name = "jax_persistent_cache_enable_xla_caches"
    jax.config.update(name, "all")
    cli("info", model_path)
    assert jax.config.values[name] == "none"
