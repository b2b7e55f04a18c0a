"""Training on several devices and processes, on loopback, and under signals."""

import json
import signal
import socket

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.cli.train import PREEMPTED
from tests import support
from tests.forked import Forked
from tests.storage.test_buckets import put

# Rounding differs with the number of devices. A low rate keeps that from changing any code.
FLAGS = ["--max_samples=2400", "--batch_size=60", "--epoch_size=800", "--learning_rate=1e-3"]
TOLERANCE = 2e-4
WITHOUT_TORCH = "import sys; sys.modules['torch'] = None\n"  # tensorboardX would import it
TRAIN = str(support.ROOT / "experiments/train.py")
SCRIPT = f"import runpy; runpy.run_path({TRAIN!r}, run_name='__main__')"


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    data = support.write_npy(tmp_path_factory.mktemp("data") / "x.npy", support.clustered(1000))
    started = []

    def launch(workdir, *flags, processes=1, devices=1, program=SCRIPT):
        command = ["-c", WITHOUT_TORCH + program, *support.TINY_FLAGS, *FLAGS]
        command += [f"--train_data={data}", f"--workdir={workdir}", *flags]
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"--coordinator_address=127.0.0.1:{free.getsockname()[1]}"
        for number in range(processes):
            cluster = [address, f"--num_processes={processes}", f"--process_id={number}"]
            started.append(Forked(*command, *cluster * (processes > 1), devices=devices))
        return started[-processes:]

    yield launch
    for process in started:
        process.kill()


