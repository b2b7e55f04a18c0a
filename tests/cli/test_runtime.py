"""The settings that prevent faults which only a cluster could show, and the doctor."""

import logging
import re
import socket
import sys

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.cli import doctor, encode, runtime
from qinco2_jax.codec import coding
from qinco2_jax.training import hosts
from tests import support
from tests.forked import Forked

JOINED = ["--coordinator_address=127.0.0.1:1", "--num_processes=2", "--process_id=1"]


@pytest.fixture
def calls(monkeypatch):
    """What would have been asked of JAX, which is never really told to look for a cluster."""
    calls = {}
    monkeypatch.setattr(jax.config, "update", calls.__setitem__)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: calls.update(given))
    monkeypatch.setattr(runtime, "wait_for_all", lambda: calls.update(waited=True))
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    return calls


def flags(*arguments):
    return encode.COMMAND.parse(["--model=m", "--output=c.npy", *arguments])


@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu"])
def test_a_detected_cluster_gets_the_same_settings(calls, monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with runtime.working_alone(flags("--detect_cluster", "--local_device_ids=2,3")):
        assert "waited" not in calls
    assert calls["local_device_ids"] == [2, 3] and calls["waited"]
    assert calls["jax_enable_preemption_service"] is False
    assert calls.get("jax_enable_compilation_cache", True) == (backend == "tpu")


def test_numbered_encoders_do_not_join(calls):
    with runtime.working_alone(flags(*JOINED, "--local_device_ids=1")) as process:
        assert process == (1, 2)
    assert calls == {"jax_cuda_visible_devices": "1", "jax_rocm_visible_devices": "1"}


def test_hosts_still_wait_for_each_other_if_jax_moves_its_private_client(monkeypatch):
    met = []
    monkeypatch.setattr(hosts, "meet", lambda: met.append(True))
    runtime.wait_for_all()
    assert not met  # this release has it, and no process has joined
    monkeypatch.delitem(sys.modules, "jax._src.distributed")
    runtime.wait_for_all()
    assert met


def test_no_private_part_of_jax_is_imported():
    for path in (support.ROOT / "qinco2_jax").rglob("*.py"):
        assert not re.search(r"^ *(from|import) jax(\.| import )_src", path.read_text(), re.M), path


def test_a_command_shows_the_librarys_messages_once_as_plain_lines(cli, monkeypatch):
    logger = logging.getLogger("qinco2_jax.anywhere")

    def talk(_):
        for level in (logging.DEBUG, logging.INFO, logging.WARNING):
            logger.log(level, "At level %d.", level)

    monkeypatch.setattr(encode, "COMMAND", encode.Command("", lambda _: None, talk))
    assert cli("encode") == ("", "At level 20.\nAt level 30.\n")
    assert not logger.isEnabledFor(logging.INFO)


@pytest.mark.skipif(sys.platform != "linux", reason="It counts threads in /proc.")
@pytest.mark.parametrize(("asked", "quota"), [("3", 64), ("", 3), ("6", 3)])
def test_a_command_limits_every_pool_of_threads(asked, quota):
    program = f"""
import ctypes, glob, os, pathlib
os.environ.pop("PJRT_NPROC", None)
os.environ["OMP_NUM_THREADS"] = "{asked}"
import faiss, jax, joblib, numpy
from qinco2_jax.cli import process
from qinco2_jax.host import parallel
parallel.visible_cores = lambda: 64
joblib.cpu_count = lambda: {quota}
process.limit_threads()
jax.numpy.ones(3).block_until_ready()
names = [pathlib.Path(path).read_text() for path in glob.glob("/proc/self/task/*/comm")]
blas = ctypes.CDLL(numpy._core._multiarray_umath.__file__).scipy_openblas_get_num_threads64_()
print(parallel.num_cores(), names.count("tf_XLAEigen\\n"), faiss.omp_get_max_threads(), blas)
"""
    assert support.finish(support.start("-c", program)).split()[-4:] == ["3"] * 4


def test_small_batches_stay_small_on_a_large_device(model, monkeypatch):
    sent = []

    def record(width):
        return lambda _, rows, *__: sent.append(len(rows)) or np.zeros((len(rows), width))

    monkeypatch.setattr(hardware, "chip", lambda: hardware.Chip("gpu", memory=80 * 2**30))
    monkeypatch.setattr(coding, "encode_unchecked", record(3))
    monkeypatch.setattr(coding, "decode_unchecked", record(support.DIM))
    sizes = set()
    for count in (1, 3, 17, 33, 600, 1025, 9000, 40_000):
        for function, rows in (
            (qj.encode_dataset, np.ones((count, 12))),
            (qj.decode_dataset, np.ones((count, 3), int)),
        ):
            sent.clear()
            function(model, rows)
            assert sum(sent) <= max(2 * count, 16 * (function is qj.decode_dataset))
            sizes |= set(sent)
    assert len(sizes) <= 12


def test_the_doctor_checks_two_processes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"--coordinator_address=127.0.0.1:{free.getsockname()[1]}"
    program = f"""
from qinco2_jax.cli import doctor, runtime
doctor._MODEL = doctor.ModelConfig(**{support.TINY!r})
doctor._DIM, doctor._ROWS, doctor._TIMED_SECONDS = 12, 2000, 0
doctor.hosts._NFS_SECONDS = 1
doctor.COMMAND.main()
long = doctor.ModelConfig(**{support.TINY!r} | dict(num_steps=5, network_steps=3))
model = doctor.run.train(doctor._vectors(), long, doctor.TrainConfig(max_samples=0))
print("With product codes:", doctor.fingerprint(model))
runtime.wait_for_all()
"""
    processes = [
        Forked(
            "-c",
            program,
            address,
            "--num_processes=2",
            f"--process_id={n}",
            f"--workdir={tmp_path}/{n}",
        )
        for n in range(2)
    ]
    output = support.finish(processes[0]) + support.finish(processes[1])
    for text in ("2 x cpu, in 2 processes", "100% equal codes", "read back", "do not share"):
        assert text in output
    first, second = re.findall(r"With product codes: (\w+)", output)
    assert first == second
    assert "FAILED" not in output and not list(tmp_path.rglob(".*"))


def test_the_doctor_notices_wrong_decoding_and_unused_hardware(model, tmp_path, monkeypatch):
    x, decode, shifts = support.clustered(16), doctor.checked.decode, iter([0.01])
    assert doctor.compare_with_cpu(model, x)[1]
    monkeypatch.setattr(doctor.checked, "decode", lambda *a: decode(*a) + next(shifts, 0))
    assert not doctor.compare_with_cpu(model, x)[1]
    assert doctor.accelerator_present(tmp_path) is None
    (tmp_path / "dev").mkdir()
    (tmp_path / "dev/nvidia0").touch()
    assert doctor.accelerator_present(tmp_path) == "GPU"
