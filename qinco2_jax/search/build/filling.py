"""From vectors or codes to the blocks of rows that lists are made of."""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.errors import InputError, warn
from qinco2_jax.host import metrics, parallel
from qinco2_jax.host.inspection import check_lengths
from qinco2_jax.host.progress import counting_rows
from qinco2_jax.host.rows import Rows, read_codes
from qinco2_jax.search import sizes
from qinco2_jax.search.build.coders import Coder, coder_for
from qinco2_jax.search.score.block import Block, Entries, Numbers
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store import index_file
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import journal

_JOURNAL = "index-rows"
# The caller is warned if more of the rows fit the model badly. Up to 1% of its own sample may.
_WARNED_SHARE = 0.03


class Blocks(Sequence[Block]):
    """New rows with their ids, a part at a time. Rows in a file are read only when asked for."""

    def __init__(self, tables: Tables, rows: np.ndarray | Path, ids: Numbers | range) -> None:
        self._kind, self._rows, self._ids = record_type(tables), rows, ids
        self._starts = range(0, len(ids), max(1, sizes.PART_VALUES // self._kind.itemsize))

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, number: Any) -> Any:
        start, kind = self._starts[number], self._kind
        ids = np.asarray(self._ids[start : start + self._starts.step], np.int64)
        if isinstance(self._rows, Path):
            part = np.fromfile(self._rows, kind, len(ids), offset=start * kind.itemsize)
        else:
            part = self._rows[start : start + len(ids)]
        return Block(part["lists"], ids, part["entries"], part["words"], part["refinements"])


def record_type(tables: Tables) -> np.dtype:
    """Returns the NumPy record type that holds one row, without its id."""
    layout = tables.layout
    wide = [
        ("entries", layout.dtype, (layout.width,)),
        ("refinements", "u1", (layout.refinement_bytes,)),
    ]
    return np.dtype([("lists", "<i4"), ("words", "<u4"), *wide])


@contextlib.contextmanager
def from_vectors(
    tables: Tables,
    vectors: Rows,
    options: Any,
    progress: bool,
    workdir: atomic.PathLike | None,
    may_spill: bool = False,
) -> Iterator[np.ndarray | Path]:
    """Encodes vectors into rows. With a workdir they lie in a file, from which it can resume.

    `may_spill` puts many rows in a temporary file, so that memory never holds them twice.
    """
    coder = coder_for(tables, options, len(vectors))
    if workdir is None:
        parts = _encoded(tables, vectors, coder, progress, 0)
        if not may_spill or len(vectors) * record_type(tables).itemsize <= sizes.PART_VALUES:
            yield _joined(tables, parts, len(vectors))
            return
        with tempfile.TemporaryDirectory() as temporary:
            with (path := Path(temporary, _JOURNAL)).open("wb") as spilled:
                spilled.writelines(part.tobytes() for part in parts)
            yield path
        return
    digest = hashlib.sha256(
        repr((tables.columns.formula, tables.layout, coder.name, vectors.shape)).encode()
    )
    for array in index_file.table_arrays(tables).values():
        digest.update(array.tobytes())
    folder = atomic.check_output(workdir, folder=True)
    path = atomic.growing(folder / _JOURNAL, _JOURNAL)
    with journal.Journal.open(path, f"Another process is writing {path}. Wait for it.") as file:
        done = file.resume({"index": digest.hexdigest(), "vectors": vectors.checksum()})
        file.extend(_encoded(tables, vectors, coder, progress, done))
        yield path
        if path.parent != folder:  # a bucket's rows lie in the temporary folder
            journal.remove(path)


def _encoded(
    tables: Tables, vectors: Rows, coder: Coder, progress: bool, done: int
) -> Iterator[np.ndarray]:
    """Yields the rows after the first `done`, and warns if many vectors fit the model badly."""
    targets = metrics.for_metric(vectors, tables.metric.name, tables.decoders.weights)
    starts, total = range(done, len(vectors), coder.block_rows), 0
    blocks = (targets.read(start, start + coder.block_rows) for start in starts)
    # The codec encodes here, while a thread works out the rows of the block before.
    pairs = ((None if coder.threads else coder.encode(x), x) for x in blocks)

    def rows_of(pair: tuple[Entries | None, Vectors]) -> tuple[np.ndarray, int]:
        check_lengths(pair[1], "vectors")
        return _rows(tables, coder.encode(pair[1]) if pair[0] is None else pair[0], pair[1])

    is_long = len(starts) > 1
    parts = parallel.map_ahead(rows_of, pairs, (coder.threads or 1) if is_long else 0)
    with counting_rows(len(vectors), "Encoding", progress and is_long, done) as count:
        for rows, misfits in parts:
            yield rows
            total += misfits
            count(len(rows))
    if total > _WARNED_SHARE * len(vectors):
        warn(
            f"{total:,} of these {len(vectors):,} vectors fit the model far worse than its sample "
            "did, so searches for them will miss neighbours, or be slow. Unless they are "
            "placeholders, build the index again from a sample that has many like them."
        )


def from_codes(tables: Tables, codes: Rows) -> np.ndarray:
    """The rows of codes that come without their vectors."""
    config, size = tables.config, max(1, 2 * sizes.PART_VALUES // tables.dim)
    if codes.shape[1] != config.code_width:
        raise InputError(
            f"An index needs whole codes, of shape (n, {config.code_width}), not {codes.shape}."
        )
    starts = range(0, len(codes), size)
    parts = (read_codes(codes, config, start, start + size) for start in starts)
    rows_of = functools.partial(_rows, tables, vectors=None)
    # The codec, if it is needed, has threads of its own.
    is_shared = len(starts) > 1 and not tables.needs_decoded
    made = parallel.map_ahead(rows_of, parts, parallel.num_cores() if is_shared else 0)
    return _joined(tables, (rows for rows, _ in made), len(codes))


def _rows(tables: Tables, codes: Entries, vectors: Vectors | None) -> tuple[np.ndarray, int]:
    """The rows, and how many of their vectors fit the model badly."""
    rows, decoded, misfits = np.empty(len(codes), record_type(tables)), None, 0
    if tables.needs_decoded:
        from qinco2_jax.host import batches

        decoded = batches.decode_dataset(tables.decoders.model, codes, progress=False)
    for some in sizes.cached_parts(len(codes), tables.dim):
        known = (None if whole is None else whole[some] for whole in (vectors, decoded))
        block, is_misfit = tables.rows(codes[some], *known)
        for name in rows.dtype.names or ():
            rows[name][some] = getattr(block, name)
        misfits += int(np.count_nonzero(is_misfit))
    return rows, misfits


def _joined(tables: Tables, parts: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The parts in one array, without ever holding them all twice."""
    rows, start = np.empty(count, record_type(tables)), 0
    for part in parts:
        rows[start : start + len(part)], start = part, start + len(part)
    return rows
