"""Several different codes for each vector."""

import functools
import itertools

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.codec import coding, modes
from qinco2_jax.codec.plan import EncodeOptions
from tests import support

X = support.clustered(40)
LENGTHS = np.arange(len(X)) % 3 + 1


def random_model(**overrides):
    """With product codes whose axes are orthonormal, as those of a real model are."""
    model = support.random_model(**overrides)
    if product := model.params.get("product"):
        product["axes"] = np.eye(support.DIM, dtype=np.float32).reshape(product["axes"].shape)
    return model


def errors_of(model, codes, num_steps=None):
    steps = num_steps[:, None] if isinstance(num_steps, np.ndarray) else None
    decoded = qj.decode(model, np.asarray(codes), num_steps=steps)
    return np.square(np.asarray(decoded) - X[:, None]).sum(axis=-1)


@pytest.mark.parametrize(
    ("overrides", "options", "top_k", "is_widened"),
    [
        ({}, {}, 16, False),
        ({}, {"num_steps": 1}, 16, False),
        ({}, {"beam_size": 1, "num_candidates": 2}, 40, True),
        ({}, {"num_steps": LENGTHS, "beam_size": 2}, 9, True),
        ({"has_network": False, "num_lists": 5}, {"beam_size": 1}, 300, True),
        ({"network_steps": 2}, {}, 30, False),
        ({"network_steps": 2}, {"num_steps": LENGTHS}, 7, False),
        ({"network_steps": 0, "has_network": False, "num_lists": 5}, {}, 100, True),
    ],
)
def test_the_codes_differ_and_the_usual_one_leads(overrides, options, top_k, is_widened):
    model, options = random_model(**overrides), options | {"precision": "float32"}
    codes, usual = qj.encode(model, X, top_k=top_k, **options), qj.encode(model, X, **options)
    assert codes.shape == (len(X), top_k, usual.shape[1]) and codes.dtype == usual.dtype
    np.testing.assert_array_equal(np.asarray(codes)[:, 0], usual)
    assert all(len(np.unique(own, axis=0)) == top_k for own in np.asarray(codes))
    errors = errors_of(model, codes, options.get("num_steps"))
    assert np.diff(errors[:, int(is_widened) :]).min() > -1e-3


@pytest.mark.parametrize("overrides", [{"num_lists": 2}, {"network_steps": 1}])
def test_all_the_codes_come_in_the_order_of_their_errors(overrides):
    model = random_model(codebook_size=4, **overrides)
    every_code = list(itertools.product(*map(range, model.config.codebook_sizes)))
    options = EncodeOptions(beam_size=1, precision="float32")
    codes, errors = jax.device_get(
        modes.usual()(coding.best_codes)(model, X, options, len(every_code))
    )
    assert all(sorted(map(tuple, own)) == every_code for own in codes.tolist())
    np.testing.assert_allclose(errors, errors_of(model, codes), rtol=1e-4)
    assert np.diff(errors).min() >= 0


def test_it_works_under_jit_and_vmap(model, chip):
    several = functools.partial(qj.encode, model, top_k=4)
    codes = np.asarray(jax.jit(jax.vmap(several))(X.reshape(4, 10, -1))).reshape(len(X), 4, -1)
    np.testing.assert_array_equal(codes[:, 0], qj.encode(model, X))
    assert all(len(np.unique(own, axis=0)) == 4 for own in codes)


def test_more_codes_than_there_are_is_refused(model):
    for top_k, num_steps in [(4097, None), (257, 2), (17, LENGTHS), (17, jax.numpy.array(3))]:
        with pytest.raises(qj.InputError, match=f"only {top_k - 1:,} different codes"):
            qj.encode(model, X, top_k=top_k, num_steps=num_steps)
    for top_k in (0, 1.5):
        with pytest.raises(qj.InputError, match="top_k"):
            qj.encode(model, X, top_k=top_k)
