"""What an index needs to know about its metric, so that no other module has to ask for its name.

Every stage of a search passes on *costs*, where lower is better. Under L2 a cost is the squared
distance. Under cosine it is the same, between vectors that are scaled to one length. Under the
inner product it is the negated product with a query of length 1.

The scan splits a cost into a part for the query and parts that a row stores. That split has three
forms, and only `Formula` in `columns.py` tells them apart.
"""

import dataclasses
from typing import Any, ClassVar, TypeAlias

import numpy as np

from qinco2_jax import limits
from qinco2_jax.host import inspection, metrics
from qinco2_jax.search.native.library import Form
from qinco2_jax.search.score.ranking import dots, squares

Vectors: TypeAlias = np.ndarray  # (rows, dim)
Costs: TypeAlias = np.ndarray  # (queries, candidates)


@dataclasses.dataclass(frozen=True)
class Metric:
    """Squared L2, and the base of the other two. Methods that take `Any` also take JAX's arrays.

    Attributes:
        length: The length of a typical vector.
        form: How a cost is computed from two whole vectors.
        decoded_form: How the scan computes a cost under the decoded ranking.
        spread_weight: How much a centroid is penalised for being short. See `_Cosine`.
        is_product: Whether a cost is a negated product, and not a squared distance.
    """

    length: float
    name: ClassVar[str] = "l2"
    form: ClassVar[Form] = Form.DISTANCE
    decoded_form: ClassVar[Form] = Form.DISTANCE
    spread_weight: ClassVar[float] = 0.0
    is_product: ClassVar[bool] = False

    @property
    def common_length(self) -> float:
        """The length that every vector is scaled to, or 0 if they keep their own."""
        return 0.0

    def prepare(self, queries: Vectors) -> Vectors:
        """Returns the queries as the stages need them. The other two metrics scale them."""
        return queries

    def scaled(self, vectors: Any) -> Any:
        """Returns vectors ready for `costs`. Only cosine changes them, to its common length."""
        return vectors

    def zero_rows(self, vectors: Vectors) -> np.ndarray:
        """Marks the zero vectors under cosine, which needs a direction. Other metrics mark none."""
        if not self.common_length:
            return np.zeros(len(vectors), bool)
        return np.asarray(~vectors.any(axis=1))

    def costs(self, queries: Any, vectors: Any) -> Any:
        """Returns the cost of each scaled vector for the query in the same row."""
        return squares(queries - vectors)

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        """Converts costs to the caller's distances. `queries` are those from before `prepare`."""
        return np.maximum(costs, 0)  # an estimate may fall below zero

    def lags(self, costs: Costs, k: int) -> Costs:
        """How far each of the sorted candidates is behind the k-th."""
        # The errors of a squared distance grow with it, and those of its root do not.
        even = costs if self.is_product else np.sqrt(np.maximum(costs, 0))
        return even - np.minimum(even[:, k - 1, None], np.finfo(np.float32).max)

    def as_cost(self, squared_error: float) -> float:
        """About how much a cost changes when a vector moves by so much."""
        return squared_error

    def length_terms(self, bases: Any, offsets: Any) -> Any:
        """The part of a cost that comes from a vector's length, less that of its list's base.

        Its range is narrow even when the lists lie far apart.
        """
        return dots(offsets, offsets + 2 * bases)


class _InnerProduct(Metric):
    name, form, decoded_form, is_product = "ip", Form.PRODUCT, Form.PRODUCT, True

    def prepare(self, queries: Vectors) -> Vectors:
        return metrics.unit_length(queries)

    def costs(self, queries: Any, vectors: Any) -> Any:
        return -dots(queries, vectors)

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        lengths = np.sqrt(np.einsum("qd,qd->q", queries, queries, dtype=np.float64))[:, None]
        if lengths.max(initial=0) > limits.MAX_LENGTH:
            inspection.check_lengths(queries, "queries")
        return (-costs * np.where(np.isinf(costs), 1, lengths)).astype(np.float32)

    def as_cost(self, squared_error: float) -> float:
        return squared_error / (2 * self.length)

    def length_terms(self, bases: Any, offsets: Any) -> Any:
        return 0 * offsets[:, 0]


class _Cosine(Metric):
    name, decoded_form = "cosine", Form.COSINE
    # A short centroid is near to every query, but its list is spread wide. Adding back half of
    # what its shortness gains finds as many neighbours in a tenth fewer rows, on text embeddings.
    spread_weight = 0.5

    @property
    def common_length(self) -> float:
        return self.length

    def prepare(self, queries: Vectors) -> Vectors:
        return self.scaled(queries)

    def scaled(self, vectors: Any) -> Any:
        if not isinstance(vectors, np.ndarray):
            return vectors * (self.length / squares(vectors).clip(1e-37) ** 0.5)[:, None]
        units = metrics.unit_length(vectors)
        return units if self.length == 1 else np.float32(self.length) * units

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        cosines = 1 - np.maximum(costs, 0) / np.float32(2 * self.length**2)
        if 0 not in queries[:, 0].tolist() and not np.count_nonzero(cosines < -1):
            return cosines
        # A zero query has similarity 0. Padding stays infinitely bad.
        is_padding = cosines == -np.inf
        cosines = np.maximum(cosines, -1) * np.logical_or.reduce(queries, axis=1, keepdims=True)
        cosines[is_padding] = -np.inf
        return cosines


def metric_for(name: str, model: Any) -> Metric:
    """The metric with this name, for vectors like those of a model, or of its `Weights`."""
    kinds = {kind.name: kind for kind in (Metric, _InnerProduct, _Cosine)}
    return kinds[name](metrics.typical_length(model))
