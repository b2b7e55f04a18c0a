"""An exported program has the tile size of the platform that runs it."""

import re
import types

import jax
import numpy as np

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import tiling
from tests import support


def test_each_platform_of_one_program_gets_its_own_tile(model, monkeypatch):
    monkeypatch.setattr(tiling, "_CPU_FLOATS", 2000)
    x = support.clustered(210)

    def products(*platforms):
        programs = qj.export(model, len(x), platforms=platforms, effort=0.02, precision="float32")
        pattern = r"stablehlo.dot_general.* -> (tensor<\w+>)"
        return programs, [set(re.findall(pattern, program.mlir_module())) for program in programs]

    (encode, decode), both = products("cpu", "cuda")
    for shapes, cpu, cuda in zip(both, products("cpu")[1], products("cuda")[1], strict=True):
        assert cpu != cuda and shapes == cpu | cuda
    codes = qj.encode(model, x, effort=0.02, precision="float32")
    np.testing.assert_array_equal(encode.call(x), codes)
    np.testing.assert_allclose(decode.call(codes), qj.decode(model, codes), atol=1e-5)


def test_a_devices_memory_counts_only_for_its_own_kind(monkeypatch):
    elsewhere = hardware.of_platform("tpu").memory
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 80 * 2**30})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert hardware.chip().memory == hardware.of_platform("cuda").memory == 10 * elsewhere
    assert hardware.of_platform("tpu").memory == elsewhere
