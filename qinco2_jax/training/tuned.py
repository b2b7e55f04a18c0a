"""All that the tuned recipe adds to the paper's training, each rule with its reason.

Before a run, `settings` and `choose_network_steps` fill in what the caller left open. At its start,
`choose_start` picks the first weights, and `scaling.py` sizes the updates to the data.
After each validation, `adapt` changes the mixing and the rate. At the end, `with_short_weights`
halves the weights' space.

These gained nothing, and are not used: gradients in bfloat16 on a CPU, stopping the gradient
between steps, training the pre-selector as a classifier, one network for all steps, and a network
on the leading principal axes only.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.training.config import PAPER_EPOCH_SIZE, PAPER_EPOCHS, Recipe, TrainConfig
from qinco2_jax.training.progress import Counters

# The run on which the rates were tuned: preset S on SIFT, embeddings and images.
_TUNED_UPDATES, _TUNED_BATCH_SIZE, _TUNED_BLOCKS = 600, 512, 2
_TUNED_RATES, _TUNED_DECAY = {"muon": 0.02, "adamw": 0.008}, 0.3
# These tell how many updates a time budget allows, which sets its rate and its start. The first was
# measured on two cores. The second is an estimate: an update of preset S takes a few milliseconds.
_CPU_UPDATES_PER_SECOND, _ACCELERATOR_UPDATES_PER_SECOND = 6, 100
_ADDITIVE_RATE = 0.007  # on embeddings, from 0.005 to 0.015 the error differs by 0.3%
_HARMFUL_RISE, _LEAST_RATE = 1.15, 1 / 16
_SETTLING_UPDATES = 50  # during these, a high error may still come from the random first weights
_EPOCHS, _INDEX_EPOCHS = 20, 5  # an index's model fits its product codes at the end of each
WIDE = 256  # vectors with at least so many dimensions are assumed to be embeddings
_SHORT_CODE = 16  # `train` gives no product codes to a code of up to so many steps
_TIMED_PASSES = 200  # the most passes over the data under a time budget
_TOLERATED_GAP, _MIXING_GAIN, _MAX_MIXING = 0.08, 0.3, 0.6


def settings(config: TrainConfig, model: ModelConfig, num_rows: int) -> dict[str, Any]:
    """The fields of `Recipe` that differ from the paper's."""
    samples, batch_size = default_samples(model, num_rows), choose_batch_size(config, num_rows)
    updates = _likely_updates(config, model, num_rows)
    length = max(1.0, updates / _TUNED_UPDATES) ** 0.3  # a longer run gets a lower rate and decay
    # Each validation comes after enough samples to tell that a codeword is unused.
    epochs = _INDEX_EPOCHS if model.num_lists else _EPOCHS
    epoch_size = max((config.max_samples or samples) // epochs, 32 * model.codebook_size)
    return {
        "max_samples": samples if config.max_seconds is None else _TIMED_PASSES * num_rows,
        "batch_size": batch_size,
        "optimizer": "muon",
        "learning_rate": _learning_rate(config, model, updates, batch_size) / length,
        "weight_decay": _TUNED_DECAY / length if model.has_network else 0.0,
        "schedule": "linear",
        "warmup": min(max(8 / updates, 0.01), 0.1),  # the moments settle in about 8 updates
        "clip_norm": 1.0,
        "mixing": None,
        "epoch_size": min(epoch_size, PAPER_EPOCH_SIZE),
        "validation_size": min(max(num_rows // 400, 1024), Recipe.validation_size),
    }


def choose_network_steps(
    config: TrainConfig, model: ModelConfig, shape: tuple[int, ...]
) -> ModelConfig:
    """`model`, with product codes after the first steps if its code is long.

    On embeddings, which have many dimensions and often few rows to learn from, a later step gains
    only 1% over a product code. On SIFT it gains several times that, and costs less. A model with
    lists is for an index, and stops soonest, since each step also slows every query.
    """
    num_rows, dim = shape
    if config.recipe != "tuned" or model.network_steps is not None or dim > limits.MAX_ROTATED_DIM:
        return model
    if model.num_lists and dim >= WIDE:
        steps = 8 if model.has_network else 12
        is_long = model.num_steps > steps + 2
    else:
        steps = _SHORT_CODE if dim < WIDE or num_rows >= 1_000_000 else 10
        is_long = model.num_steps > _SHORT_CODE
    return dataclasses.replace(model, network_steps=steps) if is_long else model


def choose_start(
    config: TrainConfig, model: ModelConfig, shape: tuple[int, ...], residual_sizes: Sequence[float]
) -> str:
    """Returns how the first weights are made: "rq" or "paper".

    The rule needs the errors of the fitted RQ, so `settings` cannot apply it.
    """
    if not model.has_network or model.network is not None:
        return "rq"
    # With Muon, the paper's start overtakes RQ's within 200 updates, and ends up to 3% ahead.
    recovers = config.optimizer != "adamw" and _likely_updates(config, model, shape[0]) >= 200
    buries_residuals = min(residual_sizes) < 0.75  # its random weights swamp small ones
    is_plain = model.embed_dim in (None, shape[1])  # behind projections, it gains nothing
    return "paper" if recovers and is_plain and not buries_residuals else "rq"


def adapt(counters: Counters, error: float, config: TrainConfig) -> None:
    """Reacts to a validation error: it changes the mixing, and halves a rate that does harm.

    Even a good rate first raises the error by up to a tenth, until the rate decays. So only a
    larger rise counts as harm. A rate that the caller chose is followed.
    """
    counters.mixing = next_mixing(counters.mixing, error, counters.train_error)
    is_harmful = error > _HARMFUL_RISE * (counters.start_error or math.inf)
    if is_harmful and counters.updates >= _SETTLING_UPDATES and config.learning_rate is None:
        counters.rate_share = max(counters.rate_share / 2, _LEAST_RATE)


def next_mixing(mixing: float, held_out: float, training: float) -> float:
    """The next epoch's mixing, given the errors on held-out vectors and on recent batches.

    Mixing makes new vectors, so there is less to memorise, but they are less like the data. At 0.35
    it took 9% off the error on 10,000 text embeddings, and at 0.4 it added 11% on 20,000 SIFT
    descriptors. So it rises only while the training error is clearly below the validation error.
    """
    gap = 1 - training / held_out if held_out > 0 else 0.0
    variance = mixing**2 + _MIXING_GAIN * (gap - _TOLERATED_GAP)  # the error grows with it
    return min(math.sqrt(max(variance, 0.0)), _MAX_MIXING)


def with_short_weights(model: Model) -> Model:
    """Rounds the weights to float16's precision, so an index stores them in half the space."""
    params = jax.tree.map(lambda w: w.clip(-65504, 65504).astype("f2").astype("f4"), model.params)
    return dataclasses.replace(model, params=params)


def default_samples(model: ModelConfig, num_rows: int) -> int:
    """Returns the default number of training samples.

    That is 13 passes over 50,000 vectors, 3 over a million, and one over 9 million or more, up to
    the paper's 700 million samples. An index's recall gains little from so many, so a model with
    lists gets 400,000 for a million vectors.
    """
    if model.num_lists:
        return min(max(round(400 * math.sqrt(num_rows)), 300_000), 6 * num_rows)
    samples = max(round(3000 * math.sqrt(num_rows)), num_rows)
    return min(samples, 40 * num_rows, PAPER_EPOCHS * PAPER_EPOCH_SIZE)


def _likely_updates(config: TrainConfig, model: ModelConfig, num_rows: int) -> float:
    samples = config.max_samples or default_samples(model, num_rows)
    updates = samples / choose_batch_size(config, num_rows)
    if config.max_seconds is not None:
        is_cpu = jax.default_backend() == "cpu"
        speed = _CPU_UPDATES_PER_SECOND if is_cpu else _ACCELERATOR_UPDATES_PER_SECOND
        updates = min(updates, max(1.0, speed * config.max_seconds))
    return updates


def choose_batch_size(config: TrainConfig, num_rows: int) -> int:
    """Returns the caller's batch size, or else about the square root of the number of rows.

    The default is from 512 to 8,192, since small batches learn most from few samples. On little
    data it is smaller still, so that a pass has 16 batches, but it is never below 16.
    """
    size = min(max(power_of_two(math.sqrt(num_rows)), _TUNED_BATCH_SIZE), Recipe.batch_size)
    return config.batch_size or min(size, power_of_two(max(num_rows // 16, 16)))


def _learning_rate(
    config: TrainConfig, model: ModelConfig, updates: float, batch_size: int
) -> float:
    if not model.has_network:
        return _ADDITIVE_RATE
    rate = _TUNED_RATES[config.optimizer or "muon"]
    if config.optimizer != "adamw":
        # Muon's full rate first raises the error, and needs 400 updates to repay that.
        rate /= min(max(400 / updates, 1.0), 5.0)
    depth = max(1.0, model.num_blocks / _TUNED_BLOCKS) ** 0.5
    noise = max(1.0, _TUNED_BATCH_SIZE / batch_size) ** 0.5
    return rate / depth / noise


def power_of_two(limit: float) -> int:
    """The largest that is not above `limit`."""
    return 2 ** int(math.log2(limit))
