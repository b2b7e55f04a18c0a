"""The layer learns only from what it should, and always recovers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qinco2_jax as qj
from tests import support

KEY, DIM, ROWS = jax.random.key(0), 16, 1024
CENTERS = 3 * np.random.default_rng(0).standard_normal((32, DIM), np.float32)
LAYER = qj.Quantizer(qj.ModelConfig.preset("additive", num_steps=4, codebook_size=64), effort=0.09)
ADAM = optax.adam(1e-3)


def mixture(seed, rows=ROWS):
    rng = np.random.default_rng(seed)
    return CENTERS[rng.integers(32, size=rows)] + 0.5 * rng.standard_normal((rows, DIM), np.float32)


def noise(seed, rows=ROWS):
    return np.random.default_rng(seed).standard_normal((rows, DIM), np.float32)


def plain_update(variables, moments, z, seed, steps):
    def loss(params):
        arguments = {"rngs": {"quantizer": jax.random.key(seed)}, "mutable": ["quantizer"]}
        out, state = LAYER.apply(variables | {"params": params}, z, True, None, steps, **arguments)
        return out.loss, state

    (value, state), gradients = jax.value_and_grad(loss, has_aux=True)(variables["params"])
    changes, moments = ADAM.update(gradients, moments)
    params = optax.apply_updates(variables["params"], changes)
    return (state | {"params": params}, moments), value, gradients


# Only the full batches are so many and so large that they repay optimising.
update, small_update = support.jit_for_a_long_run(plain_update), jax.jit(plain_update)


def begun(variables):
    return variables, ADAM.init(variables["params"])


def trained(run, batches):
    for seed, z in enumerate(batches):
        run = (update if len(z) == ROWS else small_update)(*run, z, seed, np.full(len(z), 4))[0]
    return run


def ordinary(count, change=lambda z: z):
    return (change(mixture(seed)) for seed in range(1000, 1000 + count))


@jax.jit
def mse(variables, z):
    return jnp.square(LAYER.apply(variables, z).quantized - z).sum(axis=1).mean()


def error(run, change=lambda z: z):
    return float(mse(run[0], change(mixture(1, 4096))))


@pytest.fixture
@functools.cache  # a module's fixture would run outside the strict modes, and compile `update` anew
def settled():
    return trained(begun(LAYER.init(KEY, mixture(0))), map(mixture, range(2, 152)))


def with_row(value):
    z = mixture(7)
    z[5] = value(z[5])
    return [z]


BAD_BATCHES = {
    "a loud row": with_row(lambda row: 100 * row),
    "a row near float32's limit": with_row(lambda row: 1e36 * row),
    "a NaN": with_row(lambda row: np.nan),
    "an infinity": with_row(lambda row: np.inf),
    "a loud batch": [100 * mixture(7)],
    "a quiet batch": [0.01 * mixture(7)],
    "a shifted batch": [mixture(7) + 5],
    "one cluster": [CENTERS[0] + mixture(7) / 6],
    "zeros": [0 * mixture(7)] * 200,
    "the floor of a spectrogram": [0 * mixture(7) - 11.5] * 200,
    "nearly zeros": [1e-5 * mixture(seed) for seed in range(60)],
    "a pause": [0.01 * mixture(seed) for seed in range(30)],
    "three loud batches": [10 * mixture(seed) for seed in range(3)],
    "loud and quiet in turn": [gain * mixture(7) for gain in (2, 0.4) * 3],
    "an outlier after quiet": [*[0.5 * mixture(7)] * 3, 1.6 * with_row(lambda row: 1e4 * row)[0]],
}


@pytest.mark.parametrize("name", BAD_BATCHES)
def test_a_bad_batch_does_little_harm_and_is_soon_forgotten(settled, name):
    harmed = trained(settled, BAD_BATCHES[name])
    assert error(harmed) < 1.15 * error(settled)
    assert error(trained(harmed, ordinary(10))) < 1.03 * error(settled)


@pytest.mark.parametrize(
    ("factor", "shift"), [(30, 0), (0.02, 0), (1e-4, 0), (1, 10), (1, 300), (1.4, 1), (0.5, 0)]
)
def test_a_lasting_change_is_followed(settled, factor, shift):
    def change(z):
        return factor * z + shift

    after = trained(settled, ordinary(100, change))
    assert error(after, change) < 1.15 * factor**2 * error(settled)


def test_a_slow_drift_is_followed(settled):
    after = trained(settled, (1.01**n * mixture(n) + n / 50 for n in range(1, 101)))
    assert error(after, lambda z: 1.01**100 * z + 2) < 1.15 * 1.01**200 * error(settled)
    scales = [float(LAYER.to_model(run[0]).scale) for run in (after, settled)]
    assert 1.01**85 < scales[0] / scales[1] < 1.01**100  # it lags by about 10 batches


@pytest.mark.parametrize(("is_new", "bound"), [(True, 1.3), (False, 1.15)])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_it_keeps_up_with_an_encoder_that_moves_quickly(settled, is_new, bound, factor):
    def moved(z, way=1):
        return factor**way * (z + 3 * way)

    start = begun(LAYER.init(KEY, mixture(0))) if is_new else settled
    after = trained(start, (moved(mixture(n), min(n / 50, 1)) for n in range(2, 152)))
    assert error(after, moved) < bound * factor**2 * error(settled)


def with_gains(z, rng, decibels=6, run=1):
    gains = 10 ** (decibels / 20 * rng.standard_normal(len(z), np.float32))
    return z * np.repeat(gains, run)[: len(z), None, None]


def with_speakers(z, rng):
    """Each batch comes from four neighbouring entries of CENTERS."""
    speakers = 4 * rng.integers(8, size=(len(z), 1))
    return CENTERS[speakers + rng.integers(4, size=z.shape[:2])] + z / 2


@pytest.mark.parametrize(
    ("source", "rows", "vary"),
    [
        pytest.param(noise, ROWS, with_gains, id="gains"),
        pytest.param(noise, ROWS, lambda *a: with_gains(*a, run=8), id="runs of gains"),
        pytest.param(mixture, ROWS, lambda *a: with_gains(*a, decibels=3), id="tight clusters"),
        pytest.param(mixture, 40, with_gains, id="small batches"),
        pytest.param(noise, ROWS, with_speakers, id="speakers"),
    ],
)
def test_batches_that_differ_train_about_as_well_as_shuffled_ones(source, rows, vary):
    rng = np.random.default_rng(5)
    batches = vary(source(3, 200 * rows).reshape(200, rows, DIM), rng)
    shuffled = rng.permutation(batches.reshape(-1, DIM))
    start = begun(LAYER.init(KEY, shuffled[:ROWS]))
    runs = start, trained(start, batches), trained(start, shuffled.reshape(batches.shape))
    untrained, varied, even = (mse(run[0], shuffled[-4096:]) for run in runs)
    assert varied < untrained and varied < 1.25 * even


@functools.cache
def error_with_gains(first_gain):
    """After `init` from a batch with this gain or, for None, from a sample of all the batches."""
    rng = np.random.default_rng(6)
    batches = with_gains(noise(3, 300 * ROWS).reshape(300, ROWS, DIM), rng)
    sample = rng.permutation(batches.reshape(-1, DIM))[: 4096 + ROWS]
    first = sample[:ROWS] if first_gain is None else first_gain * noise(0)
    return mse(trained(begun(LAYER.init(KEY, first)), batches)[0], sample[ROWS:])


@pytest.mark.parametrize("first_gain", [0.3, 3])
def test_it_makes_up_for_a_first_batch_with_an_unusual_gain(first_gain):
    assert error_with_gains(first_gain) < 1.25 * error_with_gains(None)


@pytest.mark.parametrize("stand_in", [np.ones((ROWS, DIM)), mixture(0, 1), np.zeros((40, DIM))])
def test_after_a_stand_in_it_starts_from_its_first_real_batch(stand_in):
    batches = [np.zeros((ROWS, DIM), np.float32), mixture(0)]
    late, direct = trained(begun(LAYER.init(KEY, stand_in)), batches), LAYER.init(KEY, mixture(0))
    assert error(late) < 1.05 * error(begun(direct))


def test_it_soon_makes_up_for_a_first_batch_that_is_smaller_than_a_codebook():
    run = trained(begun(LAYER.init(KEY, mixture(0, 40))), (mixture(n, 40) for n in range(2, 150)))
    assert error(run) < 2 * error(begun(LAYER.init(KEY, mixture(0))))


def test_a_wrong_number_of_steps_puts_no_nan_in_the_state(settled):
    variables, moments = settled
    state = variables["quantizer"] | {"usage": variables["quantizer"]["usage"].at[:, ::2].set(0)}
    steps = np.arange(ROWS) % 5 + 1
    run, loss, _ = update(variables | {"quantizer": state}, moments, mixture(7), 0, steps)
    assert np.isnan(loss)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run[0]["quantizer"]))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_padding_changes_nothing_in_init(convert):
    z, mask = mixture(0).reshape(8, -1, DIM), np.arange(128) < 30 + 10 * np.arange(8)[:, None]
    padded = [convert(np.where(mask[..., None], z, value)) for value in (-11.5, np.nan)]
    first, second = (LAYER.to_model(LAYER.init(KEY, x, mask=mask)) for x in padded)
    support.assert_same_model(first, second)
    for model in (first, qj.init(KEY, LAYER.config, padded[1], mask=mask)):
        np.testing.assert_allclose(model.mean, z[mask].mean(axis=0), atol=1e-4)
        expected = error([LAYER.init(KEY, z[mask])])
        assert error([LAYER.from_model(model)]) < 1.1 * expected
    out = jax.jit(LAYER.apply)(LAYER.from_model(first), padded[1], mask=mask)
    assert np.isfinite(out.quantized).all() and np.isfinite(out.loss)


def test_a_trained_model_goes_on_as_gently_as_a_settled_layer(settled):
    fresh = begun(LAYER.from_model(LAYER.to_model(settled[0])))
    errors = [error(trained(run, ordinary(1))) for run in (fresh, begun(settled[0]))]
    assert errors[0] < 1.005 * errors[1]


def test_a_nan_shows_in_the_loss_but_not_in_the_layers_gradient(settled):
    _, value, gradients = update(*settled, BAD_BATCHES["a NaN"][0], 0, np.full(ROWS, 4))
    assert np.isnan(value) and not any(leaf.any() for leaf in jax.tree.leaves(gradients))