@pytest.fixture(scope="module")
def alone(launch, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("alone")
    support.finish(*launch(workdir))
    model = qj.load(workdir)
    assert model.params["steps"]["network"]["down_0"]["kernel"].any()  # it is not the start
    return model


def saved_step(workdir):
    record = workdir / "checkpoint" / "checkpoint.json"
    return json.loads(record.read_text())["progress"]["step"] if record.exists() else 0


def test_four_devices_make_the_same_updates_as_one(launch, alone, tmp_path):
    support.finish(*launch(tmp_path, devices=4))
    support.assert_same_model(qj.load(tmp_path), alone, TOLERANCE)


def test_the_command_makes_a_device_of_each_core_and_resumes_on_fewer(launch, tmp_path):
    program = """
import signal
from qinco2_jax.cli import train
from qinco2_jax.host import parallel
from qinco2_jax.training import update

parallel.num_cores, make_control = lambda: 64, update.make_control

def signalled(*given, **values):
    if values.get("progress", 0) > 0.3:
        signal.raise_signal(signal.SIGTERM)
    return make_control(*given, **values)

update.make_control = signalled
train.COMMAND.main()
"""
    stopped = launch(tmp_path, "--batch_size=200", devices=-1, program=program)  # -1 is unset
    assert "Devices: 3 x cpu" in support.finish(*stopped, PREEMPTED)
    settings = qj.TrainConfig(max_samples=2400, batch_size=200, epoch_size=800, learning_rate=1e-3)
    resumed, whole = (
        qj.train(support.clustered(1000), support.tiny_config(), settings, workdir, progress=False)
        for workdir in (tmp_path, None)
    )
    assert whole.params["steps"]["network"]["down_0"]["kernel"].any()
    support.assert_same_model(resumed, whole, TOLERANCE)


def test_two_hosts_survive_a_killed_worker_and_a_preemption(launch, alone, tmp_path):
    leader, worker = launch(tmp_path, "--checkpoint_seconds=0", processes=2, devices=2)
    support.wait_for(lambda: saved_step(tmp_path) >= 3, leader, worker)
    worker.kill()
    leader.kill()  # as a launcher does when a task dies
    assert worker.wait() == leader.wait() == -signal.SIGKILL
    first = saved_step(tmp_path)

    leader, worker = launch(tmp_path, "--checkpoint_seconds=0", processes=2, devices=2)
    support.wait_for(lambda: saved_step(tmp_path) > first, leader, worker)
    worker.terminate()  # one host's signal stops all
    assert all("resumes" in support.finish(process, PREEMPTED) for process in (leader, worker))
    assert first < saved_step(tmp_path) < 40

    outputs = [support.finish(process) for process in launch(tmp_path, processes=2, devices=2)]
    assert ["Validation MSE" in output for output in outputs] == [True, False]
    support.assert_same_model(qj.load(tmp_path), alone, TOLERANCE)

    for process in launch(tmp_path, "--seed=1", processes=2, devices=2):
        assert "seed was 0" in support.finish(process, 1)


def test_two_hosts_that_read_reports_late_stop_after_the_same_update(launch, alone, tmp_path):
    program = """
import itertools, signal, sys
from qinco2_jax.cli import train
from qinco2_jax.training import reports, trainer, update

trainer.choose_pace = lambda: reports.Pace(ahead=2, group=4)  # as on accelerators, but shorter
make_control, numbers = update.make_control, itertools.count(1)

def signalled(**values):
    if next(numbers) == 2 and "--process_id=1" in sys.argv:
        signal.raise_signal(signal.SIGTERM)
    return make_control(**values)

update.make_control = signalled
train.COMMAND.main()
"""
    for process in launch(tmp_path, processes=2, program=program):
        assert "Stopped after 360 samples" in support.finish(process, PREEMPTED)
    assert saved_step(tmp_path) == 6
    support.finish(*launch(tmp_path))
    support.assert_same_model(qj.load(tmp_path), alone, TOLERANCE)


def test_two_hosts_killed_while_uploading_resume_from_the_bucket(launch, alone, s3, tmp_path):
    for number, part in enumerate(np.split(support.clustered(1000), 4)):
        put(support.write_npy(tmp_path / "part.npy", part), f"s3://bucket/x/{number}.npy")
    flags = "s3://bucket/run", "--train_data=s3://bucket/x"
    processes = launch(*flags, "--checkpoint_seconds=0", processes=2)
    records = []

    def kill_during_the_third_save(method, key):
        if method == "PUT" and key.endswith("checkpoint.json"):
            records.append(key)
        elif method == "PUT" and len(records) == 2 and "checkpoint/" in key and "/d/" in key:
            for process in processes:
                process.kill()

    s3.intercept = kill_during_the_third_save
    assert [process.wait(300) for process in processes] == [-signal.SIGKILL] * 2
    s3.intercept = lambda *_: None
    outputs = [support.finish(process) for process in launch(*flags, processes=2)]
    assert "Devices: 2 x cpu, in 2 processes" in outputs[0] and "Training:   5%" in outputs[0]
    support.assert_same_model(qj.load("s3://bucket/run"), alone, TOLERANCE)


def test_a_run_killed_while_saving_resumes_on_other_devices(launch, alone, tmp_path):
    (process,) = launch(tmp_path, "--checkpoint_seconds=0")
    support.wait_for(
        lambda: saved_step(tmp_path) >= 2 and any(tmp_path.glob("checkpoint/.arrays*")), process
    )
    process.kill()
    process.wait()
    support.finish(*launch(tmp_path, devices=4))
    support.assert_same_model(qj.load(tmp_path), alone, TOLERANCE)
    assert not list(tmp_path.glob("**/.*qinco2-tmp*"))


def test_two_hosts_train_an_index_in_one_workdir(launch, tmp_path):
    program = """
import qinco2_jax as qj
from qinco2_jax.cli import runtime, train
values = train.COMMAND.parse(__import__("sys").argv[1:])
runtime.join_cluster(values)
config = qj.ModelConfig.preset("additive", num_steps=2, codebook_size=16)
index = qj.Index.train(
    qj.open_vectors(values.train_data), config=config, train_config=qj.TrainConfig(max_samples=0),
    workdir=values.workdir, progress=False,
)
print("Lists:", index.num_lists)
runtime.wait_for_all()
"""
    for process in launch(tmp_path, processes=2, program=program):
        assert "Lists:" in support.finish(process)


def test_hosts_that_joined_by_themselves_train_without_the_compilation_cache(launch, tmp_path):
    program = """
import sys, jax, qinco2_jax as qj
from qinco2_jax.cli import runtime, train
from qinco2_jax.training import hosts
values = train.COMMAND.parse(sys.argv[1:])
runtime.join_cluster(values)
jax.config.update("jax_enable_compilation_cache", True)
hosts.common_chip = lambda: sys.exit(print("During:", jax.config.jax_enable_compilation_cache))
try:
    qj.train(qj.open_vectors(values.train_data))
finally:
    print("After:", jax.config.jax_enable_compilation_cache)
"""
    for process in launch(tmp_path, processes=2, program=program):
        assert "During: False\nAfter: True" in support.finish(process)
