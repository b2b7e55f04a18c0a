import functools
import types

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from tests import support

X = support.clustered(300)


def uses_bfloat16(function, *arguments):
    return "bf16" in str(jax.make_jaxpr(function)(*arguments))


@pytest.fixture
def cpu(monkeypatch, as_on_a_cpu):
    def have(*features):
        monkeypatch.setattr(hardware, "cpu_features", lambda: frozenset(features))

    return have


@pytest.mark.parametrize(
    ("rows", "feature", "options", "expected"),
    [
        (101, "avx512_bf16", {}, True),
        (102, "avx512_bf16", {"beam_size": 3, "budget": 5}, True),
        (103, "avx512_bf16", {"precision": "float32"}, False),
        (104, "avx512_bf16", {"num_candidates": 4}, False),
        (105, "avx2", {}, False),
        (106, "avx2", {"num_candidates": 4, "precision": "bfloat16"}, True),
    ],
)
def test_auto_follows_the_hardware_but_not_in_the_papers_search(
    model, cpu, rows, feature, options, expected
):
    cpu(feature)  # each case has a shape of its own, since JAX remembers a trace
    assert uses_bfloat16(lambda x: qj.encode(model, x, **options), X[:rows]) == expected


def test_decoding_and_a_model_without_preselector_stay_float32(model, cpu):
    cpu("avx512_bf16")
    qinco1 = support.random_model(preselector_blocks=None)
    assert not uses_bfloat16(lambda x: qj.encode(qinco1, x), X[:107])
    assert not uses_bfloat16(lambda codes: qj.decode(model, codes), np.zeros((107, 3), np.uint8))


def test_a_nearly_exact_code_stays_float32(cpu):
    cpu("avx512_bf16")
    models = [support.random_model(dim, embed_dim=None) for dim in (2, 3)]  # 12 bits each
    used = [uses_bfloat16(functools.partial(qj.encode, m), X[:108, : m.dim]) for m in models]
    assert used == [False, True]


def test_an_export_follows_its_platform(model, cpu):
    cpu("avx2")
    texts = [qj.export(model, 4, platforms=[name])[0].mlir_module() for name in ("cpu", "tpu")]
    assert ["bf16" in text for text in texts] == [False, True]


@pytest.mark.parametrize(
    ("capability", "expected"), [("7.5", "float32"), ("12.0", "bfloat16"), ("gfx90a", "bfloat16")]
)
def test_a_gpu_goes_by_its_generation(monkeypatch, capability, expected):
    device = types.SimpleNamespace(compute_capability=capability, memory_stats=dict)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert hardware.chip().fast_precision(64, 128) == expected


def test_bfloat16_finds_codes_as_good_even_if_the_residuals_are_tiny(chip):
    far = 1000 * np.random.default_rng(0).standard_normal((4, support.DIM)).astype(np.float32)
    x = support.clustered(2000) + far[np.arange(2000) % 4]
    model = qj.train(x, support.tiny_config(), qj.TrainConfig(max_samples=30_000), progress=False)
    short, full = (support.mse(model, x, precision=name) for name in ("bfloat16", "float32"))
    assert short == pytest.approx(full, rel=0.003)
