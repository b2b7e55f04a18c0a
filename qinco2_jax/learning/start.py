"""The model before the first update, as a pure function of a key and a sample."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qinco2_jax import limits
from qinco2_jax.codec import modes, sharding
from qinco2_jax.codec.checks import checked_batch
from qinco2_jax.codec.config import METRICS, ModelConfig
from qinco2_jax.codec.model import (
    Model,
    Params,
    abstract_model,
    first_weights,
    network,
    normalize,
    preselector,
)
from qinco2_jax.errors import InputError
from qinco2_jax.learning import kmeans

ROWS_PER_CODEWORD = 128
_MAX_RQ_ROWS = 2**16
_CONTEXT_GAIN = 4.0  # times a codeword's size, with which the context then competes


@modes.usual()
def init(
    key: PRNGKeyArray,
    config: ModelConfig,
    sample: Float[ArrayLike, "... dim"],
    *,
    mask: ArrayLike | None = None,
    metric: str | None = None,
) -> Model:
    """A model to train with `loss`. It is pure, and inside `jit` the config is static.

    The codebooks come from k-means on the sample, and the network changes nothing yet. So the
    model starts out as a plain residual quantizer.

    Args:
        key: Chooses the start of k-means, and the network's weights.
        config: The architecture. It may not have product codes, which only `train` fits.
        sample: Vectors with any leading axes. About a hundred for each codeword are enough.
        mask: With those axes: false or 0 for a vector that is only padding.
        metric: As for `train`.
    """
    if not isinstance(config, ModelConfig):
        raise InputError("init takes a key, then a ModelConfig, then a sample of vectors.")
    if config.product_steps:
        raise InputError(
            f"network_steps={config.network_steps} leaves {config.product_steps} product codes, "
            "which are fitted to a trained network. Leave network_steps out, or use train."
        )
    limits.check_choice("metric", metric or "l2", METRICS)
    sample, mask = checked_batch(sample, mask)
    limits.check_int("The number of vectors in the sample", math.prod(sample.shape[:-1]), 1)
    return init_unchecked(key, config, *jax.lax.stop_gradient((sample, mask)), metric)


@jax.jit
def normalization(sample: Float[Array, "rows dim"], is_counted: Any = None) -> tuple[Array, Array]:
    """Each feature's mean, and one standard deviation for all, which is 1 if nothing varies.

    If `is_counted` is given, only the rows for which it is true are measured.
    """
    # Measuring from the first row, in units of the largest difference, keeps float32 precise
    # under a large offset, and keeps the squares from overflowing.
    differences = sample - sample[0]
    peak = jnp.abs(differences).max()
    differences /= jnp.where(peak > 0, peak, 1)
    center = differences.mean(axis=0, where=None if is_counted is None else is_counted[:, None])
    deviation = jnp.sqrt(jnp.square(differences - center).mean(axis=1).mean(where=is_counted))
    return sample[0] + peak * center, jnp.where(peak > 0, peak * deviation, 1)


@functools.partial(jax.jit, static_argnames="config")
def first_params(
    key: PRNGKeyArray, config: ModelConfig, points: Float[Array, "rows dim"]
) -> Params:
    """All weights but the lists' centroids, for normalised points or for what the lists leave."""
    dim, size = points.shape[1], config.codebook_size
    shapes = abstract_model(config, dim).params.get("steps", {})
    enough = enough_rows(config)
    wanted = {"starts": (config.num_steps, size), "rows": (enough,)} | {
        (name, layer): weights["kernel"].shape
        for name in shapes
        if name.endswith("network") and config.network is None
        for layer, weights in shapes[name].items()
        if layer.startswith("up_") or layer == "project_in"
    }
    draws = _uniform(key, wanted)
    if config.num_lists and len(points) >= 2 * enough:
        points = points[_spread(len(points), draws["rows"])]
    codebooks = kmeans.residual_codebooks(points, _spread(len(points), draws["starts"]))
    later = codebooks if config.num_lists else codebooks[1:]
    steps: Params = {}
    for name in shapes:
        if name.endswith("network") and config.network is not None:
            module = (network if name == "network" else preselector)(config, dim)
            keys = jax.random.split(jax.random.fold_in(key, 3 + len(steps)), len(later))
            steps[name] = jax.vmap(functools.partial(first_weights, module, dim=dim))(keys)
        elif name.endswith("network"):
            steps[name] = _identity_network(shapes[name], config, name, draws)
        else:
            has_network = name.replace("codebook", "network") in shapes
            steps[name] = later / (codeword_gain(config, dim) if has_network else 1.0)
    if not config.network and config.outer_residual and "project_out" in steps.get("network", {}):
        steps["network"] |= _hidden_features(jax.random.fold_in(key, 2), steps)
    first = {} if config.num_lists else {"first_codebook": codebooks[0]}
    return first | ({"steps": steps} if steps else {})


