"""Training with so many lists that a CPU finds each row's list outside the update."""

import functools
import json

import pytest

import qinco2_jax as qj
from qinco2_jax.host import groups
from qinco2_jax.training import update
from tests import support


def test_updates_by_the_batchs_centroids_equal_the_exact_ones(as_on_a_cpu, monkeypatch, tmp_path):
    x, config = support.clustered(6000), support.tiny_config(num_lists=200)
    first = qj.train(x, config, qj.TrainConfig(max_samples=0))

    def errors(many):
        monkeypatch.setattr(groups, "MANY", many)
        # A program is traced for one way of finding lists, so these are kept from all others.
        monkeypatch.setattr(update, "_mapped", functools.cache(update._mapped.__wrapped__))
        recipe = qj.TrainConfig(max_samples=4000, mixing=0.3)
        qj.train(x, config, recipe, tmp_path / str(many), initial_model=first)
        lines = (tmp_path / str(many) / "metrics.jsonl").read_text().splitlines()
        return [json.loads(line)["validation_mse"] for line in lines]

    exact = errors(10**9)
    assert errors(100) == pytest.approx(exact, rel=1e-3) and exact[-1] != pytest.approx(
        exact[0], rel=0.01
    )
