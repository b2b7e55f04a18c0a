"""What is estimated from a sample holds on data with repeats and placeholders."""

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.host.rows import as_rows
from qinco2_jax.training import data, initialize
from qinco2_jax.training.recipe import resolve
from tests import support

RNG = np.random.default_rng(0)
X = RNG.standard_normal((4000, 32), np.float32)


@pytest.mark.parametrize("jitter", [0, 1e-3])
@pytest.mark.parametrize("placeholder", [0, 5])
def test_a_placeholder_takes_few_lists_and_codewords(placeholder, jitter):
    crowd = placeholder + jitter * RNG.standard_normal((6000, 32), np.float32)
    config = support.tiny_config(num_lists=128, codebook_size=64)
    model = initialize.rq_model(config, RNG.permutation(np.vstack([X, crowd])), 0)
    used = [len(set(column)) for column in qj.encode_dataset(model, X).T]
    assert used[0] >= 122 and min(used[1:]) >= 61


def split_of(x):
    recipe = resolve(qj.TrainConfig(), support.tiny_config(), x.shape)
    split = data.Split(as_rows(x), 0, *data.hold_out(as_rows(x), recipe, with_twins=True))
    return split.validation(), split.take(np.arange(split.num_train))


@pytest.mark.parametrize(("copies", "jitter"), [(2, 0), (2, 0.03), (10, 0.03)])
def test_no_twin_of_a_validation_row_is_trained_on(copies, jitter):
    x = np.repeat(X[: 4000 // copies], copies, axis=0) + jitter * X[::-1]
    validation, training = split_of(RNG.permutation(x))
    assert np.square(validation[:, None] - training).sum(axis=-1).min() > 5
    assert len(validation) >= 40 and len(training) >= 3200


def test_rows_without_twins_and_common_rows_are_all_trained_on():
    dwarfed = X * np.float32([1e4] + [1] * 31)
    for x in (X, dwarfed, np.vstack([X[:1600], np.zeros((2400, 32), np.float32)])):
        assert [len(part) for part in split_of(x)] == [400, 3600]
