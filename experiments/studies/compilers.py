"""Compiles our programs for a TPU v5e and an H100, without either, and counts what they do.

Example:
    python experiments/studies/compilers.py --compilers=runs/compilers
    python experiments/studies/compilers.py --compilers=runs/compilers --paper

The two compilers are packages that must stay out of the project's environment. If --compilers
lacks them, the study prints the command that installs them there. It contacts nothing itself.
The counts are not times.
"""

import functools
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import qinco2_jax as qj
from common import report, runner
from common.report import Row
from compiled import hlo, programs
from qinco2_jax import hardware, limits
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.storage import atomic

_PAPER_FLAGFILES = Path(__file__).parent.parent / "configs" / "paper"
# Without the first two, libtpu asks a cloud's metadata server which machine this is.
_ENVIRONMENT = {
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "4",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}
# An H100 with 80 GB of HBM3, in the text format of XLA's `GpuTargetConfigProto`.
_H100 = """
platform_name: "CUDA"  device_description_str: "H100"  dnn_version_info {major: 9 minor: 10}
gpu_device_info {
  name: "H100"  cuda_compute_capability {major: 9 feature_extension: ACCELERATED_FEATURES}
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  driver_version: "13.0.0"  runtime_version: "12.8.0"  compile_time_toolkit_version: "12.8.0"
  dnn_version: "9.10.0"  cub_version: "3.1.2"
}"""


class Target(NamedTuple):
    """A chip, with the memory that JAX may use of it, and its compiler's file."""

    chip: hardware.Chip
    platform: str
    library: str


_TARGETS = {
    "v5e": Target(hardware.Chip("tpu", memory=int(15.75 * 2**30)), "tpu", "libtpu/libtpu.so"),
    "h100": Target(
        hardware.Chip("gpu", memory=int(0.75 * 84942979072)),
        "cuda",
        "jax_plugins/xla_cuda12/xla_cuda_plugin.so",
    ),
}
_COLUMNS = ("chip", "program", "peak_MB", "working_MB", "traffic_KB_a_row", "gathers", "scatters")
_MORE_COLUMNS = ("sort_widths", "sorted_values_a_row", "products", "cycles_a_row")


def _define_flags(values: Flags) -> None:
    define(values, "compilers", str, "runs/compilers", "The folder that holds the compilers.")
    define(values, "output", str, "runs/studies", "The folder for results. A rerun resumes there.")
    define(values, "chips", str, ",".join(_TARGETS), "Which chips, separated by commas.")
    define(values, "paper", bool, False, "Instead, the memory of the paper's flagfiles on a v5e.")
    define(values, "only", str, "", "Only the programs whose names match this regular expression.")
    define(values, "worker", str, None, "Used by the study itself: compile for this chip.")


def _run(values: Flags) -> None:
    folder = atomic.check_output(values.output, folder=True)
    if values.worker:
        return _work(values, folder)
    chips = ["v5e"] if values.paper else values.chips.split(",")
    for chip in chips:
        limits.check_choice("A chip", chip, tuple(_TARGETS))
        if not Path(values.compilers, _TARGETS[chip].library).exists():
            raise qj.InputError(f"The {chip}'s compiler is missing. Run: {_installer(values)}")
    rows = []
    for chip in chips:
        _start_worker(values, chip)
        rows += json.loads((folder / "results" / f"{chip}.json").read_text())
    name = "compilers_paper" if values.paper else "compilers"
    columns = (
        ("program", "peak_MB", "share_of_memory") if values.paper else _COLUMNS + _MORE_COLUMNS
    )
    report.write_tables(folder / f"{name}.md", report.table(rows, *columns))
    options.write_json(folder / f"{name}.json", rows)


def _installer(values: Flags) -> str:
    """The command that installs the compilers that go with this JAX."""
    needs = " ".join(importlib.metadata.requires("jax") or [])
    libtpu, version = re.findall(r"libtpu==[\d.*]+", needs)[0], importlib.metadata.version("jaxlib")
    packages = f"'{libtpu}' jax-cuda12-pjrt=={version}"
    return f"{sys.executable} -m pip install --no-deps --target={values.compilers} {packages}"


def _start_worker(values: Flags, chip: str) -> None:
    """Each compiler gets a process of its own and, where Linux allows that, no network."""
    flags = [f"--{name}={values[name].value}" for name in ("compilers", "output", "only", "paper")]
    command = [sys.executable, __file__, f"--worker={chip}", *flags]
    offline = ["unshare", "--map-root-user", "--net"]
    if (
        shutil.which("unshare")
        and not subprocess.run([*offline, "true"], capture_output=True).returncode
    ):
        command = offline + command
    library = Path(values.compilers, _TARGETS["v5e"].library).resolve()
    environment = os.environ | _ENVIRONMENT | {"TPU_LIBRARY_PATH": str(library)}
    if status := subprocess.run(command, env=environment).returncode:
        raise SystemExit(status)


