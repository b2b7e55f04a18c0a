"""`DeviceIndex`: a search of codes that runs inside `jit`, on one device or on a mesh."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qinco2_jax import hardware, limits
from qinco2_jax.arrays import as_array, spread
from qinco2_jax.codec import modes, retrieval, sharding, stand_in
from qinco2_jax.codec.checks import check_codes, checked_vectors
from qinco2_jax.codec.model import Model, widened
from qinco2_jax.codec.network import PRECISIONS
from qinco2_jax.codec.retrieval import Database, Shortlist
from qinco2_jax.errors import InputError
from qinco2_jax.forks import check_not_forked
from qinco2_jax.host import metrics, placement
from qinco2_jax.host.placement import Split
from qinco2_jax.host.rows import Rows, RowsLike, as_codes

_MAX_ROWS = 2**31 - 2**20  # row numbers are int32, and some are needed for padding
_PROBES = 128  # rows with which `build` tries bfloat16
_WHOLE = PartitionSpec()
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeviceIndex:
    """Codes on devices, with a pure search of them all. It is a pytree: pass it to `jit`.

    Make one with `build`. `len(index)` counts its rows.
    """

    model: Model
    tables: stand_in.Codebooks
    codes: retrieval.Codes
    metric: str = dataclasses.field(metadata=_STATIC)
    size: int = dataclasses.field(metadata=_STATIC)
    split: Split | None = dataclasses.field(metadata=_STATIC)
    is_blurred: Array | None = None  # whether bfloat16 mixes up the rows, if that was tried

    @classmethod
    @modes.usual()
    def build(
        cls, model: Model, codes: RowsLike, metric: str | None = None, *, mesh: Mesh | None = None
    ) -> "DeviceIndex":
        """Places the codes, and fits the additive decoder to some of them. It works inside `jit`.

        Args:
            model: The one that made the codes.
            codes: An (n, width) array, or the result of `open_codes`. The rows of a JAX array stay
                split as they are.
            metric: "l2", "ip" or "cosine". The default is the model's, or the codes', or "l2".
            mesh: Splits the rows over all its devices. Each process reads only its own rows.
        """
        check_not_forked()
        if not isinstance(model, Model):
            raise InputError(f"build takes a Model and then codes, not a {type(model).__name__}.")
        array = codes if isinstance(codes, Rows) else as_array(codes)
        metric = metrics.choose_metric(metric, array, model)
        if len(array.shape) != 2:
            raise InputError(f"The codes have shape {array.shape}, not (rows, columns).")
        size = limits.check_int("The number of codes", len(array), 0, _MAX_ROWS)
        mesh = mesh if size else None
        split = placement.split_of(array, mesh) if size else None
        if isinstance(array, jax.Array):
            check_codes(array, model)
            groups = placement.from_device(array, model.config, split)
            if mesh is not None:
                groups = jax.device_put(groups, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
        else:
            groups = placement.from_host(as_codes(array, model, metric), model.config, mesh)
        model, tables, is_blurred = _fit(model, groups, metric, size, split)
        return cls(model, tables, groups, metric, size, split, is_blurred)

    @modes.usual()
    def search(
        self,
        queries: Float[ArrayLike, "... dim"],
        k: int = 10,
        *,
        allowed: Bool[ArrayLike, "... rows"] | None = None,
        shortlist: int | None = None,
        precision: str = "auto",
    ) -> tuple[Float[Array, "... k"], Int[Array, "... k"]]:
        """Finds each query's nearest rows. All but `queries` and `allowed` are static.

        Args:
            queries: Vectors with any leading axes. One vector counts as one row.
            k: Results for each query.
            allowed: True for the rows that may be returned: (rows,) for all queries, or with the
                queries' leading axes for a mask each.
            shortlist: Candidates that the model decodes. By default 3 k + 8, or k + 4 without a
                network.
            precision: Of the first ranking: "float32", "bfloat16", or "auto" for bfloat16 on a
                GPU or TPU. It stays in float32 for rows that `build` found bfloat16 would mix up.
                Distances are always exact.

        Returns:
            Distances and row numbers, as `Index.search` gives them. The distances are those to
            the decoded vectors, and are differentiable in the queries.
        """
        check_not_forked()
        k = limits.check_int("k", k, 1, limits.MAX_NEIGHBORS)
        limits.check_choice("precision", precision, PRECISIONS)
        if precision == "auto":
            precision = "float32" if self.is_blurred is None else _chips_precision(self.model)
        if shortlist is None:
            shortlist = 3 * k + 8 if self.model.config.has_network else k + 4
        length = min(max(limits.check_int("shortlist", shortlist, 1), k), self.size)
        queries = checked_vectors(queries, self.model.dim)
        queries = queries[None] if queries.ndim == 1 else queries
        results = max(k, length) * math.prod(queries.shape[:-1])
        limits.check_int("k, or the shortlist, times the queries", results, 0, limits.MAX_RESULTS)
        if allowed is not None:
            allowed = _checked_mask(allowed, queries.shape[:-1], self.size)
        return _search(self, queries, allowed, k, length, precision)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"DeviceIndex({self.size:,} rows, {self.metric}, {self.model})"


def _chips_precision(model: Model) -> str:
    return hardware.chip().bulk_precision(model.config.code_bits, model.dim)


def _checked_mask(allowed: Any, leading: tuple[int, ...], size: int) -> Any:
    mask = allowed if isinstance(allowed, jax.Array) else np.asarray(allowed)
    if mask.dtype != bool or mask.shape not in ((size,), (*leading, size)):
        raise InputError(
            f"allowed must be a boolean mask of shape {(size,)} or {(*leading, size)}, "
            f"not {mask.dtype} of shape {mask.shape}."
        )
    return mask


@functools.partial(jax.jit, static_argnames=("metric", "size", "split"), keep_unused=True)
def _fit(
    model: Model, codes: retrieval.Codes, metric: str, size: int, split: Split | None
) -> tuple[Model, stand_in.Codebooks, Array | None]:
    """Returns the model, its tables and `is_blurred`, on every device."""

    def sample(codes: retrieval.Codes, wanted: int) -> Array:
        """The same rows, however they are split."""
        if not wanted:  # an empty array of row numbers would crash the compiler of JAX 0.11
            return jnp.zeros((0, model.config.code_width), jnp.int32)
        count, rows = len(codes[0]), jnp.asarray(spread(size, wanted), jnp.int32)
        own = rows - (count * jax.lax.axis_index(split.axes) if split else 0)
        found = retrieval.codes_at(codes, own) * ((own >= 0) & (own < count))[:, None]
        return jax.lax.psum(found, split.axes) if split else found

    def fit(model: Model, codes: retrieval.Codes) -> tuple[Model, stand_in.Codebooks, Array | None]:
        fixed = jax.lax.stop_gradient(widened(model))
        tables = stand_in.fit(fixed, sample(codes, stand_in.sample_size(model)))
        if size < 3 or _chips_precision(model) == "float32":
            return model, tables, None
        axes = split.axes if split else ()
        first = len(codes[0]) * jax.lax.axis_index(axes) if split else 0
        database = Database(fixed, tables, codes, first, size)
        return model, tables, retrieval.is_blurred(database, sample(codes, _PROBES), metric, axes)

    if split is None:
        return fit(model, codes)
    return split.call(fit, (model, codes), (_WHOLE, PartitionSpec(split.axes)), _WHOLE)


@functools.partial(jax.jit, static_argnames=("k", "length", "precision"))
def _search(
    index: DeviceIndex, queries: Array, allowed: Array | None, k: int, length: int, precision: str
) -> tuple[Array, Array]:
    index = dataclasses.replace(index, model=widened(index.model))
    each = {"mask": allowed} if allowed is not None and allowed.ndim > 1 else {}

    def of_some(shared: Any, own: Any, _: Any) -> tuple[Any, Any]:
        """For all the queries, or for one device's if they are split and the rows are not."""
        (index, mask), (queries, each) = shared, own
        flat, mask = queries.reshape(-1, queries.shape[-1]), each.get("mask", mask)
        if not len(flat) or not length:
            found = Shortlist(*(jnp.zeros((len(flat), 0), dtype) for dtype in ("f4", "i4")))
        else:
            mask = None if mask is None else mask.reshape(-1, index.size)
            found = _find(index, flat.astype(jnp.float32), mask, min(k, length), length, precision)
        padding = [(0, 0), (0, k - found.rows.shape[1])]
        costs = jnp.pad(found.costs, padding, constant_values=jnp.inf)
        results = costs if index.metric == "l2" else -costs, jnp.pad(found.rows + 1, padding) - 1
        return (), tuple(field.reshape(*queries.shape[:-1], k) for field in results)

    shared = index, None if each else allowed
    if index.split is None:
        return sharding.per_device(of_some, shared, (queries, each))[1]
    return of_some(shared, (sharding.on_every_device(queries), each), ())[1]


