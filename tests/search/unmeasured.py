"""Indexes and models for the tests that are not about what a build or a run measures."""

from unittest import mock

import numpy as np

import qinco2_jax as qj
from qinco2_jax.search.build import defaults, trial
from qinco2_jax.search.store.settings import Knobs, Measured
from qinco2_jax.training import trainer


def _fixed(tables, vectors, block, size):
    """Patient probing, and shortlists that are long enough for the tests' data."""
    for_model = 40 * (tables.config.has_network or not tables.is_calibrated)
    knobs = Knobs(32, 160 if tables.refinement else 40, for_model, None, 32, None, 80)
    return tables, Measured(knobs, len(vectors))


def unmeasured(function, *arguments, **options):
    """Calls what makes an index, which then measures nothing and calibrates on few queries."""
    with mock.patch.object(defaults, "measure", _fixed), mock.patch.object(trial, "_QUERIES", 200):
        return function(*arguments, **options)


class _Indifferent:
    """A validator that gives every model the same errors."""

    def __init__(self, *_):
        pass

    def errors(self, model):
        return np.ones(model.config.network_width)


def unvalidated(function, *arguments, **options):
    """Calls what trains without updates, which then compiles nothing to score its only model.

    The weights are always rounded to float16. That is too coarse for very far clusters.
    """
    with mock.patch.object(trainer, "Validator", _Indifferent):
        return function(*arguments, **options)


def untrained(x, config):
    """The model that a run starts from."""
    return unvalidated(qj.train, x, config, qj.TrainConfig(max_samples=0), progress=False)
