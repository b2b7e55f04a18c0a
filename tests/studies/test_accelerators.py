"""The studies of accelerators, as far as they run without a chip or its compiler."""

import json

import jax
import jax.numpy as jnp
import pytest

import accelerator
import compilers
from compiled import hlo, programs
from tests import support


def test_the_study_for_a_real_chip_runs_in_a_bare_clone_and_in_parts(tmp_path):
    def run(*flags):
        flags = ["--size=smoke", "--training_seconds=0", f"--output={tmp_path}", *flags]
        support.finish(support.start_in_a_bare_clone("studies/accelerator.py", *flags))
        return json.loads((tmp_path / "accelerator.json").read_text())

    rows = run()
    assert [row["result"][:2] for row in rows if row["part"] == "checks"] == ["ok"] * 4
    timed = " ".join(row["what"] for row in rows if row.get("us_a_row", 0) > 0)
    for name in ("cpu form", "gpu form", "tpu form", "plain.py", "decode", "of L", "DeviceIndex"):
        assert name in timed
    assert 0.7 < rows[-1]["result"] < 1.4  # with no time, the model is RQ from a few rows
    *kept, last = run("--parts=search", "--timing_seconds=0")
    assert kept == [row for row in rows if row["part"] != "search"] and "left out" in last["result"]


def test_the_study_keeps_its_rows_when_it_is_stopped(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(accelerator, "_checks", stop)
    with pytest.raises(SystemExit):
        accelerator.COMMAND.main(["--size=smoke", f"--output={tmp_path}"])
    assert (tmp_path / "accelerator.md").read_text().count("a large product") == 2


def test_the_counts_of_a_known_program():
    def program(x, rows):
        product = jax.lax.fori_loop(0, 5, lambda _, y: jnp.matmul(y, y, precision="highest"), x)
        return jnp.sort(product[rows], axis=1)

    lowered = jax.jit(program).lower(jnp.ones((16, 16)), jnp.zeros(3, int))
    counts = hlo.Program(lowered.compile().as_text()).counts()
    assert counts.products == {"float32": 5 * 2 * 16**3}
    assert (counts.gathers, counts.sort_widths, counts.sorted_values) == (1, {16}, 48)
    assert 5 * 3 * 1024 <= counts.traffic < 3 * 5 * 3 * 1024


def test_every_program_of_the_study_can_be_lowered():
    config, devices = support.tiny_config(), jax.devices()
    lowered = [part(config, 8, devices[0]) for part in (programs.encode, programs.search)]
    lowered += [part(config, 8, devices[0]) for part in (programs.decode, programs.first_codebooks)]
    lowered += [part(64, 8, devices) for part in (programs.nearest_lists, programs.merge_lists)]
    train_config = programs.read_flagfile(
        support.ROOT / "experiments/configs/paper/bigann_s8.flags"
    )[1]
    lowered.append(programs.update(config, train_config, (10**6, 8), devices))
    assert all("dot_general" in each.program.as_text() and each.rows for each in lowered)


def test_a_missing_compiler_is_named_with_its_command(tmp_path, capsys):
    with pytest.raises(SystemExit):
        compilers.COMMAND.main([f"--compilers={tmp_path}", f"--output={tmp_path}"])
    assert f"pip install --no-deps --target={tmp_path} 'libtpu==" in capsys.readouterr().err
