"""Each kind of chip has its own form of `take` and `best`. All must do the same job."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.codec import forms
from tests import support

X = support.clustered(200)
RNG = np.random.default_rng(0)


def on_a_cpu(function, *arguments, **options):
    with hardware.targeting(hardware.Chip("cpu", has_bfloat16=False)):
        return function(*arguments, **options)


def test_take_is_exact_in_float32(chip):
    tables = RNG.standard_normal((40, 5), np.float32), RNG.integers(2**30, size=40, dtype="i4")
    rows = RNG.integers(40, size=(3, 7))
    for found, table in zip(jax.jit(forms.current().take)(tables, rows), tables, strict=True):
        np.testing.assert_array_equal(found, table[rows])


@pytest.mark.parametrize(("size", "count"), [(5, 5), (72, 1), (72, 40), (10_240, 72)])
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_best_finds_the_highest_scores_of_either_sign(chip, precision, size, count):
    scores = np.random.default_rng(size).standard_normal(size, np.float32) - 2
    found = np.asarray(jax.jit(forms.current(precision).best, static_argnums=1)(scores, count))
    assert len(set(found)) == count and (np.diff(scores[found]) <= 0.01).all()
    share = np.isin(found, np.argsort(-scores)[:count]).mean()
    assert share == 1 or ((chip, precision, size) == ("tpu", "bfloat16", 10_240) and share > 0.85)


def test_hypotheses_that_like_the_same_codewords_do_not_crowd_each_other_out_on_a_tpu():
    scores = np.zeros((40, 256), np.float32)
    scores[:24, [3, 77, 200]] = 1
    found = jax.jit(forms.TpuForm("bfloat16").best, static_argnums=1)(scores.ravel(), 72)
    assert scores.ravel()[found].mean() > 0.9


@pytest.mark.parametrize("overrides", [{}, {"has_network": False}, {"network_steps": 2}])
def test_the_default_search_finds_the_cpus_codes_in_float32(chip, overrides):
    model, search = support.random_model(**overrides), {"effort": 0.25}
    codes = qj.encode(model, X, precision="float32", **search)
    expected = on_a_cpu(qj.encode, model, X, **search)
    assert (np.asarray(codes) == np.asarray(expected)).all(axis=1).mean() >= 0.99


def test_a_tpus_programs_have_no_gather(model):
    encode, decode = (program.mlir_module() for program in qj.export(model, 8, platforms=["tpu"]))
    assert "stablehlo.gather" in qj.export(model, 8, platforms=["cuda"])[0].mlir_module()
    assert "stablehlo.gather" not in encode + decode


@pytest.mark.parametrize("chip", ["tpu"], indirect=True)
def test_gradients_are_rounded_on_an_accelerator_and_the_decoded_vectors_are_not(model, chip):
    def gradients(**options):
        function = jax.grad(
            lambda m: qj.loss(m, X, beam_size=1, budget=16, **options), has_aux=True
        )
        return "bf16" in str(jax.make_jaxpr(function)(model)), *jax.jit(function)(model)

    (is_rounded, rounded, stats), (is_also, exact, _) = gradients(), gradients(precision="float32")
    assert is_rounded and not is_also
    ours, expected = (
        np.hstack(jax.tree.map(np.ravel, jax.tree.leaves(jax.device_get(tree))))
        for tree in (rounded, exact)
    )
    assert np.linalg.norm(ours - expected) < 0.15 * np.linalg.norm(expected)
    np.testing.assert_allclose(stats.decoded, qj.decode(model, stats.codes), atol=1e-5)


def test_the_environment_can_name_the_chip(monkeypatch):
    monkeypatch.setenv("QINCO2_CHIP", "tpu")
    assert isinstance(forms.current(), forms.TpuForm)
    monkeypatch.setenv("QINCO2_CHIP", "h100")
    with pytest.raises(qj.InputError, match="QINCO2_CHIP"):
        forms.current()


def test_a_gpus_fast_selection_never_outgrows_its_scratch(monkeypatch):
    """It has 32 MiB, and needs 8 bytes for each winner of each row."""
    winners, top_k = [], jax.lax.top_k

    def counted(scores, count, is_stable):
        winners.append(scores.size // scores.shape[-1] * count)
        return top_k(scores, count)

    monkeypatch.setattr(forms, "_HAS_UNSTABLE_TOP_K", True)
    monkeypatch.setattr(jax.lax, "top_k", counted)
    best = jax.vmap(jax.vmap(lambda row: forms.GpuForm("bfloat16").best(row, 70)))
    assert jax.eval_shape(best, jax.ShapeDtypeStruct((4, 2**16, 624), "f4")).shape == (4, 2**16, 70)
    assert 2**20 < max(winners) <= 2**25 // 8


@pytest.mark.parametrize("size", [7, 5000])
def test_sums_and_the_gradient_of_take_add_up_each_labels_rows(chip, size, monkeypatch):
    monkeypatch.setattr(forms.tiling, "working_floats", lambda: 3 * len(X))  # several tiles
    labels, expected = RNG.integers(size, size=len(X), dtype="i4"), np.zeros((size, support.DIM))
    np.add.at(expected, labels, X)
    form = forms.current()
    gradient = jax.grad(lambda table: (form.take(table, jnp.asarray(labels)) * X).sum())
    both = jax.jit(lambda x, table: (form.sums(x, labels, size), gradient(table)))
    for found in both(X, np.zeros(expected.shape)):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("chip", ["gpu"], indirect=True)
def test_a_gpu_adds_no_floats_in_a_random_order(model, chip):
    programs = (
        jax.make_jaxpr(jax.grad(qj.loss, has_aux=True))(model, X),
        jax.make_jaxpr(qj.init, static_argnums=1)(jax.random.key(0), model.config, X),
        jax.make_jaxpr(qj.DeviceIndex.build)(model, jnp.zeros((50, 3), jnp.uint8)),
    )
    types = re.findall(r":(\w+)\[[\d,]*\] = scatter-add", " ".join(map(str, programs)))
    assert set(types) == {"i32"}
