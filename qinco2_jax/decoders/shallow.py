"""The shallow decoder: a hidden layer that predicts what the network adds to the additive one.

    correction = relu(Σ tables[m][code m] + approximation @ inputs) @ outputs

The approximation is the additive decoder's, less the model's mean. `distilling.py` fits the
weights, and the index applies them with its own kernels. On SIFT it is nearer to the network than
the pairwise decoder, at a fiftieth of its size.
"""

import dataclasses

import numpy as np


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
