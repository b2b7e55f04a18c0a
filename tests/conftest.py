import atexit
import gc
import os
from pathlib import Path

import hypothesis
import jax
import optax
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.cli import command, main
from qinco2_jax.codec import modes
from tests import bucket_server, support
from tests.buckets import gs, s3  # noqa: F401

# The tests' own process computes on QINCO2_TEST_PLATFORM, such as cuda, and fails if it has none.
PLATFORM = os.environ.get("QINCO2_TEST_PLATFORM") or "cpu"
jax.config.update("jax_platforms", "cpu" if PLATFORM == "cpu" else f"{PLATFORM},cpu")
jax.config.update("jax_num_cpu_devices", 1)  # or else a `train` in this process would choose
os.environ["JAX_PLATFORMS"] = "cpu"  # for child processes: nothing looks for a TPU's metadata
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share one GPU
os.environ.update(bucket_server.client_settings("http://127.0.0.1:1"))  # until a test has a server
# Compiling takes most of the suite's time, and its programs are too small to need optimising.
# On an accelerator, the optimisations are part of what is tested.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", PLATFORM == "cpu")
if support.HAS_OLDER_CODE_GENERATOR:  # which compiles them several times as fast
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
command.skip_gpu_tuning()  # the workers would wait for each other's timings of kernels
# The workers share the cores, so a thread that spins while it waits holds up another test.
os.environ |= {"OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "4"}
# At its exit JAX would take several seconds to free the suite's thousands of programs one by one.
atexit.unregister(getattr(jax._src.api, "clean_up", None))
gc.set_threshold(50_000)  # tracing makes many objects, and by default every 700 start a collection
hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(trylast=True)
def pytest_runtest_setup():
    """Collects the last test's garbage, and spares later collections the walk over all the rest."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Shares compiled programs among tests and their children, outside the user's own cache."""
    folder = tmp_path_factory.mktemp("cache")
    os.environ["XDG_CACHE_HOME"] = str(folder)
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    shared = folder.parents[1] if is_worker else folder
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "jax"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def strict_modes(request, monkeypatch):
    """The method's tests run as a program does that forbids implicit ranks and types."""
    is_layers = request.path.name.startswith(("test_layer", "test_robustness"))
    sets_its_own = request.path.name == "test_any_program.py"  # and compares them with the usual
    if sets_its_own or (request.path.parent.name != "codec" and not is_layers):
        yield
        return
    # Adam cannot run without this: it raises a float to the power of an integer.
    monkeypatch.setattr(optax.tree, "bias_correction", modes.usual()(optax.tree.bias_correction))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("QINCO2_DATA_DIR"):
        pytest.skip("QINCO2_DATA_DIR is not set")
    return Path(os.environ["QINCO2_DATA_DIR"])


@pytest.fixture(scope="session")
def faiss():
    """The method runs without Faiss, and so do its tests, except those that compare with it."""
    return pytest.importorskip("faiss")


@pytest.fixture(params=hardware.KINDS)
def chip(request):
    """Runs the test in the form of each kind of chip, with that chip's roundings."""
    with hardware.targeting(hardware.of_platform(request.param)):
        yield request.param


@pytest.fixture
def as_on_a_cpu(monkeypatch):
    """For a test of the sizes and speeds that are assumed of a CPU, whatever chip runs it."""
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")


@pytest.fixture(scope="session")
def model():
    return support.random_model()


@pytest.fixture(scope="session")
def model_path(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    qj.save(model, path)
    return path


class Cli:
    """Runs `qinco2` in this process. An exception that would be a traceback fails the test."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, command, *arguments, **flags):
        main.main([command, *map(str, arguments), *(f"--{k}={v}" for k, v in flags.items())])
        return self._capsys.readouterr()

    def error(self, command, *arguments, **flags):
        with pytest.raises(SystemExit) as stop:
            self(command, *arguments, **flags)
        message = self._capsys.readouterr().err.strip().splitlines()[-1]
        assert stop.value.code == 1 and message.startswith("Error: ")
        return message


@pytest.fixture
def cli(capsys):
    return Cli(capsys)
