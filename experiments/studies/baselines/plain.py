"""The paper's equations, transcribed with no optimisation.

This is the tests' oracle and the benchmark's baseline. It reads a model's weights and shares no
code with the package.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def network(weights: Any, outer_residual: bool, c: Array, x_hat: Array) -> Array:
    """f(c | x_hat), for arguments of the same shape."""
    projected = "project_in" in weights
    embedded = c @ weights["project_in"]["kernel"] if projected else c
    left, right = weights["from_codeword"], weights["from_context"]
    concat = jnp.concatenate([left["kernel"], right["kernel"]])
    v = embedded + jnp.concatenate([embedded, x_hat], -1) @ concat + left["bias"]
    for i in range(sum(name.startswith("up_") for name in weights)):
        v = v + jax.nn.relu(v @ weights[f"up_{i}"]["kernel"]) @ weights[f"down_{i}"]["kernel"]
    output = v @ weights["project_out"]["kernel"] if projected else v
    return c + output if outer_residual else output


def _step(model: Any, m: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[m - 1], model.params["steps"])


def _distances(points: Array, codebook: Array) -> Array:
    return (points**2).sum(-1)[..., None] - 2 * points @ codebook.T + (codebook**2).sum(-1)


def _pairs(codewords: Array, x_hat: Array) -> Sequence[Array]:
    return jnp.broadcast_arrays(codewords, x_hat[:, None])


def _encode_one(model: Any, x: Array, num_candidates: int, beam_size: int) -> Array:
    config = model.config
    first = model.params["first_codebook"]
    count = 1 if config.num_lists else min(beam_size, len(first))
    _, best = jax.lax.top_k(-_distances(x, first), count)
    x_hat, codes = first[best], best[:, None]
    for m in range(1, config.code_width):
        step = _step(model, m)
        if num_candidates == 0:
            candidates = jnp.tile(jnp.arange(config.codebook_size), (len(x_hat), 1))
        else:
            if config.preselector_blocks:
                pairs = _pairs(step["preselector_codebook"], x_hat)
                guess = network(step["preselector_network"], config.outer_residual, *pairs)
                scores = (((x - x_hat)[:, None] - guess) ** 2).sum(-1)
            else:
                scores = _distances(x - x_hat, step["preselector_codebook"])
            follows_centroid = config.num_lists and m == 1
            count = max(num_candidates, beam_size) if follows_centroid else num_candidates
            _, candidates = jax.lax.top_k(-scores, min(count, config.codebook_size))
        pairs = _pairs(step["codebook"][candidates], x_hat)
        extended = x_hat[:, None] + network(step["network"], config.outer_residual, *pairs)
        extended = extended.reshape(-1, len(x))
        _, best = jax.lax.top_k(-((x - extended) ** 2).sum(-1), min(beam_size, len(extended)))
        x_hat = extended[best]
        codes = jnp.column_stack([codes[best // candidates.shape[1]], candidates.ravel()[best]])
    return codes[0]


@functools.partial(jax.jit, static_argnames=("num_candidates", "beam_size", "products"))
def encode(
    model: Any, x: Array, *, num_candidates: int, beam_size: int, products: str = "highest"
) -> Array:
    """Codes of a batch, by beam search with A = `num_candidates` (0: all) and B = `beam_size`.

    With `products="default"`, a GPU or TPU rounds the inputs of the matrix products.
    """
    x = (x - model.mean) / model.scale
    with jax.default_matmul_precision(products):
        return jax.vmap(lambda row: _encode_one(model, row, num_candidates, beam_size))(x)


@jax.jit
def decode(model: Any, codes: Array) -> Array:
    """Reconstructions of a batch of codes."""
    x_hat = model.params["first_codebook"][codes[:, 0]]
    for m in range(1, codes.shape[1]):
        step = _step(model, m)
        c = step["codebook"][codes[:, m]]
        with jax.default_matmul_precision("highest"):
            x_hat = x_hat + network(step["network"], model.config.outer_residual, c, x_hat)
    return x_hat * model.scale + model.mean
