"""The shallow decoder: a hidden layer that predicts what the network adds to the additive one.

    correction = relu(Σ tables[m][code m] + approximation @ inputs) @ outputs

On SIFT it is nearer to the network than the pairwise decoder, at a fiftieth of its size.
"""

import dataclasses
import functools

import numpy as np

from qinco2_jax.search.native import library
from qinco2_jax.search.native.library import Matrix
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.ranking import Offsets
from qinco2_jax.search.store.layout import Entries


@dataclasses.dataclass(frozen=True, eq=False)
class ShallowDecoder:
    """Its weights, in the data's units. The hidden layer's bias is a part of the first table."""

    tables: np.ndarray  # (columns, size, units)
    inputs: np.ndarray  # (dim, units)
    outputs: np.ndarray  # (units, dim)

    @property
    def nbytes(self) -> int:
        """The size of the weights."""
        return self.tables.nbytes + self.inputs.nbytes + self.outputs.nbytes

    def corrections(self, codes: Entries, approximations: Offsets) -> Offsets:
        """For the network's codes, and their additive decodings less the model's mean."""
        into, out_of = self._layers
        hidden = library.add_rows(self.tables, codes, np.ascontiguousarray(into(approximations)))
        return out_of(np.maximum(hidden, 0, out=hidden))

    @functools.cached_property
    def _layers(self) -> tuple[Matrix, Matrix]:
        return floats.matrix(self.inputs.T), floats.matrix(self.outputs.T)
