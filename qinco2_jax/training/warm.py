"""Going on from an earlier model: whether it fits the run, and how it meets the new data."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qinco2_jax import origins
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, network
from qinco2_jax.errors import InputError
from qinco2_jax.learning import kmeans, start
from qinco2_jax.storage.own import models
from qinco2_jax.training import data, scaling


def checked(model: Model, config: ModelConfig, dim: int, metric: str | None) -> Model:
    """Returns `model` in NumPy's float32, and refuses one that does not fit the data or config."""
    if not isinstance(model, Model):
        raise InputError(
            f"initial_model takes a Model, not a {type(model).__name__}. `load` reads one."
        )
    has = {"dimension": model.dim, "metric": model.metric or metric}
    asked = {"dimension": dim, "metric": metric or model.metric} | _architecture(config, model.dim)
    if config.network_steps is None:  # the caller has left it open
        del asked["network_steps"]
    fault = "The initial model does not fit"
    remedy = "Leave out the settings that differ, or choose another model."
    origins.check(has | _architecture(model.config, model.dim), asked, fault, remedy)
    return models.as_float32(model, "Training cannot start from the initial model")


def starts(model: Model, split: data.Split) -> list[Model]:
    """Returns candidate first models for the new data, of which validation picks one.

    1. `model` in the new data's units. It codes every vector as `model` does.
    2. `model`'s weights with the new mean and scale, so that it moves and stretches with the data.
       This is better if the data differs mostly in its mean or its scale.
    3. The first candidate with a new first codebook from k-means, for data that lies where the old
       codewords do not. An IVF model does not get this one.
    """
    size = model.config.codebook_size
    sample = split.sample(max(scaling.SAMPLE_ROWS, start.ROWS_PER_CODEWORD * size))
    mean, scale = jax.device_get(start.normalization(sample))
    if model.config.network is not None:  # `in_units` can convert only the paper's network
        mean, scale = model.mean, model.scale
    same = in_units(model, mean, scale)
    found = [same, dataclasses.replace(model, mean=mean, scale=scale)]
    if not model.config.num_lists:
        first = kmeans.kmeans((sample - mean) / scale, size, np.random.default_rng(split.seed))[0]
        params = same.params | {"first_codebook": np.asarray(first)}
        found.append(dataclasses.replace(same, params=params))
    return found


def in_units(model: Model, mean: Any, scale: Any) -> Model:
    """A model with this mean and scale that codes every vector as `model` does, but for rounding.

    The rates and the mixing need data that the model's own mean and scale normalise. A new mean
    moves the first codewords, and so each network's context, which its bias makes up for. A new
    scale multiplies the codewords and biases alone, since ReLU commutes with a positive factor.
    """
    if np.array_equal(mean, model.mean) and scale == model.scale:
        return model
    shift, factor = (mean - model.mean) / model.scale, model.scale / scale
    params = jax.tree.map(np.array, model.params)
    params["first_codebook"] -= shift
    for name, weights in params.get("steps", {}).items():
        if name.endswith("network"):
            weights["from_codeword"]["bias"] += shift @ weights["from_context"]["kernel"]

    def scaled(path: Any, leaf: np.ndarray) -> np.ndarray:
        return leaf if path[-1].key in ("kernel", "axes") else leaf * factor

    params = jax.tree.map_with_path(scaled, params)
    return dataclasses.replace(model, mean=mean, scale=scale, params=params)


def codeword_gain(model: Model) -> float:
    """How much the trained networks enlarge a codeword: the slope of f(c) against c, at least 1."""
    steps = model.params.get("steps", {})
    if "network" not in steps:
        return 1.0
    module, context = network(model.config, model.dim), np.zeros(model.dim, np.float32)
    apply = jax.jit(jax.vmap(lambda weights, c: module.apply({"params": weights}, c, context)))
    outputs = np.asarray(apply(steps["network"], steps["codebook"]))
    centered = steps["codebook"] - steps["codebook"].mean(axis=1, keepdims=True)
    return max(1.0, float((outputs * centered).sum() / max(np.square(centered).sum(), 1e-30)))


def _architecture(config: ModelConfig, dim: int) -> dict[str, Any]:
    """The config's fields, with None written out where a number means the same."""
    spelled = {"network_steps": config.num_network_steps, "embed_dim": config.embed_dim or dim}
    return dataclasses.asdict(config) | spelled