def enough_rows(config: ModelConfig) -> int:
    """How many points the codebooks after the lists need."""
    # Without a network, updates are cheap and soon make up for a smaller sample.
    return max(_MAX_RQ_ROWS * config.has_network, ROWS_PER_CODEWORD * config.codebook_size)


def codeword_gain(config: ModelConfig, dim: int) -> float:
    """f(c) / c for a new model: without projections, c reaches the output by two paths."""
    is_papers = config.network is None and config.outer_residual
    return 2.0 if is_papers and (config.embed_dim or dim) == dim else 1.0


def kaiming(uniform: Any) -> Any:
    """Weights from draws between 0 and 1, by PyTorch's default: Kaiming uniform with a = √5."""
    return (2 * uniform - 1) / math.sqrt(uniform.shape[-2])


@functools.partial(jax.jit, static_argnames=("config", "metric"))
def init_unchecked(
    key: PRNGKeyArray, config: ModelConfig, sample: Array, mask: Array, metric: str | None
) -> Model:
    """`init` of checked arguments."""
    sample, mask = (sharding.on_every_device(array) for array in (sample, mask))
    sample, is_first = _without_padding(sample.reshape(-1, sample.shape[-1]), mask.ravel() != 0)
    sample = normalize(Model(config, jnp.zeros(()), jnp.ones(()), {}, metric), sample)
    mean, scale = normalization(sample, is_first)
    lists, points = {}, (sample - mean) / scale
    if config.num_lists:
        draws = jax.random.uniform(jax.random.fold_in(key, 1), (config.num_lists,))
        lists["first_codebook"], points = kmeans.from_chosen(points, _spread(len(points), draws))
    return Model(config, mean, scale, lists | first_params(key, config, points), metric)


def _without_padding(rows: Array, mask: Array) -> tuple[Array, Array]:
    """As many rows, all of them real and finite, and which of them are not repeats.

    The rows that are left out give their places to evenly spread repeats of the others.
    """
    mask &= jnp.isfinite(rows).all(axis=1)
    places, count = jnp.arange(len(rows)), jnp.maximum(mask.sum(), 1)
    ranks = jnp.minimum((places * (count / len(rows))).astype(jnp.int32), count - 1)
    sources = jnp.nonzero(mask, size=len(rows))[0][ranks]
    return jnp.where(mask.any(), rows[sources], 0), (places == 0) | (ranks != jnp.roll(ranks, 1))


def _hidden_features(key: PRNGKeyArray, steps: Params) -> Params:
    """Random weights for the layers that a zero `project_out` hides from the output.

    With them the network sees its context from the first update. Under plain Adam that took 8% off
    the error of an autoencoder's latents. The optimiser of `train` gets there by itself.
    """
    layers = [name for name in steps["network"] if name.startswith(("down_", "from_context"))]
    draws = _uniform(key, {name: steps["network"][name]["kernel"].shape for name in layers})
    sizes = jnp.sqrt(jnp.square(steps["codebook"]).mean(axis=(1, 2), keepdims=True))
    gains = {"from_context": _CONTEXT_GAIN * sizes}
    return {name: {"kernel": gains.get(name, 2.0) * kaiming(draws[name])} for name in layers}


def _uniform(key: PRNGKeyArray, shapes: dict[Any, tuple[int, ...]]) -> dict[Any, Array]:
    """An array of draws for each shape, from one call, since each call takes long to compile."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = jnp.split(jax.random.uniform(key, (int(ends[-1]),), jnp.float32), ends[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def _spread(total: int, draws: Float[Array, "... count"]) -> Any:
    """One random row from each of `count` equal stretches of the rows."""
    count = draws.shape[-1]
    bounds = (np.arange(count + 1) * total // count).astype(np.int32)
    return bounds[:-1] + (draws * np.diff(bounds)).astype(jnp.int32)


def _identity_network(shapes: Params, config: ModelConfig, name: str, draws: Any) -> Params:
    weights = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, jnp.float32), shapes)
    for layer in weights:
        if (name, layer) in draws:
            weights[layer]["kernel"] = kaiming(draws[name, layer])
    if "project_in" in weights and not config.outer_residual:
        # The codeword has no other way to the output.
        weights["project_out"]["kernel"] = jnp.linalg.pinv(weights["project_in"]["kernel"])
    return weights
