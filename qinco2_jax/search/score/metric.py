"""All that an index needs to know about its metric.

Every stage of a search passes on *costs*, where lower is better. Under L2 a cost is the squared
distance. Under cosine it is the same, between vectors that are scaled to one length. Under the
inner product it is the negated product with a query of length 1.
"""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from qinco2_jax.codec.model import Model
from qinco2_jax.host import metrics

Vectors = Float[np.ndarray, "rows dim"]
Costs = Float[np.ndarray, "queries candidates"]


@dataclasses.dataclass(frozen=True)
class Metric:
    """Squared L2, and the base of the other two.

    Attributes:
        length: That of a typical vector. Under cosine every vector is scaled to it.
    """

    length: float
    name: ClassVar[str] = "l2"
    is_product: ClassVar[bool] = False  # whether a cost is a negated product, or else a distance
    ignores_length: ClassVar[bool] = False

    def prepare(self, queries: Vectors) -> Vectors:
        """A copy of the queries, as the stages take them."""
        return np.array(queries)

    def scaled(self, vectors: Vectors) -> Vectors:
        """Originals or decoded vectors, as costs are measured to them."""
        return vectors

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        """What the caller gets for these costs, of queries as the caller gave them."""
        return np.maximum(costs, 0)  # an estimate may fall below zero

    def lags(self, costs: Costs, k: int) -> Costs:
        """How far each of the sorted candidates is behind the k-th.

        The error of a squared distance grows with the distance, so its root is compared.
        """
        costs = costs if self.is_product else np.sqrt(np.maximum(costs, 0))
        return costs - np.minimum(costs[:, k - 1, None], np.finfo(np.float32).max)


class _InnerProduct(Metric):
    name, is_product = "ip", True

    def prepare(self, queries: Vectors) -> Vectors:
        return metrics.unit_length(queries)

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        lengths = np.sqrt(np.einsum("qd,qd->q", queries, queries, dtype=np.float64))[:, None]
        return (-costs * np.where(np.isinf(costs), 1, lengths)).astype(np.float32)


class _Cosine(Metric):
    name, ignores_length = "cosine", True

    def prepare(self, queries: Vectors) -> Vectors:
        return self.scaled(queries)

    def scaled(self, vectors: Vectors) -> Vectors:
        units = metrics.unit_length(vectors)
        return units if self.length == 1 else np.float32(self.length) * units

    def distances(self, queries: Vectors, costs: Costs) -> Costs:
        cosines = np.maximum(1 - np.maximum(costs, 0) / np.float32(2 * self.length**2), -1)
        cosines *= queries.any(axis=1, keepdims=True)  # a zero vector has similarity 0
        return np.where(np.isinf(costs), -costs, cosines)


def metric_for(name: str, model: Model) -> Metric:
    """The metric with this name, for vectors like the model's."""
    kinds = {kind.name: kind for kind in (Metric, _InnerProduct, _Cosine)}
    return kinds[name](metrics.typical_length(model))
