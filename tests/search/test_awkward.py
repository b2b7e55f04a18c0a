"""The default search is close to brute force over the decoded vectors, whatever the data."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qinco2_jax as qj
from tests import support

ROWS, QUERIES, DIM = 6000, 400, 32
TRAITS = ["twins", "near twins", "price", "skewed", "tight clusters", "outliers", "placeholder"]


def awkward(traits, seed):
    """A database, and fresh queries from the same source."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((ROWS + QUERIES, DIM))
    if "tight clusters" in traits:
        x += 30 * rng.standard_normal((100, DIM))[rng.integers(100, size=len(x))]
    if "skewed" in traits:
        x *= rng.lognormal(0, 2, DIM)
    if "price" in traits:
        x[:, 0], x[:, 4:] = rng.lognormal(9, 0.5, len(x)), np.eye(28)[rng.integers(28, size=len(x))]
    x, queries = x[:ROWS], x[ROWS:]
    if "twins" in traits:
        x[ROWS // 2 :] = x[: ROWS // 2]
    if "near twins" in traits:
        x = np.repeat(x[: ROWS // 4], 4, axis=0) + 0.02 * rng.standard_normal(x.shape)
    if "outliers" in traits:
        x[rng.integers(ROWS, size=20)] *= 100
    if "placeholder" in traits:
        x[rng.random(ROWS) < 0.6] = -1
    return rng.permutation(x).astype(np.float32), queries.astype(np.float32)


def distances(queries, rows):
    queries, rows = queries.astype(float), rows.astype(float)
    return (rows**2).sum(axis=1) - 2 * queries @ rows.T + (queries**2).sum(axis=1)[:, None]


def recalls(traits, seed, num_lists):
    x, queries = awkward(traits, seed)
    config = support.tiny_config(num_steps=8, codebook_size=64, embed_dim=None, num_lists=num_lists)
    model = qj.train(x, config, qj.TrainConfig(max_samples=0), progress=False)
    # Without updates the network changes nothing, and the scan would be exact. These weights make
    # each step depend on the earlier ones, by a tenth of a codeword, as a trained network does.
    steps, rng = model.params["steps"], np.random.default_rng(seed)
    sizes = np.asarray(steps["codebook"]).std(axis=(1, 2), keepdims=True)
    kernel = steps["network"]["from_context"]["kernel"]
    steps["network"]["from_context"]["kernel"] = (
        sizes / 50 * rng.standard_normal(kernel.shape, "f4")
    )
    kernel = steps["network"]["down_0"]["kernel"]
    steps["network"]["down_0"]["kernel"] = rng.standard_normal(kernel.shape, "f4") / 8
    index = qj.Index.from_model(model, x, progress=False)
    index.add(x, effort=0.1, progress=False)
    true = distances(queries, x)
    is_nearest = true <= true.min(axis=1, keepdims=True) + 1e-4
    brute = np.argsort(distances(queries, index.reconstruct(range(ROWS))), kind="stable")[:, :10]
    found = index.search(queries, 10)[1]
    own = index.search(x[:200], 1)[0]  # an indexed vector finds its own code, or a better one
    limit = np.square(index.reconstruct(range(200)) - x[:200]).sum(axis=1)
    assert np.mean(own[:, 0] <= 1.001 * limit + 1e-4) >= 0.97
    return [np.take_along_axis(is_nearest, ids, 1).any(axis=1).mean() for ids in (found, brute)]


@settings(max_examples=3)
@given(st.sets(st.sampled_from(TRAITS), min_size=2, max_size=3), st.integers(0, 99))
@example({"price", "outliers"}, 0)
def test_mixed_traits(traits, seed):
    default, brute = recalls(traits, seed, num_lists=128)
    assert default >= brute - 0.03


@pytest.mark.parametrize("num_lists", [128, 0])
@pytest.mark.parametrize("trait", TRAITS)
def test_each_trait(trait, num_lists):
    default, brute = recalls({trait}, 0, num_lists)
    assert default >= brute - 0.03 and brute > 0.3
