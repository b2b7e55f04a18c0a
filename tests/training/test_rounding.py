"""Whether a run ends by rounding its weights to 16 bits."""

import dataclasses
import types

import jax
import numpy as np

import qinco2_jax as qj
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.training import tuned
from qinco2_jax.training.best import Best
from qinco2_jax.training.validation import Validator
from tests import support

ROWS = 32


def ending(model, x):
    """Whether the model is rounded, and what that does to the error of a search of its own."""
    validator = Validator(model, EncodeOptions(beam_size=2, budget=6), x, ROWS)
    before, after = (validator.errors(m)[-1] for m in (model, tuned.with_short_weights(model)))
    (best := Best(model, validator, None, before)).finish(True, None)
    is_short = all((w.astype("f2") == w).all() for w in jax.tree.leaves(best.model.params))
    assert best.error == (after if is_short else before)
    return is_short, after / before


def test_near_ties_do_not_decide_it():
    model = jax.device_get(support.random_model(num_lists=8))
    parts = np.split(support.clustered(100 * ROWS) / 4, 100)
    are_short, ratios = zip(*(ending(model, x) for x in parts), strict=True)
    assert all(are_short) and max(ratios) > 1.002


def test_centroids_that_it_would_move_out_of_their_clusters_stay():
    model = jax.device_get(support.random_model(num_lists=8))
    params = jax.tree.map(lambda w: w / 1000, model.params)
    params["first_codebook"] = 100 * model.params["first_codebook"]
    model = dataclasses.replace(model, params=params)
    codes = np.random.default_rng(0).integers(8, size=(ROWS, model.config.code_width))
    is_short, ratio = ending(model, np.asarray(qj.decode(model, codes)))
    assert not is_short and ratio > 2


def test_it_is_refused_if_it_spoils_only_the_search():
    def errors(model, encoder=None):
        return np.array([1.0 if encoder else 1.03])

    model = jax.device_get(support.random_model(num_lists=8))
    (best := Best(model, types.SimpleNamespace(errors=errors), None, 1.0)).finish(True, None)
    assert best.model is model
