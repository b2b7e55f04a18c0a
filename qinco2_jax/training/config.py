"""How to train: the caller's choices, and the `Recipe` that `recipe.py` makes of them."""

import dataclasses

from qinco2_jax import limits
from qinco2_jax.codec.network import PRECISIONS
from qinco2_jax.codec.plan import EncodeOptions

PAPER_EPOCHS, PAPER_EPOCH_SIZE = 70, 10_000_000
MAX_VALIDATION_SIZE = 10**7

_RULES: dict[str, tuple] = {
    "recipe": ("tuned", "paper"),
    "optimizer": ("muon", "adamw"),
    "start": ("rq", "paper"),
    "schedule": ("linear", "cosine"),
    "step_weights": ("balanced", "equal"),
    "validation_rows": ("random", "last"),
    "precision": PRECISIONS,
    "max_samples": (0, 10**15),
    "batch_size": (1, 2**24),
    "micro_batch_size": (1, 2**24),
    "epoch_size": (1, 2**31 - 1),
    "validation_size": (1, MAX_VALIDATION_SIZE),
    "seed": (0, 2**32 - 1),
    "max_seconds": (0, 1e9),
    "learning_rate": (0, 1e30),
    "weight_decay": (0, 1e6),
    "clip_norm": (1e-12, 1e30),
    "warmup": (0, 0.99),
    "mixing": (0, 1.0),
    "checkpoint_seconds": (0, 1e9),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """Training settings. The recipe chooses whatever is left as None, from the data's size.

    Attributes:
        max_samples: Vectors to train on, counting repeats.
        max_seconds: A time budget, start-up included. The schedule fits itself to it. With
            `max_samples` as well, the first limit ends the run.
        recipe: "tuned", or "paper" for the paper's settings.
        seed: Fixes the initialisation and the order of the data, but not the validation rows.
        batch_size: Vectors in each update, over all devices and hosts.
        micro_batch_size: The most vectors that a device differentiates at once. A device with more
            of a batch adds up their gradients in parts. By default it follows the device's memory.
        optimizer: "muon" (on the network's matrices, with AdamW on the rest) or "adamw".
        learning_rate: The peak of the schedule. If it is left out, the tuned recipe chooses one,
            and halves it when the validation error rises sharply.
        schedule: The decay after the warm-up: "linear" or "cosine".
        warmup: The share of the run in which the learning rate rises.
        weight_decay: Decoupled weight decay.
        clip_norm: The largest norm of a gradient.
        start: The first weights: "rq" starts as a plain residual quantizer, and "paper" adds the
            paper's noise and random weights to that.
        step_weights: How the loss adds up the errors after each step: "equal" sums them, and
            "balanced" first divides each by its value at the last validation.
        mixing: Regularisation: how much of another vector is blended into each, from 0 to 1. The
            tuned recipe raises it while the training error is clearly below the validation error.
        beam_size: The beam (B) in training and validation.
        num_candidates: The codewords that the beam scores for each hypothesis (A). 0 scores all.
        budget: Replaces `num_candidates`: the codewords that it scores for all hypotheses together.
        precision: The type in which candidates are scored, as for `encode`. On a GPU or TPU,
            gradients and k-means are in bfloat16 too, unless this is "float32".
        epoch_size: Samples between validations and resets of unused codewords.
        validation_size: Vectors held out. It shrinks to a tenth of a small data set.
        validation_rows: "random", or "last" for the end of the file, as in the paper.
        checkpoint_seconds: The time between checkpoints.
        profile: Whether to capture a few updates for TensorBoard's profiler, in the workdir.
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
    precision: str = "auto"
    epoch_size: int | None = None
    validation_size: int | None = None
    validation_rows: str | None = None
    checkpoint_seconds: float = 120.0
    profile: bool = False

    def __post_init__(self) -> None:
        optional = [field.name for field in dataclasses.fields(self) if field.default is None]
        limits.check_fields(self, _RULES, optional)
        EncodeOptions(
            beam_size=self.beam_size, num_candidates=self.num_candidates, budget=self.budget
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of `TrainConfig` that decide a run's result. The defaults are the paper's."""

    max_samples: int
    max_seconds: float | None = None
    seed: int
    batch_size: int = 8192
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
    validation_size: int = 10_000
    validation_rows: str = "random"
