"""The rules that fill in a `TrainConfig`, each with its reason.

These gained nothing, and are not used: gradients in bfloat16 on a CPU, stopping the gradient
between steps, training the pre-selector as a classifier, one network for all steps, and a network
on the leading principal axes only.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.training.config import TrainConfig

_PAPER_EPOCHS, _PAPER_EPOCH_SIZE, _PAPER_BATCH_SIZE = 70, 10_000_000, 8192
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
_LENGTH = ("max_samples", "max_seconds")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of `TrainConfig` that decide a run's result. The defaults are the paper's."""

    max_samples: int
    max_seconds: float | None = None
    seed: int
    batch_size: int
    optimizer: str = "adamw"
    learning_rate: float = 8e-4
    schedule: str = "cosine"
    warmup: float = 0.0
    weight_decay: float = 0.1
    clip_norm: float = 0.1
    step_weights: str = "equal"
    mixing: float | None = 0.0  # None: follow the gap between validation and training error
    encoding: EncodeOptions
    epoch_size: int
    validation_size: int
    validation_rows: str = "random"


def resolve(config: TrainConfig, model: ModelConfig, shape: tuple[int, ...]) -> Recipe:
    """Fills in `config` for a data set of this shape."""
    num_rows, needed = shape[0], max(model.codebook_sizes) + 1
    if num_rows < needed:
        raise InputError(
            f"Training needs at least {needed:,} vectors, for {needed - 1:,} "
            f"{'lists' if model.num_lists == needed - 1 else 'codewords'} and validation, "
            f"but the data has shape {tuple(shape)}. Give more rows, transpose it if its vectors "
            "are columns, or lower codebook_size or num_lists."
        )
    values = _paper(num_rows) if config.recipe == "paper" else _tuned(config, model, num_rows)
    for field in dataclasses.fields(Recipe):
        if getattr(config, field.name, None) is not None:
            values[field.name] = getattr(config, field.name)
    held_out = min(values["validation_size"], max(1, num_rows // 10), num_rows - needed + 1)
    if config.batch_size is None:
        values["batch_size"] = min(values["batch_size"], _power_of_two(num_rows - held_out))
    values |= {"validation_size": held_out, "encoding": _encoding(config, model)}
    return Recipe(**values)


def resumed(recipe: Recipe, config: TrainConfig, earlier: dict[str, Any]) -> Recipe:
    """Returns the recipe with which to resume a run that was recorded as `earlier`.

    What the caller leaves open stays as it was. Only those settings that follow a run's length
    are chosen anew for a new one, and all under another recipe.
    """
    if config.max_samples is None and config.max_seconds is None and earlier["max_samples"]:
        recipe = dataclasses.replace(recipe, **{name: earlier[name] for name in _LENGTH})
    if earlier.get("name", "tuned") != config.recipe:
        return recipe
    is_as_long = all(getattr(recipe, name) == earlier[name] for name in _LENGTH)
    anew = () if is_as_long else (*_LENGTH, "learning_rate", "weight_decay", "warmup", "epoch_size")
    names = {field.name for field in dataclasses.fields(Recipe)} & earlier.keys() - set(anew)
    kept = {name: earlier[name] for name in names if getattr(config, name, None) is None}
    has_beam = (config.beam_size, config.num_candidates, config.budget) != (None, None, None)
    if (encoding := kept.pop("encoding", None)) and not has_beam:
        precision = encoding["precision"] if config.precision == "auto" else config.precision
        kept["encoding"] = EncodeOptions(**encoding | {"precision": precision})
    return dataclasses.replace(recipe, **kept)


def _paper(num_rows: int) -> dict[str, Any]:
    epoch_size = min(num_rows, _PAPER_EPOCH_SIZE)
    sizes = {"batch_size": _PAPER_BATCH_SIZE, "epoch_size": epoch_size, "validation_size": 10_000}
    return sizes | {"max_samples": _PAPER_EPOCHS * epoch_size}


def _tuned(config: TrainConfig, model: ModelConfig, num_rows: int) -> dict[str, Any]:
    samples, batch_size, updates = _length(config, model, num_rows)
    length = max(1.0, updates / _TUNED_UPDATES) ** 0.3  # a longer run gets a lower rate and decay
    # Each validation comes after enough samples to tell that a codeword is unused.
    epochs = _INDEX_EPOCHS if model.num_lists else _EPOCHS
    epoch_size = max((config.max_samples or samples) // epochs, 32 * model.codebook_size)
    return {
        "max_samples": samples if config.max_seconds is None else _TIMED_PASSES * num_rows,
        "batch_size": batch_size,
        "optimizer": "muon",
        "learning_rate": _learning_rate(config, model, updates, batch_size) / length,
        "weight_decay": _TUNED_DECAY / length,
        "schedule": "linear",
        "warmup": min(max(8 / updates, 0.01), 0.1),  # the moments settle in about 8 updates
        "clip_norm": 1.0,
        "mixing": None,
        "epoch_size": min(epoch_size, _PAPER_EPOCH_SIZE),
        "validation_size": min(max(num_rows // 400, 1024), 10_000),  # up to the paper's
    } | (
        {} if model.has_network else {"learning_rate": _ADDITIVE_RATE / length, "weight_decay": 0.0}
    )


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


def describe(model: ModelConfig, recipe: Recipe) -> str:
    """Returns the log line that says what a run is about to do."""
    steps = f"{model.num_network_steps} {'network' if model.has_network else 'residual'} steps"
    steps += f" and {model.product_steps} product codes" if model.product_steps else ""
    limit = f"{recipe.max_samples:,} samples"
    if recipe.max_seconds is not None:
        limit = f"{recipe.max_seconds:g} seconds or {limit}"
    return f"Training {steps}, for {limit}, in batches of {recipe.batch_size:,}."


def choose_start(
    config: TrainConfig, model: ModelConfig, shape: tuple[int, ...], residual_sizes: Sequence[float]
) -> str:
    """Returns how the first weights are made: "rq" or "paper".

    The rule needs the errors of the fitted RQ, so `resolve` cannot apply it.
    """
    if config.start or config.recipe == "paper":
        return config.start or "paper"
    if not model.has_network or model.network is not None:
        return "rq"
    # With Muon, the paper's start overtakes RQ's within 200 updates, and ends up to 3% ahead.
    recovers = config.optimizer != "adamw" and _length(config, model, shape[0]).updates >= 200
    buries_residuals = min(residual_sizes) < 0.75  # its random weights swamp small ones
    is_plain = model.embed_dim in (None, shape[1])  # behind projections, it gains nothing
    return "paper" if recovers and is_plain and not buries_residuals else "rq"


def corrected_rate(share: float, error: float, start_error: float, updates: int) -> float:
    """Returns the learning rate's factor after a validation: `share`, halved if the rate does harm.

    Even a good rate first raises the error by up to a tenth, until the rate decays. So only a
    larger rise over `start_error` counts as harm.
    """
    is_harmful = updates >= _SETTLING_UPDATES and error > _HARMFUL_RISE * start_error
    return max(share / 2, _LEAST_RATE) if is_harmful else share


def default_samples(model: ModelConfig, num_rows: int) -> int:
    """Returns the default number of training samples.

    That is 13 passes over 50,000 vectors, 3 over a million, and one over 9 million or more, up to
    the paper's 700 million samples. An index's recall gains little from so many, so a model with
    lists gets 400,000 for a million vectors.
    """
    if model.num_lists:
        return min(max(round(400 * math.sqrt(num_rows)), 300_000), 6 * num_rows)
    samples = max(round(3000 * math.sqrt(num_rows)), num_rows)
    return min(samples, 40 * num_rows, _PAPER_EPOCHS * _PAPER_EPOCH_SIZE)


class _Length(NamedTuple):
    default_samples: int
    batch_size: int
    updates: float  # how many this run is likely to make


def _length(config: TrainConfig, model: ModelConfig, num_rows: int) -> _Length:
    samples, batch_size = default_samples(model, num_rows), _batch_size(config, num_rows)
    updates = (config.max_samples or samples) / batch_size
    if config.max_seconds is not None:
        is_cpu = jax.default_backend() == "cpu"
        speed = _CPU_UPDATES_PER_SECOND if is_cpu else _ACCELERATOR_UPDATES_PER_SECOND
        updates = min(updates, max(1.0, speed * config.max_seconds))
    return _Length(samples, batch_size, updates)


def _batch_size(config: TrainConfig, num_rows: int) -> int:
    """Returns the caller's batch size, or else about the square root of the number of rows.

    The default is from 512 to 8,192, since small batches learn most from few samples. On little
    data it is smaller still, so that a pass has 16 batches, but it is never below 16.
    """
    size = min(max(_power_of_two(math.sqrt(num_rows)), _TUNED_BATCH_SIZE), _PAPER_BATCH_SIZE)
    return config.batch_size or min(size, _power_of_two(max(num_rows // 16, 16)))


def _learning_rate(
    config: TrainConfig, model: ModelConfig, updates: float, batch_size: int
) -> float:
    rate = _TUNED_RATES[config.optimizer or "muon"]
    if config.optimizer != "adamw":
        # Muon's full rate first raises the error, and needs 400 updates to repay that.
        rate /= min(max(400 / updates, 1.0), 5.0)
    depth = max(1.0, model.num_blocks / _TUNED_BLOCKS) ** 0.5
    noise = max(1.0, _TUNED_BATCH_SIZE / batch_size) ** 0.5
    return rate / depth / noise


def _encoding(config: TrainConfig, model: ModelConfig) -> EncodeOptions:
    is_paper = config.recipe == "paper"
    beam, candidates, budget = config.beam_size, config.num_candidates, config.budget
    if model.preselector_blocks is None:
        beam = beam or 1  # as QINCo1 trains
    elif candidates is not None or (is_paper and budget is None):
        beam = beam or (32 if is_paper else 2)
        if candidates is None:
            candidates = 32 if beam == 1 else 16
    elif budget is None:
        beam = beam or 2
        budget = 2 * beam + 2
    return EncodeOptions(
        beam_size=beam, num_candidates=candidates, budget=budget, precision=config.precision
    )


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(limit))
