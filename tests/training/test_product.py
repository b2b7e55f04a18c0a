"""Training a model with product codes."""

import json

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.learning import product
from qinco2_jax.storage.own import manifest
from qinco2_jax.training import run, trainer
from qinco2_jax.training.tuned import choose_network_steps
from tests import support

X, UNSEEN = support.clustered(2000), support.clustered(1000, seed=1)
CONFIG = support.tiny_config(num_steps=9, network_steps=3)
SHORT = qj.TrainConfig(max_samples=9000, epoch_size=3000)


@pytest.mark.parametrize(
    ("fields", "recipe", "shape", "expected"),
    [
        ({"num_steps": 16}, "tuned", (50_000, 768), None),
        ({"num_steps": 96}, "tuned", (50_000, 768), 10),
        ({"num_steps": 96}, "tuned", (10**7, 768), 16),
        ({"num_steps": 32}, "tuned", (50_000, 128), 16),
        ({"num_steps": 32, "num_lists": 64}, "tuned", (50_000, 768), 8),
        ({"num_steps": 32, "num_lists": 64}, "tuned", (50_000, 20_000), None),
        ({"num_steps": 32}, "paper", (50_000, 768), None),
        ({"num_steps": 32, "network_steps": 32}, "tuned", (50_000, 768), 32),
    ],
)
def test_the_recipe_chooses_the_networks_share(fields, recipe, shape, expected):
    chosen = choose_network_steps(qj.TrainConfig(recipe=recipe), qj.ModelConfig(**fields), shape)
    assert chosen.network_steps == expected


def test_bits_go_to_the_large_axes_and_groups_get_equal_shares():
    assert product.water_level(np.array([16.0, 4.0, 0.5]), bits=3) == pytest.approx(1)
    assert product.deal(np.array([4, 3, 2, 1, 0]), 2, 3).tolist() == [[0, 3, 4], [1, 2, -1]]


def test_a_gaussian_is_coded_near_its_bound():
    rng = np.random.default_rng(0)
    variances, turn = 0.8 ** np.arange(12), np.linalg.qr(rng.standard_normal((12, 12)))[0]
    x = (rng.standard_normal((9000, 12)) * variances**0.5 @ turn).astype(np.float32)
    fitted = product.fit(CONFIG, x[:8000], 10, rng)
    parts = np.einsum("nd,gwd->gnw", x[8000:], fitted["axes"])
    error = np.square(parts[:, :, None] - fitted["codebooks"][:, None]).sum(-1).min(-1).sum(0)
    bound = np.minimum(variances, product.water_level(variances, 24)).sum()
    assert bound < error.mean() < 2 * bound


def test_validation_goes_by_the_whole_code_and_a_resumed_run_is_the_same(tmp_path, caplog):
    caplog.set_level("INFO", "qinco2_jax")
    model, reported = run.train_and_report(X, CONFIG, SHORT, None)
    said = caplog.text
    assert "3 network steps and 6 product codes" in said
    assert support.mse(model, UNSEEN, beam_size=2, budget=6) == pytest.approx(reported, rel=0.2)
    assert support.mse(model, UNSEEN) < 0.3 * support.mse(model, UNSEEN, num_steps=3)
    answers = iter([False] * 60 + [True])
    with pytest.raises(trainer.Preempted):
        run.train_and_report(X, CONFIG, SHORT, tmp_path, False, should_stop=answers.__next__)
    assert qj.load(tmp_path).config == CONFIG
    for _ in range(2):
        support.assert_same_model(qj.train(X, CONFIG, SHORT, tmp_path, progress=False), model)
    last = json.loads((tmp_path / "metrics.jsonl").read_text().splitlines()[-1])
    assert last["validation_mse"] < 0.4 * last["validation_mse_per_step"][-1]


def test_an_old_long_run_keeps_a_network_in_every_step(tmp_path):
    none = qj.TrainConfig(max_samples=0)
    before = qj.train(X, support.tiny_config(num_steps=17, network_steps=17), none, tmp_path)
    record = manifest.read(tmp_path / "run.json", "run")
    del record["model"]["network_steps"]
    manifest.write(tmp_path / "run.json", "run", record)
    after = qj.train(X, support.tiny_config(num_steps=17), none, tmp_path)
    assert_equal = np.testing.assert_array_equal
    assert_equal(after.params["steps"]["codebook"], before.params["steps"]["codebook"])
    with pytest.raises(qj.InputError, match="network_steps was 17, is now 4"):
        qj.train(X, support.tiny_config(num_steps=17, network_steps=4), none, tmp_path)