def _work(values: Flags, folder: Path) -> None:
    if any(os.environ.get(name) != value for name, value in _ENVIRONMENT.items()):
        raise qj.InputError("--worker is for the study itself. Use --chips.")
    target, rows = _TARGETS[values.worker], []
    devices, settings = _devices(target, Path(values.compilers))
    version = f"{runner.code_digest(skipping='native')}-{jax.__version__}"
    with hardware.targeting(target.chip):
        for name, lower in _paper(devices) if values.paper else _usual(devices, target.platform):
            if not re.search(values.only, name):
                continue
            path = folder / "results" / f"{values.worker}-{name}-{version}.json"
            if not path.exists():
                lowered, count = lower()
                compiled = lowered.compile(settings)
                options.write_json(path, _measured(compiled, count, target))
                if not values.paper:
                    with atomic.open_atomic(folder / "hlo" / f"{values.worker}-{name}.txt") as file:
                        file.write(str(compiled.as_text()).encode())
            rows.append({"chip": values.worker, "program": name} | json.loads(path.read_text()))
            print(f"Compiled {name} for the {values.worker}.", flush=True)
    options.write_json(folder / "results" / f"{values.worker}.json", rows)


def _devices(target: Target, compilers: Path) -> tuple[list[Any], dict[str, Any]]:
    """Four chips that do not exist, and the options with which to compile for them."""
    if target.platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices, {}
    from jax._src import xla_bridge  # JAX has no public way to load a plug-in from a file

    xla_bridge.register_plugin("cuda", library_path=str(compilers / target.library))
    four = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x4")
    return four.devices, {"xla_gpu_autotune_level": 0}


Named = Iterator[tuple[str, Callable[[], programs.Lowered]]]


def _usual(devices: list[Any], platform: str) -> Named:
    """Preset S at 8 bytes, for vectors of 128 dimensions."""
    config, dim, one = qj.ModelConfig(), 128, devices[0]
    yield "encode", lambda: programs.encode(config, dim, one)
    yield "exported encode", lambda: programs.exported_encode(config, dim, one, platform)
    yield "decode", lambda: programs.decode(config, dim, one)
    yield "update", lambda: programs.update(config, qj.TrainConfig(), (10**8, dim), devices)
    yield "k-means", lambda: programs.nearest_lists(2**20, dim, devices)
    yield "search", lambda: programs.search(config, dim, one)


def _paper(devices: list[Any]) -> Named:
    """The programs of every flagfile. Those of k-means depend only on the data's dimension."""
    seen = set()
    for path in sorted(_PAPER_FLAGFILES.glob("*.flags")):
        config, train_config, shape = programs.read_flagfile(path)
        parts: dict[Callable[..., programs.Lowered], tuple] = {
            programs.update: (config, train_config, shape, devices),
            programs.first_codebooks: (config, shape[1], devices[0]),
        }
        if config.num_lists and (sizes := (config.num_lists, shape[1])) not in seen:
            seen.add(sizes)
            of_lists = programs.prepare_lists, programs.nearest_lists, programs.merge_lists
            parts |= dict.fromkeys(of_lists, (*sizes, devices))
        for part, arguments in parts.items():
            yield f"{path.stem} {part.__name__}", functools.partial(part, *arguments)


def _measured(compiled: Any, rows: int, target: Target) -> Row:
    """The counts of one device, which handles so many rows."""
    memory, counts = compiled.memory_analysis(), hlo.Program(compiled.as_text()).counts()
    results = memory.output_size_in_bytes - memory.alias_size_in_bytes
    peak = memory.argument_size_in_bytes + results + memory.temp_size_in_bytes
    peak += memory.generated_code_size_in_bytes
    shares = {
        name: count / counts.products.total() for name, count in counts.products.most_common()
    }
    return {
        "peak_MB": peak / 1e6,
        "share_of_memory": peak / target.chip.memory,
        "working_MB": memory.temp_size_in_bytes / 1e6,
        "traffic_KB_a_row": counts.traffic / rows / 1e3,
        "gathers": counts.gathers,
        "scatters": counts.scatters,
        "sort_widths": ", ".join(map(str, sorted(counts.sort_widths))),
        "sorted_values_a_row": round(counts.sorted_values / rows),
        "products": ", ".join(f"{share:.0%} {name}" for name, share in shares.items()),
        "cycles_a_row": counts.cycles / rows or None,
    }


COMMAND = Command(__doc__, _define_flags, _run)

if __name__ == "__main__":
    COMMAND.main()