def _find(
    index: DeviceIndex, queries: Array, mask: Array | None, k: int, length: int, precision: str
) -> Shortlist:
    """Each device scans its rows for all queries. Then it re-ranks for its share of the queries."""
    split, metric = index.split, index.metric

    def local(shared: Any, codes: retrieval.Codes, queries: Array, mask: Array | None) -> Shortlist:
        model, tables, is_blurred = shared
        device = jax.lax.axis_index(split.axes) if split else 0
        first, fixed = device * len(codes[0]), jax.lax.stop_gradient((model, tables, queries))
        database = Database(*fixed[:2], codes, first, index.size)
        scan = functools.partial(retrieval.scan, database, fixed[2], mask, metric, length)
        if precision == "float32" or is_blurred is None:
            found = scan(precision)
        else:
            found = jax.lax.cond(is_blurred, lambda: scan("float32"), lambda: scan(precision))
        coded = retrieval.codes_at(codes, found.rows - first)
        if split is None:
            return retrieval.rerank(model, queries, found.rows, coded, metric, k)
        scanned = jax.tree.map(split.padded, (found, coded))
        found, coded = jax.lax.all_to_all(scanned, split.axes, 0, 1, tiled=True)
        best, askers = retrieval.order(found.costs, length), jnp.arange(len(coded))[:, None]
        share = split.padded(queries).reshape(split.devices, len(coded), -1)[device]
        rows, coded = found.rows[askers, best], coded[askers, best]
        results = retrieval.rerank(model, share, rows, coded, metric, k)
        results = jax.lax.all_gather(results, split.axes, tiled=True)
        return jax.tree.map(lambda field: field[: len(queries)], results)

    shared = index.model, index.tables, index.is_blurred
    if split is None:
        return local(shared, index.codes, queries, mask)
    mask = None if mask is None else split.padded(mask, axis=1)
    specs = _WHOLE, PartitionSpec(split.axes), _WHOLE, PartitionSpec(None, split.axes)
    return split.call(local, (shared, index.codes, queries, mask), specs, _WHOLE)
