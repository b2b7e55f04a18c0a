"""A build's last check: the default search must be about as good as brute force over the codes."""

from collections.abc import Callable

import numpy as np

from qinco2_jax.errors import warn
from qinco2_jax.evaluation import exact
from qinco2_jax.search import sizes
from qinco2_jax.search.score.block import Block
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.settings import USUAL_K, Knobs, Measured
from qinco2_jax.search.store.tables import Tables

TOLERANCE = 0.025  # the share of the true ten by which a search may trail brute force
_WIDENINGS = 3


class Yardstick:
    """Scores the results of some queries, and knows what brute force over the codes scores."""

    def __init__(
        self, tables: Tables, vectors: Vectors, database: Block, queries: Vectors, truth: np.ndarray
    ) -> None:
        """The ids in `database` and in `truth` are row numbers of `vectors`."""
        self._vectors, self._queries, self._metric = vectors, queries, tables.metric
        self._tenth = self._costs(truth).max(axis=1, keepdims=True)
        size = sizes.PART_VALUES // tables.dim
        parts = (database.take(slice(s, s + size)) for s in range(0, len(database.ids), size))
        decoded = map(tables.reconstruct, parts)
        best = exact.nearest(queries, decoded, USUAL_K, tables.metric.name)
        self.brute_force = self.recall(database.ids[best])

    def recall(self, ids: np.ndarray) -> float:
        """Returns the share of the first ten ids that are no further than the true tenth."""
        ids = ids[:, :USUAL_K]
        return float(((self._costs(ids) <= self._tenth) & (ids >= 0)).mean())

    def widened(self, measured: Measured, search: Callable[[Measured], np.ndarray]) -> Measured:
        """Widens the settings until they are near brute force, and warns if no width gets there."""
        tried = [measured._replace(recall=self.recall(search(measured)))]
        while self._gap(tried[-1]) > TOLERANCE and len(tried) <= _WIDENINGS:
            counts = tried[-1].knobs._replace(tail_margin=None).given()  # without margins
            knobs = Knobs(**{name: sizes.WIDER * count for name, count in counts.items()})
            wider = measured._replace(knobs=knobs, margin=None)
            tried.append(wider._replace(recall=self.recall(search(wider))))
        least = min(map(self._gap, tried))
        # A wider search that gains next to nothing would only be slower.
        allowed = TOLERANCE if least <= TOLERANCE else least + TOLERANCE / 2
        chosen = next(own for own in tried if self._gap(own) <= allowed)
        if least > TOLERANCE:
            warn(
                f"On its sample, this index's search finds {chosen.recall:.0%} of the ten nearest "
                f"vectors, but brute force over its codes finds {self.brute_force:.0%}. Probably "
                "some rows or columns are vastly larger than the others, or the vectors nearly "
                "all point one way. Remove such rows, centre and rescale the vectors, or search "
                "with originals."
            )
        return chosen

    def _gap(self, measured: Measured) -> float:
        return self.brute_force - (measured.recall or 0)

    def _costs(self, ids: np.ndarray) -> np.ndarray:
        return exact.indexed_costs(self._queries, self._vectors, ids, self._metric.is_product)
