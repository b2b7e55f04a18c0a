"""The operations of a search that each kind of chip wants in a form of its own.

The beam search needs two: `take`, which picks rows from a table, and `best`, which finds the
highest scores. Fitting also needs `sums`. Chips also differ in how many vectors they search at
once, and `tiling.py` has that.

In float32 every form gives the same result. In bfloat16 an accelerator's form rounds more.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qinco2_jax import hardware
from qinco2_jax.codec import modes, tiling
from qinco2_jax.codec.nearness import Codewords, squares
from qinco2_jax.codec.network import matmul
from qinco2_jax.codec.sharding import gathered_like, is_split_by_compiler

_GROUP_BITS = 4
_GROUP = 2**_GROUP_BITS
_HAS_UNSTABLE_TOP_K = "is_stable" in inspect.signature(jax.lax.top_k).parameters
_UNSTABLE: dict[str, Any] = {"is_stable": False}
_MAX_WINNERS = 2**21  # of one such call: each takes 8 bytes of a fixed scratch of 32 MiB
_MAX_ONE_HOT = 4096  # rows of a table; a product with a longer one is mostly wasted
_MAX_POSITION_BITS = 16  # they leave a score as many bits as bfloat16 has
_BINS_PER_WINNER, _MIN_BINS = 7, 256
# Hypotheses tend to like the same codewords. With a multiple of the codebook's size as the number
# of bins, those would share one: on SIFT the error rises by 3.8%, and with this skew by 0.1%.
_SKEW = 8
_LAST_KEY = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Form:
    """A CPU's form. `precision` is the type to which a product's inputs are rounded."""

    precision: str = "float32"

    # Whether the network's first up-projection may be tabulated, which makes `take` wider.
    may_fold = True
    # Whether time follows the arithmetic, so that branches and loops that spare some of it pay.
    is_sequential = True
    unroll = 1  # steps that one turn of a loop makes

    @property
    def bulk_precision(self) -> str:
        """The type of the network's activations, and of the first codebook when it is scored."""
        return "float32"

    @property
    def score_precision(self) -> str:
        """The type of the products by which the pre-selector ranks its pairs."""
        return "float32"

    def take(self, tree: Any, rows: Int[Array, "..."]) -> Any:
        """`leaf[rows]` of every leaf, for rows that are known to be in range."""
        return jax.tree.map(lambda leaf: self._take(jnp.asarray(leaf), rows), tree)

    def take_finely(self, table: Float[Array, "size dim"], rows: Int[Array, "..."]) -> Array:
        """`take` of what adds up to a residual, whose rounding no later step would correct."""
        return self.take(table, rows)

    def best(self, scores: Float[Array, "*rows size"], count: int) -> Int[Array, "*rows count"]:
        """Positions of the `count` highest scores along the last axis, highest first."""
        if scores.ndim > 1 or len(scores) % _GROUP or len(scores) < 4 * _GROUP * count:
            return self._top(scores, count)
        # They all lie in the `count` groups with the highest maxima, which are quick to find.
        groups = scores.reshape(-1, _GROUP)
        kept = self._top(groups.max(axis=1), count)
        # Fused with the ravel, the gather would go one number at a time.
        best = self._top(jax.lax.optimization_barrier(gather(groups, kept)).ravel(), count)
        return gather(kept, best >> _GROUP_BITS) << _GROUP_BITS | (best & (_GROUP - 1))

    def argmax(self, scores: Float[Array, "rows size"]) -> Int[Array, " rows"]:
        """The position of each row's highest score."""
        is_best = scores == scores.max(axis=1, keepdims=True)  # faster than jnp.argmax on a CPU
        return jnp.where(is_best, jnp.arange(scores.shape[1], dtype=jnp.int32), 0).max(axis=1)

    def nearest(self, codewords: Codewords) -> Callable[[Array], Int[Array, " rows"]]:
        """A function from rows of points to their nearest codewords, for k-means."""
        # The squares join the product as one more column, which saves a pass over its result.
        right = jnp.hstack([2 * codewords.vectors, -codewords.squares[:, None]]).T
        return lambda x: self.argmax(
            matmul(jnp.hstack([x, jnp.ones_like(x[:, :1])]), right, "float32")
        )

    def sums(self, values: Float[Array, "rows dim"], labels: Array, size: int) -> Array:
        """For each of `size` labels, the sum of the rows that have it."""
        return jax.ops.segment_sum(values, labels, size)

    def exact(self) -> "Form":
        """The same form, without rounding."""
        return dataclasses.replace(self, precision="float32")

    def _take(self, table: Array, rows: Array) -> Array:
        return gather(table, rows)

    def _top(self, scores: Array, count: int) -> Array:
        if not is_split_by_compiler(scores):
            return jax.lax.top_k(scores, count)[1]
        # The compiler gathers every row for top_k, but splits this, which is exact at a recall
        # of 1. A row of NaN may give -1.
        return jnp.maximum(jax.lax.approx_max_k(scores, count, recall_target=1.0)[1], 0)


