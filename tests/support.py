"""Small models, data and processes for the tests."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jaxlib
import numpy as np

import qinco2_jax as qj
from qinco2_jax.codec.model import abstract_model

ROOT = Path(__file__).parent.parent
DIM = 12
TINY = {"num_steps": 3, "codebook_size": 16, "num_blocks": 1, "embed_dim": DIM, "hidden_dim": 16}
TINY_FLAGS = [f"--{name}={value}" for name, value in TINY.items()]
HAS_OLDER_CODE_GENERATOR = jaxlib.__version__.startswith("0.10.")  # others abort on its flag


def jit_as_users_do(function, **static):
    """`jit` without the suite's shortcuts in compiling."""
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    options |= {"xla_cpu_use_fusion_emitters": True} if HAS_OLDER_CODE_GENERATOR else {}
    return jax.jit(functools.partial(function, **static), compiler_options=options)


def jit_for_a_long_run(function, **static):
    """`jit` with the few optimisations that a real model's run repays."""
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    return jax.jit(functools.partial(function, **static), compiler_options=options)


def tiny_config(**overrides):
    return qj.ModelConfig(**TINY | overrides)


def random_model(dim=DIM, seed=0, **overrides):
    """Random weights, none of them zero, so that every path of the network matters."""
    rng = np.random.default_rng(seed)

    def fill(path, leaf):
        is_kernel = "kernel" in jax.tree_util.keystr(path)
        size = 0.3 / np.sqrt(leaf.shape[-2]) if is_kernel else 0.3
        return np.asarray(size * rng.standard_normal(leaf.shape), np.float32)

    model = jax.tree.map_with_path(fill, abstract_model(tiny_config(**overrides), dim))
    steps = model.params.get("steps", {})
    if "preselector_codebook" in steps:  # a pre-selector that is related to the codebook
        steps["preselector_codebook"] = 2 * steps["codebook"] + 0.3 * steps["preselector_codebook"]
    return jax.device_put(qj.Model(model.config, model.mean, np.float32(1.5), model.params))


def clustered(count, dim=DIM, seed=0, ordered=False):
    """Vectors near a curved surface in each of 8 clusters, which are the same for every seed."""
    fixed, rng = np.random.default_rng(99), np.random.default_rng(seed)
    centers, bases = 2 * fixed.standard_normal((8, dim)), fixed.standard_normal((8, 4, dim))
    labels = rng.integers(8, size=count)
    labels = np.sort(labels) if ordered else labels
    spread = np.tanh(np.einsum("nk,nkd->nd", rng.standard_normal((count, 4)), bases[labels]))
    return (centers[labels] + spread + 0.05 * rng.standard_normal((count, dim))).astype(np.float32)


def mse(model, x, **options):
    decoded = qj.decode_dataset(model, qj.encode_dataset(model, x, **options))
    return np.square(decoded - np.asarray(x, np.float64)).sum(axis=1).mean()


def assert_same_model(first, second, atol=0.0):
    assert first.config == second.config
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=atol)


def write_vecs(path, rows):
    dims = np.full((len(rows), 1), rows.shape[1], "<i4")
    path.write_bytes(np.hstack([dims.view(np.uint8), rows.view(np.uint8)]).tobytes())
    return path


def write_bin(path, rows, count=None, header="<u4"):
    shape = np.array([len(rows) if count is None else count, rows.shape[1]], header)
    path.write_bytes(shape.tobytes() + rows.tobytes())
    return path


def write_npy(path, rows):
    with path.open("wb") as file:
        np.save(file, rows)
    return path


def start(*arguments, devices=1, **options):
    """Python in another process, with virtual devices."""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=env, **pipes | options)


_BARE_CLONE = """
import os, runpy, sys
root = os.environ["PYTHONPATH"]
sys.argv = sys.argv[1:]
sys.path[:] = [os.path.dirname(sys.argv[0]), *(path for path in sys.path if path not in ("", root))]
sys.modules.update(faiss=None, tensorboardX=None)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def start_in_a_bare_clone(script, *arguments):
    """A script of experiments/, with neither the package, Faiss nor tensorboardX installed."""
    return start("-c", _BARE_CLONE, ROOT / "experiments" / script, *arguments)


def finish(process, status=0):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def wait_for(condition, *processes):
    deadline = time.monotonic() + 300
    while not condition():
        for process in processes:
            assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.005)
