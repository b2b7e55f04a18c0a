"""The calibrated ranking: an estimate of the distance to a vector x, not to its decoding y.

Two things set them apart. A quantizer pulls a vector towards its list's base b, so y is stretched
back out. And a badly coded vector is further from a query than its decoding is, so a share of its
error is added:

    y' = b + s (y - b),   where   s = (|x - b| / |y - b|) ^ stretch
    cost = cost(q, y') + error_weight |x - y'|² + length_weight (|y'|² - |x|²)

The last term turns a product into a distance, and is zero under the other metrics. The lists store
s and the two added terms, the *extra*, as they are for the additive decoder. A better decoder
works its own out from those, so one or two bytes serve every stage.
"""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

Offsets: TypeAlias = np.ndarray  # (rows, dim), from the lists' bases
Values: TypeAlias = np.ndarray  # (rows,)

RANKINGS = ("decoded", "calibrated")

_TINY = 1e-19  # a length whose square float32 can just hold
_MOST_STRETCH = 4.0  # a decoding that is much shorter than its vector says little of its direction


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The constants of the estimate. All methods except `extras` also take JAX's arrays.

    Attributes:
        stretch: The power in s. With 0, the lists store no s.
        error_weight: How much of a vector's error is added.
        length_weight: How much of its change in squared length is added.
        typical_ratio: |x - b| / |y - b| for a code that comes without its vector.
        typical_extra: The two added terms for such a code.
    """

    stretch: float = 0.0
    error_weight: float = 0.0
    length_weight: float = 0.0
    typical_ratio: float = 1.0
    typical_extra: float = 0.0

    def scales(self, numerators: Offsets, denominators: Offsets, factor: float = 1.0) -> Values:
        """Returns the rows' ratios of lengths, times `factor`, clipped, to the power `stretch`."""
        if numerators is denominators:
            ratios = np.full(len(numerators), factor, np.float32)
        else:
            ratios = factor * length_ratios(numerators, denominators)
        return ratios.clip(1 / _MOST_STRETCH, _MOST_STRETCH) ** self.stretch

    def refined(
        self, bases: Offsets, additive: Offsets, scales: Values, better: Offsets
    ) -> tuple[Offsets, Values]:
        """Returns y' - b for a better decoder, and how much its extra exceeds the stored one.

        The better decoder explains a part of the additive decoder's error, which then counts no
        longer as error.
        """
        before = scales[:, None] * additive
        if better is additive:
            return before, 0 * scales
        after = (scales * self.scales(additive, better))[:, None] * better
        change = -self.error_weight * squares(after - before)
        if self.length_weight:
            change += self.length_weight * length_gap(bases, after, before)
        return after, change

    def extras(self, bases: Offsets, stretched: Offsets, originals: Offsets) -> Values:
        """The two added terms, given y' - b and x - b."""
        extras = self.error_weight * squares(originals - stretched)
        if self.length_weight:
            extras += self.length_weight * length_gap(bases, stretched, originals)
        return extras


def length_ratios(numerators: Any, denominators: Any) -> Any:
    """Returns the length of each row of `numerators` over that of the same row of the other."""
    return (squares(numerators) ** 0.5 + _TINY) / (squares(denominators) ** 0.5 + _TINY)


def squares(rows: Any) -> Any:
    """Each row's squared length."""
    return dots(rows, rows)


def dots(left: Any, right: Any) -> Any:
    """Returns the dot product of each row of `left` with the same row of `right`."""
    is_numpy = isinstance(left, np.ndarray)
    return np.einsum("nd,nd->n", left, right) if is_numpy else (left * right).sum(axis=1)


def length_gap(bases: Any, first: Any, second: Any) -> Any:
    """|base + first|² - |base + second|², without the rounding of a large base."""
    return dots(first - second, 2 * bases + first + second)
