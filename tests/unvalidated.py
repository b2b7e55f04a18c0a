"""Models for the tests that are not about what a run measures."""

from unittest import mock

import numpy as np

import qinco2_jax as qj
from qinco2_jax.training import trainer


class _Indifferent:
    """A validator that gives every model the same errors."""

    def __init__(self, *_):
        pass

    def errors(self, model, encoder=None):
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
