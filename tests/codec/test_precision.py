import functools
import types

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import modes
from qinco2_jax.codec.nearness import Codewords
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


def far_apart(clusters, count=3000):
    """Copies of the usual data, about 1,000 times its width from each other."""
    x = support.clustered(count)
    centers = np.random.default_rng(0).standard_normal((clusters, support.DIM), np.float32)
    return x + 700 * x.std() * centers[np.arange(count) % clusters]


TWO_FAR = far_apart(2, 2000)  # as many as the tests of training have, whose programs then serve


@functools.cache
def trained_far_apart():
    settings = qj.TrainConfig(max_samples=50_000)
    with hardware.targeting(hardware.Chip("cpu")):
        return qj.train(TWO_FAR, support.tiny_config(), settings, progress=False)


def test_a_gpu_finds_the_same_gradient_on_clusters_far_apart():
    def gradient(chip):
        with hardware.targeting(chip):
            whole, _ = jax.jit(jax.grad(qj.loss, has_aux=True))(trained_far_apart(), TWO_FAR)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(whole.params["steps"])])

    rounded, exact = gradient(hardware.Chip("gpu")), gradient(hardware.Chip("cpu", False))
    assert 0 < np.linalg.norm(rounded - exact) < 0.005 * np.linalg.norm(exact)


def test_bfloat16_finds_codes_as_good_even_if_the_residuals_are_tiny(chip):
    model, x = trained_far_apart(), TWO_FAR
    with hardware.targeting(hardware.Chip("cpu")):
        full = support.mse(model, x, precision="float32")
    assert support.mse(model, x, precision="bfloat16") == pytest.approx(full, rel=0.003)


@pytest.mark.parametrize(
    ("chip", "num_lists", "clusters"), [("gpu", 1100, 2), ("tpu", 0, 20)], indirect=["chip"]
)
def test_lists_and_later_steps_tell_far_clusters_apart(chip, num_lists, clusters):
    config, x = support.tiny_config(num_lists=num_lists, has_network=False), far_apart(clusters)

    def error():
        model = qj.init(jax.random.key(0), config, x)
        return np.square(np.asarray(qj.decode(model, qj.encode(model, x, beam_size=4))) - x).mean()

    rounded = error()
    with hardware.targeting(hardware.Chip("cpu", has_bfloat16=False)):
        assert rounded < 1.05 * error()


def test_a_network_passes_far_codewords_on_without_rounding_them(chip):
    x, config = far_apart(20), support.tiny_config(num_steps=8)
    model = qj.init(jax.random.key(0), config, x)
    rounded, exact = (support.mse(model, x[:256], precision=p) for p in ("bfloat16", "float32"))
    assert rounded < 1.01 * exact


def test_only_centroids_that_bfloat16_would_blur_fall_back_to_float32():
    is_blurred = jax.jit(modes.usual()(lambda x: Codewords.of(x, "bfloat16").fallback[0]))
    assert is_blurred(far_apart(2)) and not is_blurred(support.clustered(3000))
    in_order = far_apart(2)[np.argsort(np.arange(3000) % 2)]  # as two levels of k-means leave them
    assert is_blurred(in_order) and is_blurred(far_apart(750))  # of four centroids each
