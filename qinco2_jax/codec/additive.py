"""The additive decoder: a vector as the sum of one table row for each of its codes.

It stands in for the network wherever many codes must be ranked. The fit uses only operators, so
`Index` runs it on NumPy's arrays and `DeviceIndex` on JAX's.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

MAX_SWEEPS = 30
_TOLERANCE = 1e-4


def decode(tables: Iterable[Any], codes: Any) -> Any:
    """Σ tables[m][codes[:, m]]. Columns beyond the last table are ignored."""
    return sum(table[codes[:, column]] for column, table in enumerate(tables))


class Fit(NamedTuple):
    """The state of a least-squares fit of all tables at once, by conjugate gradients.

    The tables are stacked into one (rows, dim) matrix X. With A the matrix that has a 1 for each
    code of each sample, the fit solves AᵀA X = Aᵀ targets. Those equations are singular, since a
    constant can move from one table to another, and may be too large to factorise.

    Attributes:
        solution: X so far.
        residual: What the equations' right side still lacks.
        direction: That of the next sweep.
        energy: The residual's squared size, where each row is divided by its count.
        first_energy: That before the first sweep.
    """

    solution: Any
    residual: Any
    direction: Any
    energy: Any
    first_energy: Any

    @classmethod
    def start(cls, sums: Any, counts: Any) -> "Fit":
        """From Aᵀ targets, and the diagonal of AᵀA as a column of positive numbers."""
        energy = (sums * sums / counts).sum()
        return cls(0 * sums, sums, sums / counts, energy, energy)

    def is_unfinished(self, tolerance: float = _TOLERANCE) -> Any:
        """Whether more than this share of the first residual is left."""
        return self.energy > tolerance**2 * self.first_energy

    def swept(self, times_gram: Callable[[Any], Any], counts: Any) -> "Fit":
        """After one more sweep. `times_gram` multiplies by AᵀA."""
        image = times_gram(self.direction)
        rate = self.energy / (self.direction * image).sum()
        residual = self.residual - rate * image
        energy = (residual * residual / counts).sum()
        direction = residual / counts + energy / self.energy * self.direction
        solution = self.solution + rate * self.direction
        return Fit(solution, residual, direction, energy, self.first_energy)
