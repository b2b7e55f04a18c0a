"""Indexes with fixed settings, for the tests that are not about the measured ones."""

from unittest import mock

from qinco2_jax.search.build import defaults, trial
from qinco2_jax.search.store.settings import Knobs, Measured


def _fixed(tables, vectors, block, size):
    """Patient probing, and shortlists that are long enough for the tests' data."""
    for_model = 40 * (tables.config.has_network or not tables.is_calibrated)
    knobs = Knobs(32, 160 if tables.refinement else 40, for_model, None, 32, None, 80)
    return tables, Measured(knobs, len(vectors))


def unmeasured(function, *arguments, **options):
    """Calls what makes an index, which then measures nothing and calibrates on few queries."""
    with mock.patch.object(defaults, "measure", _fixed), mock.patch.object(trial, "_QUERIES", 200):
        return function(*arguments, **options)
