"""What a run says and records is what it does."""

import gc
import json
import re
import signal
import subprocess

import jax

import qinco2_jax as qj
from qinco2_jax.cli.stopping import PREEMPTED
from tests import support


def test_settings_are_recorded_from_where_they_held(cli, tmp_path):
    x, workdir = support.write_npy(tmp_path / "x.npy", support.clustered(2000)), tmp_path / "run"

    def train(**flags):
        shown = cli(
            "train", *support.TINY_FLAGS, train_data=x, workdir=workdir, batch_size=64, **flags
        )
        return shown.err, [(workdir / name).read_text() for name in ("run.json", "flags.txt")]

    log, first = train(max_samples=128, learning_rate=0.001)
    assert "\r" not in log and re.search(r"Training: 100%.* spent, 00:00 left", log)
    log, again = train()
    assert "nothing was trained" in log and again == first
    began, resumed = json.loads(train(max_samples=256, learning_rate=0.002)[1][0])["history"]
    assert (began["from_update"], began["recipe"]["learning_rate"]) == (0, 0.001)
    assert (resumed["from_update"], resumed["version"]) == (2, qj.__version__)
    assert resumed["recipe"]["learning_rate"] == 0.002 and "seed" not in resumed["recipe"]


def test_sigterm_ends_a_computation_that_outlasts_the_notice():
    program = (
        "import hashlib; from qinco2_jax.cli import stopping; stopping.GRACE_SECONDS = 0.2\n"
        "with stopping.on_sigterm():\n"
        "    print(flush=True); hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)"
    )
    process = support.start("-c", program, stdin=subprocess.DEVNULL)
    process.stdout.readline()
    process.send_signal(signal.SIGTERM)
    assert "same command resumes" in support.finish(process, PREEMPTED)


def test_a_further_run_of_one_recipe_holds_no_more_programs():
    """Each one takes hundreds of the memory maps of which a process may have 65,530."""
    counts, config = [], qj.ModelConfig.preset("additive", num_steps=2, codebook_size=8)
    for _ in range(3):
        qj.train(support.clustered(300), config, qj.TrainConfig(max_samples=256))
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[2] <= counts[1]


def test_a_run_compiles_its_programs_once_and_a_sweep_none_again():
    names, config = [], support.tiny_config(num_steps=2, hidden_dim=5)

    def note(event, _, fun_name="", **__):
        names.extend([fun_name] * ("backend_compile" in event))

    def compiled_by(**settings):
        names.clear()
        qj.train(support.clustered(300), config, qj.TrainConfig(**settings), progress=False)
        return list(names)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        # Of `pmap`: the update, validation, and placing the state, its parts and the scales.
        assert 2 <= compiled_by(max_samples=640).count("jit(_fun)") <= 5
        assert not compiled_by(max_samples=960, learning_rate=1e-3, weight_decay=0, seed=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
