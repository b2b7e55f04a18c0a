"""From a network in training to the model that users get, which may have product codes."""

import dataclasses

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, network_only
from qinco2_jax.host import batches
from qinco2_jax.learning import product
from qinco2_jax.training import data, hosts
from qinco2_jax.training.budget import rows_to_encode

# (Rows for each codeword, rounds of k-means). Doubling `_THOROUGH` gains under 0.5% on embeddings.
_QUICK, _THOROUGH = (8, 1), (128, 10)
_MAX_VALUES = 2**27
_SAMPLE_EFFORT = 0.05  # a wider beam leaves smaller residuals, but of the same shape
_SCALE_ROWS = 512
_PRODUCT = 30  # with the seed, this selects the random stream for fitting product codes


def with_product(
    model: Model,
    config: ModelConfig,
    split: data.Split,
    is_final: bool,
    max_seconds: float | None = None,
) -> Model:
    """Returns `model`'s network with the product codes of `config` fitted to its residuals.

    Every host must call it, since all take the leader's result.
    """
    if not config.product_steps:
        return dataclasses.replace(model, config=config)
    network = network_only(model)
    per_codeword, rounds = _THOROUGH if is_final else _QUICK
    least = max(_QUICK[0] * config.codebook_size, 2 * model.dim)
    wanted = max(per_codeword * config.codebook_size, least)
    count = rows_to_encode(network, wanted, least, max_seconds)
    sample = split.sample(min(count, _MAX_VALUES // model.dim))
    residuals = _residuals(network, sample, _SAMPLE_EFFORT)
    if is_final:
        # The network has partly memorised these rows, and users encode with the default effort.
        held_out = split.validation()
        unseen = _residuals(network, held_out[spread(len(held_out), _SCALE_ROWS)], None)
        ratio = np.square(unseen).mean() / max(np.square(residuals).mean(), 1e-30)
        residuals *= np.clip(np.sqrt(ratio), 0.5, 2)
    fitted = product.fit(config, residuals, rounds, np.random.default_rng([split.seed, _PRODUCT]))
    params = network.params | {"product": hosts.leaders_arrays(fitted)}
    return dataclasses.replace(model, config=config, params=params)


def _residuals(network: Model, x: np.ndarray, effort: float | None) -> np.ndarray:
    codes = batches.encode_dataset(network, x, progress=False, effort=effort)
    return (x - batches.decode_dataset(network, codes, progress=False)) / np.asarray(network.scale)
