"""The host side of coding: any number of rows, checked, in batches of a fixed size."""

import collections
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Unpack

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from qinco2_jax import hardware
from qinco2_jax.arrays import as_array
from qinco2_jax.codec import coding, modes, tiling
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments, EncodeOptions, plan_beam
from qinco2_jax.codec.tabled import Tables
from qinco2_jax.forks import check_not_forked
from qinco2_jax.host import parallel
from qinco2_jax.host.progress import counting_rows
from qinco2_jax.host.rows import Rows, RowsLike, as_codes, as_vectors, read_codes

# A few rows go in a small batch. Each size compiles once, so the sizes are few.
_SMALL_ENCODE_BATCHES = tuple(4**power for power in range(8))
_SMALL_DECODE_BATCHES = (16, 32, 64, *_SMALL_ENCODE_BATCHES[4:])
_ACCELERATOR_THREADS = 3  # one reads, one waits for the devices, and one copies back
_MAX_KEPT_FLOATS = 2**23  # of a model's tables: enough for 16 steps of a byte

# Each model's tables, after the codebooks of which they were made.
_kept: weakref.WeakKeyDictionary[Model, tuple[Any, Any, Tables]] = weakref.WeakKeyDictionary()


def encode_dataset(
    model: Model, vectors: RowsLike, *, progress: bool = True, **options: Unpack[EncodeArguments]
) -> np.ndarray:
    """Encodes any number of rows on all local devices, in batches of a few fixed sizes.

    Args:
        model: The quantizer.
        vectors: An (n, d) array, the result of `open_vectors`, or one vector.
        progress: Whether a job of more than two seconds shows a progress bar.
        **options: The options of `encode`.
    """
    encoding, array = EncodeOptions(**options), as_array(vectors)
    matrix = as_vectors(array, model.dim)
    codes = np.empty((len(matrix), encoding.code_width(model.config)), model.config.code_dtype)
    blocks = encode_blocks(model, matrix, encoding, into=codes)
    collections.deque(with_progress(blocks, len(codes), "Encoding", progress), maxlen=0)
    return codes[0] if len(array.shape) == 1 else codes


def decode_dataset(model: Model, codes: RowsLike, *, progress: bool = True) -> np.ndarray:
    """Decodes any number of rows on all local devices, refusing a code out of range."""
    array = as_array(codes)
    matrix = as_codes(array, model)
    vectors = np.empty((len(matrix), model.dim), np.float32)
    blocks = decode_blocks(model, matrix, vectors)
    collections.deque(with_progress(blocks, len(vectors), "Decoding", progress), maxlen=0)
    return vectors[0] if len(array.shape) == 1 else vectors