class AcceleratorForm(Form):
    """What GPUs and TPUs share: memory is their limit, so they write little and read it once."""

    is_sequential = False

    @property
    def bulk_precision(self) -> str:
        return self.precision

    def best(self, scores: Float[Array, "*rows size"], count: int) -> Int[Array, "*rows count"]:
        return self.argmax(scores)[..., None] if count == 1 else self._several(scores, count)

    def argmax(self, scores: Float[Array, "*rows size"]) -> Int[Array, "*rows"]:
        return jax.lax.argmax(scores, scores.ndim - 1, jnp.int32)

    def nearest(self, codewords: Codewords) -> Callable[[Array], Int[Array, " rows"]]:
        # The chip may round the scores as it compares them. As distances, the best lose least.
        return lambda x: codewords.apply(
            lambda own: self.argmax(own.closeness(x) - squares(x)[:, None])
        )

    def _several(self, scores: Array, count: int) -> Array:
        return super().best(scores, count)


class GpuForm(AcceleratorForm):
    """A GPU writes every product to memory, and pays for each turn of a loop.

    It can find the highest scores without a sort, if equal ones may come in any order. It adds
    scattered rows in a random order, so a product adds them here, and a run can be repeated.
    """

    unroll = 8  # on an H100, encoding takes 7% less time, and an update of 512 rows 40% less

    @property
    def score_precision(self) -> str:
        return self.precision  # another 7%, for the same error on SIFT

    def sums(self, values: Float[Array, "rows dim"], labels: Array, size: int) -> Array:
        if size > _MAX_ONE_HOT:
            return super().sums(values, labels, size)

        def of_labels(some: Array) -> Array:
            return matmul(some[:, None] == labels[None], values, "float32")

        numbers = jnp.arange(size, dtype=labels.dtype)
        return tiling.map_tiles(of_labels, numbers, tiling.nearest_tile(len(labels)))

    def _take(self, table: Array, rows: Array) -> Array:
        return _gather_with_a_product_as_gradient(table, rows)

    def _top(self, scores: Array, count: int) -> Array:
        if not _HAS_UNSTABLE_TOP_K or self.precision == "float32" or is_split_by_compiler(scores):
            return super()._top(scores, count)

        def of_rows(rows: Array) -> Array:
            return jax.lax.top_k(rows, count, **_UNSTABLE)[1]

        @jax.custom_batching.custom_vmap  # so that it sees all the rows, under any number of vmaps
        def top(scores: Array) -> Array:
            rows, most = scores.reshape(-1, scores.shape[-1]), _MAX_WINNERS // count
            return tiling.map_tiles(of_rows, rows, most).reshape(*scores.shape[:-1], count)

        top.def_vmap(modes.usual()(lambda _, __, scores: (top(scores), True)))
        return top(scores)


class TpuForm(AcceleratorForm):
    """A TPU multiplies matrices far faster than it gathers rows, or sorts values with indices."""

    may_fold = False

    def take_finely(self, table: Float[Array, "size dim"], rows: Int[Array, "..."]) -> Array:
        if self.precision in ("float32", table.dtype.name):
            return self.take(table, rows)
        high = jax.lax.reduce_precision(table, exponent_bits=8, mantissa_bits=7)
        high, low = self.take((high, table - high), rows)
        return high.astype(jnp.float32) + low

    def _several(self, scores: Array, count: int) -> Array:
        """In bfloat16, it may pass over a score for another that is a little lower."""
        size = scores.shape[-1]
        if self.precision == "float32" or size > 2**_MAX_POSITION_BITS:
            return self._top(scores, count)
        # Each key is an integer that rises as its score falls, and has the position in its lowest
        # bits. A sort of the keys then needs no indices.
        bits = jax.lax.bitcast_convert_type(-scores.astype(jnp.float32), jnp.int32)
        low = 2 ** (size - 1).bit_length() - 1
        keys = (jnp.where(bits < 0, bits ^ _LAST_KEY, bits) & ~low) | jnp.arange(size, dtype="i4")
        # Only the best of each bin is sorted. Positions are dealt to the bins in turn, so the best
        # few hypotheses, which have most of the winners, seldom compete for one.
        bins = max(_MIN_BINS, 2 ** (_BINS_PER_WINNER * count - 1).bit_length()) - _SKEW
        if size > 2 * bins:
            padding = [(0, 0)] * (keys.ndim - 1) + [(0, -size % bins)]
            keys = jnp.pad(keys, padding, constant_values=_LAST_KEY)
            keys = keys.reshape(*keys.shape[:-1], -1, bins).min(axis=-2)
        return jax.lax.sort(keys, is_stable=False)[..., :count] & low

    def _take(self, table: Array, rows: Array) -> Array:
        return _by_a_product(table, rows, self.precision)


_FORMS = {"cpu": Form, "gpu": GpuForm, "tpu": TpuForm}


def current(precision: str = "float32") -> Form:
    """The form for the chip that programs are being written for."""
    return _FORMS[hardware.chip().kind](precision)


def gather(table: Array, rows: Int[Array, "..."]) -> Array:
    """`table[rows]`, for rows that are known to be in range."""
    return table.at[rows].get(
        mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=gathered_like(rows)
    )


@modes.usual()
def _by_a_product(table: Array, rows: Int[Array, "..."], precision: str) -> Array:
    """`table[rows]`, as a product with zeros and ones unless the table is long."""
    if len(table) > _MAX_ONE_HOT:
        return gather(table, rows)
    is_row = rows[..., None] == jnp.arange(len(table), dtype=rows.dtype)
    if table.ndim == 1:
        return jnp.where(is_row, table, 0).sum(axis=-1, dtype=table.dtype)
    return matmul(is_row, table, precision, precision)


_gather_with_a_product_as_gradient = jax.custom_jvp(gather)
_gather_with_a_product_as_gradient.defjvps(
    lambda change, _, __, rows: _by_a_product(change, rows, change.dtype.name), None
)
