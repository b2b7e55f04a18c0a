"""Training that goes on from an earlier model."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.training import initialize, run, trainer, warm
from tests import support

X, UNSEEN = support.clustered(2000), support.clustered(500, seed=1)
SHIFTED, UNSEEN_SHIFTED = X[:, ::-1] + 1, UNSEEN[:, ::-1] + 1
SHORT = qj.TrainConfig(max_samples=30_000, epoch_size=10_000)


def train(x, initial, config=None, workdir=None, metric=None, **changes):
    settings = dataclasses.replace(SHORT, **changes)
    return qj.train(
        x, config, settings, workdir, metric=metric, progress=False, initial_model=initial
    )


@pytest.fixture(scope="module")
def earlier():
    return train(X, None, support.tiny_config())


@pytest.fixture(scope="module")
def later(earlier):
    return train(SHIFTED, earlier)


def test_it_learns_the_new_data(earlier, later):
    assert later.config == earlier.config
    assert support.mse(later, UNSEEN_SHIFTED) < 0.3 * support.mse(earlier, UNSEEN_SHIFTED)


def test_the_weights_follow_a_change_of_units(earlier):
    moved = train(100 * X + 500, earlier, max_samples=0)
    expected = 100**2 * support.mse(earlier, UNSEEN)
    assert support.mse(moved, 100 * UNSEEN + 500) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "overrides",
    [
        {"preselector_blocks": 1, "embed_dim": 8, "num_lists": 5, "network_steps": 2},
        {"preselector_blocks": None, "outer_residual": False},
        {"has_network": False},
    ],
)
def test_other_units_leave_the_codes_as_they_are(overrides):
    model = support.random_model(**overrides)
    other = warm.in_units(model, np.linspace(-2, 3, support.DIM, dtype="f4"), np.float32(0.4))
    codes = qj.encode(model, X[:50], precision="float32")
    np.testing.assert_array_equal(qj.encode(other, X[:50], precision="float32"), codes)
    np.testing.assert_allclose(qj.decode(other, codes), qj.decode(model, codes), atol=1e-4)


def test_the_gain_is_measured():
    rq = initialize.rq_model(support.tiny_config(), X, 0)
    assert warm.codeword_gain(jax.tree.map(np.asarray, rq)) == pytest.approx(2, rel=1e-4)


def test_lists_product_codes_and_cosine_go_on_without_a_network():
    config = support.tiny_config(has_network=False, num_lists=5, network_steps=2)
    first = train(X, None, config, metric="cosine", max_samples=0)
    second = train(SHIFTED, first)
    assert (second.config, second.metric) == (config, "cosine")
    unit = UNSEEN_SHIFTED / np.linalg.norm(UNSEEN_SHIFTED, axis=1, keepdims=True)
    assert support.mse(second, unit) < 0.5 * support.mse(first, unit)


def test_product_codes_that_no_refit_matches_are_kept():
    """The initial model has learnt the validation rows by heart."""
    config = support.tiny_config(has_network=False, network_steps=1)
    x = np.vstack([X[:1800], np.tile(X[1800:1840], (5, 1))])
    first = train(np.tile(x[-200:], (10, 1)), None, config, max_samples=0)
    second = train(x, first, validation_rows="last", max_samples=0)
    assert support.mse(second, x[-200:]) <= 1.0001 * support.mse(first, x[-200:])


def test_a_harmful_run_gives_the_initial_model_back(earlier):
    result = train(X, earlier, learning_rate=3.0, max_samples=2000)
    assert support.mse(result, UNSEEN) < 1.03 * support.mse(earlier, UNSEEN)


def test_it_resumes_only_from_the_same_model(earlier, later, model, tmp_path):
    answers = itertools.chain([False] * 100, itertools.repeat(True))
    with pytest.raises(trainer.Preempted):
        run.train_and_report(
            SHIFTED, earlier.config, SHORT, tmp_path, False, None, answers.__next__, None, earlier
        )
    for other, name in ((model, fingerprint(model)), (None, "none")):
        with pytest.raises(qj.InputError, match=f"was {fingerprint(earlier)}, is now {name}"):
            train(SHIFTED, other, earlier.config, tmp_path)
    support.assert_same_model(train(SHIFTED, earlier, workdir=tmp_path), later)


def test_each_difference_is_named(model):
    config = support.tiny_config(num_steps=4, hidden_dim=8)
    with pytest.raises(qj.InputError) as refusal:
        train(X[:, :5], dataclasses.replace(model, metric="cosine"), config, metric="l2")
    for name, was, now in [
        ("dimension", 12, "5"),
        ("metric", "cosine", "l2"),
        ("num_steps", 3, "4"),
        ("hidden_dim", 16, "8"),
    ]:
        assert f"{name} was {was}, is now {now}" in str(refusal.value)
    assert str(refusal.value).count(", is now ") == 4


def test_other_mistakes_are_refused(model):
    for initial, changes, message in [
        ("runs/mine", {}, "takes a Model, not a str"),
        (jax.tree.map(lambda leaf: leaf * np.nan, model), {}, "not finite"),
        (model, {"start": "rq"}, "Give one"),
    ]:
        with pytest.raises(qj.InputError, match=message):
            train(X, initial, **changes)


def test_the_command_compares_only_the_flags_that_were_given(earlier, cli, tmp_path):
    qj.save(earlier, path := tmp_path / "earlier.safetensors")
    np.save(tmp_path / "x.npy", SHIFTED)
    flags = {"train_data": tmp_path / "x.npy", "workdir": tmp_path / "run", "initial_model": path}
    assert "hidden_dim was 16, is now 256" in cli.error("train", preset="S", **flags)
    assert cli.error("train", num_steps=2, **flags).count(", is now ") == 1
    cli("train", codebook_size=16, max_samples=0, **flags)
    cli("train", flagfile=tmp_path / "run/flags.txt")
    record = json.loads((tmp_path / "run/run.json").read_text())
    assert record["initial_model"] == fingerprint(earlier)


def test_an_official_checkpoint_goes_on(data_dir, cli, tmp_path):
    x = qj.open_vectors(data_dir / "photo_sift/query.bvecs")[:2000]
    np.save(tmp_path / "x.npy", qj.open_vectors(data_dir / "photo_sift/base.bvecs")[:40_000])
    path = data_dir / "official/ivf.pt"
    flags = {"train_data": tmp_path / "x.npy", "workdir": tmp_path / "run", "max_samples": 40_000}
    cli("train", initial_model=path, **flags)
    assert support.mse(qj.load(tmp_path / "run"), x) < 0.995 * support.mse(qj.load(path), x)