def encode_blocks(
    model: Model,
    vectors: Rows,
    options: EncodeOptions,
    rows: range | None = None,
    find_lists: Callable[[np.ndarray], np.ndarray] | None = None,
    into: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """The codes of consecutive blocks of `rows` (by default, all).

    `find_lists` gives the lists of a block's vectors, in place of the exact search for them.
    Several threads may call it at once. `into` gets the codes too, at their rows.
    """
    rows = range(len(vectors)) if rows is None else rows
    tile, batch_size, shared = _prepared(model, options, len(rows))

    def read(start: int, stop: int) -> list[np.ndarray]:
        x = vectors.read(start, stop)
        return [x] if find_lists is None else [x, find_lists(x).astype(np.int32).reshape(-1, 1)]

    def encode(shared: Any, x: np.ndarray, lists: np.ndarray | None = None) -> jax.Array:
        return coding.encode_unchecked(shared[0], x, options, tile, None, lists, shared[1])

    return _map_batches(shared, encode, read, rows, batch_size, into)


def best_code_blocks(
    model: Model, vectors: Rows, options: EncodeOptions, top_k: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`coding.best_codes` for consecutive blocks of rows."""
    _, batch_size, shared = _prepared(model, options, len(vectors), top_k)
    return _map_batches(
        shared,
        lambda shared, x: coding.best_codes(shared[0], x, options, top_k, None, shared[1]),
        lambda start, stop: [vectors.read(start, stop)],
        range(len(vectors)),
        batch_size,
    )


def decode_blocks(
    model: Model, codes: Rows, into: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """The reconstructions of consecutive blocks of rows, which `into` gets too."""
    with hardware.targeting(hardware.chip()):
        tile, batch_size = tile_and_batch(tiling.decode_tile(model.config, model.dim))
    return _map_batches(
        model,
        lambda replica, rows: coding.decode_unchecked(replica, rows, tile),
        lambda start, stop: [read_codes(codes, model.config, start, stop)],
        range(len(codes)),
        batch_for(len(codes), batch_size, _SMALL_DECODE_BATCHES),
        into,
    )


def with_progress(
    blocks: Iterable[np.ndarray], total: int, label: str, show: bool = True, done: int = 0
) -> Iterator[np.ndarray]:
    """Passes blocks of rows through, and shows the time left."""
    with counting_rows(total, label, show, done) as count:
        for block in blocks:
            yield block
            count(len(block))


def tile_and_batch(rows: int) -> tuple[int, int]:
    """The rows of a tile and of one device's batch, given those of `tiling`."""
    if hardware.chip().kind != "cpu":  # a TPU's tile alone would not repay the call
        return rows, rows * max(1, tiling.working_floats() // tiling.tile_floats())
    # Each core has a batch to itself, and tiles that fit its own cache are 15% faster.
    tile = max(1, rows // 4)
    return tile, 4 * tile


def batch_sizes(rows: int, is_decoding: bool) -> list[int]:
    """Every size of batch that is compiled for one device, for a tile of so many rows."""
    largest = tile_and_batch(rows)[1]
    small = _SMALL_DECODE_BATCHES if is_decoding else _SMALL_ENCODE_BATCHES
    return [*(size for size in small if size < largest), largest]


def batch_for(count: int, largest: int, small: tuple[int, ...]) -> int:
    """One batch if that is at most half padding, or else two."""
    single = [size for size in small if count <= size <= max(2 * count, small[0])]
    return min([largest, *(single or [size for size in small if count <= 2 * size])])


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """The rows, and zeros after them. `numpy.pad` takes twenty times as long."""
    result = np.zeros((size, *rows.shape[1:]), rows.dtype)
    result[: len(rows)] = rows
    return result


def _prepared(
    model: Model, options: EncodeOptions, count: int, top_k: int = 1
) -> tuple[int, int, tuple[Model, Tables | None]]:
    """The tile and the batch for encoding so many rows, and what all the batches share."""
    check_not_forked()
    with hardware.targeting(hardware.chip()):  # or each size would look the chip up again
        plans = plan_beam(model.config, options)
        sizes = model.config, model.dim, options, plans
        tile, largest = tile_and_batch(tiling.encode_tile(*sizes, top_k))
        batch_size, tables = batch_for(count, largest, _SMALL_ENCODE_BATCHES), None
        if tiling.rows_for_tables(*sizes):
            tables = _tables(model, len(plans), batch_size == largest)
    return tile, batch_size, (model, tables)


def _tables(model: Model, steps: int, repays: bool) -> Tables | None:
    """Those that live as long as the model does, or else new ones if this job `repays` them."""
    first, later = model.params["first_codebook"], model.params["steps"]["codebook"]
    if (kept := _kept.get(model)) and kept[0] is first and kept[1] is later:
        return kept[2]
    is_fixed = isinstance(first, jax.Array) and isinstance(later, jax.Array)  # unlike NumPy's
    with modes.usual(), jax.set_mesh(None), jax.core.eval_context():
        if not is_fixed or tiling.table_floats(model.config, len(later)) > _MAX_KEPT_FLOATS:
            return coding.search_tables(model, steps) if repays else None
        _kept[model] = kept = first, later, coding.search_tables(model, len(later))
    return kept[2]


def _map_batches(
    shared: Any,
    function: Callable[..., Any],
    read: Callable[[int, int], list[np.ndarray]],
    rows: range,
    batch_size: int,
    into: np.ndarray | None = None,
) -> Iterator[Any]:
    check_not_forked()
    devices, chip, where = jax.local_devices(), hardware.chip(), None
    if len(devices) > 1 and len(rows) > batch_size:
        # One program runs on all devices, since each would compile its own anew.
        mesh = Mesh(np.array(devices), "rows", (AxisType.Explicit,))
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        where, batch_size = NamedSharding(mesh, PartitionSpec("rows")), batch_size * len(devices)
    elif len(rows) > batch_size:  # naming the device would compile a second program
        shared = jax.device_put(shared)
    starts = rows[::batch_size]

    @modes.usual()
    def run(start: int) -> Any:
        count = min(batch_size, rows.stop - start)
        blocks = read(start, start + count)
        if count < batch_size:
            blocks = [padded(block, batch_size) for block in blocks]
        # The chip must be named again in another thread. A caller's own mesh must not count here.
        with hardware.targeting(chip), jax.set_mesh(None):
            result = function(shared, *(blocks if where is None else jax.device_put(blocks, where)))
        block = jax.tree.map(lambda array: np.asarray(array)[:count], result)
        if into is not None:  # here, since one thread that copied for all would hold them up
            into[start : start + count] = block
        return block

    if len(starts) <= 1:
        return map(run, starts)
    # On a CPU one batch cannot keep every core busy. Elsewhere more threads hide the reading.
    threads = parallel.num_cores() if devices[0].platform == "cpu" else _ACCELERATOR_THREADS
    return parallel.map_ahead(run, starts, threads)
