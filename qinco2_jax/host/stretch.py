"""Some consecutive rows of a matrix, as a matrix of their own."""

import numpy as np

from qinco2_jax.host.rows import Rows


class Stretch(Rows):
    """Rows `part` of other rows. An error gives a row's place in the whole."""

    def __init__(self, whole: Rows, part: range) -> None:
        self._whole, self._part = whole, part
        self.shape, self.dtype, self.source = (len(part), whole.shape[1]), whole.dtype, whole.source
        self.files, self.metric = whole.files, whole.metric
        self.is_random_access = whole.is_random_access

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            part = self._part[rows]
            return self._whole[part.start : part.stop]
        return self._whole[rows + self._part.start]

    def locate(self, row: int) -> str:
        return self._whole.locate(row + self._part.start)
