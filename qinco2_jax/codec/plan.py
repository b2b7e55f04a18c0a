"""From a caller's options to the width of the beam search at each step."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypedDict

from qinco2_jax import hardware, limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.network import PRECISIONS
from qinco2_jax.errors import InputError

WIDTHS = ("beam_size", "num_candidates", "budget")  # any of them takes the place of an effort
PAPER_BEAM_SIZE = 32

_DEFAULT_BUDGET = 70  # the least that stays within 0.3% of the MSE of A = 16, B = 32 on SIFT
_MAX_FINALISTS = 16  # hypotheses that are given product codes
_TPU_ROWS = 8  # a TPU pads a matrix to a multiple of so many rows, which may as well be used
_RANGES: dict[str, tuple] = {
    "effort": (0.01, 256.0),
    "beam_size": (1, limits.MAX_BEAM_SIZE),
    "num_candidates": (0, limits.MAX_CODEBOOK_SIZE),
    "budget": (1, limits.MAX_CANDIDATES),
}


class StepPlan(NamedTuple):
    """One network step of the beam search.

    Attributes:
        beam_in: Hypotheses that enter.
        candidates: (hypothesis, codeword) pairs that the network scores.
        joint: Whether the pairs are the best overall, or equally many for each hypothesis.
        beam_out: Hypotheses that leave.
    """

    beam_in: int
    candidates: int
    joint: bool
    beam_out: int


class BeamArguments(TypedDict, total=False):
    """`EncodeOptions` without `num_steps`, as the `**options` of a public function."""

    effort: float | None
    beam_size: int | None
    num_candidates: int | None
    budget: int | None
    precision: str


class EncodeArguments(BeamArguments, total=False):
    """And with it, where all codes have one length."""

    num_steps: int | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncodeOptions:
    """The keyword arguments of `encode`.

    Attributes:
        effort: Trades speed for quality; time is about proportional to it. The default is 1.
        beam_size: Replaces `effort`: the hypotheses that are kept after each step (B).
        num_candidates: The codewords that are scored for each hypothesis, as in the paper (A).
            0 scores all.
        budget: Replaces `num_candidates`: the (hypothesis, codeword) pairs that each step scores.
        num_steps: Gives a shorter code than the model's.
        precision: The type in which candidates are scored: float32, bfloat16, or auto for the
            faster on this hardware.
    """

    effort: float | None = None
    beam_size: int | None = None
    num_candidates: int | None = None
    budget: int | None = None
    num_steps: int | None = None
    precision: str = "auto"

    def __post_init__(self) -> None:
        limits.check_choice("precision", self.precision, PRECISIONS)
        limits.check_fields(self, _RANGES, optional=_RANGES)
        if self.num_candidates is not None and self.budget is not None:
            raise InputError(
                "Give num_candidates (for each hypothesis) or budget (for all), not both."
            )
        if self.effort and (self.beam_size, self.num_candidates, self.budget) != (None,) * 3:
            raise InputError("effort sets beam_size and budget itself: give it or them, not both.")

    def code_width(self, config: ModelConfig) -> int:
        """Columns of the codes that these options give."""
        steps = config.num_steps if self.num_steps is None else self.num_steps
        return limits.check_int("num_steps", steps, 1, config.num_steps) + bool(config.num_lists)

    def scoring_precision(self, config: ModelConfig, dim: int) -> str:
        """`precision`, with "auto" resolved. The paper's searches are there to be reproduced."""
        if self.precision != "auto":
            return self.precision
        if self.num_candidates is not None or config.preselector_blocks is None:
            return "float32"
        if not config.has_network and hardware.chip().kind == "cpu":
            return "float32"  # as the tables are, so that a code does not depend on its batch
        return hardware.chip().fast_precision(config.code_bits, dim)

    def gradient_precision(self, config: ModelConfig, dim: int) -> str:
        """That of the network's products in the loss: the chip's fast one, unless "float32"."""
        if self.precision == "float32":
            return "float32"
        return hardware.chip().bulk_precision(config.code_bits, dim)

    def product_steps(self, config: ModelConfig) -> int:
        """How many of those are product codes."""
        return max(0, self.code_width(config) - config.network_width)


class _Width(NamedTuple):
    """What the options ask of one step, before the codebook's size limits it."""

    beam: int
    per_hypothesis: int = 0
    budget: int = 0


def plan_beam(config: ModelConfig, options: EncodeOptions) -> tuple[StepPlan, ...]:
    """The plan of each step after the first, which has no network."""
    return _plans(config, options, hardware.chip().kind)


