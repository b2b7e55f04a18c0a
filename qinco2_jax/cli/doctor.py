"""Checks a machine or a cluster in about a minute, before a long job is spent on it.

Example:
    qinco2 doctor --workdir=gs://bucket/runs
"""

import glob
import json
import re
import secrets
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from qinco2_jax import hardware
from qinco2_jax.cli import command, process, runtime
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec import checked
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.errors import NotInstalled
from qinco2_jax.host import batches
from qinco2_jax.search.native import library
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models
from qinco2_jax.training import hosts, run
from qinco2_jax.training.config import TrainConfig

_MODEL = ModelConfig()
_DIM, _ROWS, _UPDATES, _COMPARED_ROWS = 128, 8192, 24, 128
_TIMED_SECONDS, _FIRST_TIMED_ROWS, _MOST_TIMED_ROWS = 1.0, 256, 2**20
_GOOGLE = "0x1ae0"  # as a PCI vendor
_CUDA13_DRIVER, _CUDA13_CAPABILITY = 580, 7.5  # the least that it runs on


def _define_flags(values: Flags) -> None:
    define(values, "workdir", str, None, "A folder or bucket to try writing to and reading from.")
    runtime.define_cluster(values)


def _run(values: Flags) -> None:
    workdir = atomic.resolve(values.workdir) if values.workdir else None
    runtime.join_cluster(values)
    process.import_tensorboard()
    faults: list[str] = []

    def report(text: str, is_fine: bool = True) -> None:
        print(f"[{jax.process_index()}] {'ok    ' if is_fine else 'FAILED'} {text}", flush=True)
        faults.extend([] if is_fine else [text])

    report(f"JAX {jax.__version__} sees {hosts.describe()}; here: {jax.local_devices()}.")
    if jax.default_backend() == "cpu" and (kind := accelerator_present()):
        extra = cuda_extra() if kind == "GPU" else "tpu"
        advice = f"Install '.[{extra}]', and check JAX_PLATFORMS and the driver."
        print(f"Warning: this machine has a {kind}, but JAX uses the CPU. {advice}")

    try:
        report(f"An index scans with the {library.instruction_sets()[0]} instructions.")
    except NotInstalled as error:
        print(f"Warning: {error}")
    x = _vectors()
    model, start, after = _train(x)
    report(f"Training: MSE from {start:.4g} to {after:.4g} in {_UPDATES} updates.", after < start)
    report(*compare_with_cpu(model, x[:_COMPARED_ROWS]))
    codes = batches.encode_dataset(model, x[:_COMPARED_ROWS], progress=False)
    encoded = _rate(lambda rows: batches.encode_dataset(model, rows, progress=False), x)
    decoded = _rate(lambda rows: batches.decode_dataset(model, rows, progress=False), codes)
    report(
        f"Speed of this process: {encoded:,.0f} vectors a second encoded, {decoded:,.0f} decoded."
    )
    if workdir is not None:
        is_whole = hosts.on_leader(lambda: _round_trip(model, workdir))
        report(f"A model was written to {workdir} and read back.", is_whole)
        if not hosts.share_folder(workdir):
            text = f"The processes do not share {workdir}: a run resumes only on the same leader."
            report(text, jax.default_backend() != "tpu")
    hosts.meet()
    if faults:
        command.fail(f"Error: {len(faults)} of the checks failed.")


def accelerator_present(root: str = "") -> str | None:
    """The kind whose device files this machine has, if any."""
    if glob.glob(f"{root}/dev/nvidia[0-9]*"):
        return "GPU"
    vendors = (Path(name).read_text() for name in glob.glob(f"{root}/sys/bus/pci/devices/*/vendor"))
    has_driver = glob.glob(f"{root}/dev/accel0") or glob.glob(f"{root}/dev/vfio/0")
    return "TPU" if has_driver and _GOOGLE in map(str.strip, vendors) else None


def cuda_extra() -> str:
    """The newest that suits the driver and every GPU, or cuda12 if unknown, as in launch/run.sh."""
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, check=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return "cuda12"
    gpus = [re.fullmatch(r"(\d+)[\d.]*, *(\d+\.\d)", line) for line in answer.stdout.splitlines()]
    suits = [g and int(g[1]) >= _CUDA13_DRIVER and float(g[2]) >= _CUDA13_CAPABILITY for g in gpus]
    return "cuda13" if suits and all(suits) else "cuda12"


def compare_with_cpu(model: Model, x: np.ndarray) -> tuple[str, bool]:
    """Whether the last local device codes as the CPU does. Near ties may go either way."""
    try:
        devices = jax.local_devices()[-1], jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return "JAX_PLATFORMS leaves out the CPU, so there is nothing to compare with.", False
    replicas = [jax.device_put(hosts.to_host(model), device) for device in devices]
    with hardware.targeting(hardware.of_platform("cpu")):
        expected = np.asarray(checked.encode(replicas[1], x, effort=0.25))
        theirs = np.asarray(checked.decode(replicas[1], expected))
    with hardware.targeting(hardware.chip()):  # so that a CPU uses the programs above again
        codes = np.asarray(checked.encode(replicas[0], x, effort=0.25))
        ours = np.asarray(checked.decode(replicas[0], expected))
    difference = float(np.abs(ours - theirs).max() / model.scale)
    errors = [np.square(checked.decode(replicas[1], c) - x).mean() for c in (codes, expected)]
    same = (codes == expected).all(axis=1).mean()
    text = f"{devices[0]} and the CPU: {same:.0%} equal codes, decodings {difference:.1g} apart."
    return text, bool(difference < 1e-3 and errors[0] < 1.02 * errors[1])


def _vectors() -> np.ndarray:
    """Points of a curved surface, which a network soon learns."""
    rng = np.random.default_rng(0)
    return np.tanh(rng.standard_normal((_ROWS, 16)) @ rng.standard_normal((16, _DIM)) / 4).astype(
        "f4"
    )


def _train(x: np.ndarray) -> tuple[Model, float, float]:
    """A model, and its error after the first sixth of its updates and after all.

    It begins with random weights, whose error must fall. RQ's takes longer to improve on.
    """
    size = max(256, jax.device_count())
    config = TrainConfig(
        max_samples=_UPDATES * size,
        epoch_size=_UPDATES * size // 6,
        batch_size=size,
        start="paper",
        learning_rate=0.005,
    )
    with tempfile.TemporaryDirectory() as folder:
        model = run.train(x, _MODEL, config, folder)
        log = hosts.on_leader(Path(folder, "metrics.jsonl").read_text).splitlines()
    return model, json.loads(log[1])["validation_mse"], json.loads(log[-1])["validation_mse"]


def _rate(function: Callable[[np.ndarray], object], rows: np.ndarray) -> float:
    """Rows a second, on ever more of them until that takes long enough to tell."""
    count = _FIRST_TIMED_ROWS
    while True:
        block = np.resize(rows, (count, rows.shape[1]))
        function(block)  # compiles, which it does anew for each size
        start = time.perf_counter()
        function(block)
        rate = count / (time.perf_counter() - start)
        if count >= min(rate * _TIMED_SECONDS / 4, _MOST_TIMED_ROWS):
            return rate
        count = min(round(rate * _TIMED_SECONDS / 2), _MOST_TIMED_ROWS)


def _round_trip(model: Model, workdir: Path) -> bool:
    trial = workdir / f".qinco2-doctor-{secrets.token_hex(4)}"
    try:
        models.save(model, trial)
        return fingerprint(models.load(trial)) == fingerprint(model)
    finally:
        atomic.remove(trial)


COMMAND = Command(__doc__, _define_flags, _run)
