"""From vectors or codes to the blocks of rows that lists are made of."""

import hashlib
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.codec import flops, tiling
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import Damaged, InputError, reading
from qinco2_jax.host import batches, metrics, parallel
from qinco2_jax.host.rows import Rows, as_rows, read_codes
from qinco2_jax.search.build.sample import BLOCK_VALUES
from qinco2_jax.search.score.block import Block, Entries, Numbers, join
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store import index_file
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.storage import atomic, places

# A block is what a kill may lose: at most 32 MB of vectors, or half a minute of one core.
_MOST_VALUES, _MOST_MEGAFLOP = 2**23, 1e6

_WARNED_SHARE = 0.01  # of rows that fit badly. No more of the sample exceed even the usual error.


class Spool:
    """Rows in a folder, a block to a file. Each names the vectors that it was made from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @classmethod
    def for_job(cls, parent: Path, tables: Tables, options: EncodeOptions) -> "Spool":
        """In a folder whose name covers all that the rows depend on, besides their vectors."""
        digest = hashlib.sha256(repr((tables.columns.formula, tables.layout, options)).encode())
        for array in index_file.table_arrays(tables).values():
            digest.update(array.tobytes())
        return cls(parent / digest.hexdigest()[:16])

    def has(self, start: int, vectors: Vectors) -> bool:
        """Whether the block from this row on is there and whole, and is of these vectors."""
        try:
            return places.exists(self._path(start)) and self._read(start)[0] == zlib.crc32(
                vectors.data
            )
        except Damaged:
            return False

    def write(self, start: int, vectors: Vectors, block: Block) -> None:
        """Keeps the block from this row on, but for its ids."""
        arrays: Any = block._replace(ids=block.ids[:0])._asdict()
        with atomic.open_atomic(self._path(start)) as file:
            np.savez(file, source=zlib.crc32(vectors.data), **arrays)

    def read(self, start: int) -> Block:
        """The block from this row on."""
        return self._read(start)[1]

    def _read(self, start: int) -> tuple[int, Block]:
        path = self._path(start)
        with reading(path, "part of an index"), path.open("rb") as file, np.load(file) as arrays:
            return int(arrays["source"]), Block(*(arrays[name] for name in Block._fields))

    def _path(self, start: int) -> Path:
        return self._folder / f"{start:012}.npz"


Filled = dict[int, Block | Spool]  # each block, or where it is kept, under its first row's number


class Blocks(Sequence[Block]):
    """Consecutive parts with their ids. A spool's are read only when they are asked for."""

    def __init__(self, parts: Filled, ids: Numbers | range) -> None:
        self._parts, self._ids = list(parts.items()), ids

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, number: Any) -> Any:
        start, part = self._parts[number]
        block = part.read(start) if isinstance(part, Spool) else part
        return block._replace(ids=np.asarray(self._ids[start : start + len(block.lists)], np.int64))


def options_for(tables: Tables, given: Any) -> EncodeOptions:
    """The caller's options of `encode`, or the index's own effort if they leave the beam open."""
    names = "beam_size", "num_candidates", "budget", "effort"
    is_open = all(given.get(name) is None for name in names)
    return EncodeOptions(**given | {"effort": tables.effort} if is_open else given)


def from_vectors(
    tables: Tables,
    vectors: Rows,
    options: EncodeOptions,
    progress: bool,
    spool: Spool | None = None,
) -> Filled:
    """Encodes the vectors, and warns if they fit the model far worse than its sample did."""
    model = tables.decoders.model
    if options.code_width(model.config) != model.config.code_width:
        raise InputError("An index needs whole codes: leave out num_steps.")
    targets = metrics.for_metric(vectors, tables.metric.name, model)
    batch = batches.tile_and_batch(tiling.encode_tile(model.config, model.dim, options))[1]
    affordable = _MOST_MEGAFLOP / flops.encode_megaflop(model.config, model.dim, options)
    size = batch * max(1, int(min(_MOST_VALUES // model.dim, affordable)) // batch)

    def encoded() -> Iterator[tuple[int, Vectors, Entries | None]]:
        for start in range(0, len(vectors), size):
            block = targets.read(start, start + size)
            if spool and spool.has(start, block):
                yield start, block, None
            else:
                yield (
                    start,
                    block,
                    np.concatenate([*batches.encode_blocks(model, as_rows(block), options)]),
                )

    def finish(item: tuple[int, Vectors, Entries | None]) -> tuple[int, int, int, Block | Spool]:
        (start, block, codes), misfits = item, 0
        if codes is not None:
            part, misfits = _rows(tables, codes, block)
            if spool is None:
                return start, len(block), misfits, part
            spool.write(start, block, part)
        assert spool is not None
        return start, len(block), misfits, spool

    # While the host works out one block's rows, the device encodes the next.
    done = (
        parallel.map_ahead(finish, encoded(), 1) if len(vectors) > size else map(finish, encoded())
    )
    parts, total = {}, 0
    with batches.progress_bar(len(vectors), "Encoding", progress) as bar:
        for start, count, misfits, part in done:
            parts[start], total = part, total + misfits
            bar.update(count)
    if total > _WARNED_SHARE * len(vectors):
        warnings.warn(
            f"{total:,} of these {len(vectors):,} vectors fit the model far worse than its sample "
            "did, so searches for them will miss neighbours. Build the index again from a sample "
            "that includes such vectors.",
            stacklevel=4,
        )
    return parts


def from_codes(tables: Tables, codes: Rows) -> Filled:
    """`from_vectors`, for codes that come without their vectors."""
    config, size = tables.config, max(1, _MOST_VALUES // tables.dim)
    if codes.shape[1] != config.code_width:
        raise InputError(
            f"An index needs whole codes, of shape (n, {config.code_width}), not {codes.shape}."
        )
    starts = range(0, len(codes), size)
    return {s: _rows(tables, read_codes(codes, config, s, s + size), None)[0] for s in starts}


def warm_up(tables: Tables) -> None:
    """Compiles what adding any number of vectors needs on one device."""
    model, options = tables.decoders.model, EncodeOptions(effort=tables.effort)
    for count in batches.batch_sizes(tiling.encode_tile(model.config, model.dim, options), False):
        batches.encode_dataset(
            model, np.ones((count, model.dim)), progress=False, effort=tables.effort
        )
    for count in batches.batch_sizes(tiling.decode_tile(model.config, model.dim), True):
        batches.decode_dataset(
            model, np.zeros((count, model.config.code_width), int), progress=False
        )


def _rows(tables: Tables, codes: Entries, vectors: Vectors | None) -> tuple[Block, int]:
    """The rows, and how many of their vectors fit the model badly."""
    size, decoded, parts = max(1, BLOCK_VALUES // tables.dim), None, []
    if tables.needs_decoded:
        decoded = batches.decode_dataset(tables.decoders.model, codes, progress=False)
    for start in range(0, len(codes), size):
        some = (None if a is None else a[start : start + size] for a in (vectors, decoded))
        parts.append(tables.rows(codes[start : start + size], *some))
    return join([block for block, _ in parts]), sum(int(misfits.sum()) for _, misfits in parts)
