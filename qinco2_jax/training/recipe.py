"""A run's settings: the caller's, and for the rest those of the paper or of `tuned.py`."""

import dataclasses
from typing import Any

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.training import tuned
from qinco2_jax.training.config import PAPER_EPOCH_SIZE, PAPER_EPOCHS, Recipe, TrainConfig

_LENGTH = ("max_samples", "max_seconds")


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
    epoch_size = min(num_rows, PAPER_EPOCH_SIZE)
    values: dict[str, Any] = {"max_samples": PAPER_EPOCHS * epoch_size, "epoch_size": epoch_size}
    values |= {"batch_size": Recipe.batch_size, "validation_size": Recipe.validation_size}
    if config.recipe == "tuned":
        values |= tuned.settings(config, model, num_rows)
    for field in dataclasses.fields(Recipe):
        if getattr(config, field.name, None) is not None:
            values[field.name] = getattr(config, field.name)
    held_out = held_out_rows(values["validation_size"], num_rows, needed - 1)
    if config.batch_size is None:
        values["batch_size"] = min(values["batch_size"], tuned.power_of_two(num_rows - held_out))
    values |= {"validation_size": held_out, "encoding": _encoding(config, model)}
    return Recipe(**values)


def held_out_rows(wanted: int, num_rows: int, codewords: int) -> int:
    """How many rows validation gets: at most a tenth, and training keeps one for each codeword."""
    return min(wanted, max(1, num_rows // 10), num_rows - codewords)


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


def describe(model: ModelConfig, recipe: Recipe) -> str:
    """Returns the log line that says what a run is about to do."""
    steps = f"{model.num_network_steps} {'network' if model.has_network else 'residual'} steps"
    steps += f" and {model.product_steps} product codes" if model.product_steps else ""
    limit = f"{recipe.max_samples:,} samples"
    if recipe.max_seconds is not None:
        limit = f"{recipe.max_seconds:g} seconds or {limit}"
    return f"Training {steps}, for {limit}, in batches of {recipe.batch_size:,}."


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
