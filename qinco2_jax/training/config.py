"""How to train: the caller's choices, and the recipe that fills in the rest."""

import dataclasses
import math
from typing import Any

from qinco2_jax.codec import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.network import PRECISIONS
from qinco2_jax.codec.plan import SearchOptions
from qinco2_jax.errors import InputError

_CHOICES = {
    "recipe": ("tuned", "paper"),
    "optimizer": ("muon", "adamw"),
    "start": ("rq", "paper"),
    "schedule": ("linear", "cosine"),
    "step_weights": ("balanced", "equal"),
    "validation_rows": ("random", "last"),
    "precision": PRECISIONS,
}
_INTEGERS = {
    "max_samples": (0, 10**15),
    "batch_size": (1, 2**24),
    "micro_batch_size": (1, 2**24),
    "epoch_size": (1, 2**31 - 1),
    "validation_size": (1, 10**7),
    "seed": (0, 2**32 - 1),
}
_FLOATS = {
    "max_seconds": (0, 1e9),
    "learning_rate": (0, 1e30),
    "weight_decay": (0, 1e6),
    "clip_norm": (1e-12, 1e30),
    "warmup": (0, 0.99),
    "mixing": (0, 1),
    "checkpoint_seconds": (0, 1e9),
}
_ASSUMED_STEPS_PER_SECOND = 6  # two CPU cores; it only tempers the rate of a short time budget
_PAPER_SAMPLES = 700_000_000  # 70 epochs of 10 million


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """Training settings. The recipe chooses whatever is left as None, from the data's size.

    Attributes:
        max_samples: Vectors to train on, counting repeats.
        max_seconds: A time budget, start-up included. The schedule fits itself to it. With
            `max_samples` as well, the first limit ends the run.
        recipe: "tuned", or "paper" for the paper's settings.
        seed: Fixes the split, the initialisation and the order of the data.
        batch_size: Vectors in each update, over all devices and hosts.
        micro_batch_size: The most that a device differentiates at once. Larger shares accumulate
            gradients. By default it follows the device's memory.
        optimizer: "muon" (on the network's matrices, with AdamW on the rest) or "adamw".
        learning_rate: The peak of the schedule.
        schedule: The decay after the warm-up: "linear" or "cosine".
        warmup: The share of the run in which the learning rate rises.
        weight_decay: Decoupled weight decay.
        clip_norm: The largest norm of a gradient.
        start: "rq" starts with exactly the error of RQ; "paper" adds its noise and random weights.
        step_weights: "equal" sums the steps' errors; "balanced" divides each by its size.
        mixing: Regularisation: how much of another vector is blended into each, from 0 to 1. The
            tuned recipe follows the validation error.
        beam_size: The beam (B) of the search in training and validation.
        num_candidates: Its candidates for each hypothesis (A). 0 scores every codeword.
        budget: Instead of `num_candidates`, its candidates over all hypotheses.
        precision: "bfloat16" scores its candidates faster on accelerators. Gradients stay float32.
        epoch_size: Samples between validations and resets of unused codewords.
        validation_size: Vectors held out. It shrinks to a tenth of a small data set.
        validation_rows: "random", or "last" for the end of the file, as in the paper.
        checkpoint_seconds: The time between checkpoints.
        profile: Whether to capture a few steps for TensorBoard's profiler, in the workdir.
    """

    max_samples: int | None = None
    max_seconds: float | None = None
    recipe: str = "tuned"
    seed: int = 0
    batch_size: int | None = None
    micro_batch_size: int | None = None
    optimizer: str | None = None
    learning_rate: float | None = None
    schedule: str | None = None
    warmup: float | None = None
    weight_decay: float | None = None
    clip_norm: float | None = None
    start: str | None = None
    step_weights: str | None = None
    mixing: float | None = None
    beam_size: int | None = None
    num_candidates: int | None = None
    budget: int | None = None
    precision: str = "float32"
    epoch_size: int | None = None
    validation_size: int | None = None
    validation_rows: str | None = None
    checkpoint_seconds: float = 120.0
    profile: bool = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if name in _CHOICES:
                limits.check_choice(name, value, _CHOICES[name])
            elif name in _INTEGERS:
                object.__setattr__(self, name, limits.check_int(name, value, *_INTEGERS[name]))
            elif name in _FLOATS:
                object.__setattr__(self, name, limits.check_float(name, value, *_FLOATS[name]))
        SearchOptions(
            beam_size=self.beam_size, num_candidates=self.num_candidates, budget=self.budget
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings that decide a run's result, with none left open. See `TrainConfig`."""

    max_samples: int
    max_seconds: float | None
    seed: int
    batch_size: int
    optimizer: str
    learning_rate: float
    schedule: str
    warmup: float
    weight_decay: float
    clip_norm: float
    start: str
    step_weights: str
    mixing: float | None  # None: follow the gap between validation and training error
    search: SearchOptions
    epoch_size: int
    validation_size: int
    validation_rows: str


def resolve(config: TrainConfig, model: ModelConfig, shape: tuple[int, int]) -> Recipe:
    """Fills in `config` for a data set of this shape."""
    num_rows, needed = shape[0], max(model.codebook_sizes) + 1
    if num_rows < needed:
        raise InputError(
            f"Training needs at least {needed:,} vectors, for {needed - 1:,} "
            f"{'lists' if model.num_lists == needed - 1 else 'codewords'} and validation, "
            f"but the data has shape {tuple(shape)}. Give more rows, transpose it if its vectors "
            "are columns, or lower codebook_size or num_lists."
        )
    values = _paper(num_rows) if config.recipe == "paper" else _tuned(config, model, shape)
    for field in dataclasses.fields(Recipe):
        if getattr(config, field.name, None) is not None:
            values[field.name] = getattr(config, field.name)
    held_out = min(values["validation_size"], max(1, num_rows // 10), num_rows - needed + 1)
    if config.batch_size is None:
        values["batch_size"] = min(values["batch_size"], _power_of_two(num_rows - held_out))
    values |= {"validation_size": held_out, "search": _search(config, model)}
    return Recipe(**values)


def _paper(num_rows: int) -> dict[str, Any]:
    epoch_size = min(num_rows, 10_000_000)
    return {
        "max_samples": 70 * epoch_size,
        "max_seconds": None,
        "batch_size": 8192,
        "optimizer": "adamw",
        "learning_rate": 8e-4,
        "schedule": "cosine",
        "warmup": 0.0,
        "weight_decay": 0.1,
        "clip_norm": 0.1,
        "start": "paper",
        "step_weights": "equal",
        "mixing": 0.0,
        "epoch_size": epoch_size,
        "validation_size": 10_000,
        "validation_rows": "random",
    }


def _tuned(config: TrainConfig, model: ModelConfig, shape: tuple[int, int]) -> dict[str, Any]:
    num_rows, dim = shape
    # 13 passes over 50,000 vectors, 3 over a million, and one over 9 million or more.
    samples = min(max(round(3000 * math.sqrt(num_rows)), num_rows), 40 * num_rows, _PAPER_SAMPLES)
    planned = config.max_samples or samples
    batch_size = min(max(_power_of_two(math.sqrt(num_rows)), 512), 8192)
    batch_size = min(batch_size, _power_of_two(max(num_rows // 16, 16)))
    steps = planned / (config.batch_size or batch_size)
    if config.max_seconds is not None:
        steps = min(steps, max(1.0, _ASSUMED_STEPS_PER_SECOND * config.max_seconds))
    # Tuned on runs of 600 steps with preset S. Longer runs and larger networks go more gently, and
    # so do the shortest: the full rate first raises the error, and needs 300 steps to repay that.
    length = max(1.0, steps / 600) ** 0.3
    brevity = min(max(300 / steps, 1.0), 5.0)
    size = max(1.0, model.num_blocks * model.hidden_dim / 512) ** 0.5
    noise = max(1.0, 512 / (config.batch_size or batch_size)) ** 0.5
    rate = 0.008 if config.optimizer == "adamw" else 0.015 / brevity
    # With Muon, the paper's start overtakes RQ's within 200 steps. Measured without projections.
    recovers = config.optimizer != "adamw" and steps >= 200 and model.embed_dim in (None, dim)
    return _paper(num_rows) | {
        "max_samples": samples if config.max_seconds is None else 200 * num_rows,
        "batch_size": batch_size,
        "optimizer": "muon",
        "learning_rate": rate / length / size / noise,
        "weight_decay": 0.3 / length,
        "schedule": "linear",
        "warmup": min(max(8 / steps, 0.01), 0.1),
        "clip_norm": 1.0,
        "start": "paper" if recovers else "rq",
        "step_weights": "balanced",
        "mixing": None,
        "epoch_size": min(max(planned // 20, 32 * model.codebook_size), 10_000_000),
        "validation_size": min(max(num_rows // 400, 1024), 10_000),
    }


def _search(config: TrainConfig, model: ModelConfig) -> SearchOptions:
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
    return SearchOptions(
        beam_size=beam, num_candidates=candidates, budget=budget, precision=config.precision
    )


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(limit))
