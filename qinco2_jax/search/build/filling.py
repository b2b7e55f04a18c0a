"""From vectors or codes to the blocks of entries that lists are made of."""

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
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.lists import Block, Entries, Numbers
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.storage import atomic, places

# A block is what a kill may lose: at most 32 MB of vectors, or half a minute of one core.
_MOST_VALUES, _MOST_MEGAFLOP = 2**23, 1e6

Part = tuple[Numbers, Entries]  # each row's list, and its entry


class Spool:
    """Parts in a folder, as an index's blocks. Each names the vectors that it was made from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def has(self, start: int, vectors: Vectors) -> bool:
        """Whether the part from this row on is there and whole, and is of these vectors."""
        try:
            return places.exists(self._path(start)) and self._read(start)[0] == zlib.crc32(
                vectors.data
            )
        except Damaged:
            return False

    def write(self, start: int, vectors: Vectors, part: Part) -> None:
        """Keeps the part from this row on."""
        with atomic.open_atomic(self._path(start)) as file:
            np.savez(file, source=zlib.crc32(vectors.data), lists=part[0], entries=part[1])

    def read(self, start: int) -> Part:
        """The part from this row on."""
        return self._read(start)[1:]

    def _read(self, start: int) -> tuple[int, Numbers, Entries]:
        path = self._path(start)
        with reading(path, "part of an index"), path.open("rb") as file, np.load(file) as arrays:
            return int(arrays["source"]), arrays["lists"], arrays["entries"]

    def _path(self, start: int) -> Path:
        return self._folder / f"{start:012}.npz"


class Blocks(Sequence[Block]):
    """Consecutive parts with their ids. A spool's are read only when they are asked for."""

    def __init__(self, parts: dict[int, Part | Spool], ids: Numbers | range) -> None:
        self._parts, self._ids = list(parts.items()), ids

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, number: Any) -> Any:
        start, part = self._parts[number]
        lists, entries = part.read(start) if isinstance(part, Spool) else part
        return Block(lists, np.asarray(self._ids[start : start + len(lists)], np.int64), entries)


def from_vectors(
    tables: Tables,
    vectors: Rows,
    options: EncodeOptions,
    progress: bool,
    spool: Spool | None = None,
) -> dict[int, Part | Spool]:
    """Encodes the vectors. Each part is under the number of its first row."""
    model = tables.model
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

    def finish(item: tuple[int, Vectors, Entries | None]) -> tuple[int, int, Part | Spool]:
        start, block, codes = item
        if codes is not None:
            part = _entries(tables, codes, block)
            if spool is None:
                return start, len(block), part
            spool.write(start, block, part)
        assert spool is not None
        return start, len(block), spool

    # While the host works out one block's entries, the device encodes the next.
    done = (
        parallel.map_ahead(finish, encoded(), 1) if len(vectors) > size else map(finish, encoded())
    )
    parts = {}
    with batches.progress_bar(len(vectors), "Encoding", progress) as bar:
        for start, count, part in done:
            parts[start] = part
            bar.update(count)
    return parts


def from_codes(tables: Tables, codes: Rows) -> dict[int, Part | Spool]:
    """`from_vectors`, for codes that come without their vectors."""
    config, size = tables.model.config, max(1, _MOST_VALUES // tables.model.dim)
    if codes.shape[1] != config.code_width:
        raise InputError(
            f"An index needs whole codes, of shape (n, {config.code_width}), not {codes.shape}."
        )
    starts = range(0, len(codes), size)
    return {s: _entries(tables, read_codes(codes, config, s, s + size), None) for s in starts}


def _entries(tables: Tables, codes: Entries, vectors: Vectors | None) -> Part:
    size, decoded = max(1, BLOCK_VALUES // tables.model.dim), tables.decoded_if_needed(codes)
    parts = []
    for start in range(0, len(codes), size):
        some = (None if a is None else a[start : start + size] for a in (vectors, decoded))
        parts.append(tables.entries(codes[start : start + size], *some))
    lists, entries = zip(*parts, strict=True)
    return np.concatenate(lists), np.concatenate(entries)