@functools.lru_cache
def _plans(config: ModelConfig, options: EncodeOptions, chip: str) -> tuple[StepPlan, ...]:
    size, widths = config.codebook_size, _widths(config, options, chip)
    beam = min(widths[0].beam, size) if widths and not config.num_lists else 1
    plans: list[StepPlan] = []
    for step, width in enumerate(widths):
        limits.check_int("beam_size times codebook_size", beam * size, 1, limits.MAX_CANDIDATES)
        next_beam = widths[min(step + 1, len(widths) - 1)].beam
        if width.budget:
            candidates = min(width.budget, beam * size)
        elif config.num_lists and step == 0:
            # The centroid is the only hypothesis, so it takes enough candidates to fill the beam.
            candidates = min(max(width.per_hypothesis, next_beam), size)
        else:
            candidates = beam * min(width.per_hypothesis, size)
        plans.append(StepPlan(beam, candidates, bool(width.budget), min(next_beam, candidates)))
        beam = plans[-1].beam_out
    if plans and options.product_steps(config):
        plans[-1] = plans[-1]._replace(beam_out=min(plans[-1].beam_out, _MAX_FINALISTS))
    elif plans and plans[-1] not in plans[:-1]:  # it compiles by itself anyway
        plans[-1] = plans[-1]._replace(beam_out=1)
    return tuple(plans)


def check_top_k(config: ModelConfig, top_k: int, width: int) -> int:
    """Refuses more codes than there are with so many columns."""
    top_k = limits.check_int("top_k", top_k, 1, limits.MAX_CANDIDATES // config.codebook_size)
    if top_k > (possible := math.prod(config.codebook_sizes[:width])):
        raise InputError(
            f"top_k is {top_k:,}, but this model has only {possible:,} different codes with "
            f"num_steps={width - bool(config.num_lists)}. Ask for fewer codes, or for longer ones."
        )
    return top_k


def num_finalists(config: ModelConfig, options: EncodeOptions, top_k: int) -> int:
    """How many hypotheses the last beam needs for `top_k` codes. Product codes multiply them."""
    return -(-top_k // _children(config) ** options.product_steps(config))


def widen(
    config: ModelConfig, plans: tuple[StepPlan, ...], finalists: int, at_every_step: bool
) -> tuple[StepPlan, ...]:
    """The plans, with as few changes as leave so many hypotheses in the last beam, or in all."""
    size, share = config.codebook_size, 1 if at_every_step else _children(config)
    needs = [-(-finalists // share**later) for later in range(len(plans), -1, -1)]
    beam = min(max(plans[0].beam_in, needs[0]), config.codebook_sizes[0]) if plans else 0
    wide = []
    for plan, need in zip(plans, needs[1:], strict=True):
        if plan.joint:
            candidates = min(max(plan.candidates, need), beam * size)
        else:
            candidates = beam * min(max(plan.candidates // plan.beam_in, -(-need // beam)), size)
        wide.append(
            StepPlan(beam, candidates, plan.joint, min(max(plan.beam_out, need), candidates))
        )
        beam = wide[-1].beam_out
    return tuple(wide)


def _children(config: ModelConfig) -> int:
    """How many codes to ask of one hypothesis in a step. Most of its codewords lead far away."""
    return math.isqrt(config.codebook_size)


def folds(plans: tuple[StepPlan, ...]) -> bool:
    """Whether to trade an up-projection a candidate for one a hypothesis, and a wider gather."""
    return sum(plan.candidates for plan in plans) > 1.5 * sum(plan.beam_in for plan in plans)


def _widths(config: ModelConfig, options: EncodeOptions, chip: str) -> list[_Width]:
    steps, size = min(options.code_width(config), config.network_width) - 1, config.codebook_size
    beam, effort = options.beam_size, options.effort or 1.0
    if not config.has_network:  # scores are exact, so no candidate beyond the beam is needed
        beam = beam or _beam_for(options.budget or round(_DEFAULT_BUDGET * effort))
        return [_Width(beam, budget=beam)] * steps
    if config.preselector_blocks is None:
        if steps and (options.num_candidates or options.budget):
            raise InputError(
                "This model has no pre-selector, so it scores every codeword: "
                "leave out num_candidates and budget."
            )
        return [_Width(beam or max(1, round(4 * effort)), per_hypothesis=size)] * steps
    if options.num_candidates is not None:
        return [_Width(beam or PAPER_BEAM_SIZE, options.num_candidates or size)] * steps
    if options.budget is not None:
        return [_Width(beam or _beam_for(options.budget), budget=options.budget)] * steps
    if beam is not None:
        return [_Width(beam, budget=max(2 * beam, 16))] * steps
    widths = _tuned_widths(steps, max(1, round(_DEFAULT_BUDGET * effort)))
    # Whoever asks for float32 wants the same codes on every chip.
    if chip == "tpu" and options.precision != "float32":
        return [_Width(_filled(width.beam), budget=_filled(width.budget)) for width in widths]
    return widths


def _tuned_widths(steps: int, budget: int) -> list[_Width]:
    beam = _beam_for(budget)
    widths = [_Width(beam, budget=budget)] * steps
    if steps > 2 and budget >= 12:
        # Few first codewords are ever right, and the last step has to find one winner, not a beam.
        widths[0] = _Width(max(4, round(0.4 * beam)), budget=round(0.85 * budget))
        widths[-1] = _Width(beam, budget=round(0.45 * budget))
    return widths


def _filled(rows: int) -> int:
    return rows if rows < _TPU_ROWS else rows + -rows % _TPU_ROWS


def _beam_for(budget: int) -> int:
    """A line through the best pairs measured: 2 for 4, 3 for 5, 39 for 70."""
    return max(1, round(0.56 * budget))
