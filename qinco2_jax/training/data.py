"""The training data: a held-out split, and batches that depend only on the seed and their number.

The training rows are cut into blocks, which each pass visits in a new order. A batch is made of
lanes. Each lane reads a few blocks at a time and shuffles their rows. A host reads just the lanes
in its share of the batch, so the batches are the same on any number of hosts.

The loader is ours and not Grain, which shuffles and fetches single records in Python. This one has
to read blocks of small rows, and to give the same batches on any number of hosts.
"""

import contextlib
import functools
import itertools
import logging
import math
import tempfile
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.errors import naming
from qinco2_jax.host import twins
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.origins import Origin
from qinco2_jax.storage.places import backend
from qinco2_jax.training import streamed
from qinco2_jax.training.config import Recipe
from qinco2_jax.training.recipe import held_out_rows

_log = logging.getLogger(__name__)

_MAX_LANES = 64
_READERS = 8
_OPEN_BLOCKS = 512  # places in the file that feed the batches at any one time
_BLOCK_BYTES = 2**16  # as float32; one read of a network file system, and 32 MB for all open blocks
_MIN_BLOCKS = 8 * _OPEN_BLOCKS
_SCAN_VALUES = 2**20
_MAX_TWIN_PRODUCTS = 2e11  # a few seconds; so many distinct rows are not memorised anyway
_CENSUS_ROWS = 2**14

# Independent random streams from one seed.
_SAMPLE, _PASS, _WINDOW = range(1, 4)


def hold_out(
    vectors: Rows, recipe: Recipe, with_twins: bool, codewords: int = 1
) -> tuple[list[int], list[int]]:
    """Returns the numbers of the validation rows, and of all the rows that training skips.

    They do not depend on the seed, so that runs can be compared. A row and its twins (copies and
    near copies) are a *family*. With `with_twins`, the split is that of a data set with one row of
    each family, however many copies there are. It leaves training a family for each of `codewords`.
    """
    total, count = len(vectors), recipe.validation_size
    if recipe.validation_rows == "last":
        return ([*range(total - count, total)],) * 2
    rows = spread(total, count)
    if not with_twins or not _is_searched(vectors, count):
        return (rows.tolist(),) * 2
    owners = twins.find_twins(vectors.pick(rows), vectors.blocks(_SCAN_VALUES))
    families = owners[rows] = np.where(owners[rows] < 0, np.arange(count), owners[rows])
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    copies = 1 / np.mean(1 / sizes[families])  # the mean, although large families are drawn more
    wanted = held_out_rows(count, round(total / copies), codewords)
    is_common = _is_common(sizes, wanted, total)
    is_rare_row = ~is_common[families]
    # The other families are held out whole, the smallest first, until they have their share.
    order = np.lexsort((np.random.default_rng(0).random(count), sizes))
    is_held = np.empty(count, bool)
    is_held[order] = np.cumsum(sizes[order]) <= round(wanted * copies * is_rare_row.mean())
    is_held &= ~is_common & (sizes > 0)
    if not (held := rows[is_held[families]]).size:
        return (rows.tolist(),) * 2
    common = rows[~is_rare_row]
    common = common[spread(len(common), len(common) * len(held) // is_rare_row.sum())]
    skipped = np.union1d(common, np.flatnonzero((owners >= 0) & is_held[owners]))
    return np.union1d(held, common).tolist(), skipped.tolist()


def copies_of(given: np.ndarray, vectors: Rows, held_out: int) -> list[int]:
    """The numbers of the rows that equal a `given` vector, unless it is a common one."""
    if not _is_searched(vectors, held_out):
        return []
    families: dict[bytes, list[int]] = {row.tobytes(): [] for row in given}
    for number, row in enumerate(itertools.chain.from_iterable(vectors.blocks(_SCAN_VALUES))):
        families.get(row.tobytes(), []).append(number)
    rare = (rows for rows in families.values() if not _is_common(len(rows), held_out, len(vectors)))
    return [*itertools.chain.from_iterable(rare)]


def _is_common(copies: Any, held_out: int, total: int) -> Any:
    """Whether a sample of `held_out` rows would meet a row with so many copies again and again.

    Such a row, as a placeholder is, will be in new data too. So it is right to train on it, and
    to validate on its share.
    """
    return copies * held_out >= 2 * total


def _is_searched(vectors: Rows, held_out: int) -> bool:
    affordable = _MAX_TWIN_PRODUCTS / held_out / vectors.shape[1]
    return len(vectors) <= affordable or _distinct_rows(vectors) <= affordable


def _distinct_rows(vectors: Rows) -> float:
    """Chao's estimate, from the rows that a random sample has once and twice."""
    rows = vectors.pick(np.unique(np.random.default_rng(0).integers(0, len(vectors), _CENSUS_ROWS)))
    counts = np.unique([hash(row.tobytes()) for row in rows], return_counts=True)[1]
    once, twice = np.sum(counts == 1), np.sum(counts == 2)
    return len(counts) + once * min(once / (2 * twice + 2), len(vectors) / len(rows))


class Split:
    """A data set as validation rows and training rows."""

    def __init__(self, vectors: Rows, seed: int, held_out: list[int], skipped: list[int]) -> None:
        self.vectors, self.seed, self._held_out = vectors, seed, np.array(held_out)
        self._rows_before = np.array(skipped, np.int64) - np.arange(len(skipped))
        self.num_train, self.dim = len(vectors) - len(skipped), vectors.shape[1]

    def validation(self) -> np.ndarray:
        """The held-out vectors."""
        return self.vectors.pick(self._held_out)

    def sample(self, count: int) -> np.ndarray:
        """Training vectors from all over the data set."""
        return self.take(spread(self.num_train, count, _stream(self.seed, _SAMPLE)))

    def sample_blocks(self, count: int) -> Iterator[np.ndarray]:
        """Yields the same vectors as `sample`, a block at a time."""
        rows = spread(self.num_train, count, _stream(self.seed, _SAMPLE))
        size = max(1, streamed.BLOCK_VALUES // self.dim)
        return (self.take(rows[start : start + size]) for start in range(0, len(rows), size))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The training vectors with these numbers."""
        skipped = np.searchsorted(self._rows_before, rows, "right")
        return self.vectors.pick(rows + skipped)


class Batches:
    """Reads this host's part of each batch: the positions in `share`.

    Call it with increasing batch numbers, from one thread.
    """

    def __init__(self, split: Split, recipe: Recipe, share: range) -> None:
        self._split, self._seed, self._share = split, recipe.seed, share
        self._num_lanes = lanes = min(_MAX_LANES, recipe.batch_size)
        self._lane_starts = [i * recipe.batch_size // lanes for i in range(lanes + 1)]
        rows_in_a_read = _BLOCK_BYTES // (4 * split.dim)
        self._block_rows = max(1, min(rows_in_a_read, split.num_train // _MIN_BLOCKS))
        self._num_blocks = math.ceil(split.num_train / self._block_rows)
        self._window_blocks = _OPEN_BLOCKS // self._num_lanes
        self._windows: dict[tuple[int, int], Future[np.ndarray]] = {}
        self._readers = ThreadPoolExecutor(_READERS)
        self._block_order = functools.lru_cache(4)(self._shuffle_blocks)

    def __call__(self, number: int) -> np.ndarray:
        """Returns (2, rows, dim): the vectors, and for each an unrelated one to mix it with."""
        batch = np.empty((2, len(self._share), self._split.dim), np.float32)
        size, share = self._window_blocks * self._block_rows, self._share
        for lane, (low, high) in enumerate(itertools.pairwise(self._lane_starts)):
            position, stop = max(low, share.start), min(high, share.stop)
            while position < stop:
                window, offset = divmod(number * (high - low) + position - low, size)
                count, rows = min(stop - position, size - offset), self._window(lane, window)
                target = batch[:, position - share.start :][:, :count]
                target[0] = rows[offset : offset + count]
                target[1] = rows[size - offset - count : size - offset][::-1]
                position += count
        return batch

    def _window(self, lane: int, number: int) -> np.ndarray:
        """Returns a lane's window: the shuffled rows of a few blocks.

        It also starts to read the next window, which hides a bucket's latency.
        """
        if (lane, number + 1) not in self._windows:
            for old in [key for key in self._windows if key[0] == lane and key[1] < number]:
                del self._windows[old]
            for wanted in (number, number + 1):
                if (lane, wanted) not in self._windows:
                    self._windows[lane, wanted] = self._readers.submit(self._read, lane, wanted)
        return self._windows[lane, number].result()

    def _read(self, lane: int, number: int) -> np.ndarray:
        first = (number * self._num_lanes + lane) * self._window_blocks
        places = (divmod(first + i, self._num_blocks) for i in range(self._window_blocks))
        blocks = np.array([self._block_order(epoch)[place] for epoch, place in places])
        rows = (blocks[:, None] * self._block_rows + np.arange(self._block_rows)).ravel()
        vectors = self._split.take(rows % self._split.num_train)
        rng = np.random.default_rng([self._seed, _WINDOW, lane, number])
        return vectors[rng.permutation(len(rows))]

    def _shuffle_blocks(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, _PASS, epoch]).permutation(self._num_blocks)


def identify(vectors: Rows) -> dict[str, int]:
    """Returns a data set's shape, and its quick checksum."""
    rows, dim = vectors.shape
    return {"rows": rows, "dimension": dim, "checksum": vectors.quick_checksum()}


def record_of(vectors: Rows, earlier: Origin | None) -> Origin:
    """Returns the part of a run's record by which it recognises its data set.

    A large set is read whole once, and again only if its files are not those of `earlier`.
    """
    data = identify(vectors)
    if not vectors.is_large:
        return {"data": data}
    stamps = [(str(file), backend(file).stamp(file)) for file in vectors.files]
    files = zlib.crc32(ascii((vectors.source, stamps)).encode()) if stamps else None
    if earlier and files is not None and earlier.get("files") == files:
        return {"data": earlier["data"] | data, "files": files}
    _log.info("Reading all the vectors once, so that a resumed run can tell them from others.")
    return {"data": data | {"checksum of all rows": vectors.checksum()}, "files": files}


@contextlib.contextmanager
def random_access(vectors: Rows) -> Iterator[Rows]:
    """`vectors`, or a temporary memory-mapped copy if its format must be read in order."""
    if vectors.is_random_access:
        yield vectors
    else:
        with tempfile.TemporaryFile() as file:
            with naming(Path(tempfile.gettempdir())):
                for block in vectors.blocks(_SCAN_VALUES):
                    file.write(block.data)
                file.flush()
            yield as_rows(np.memmap(file, np.float32, "r", shape=vectors.shape))


def _stream(seed: int, number: int) -> int:
    """One integer that seeds NumPy as the list `[seed, number]` does."""
    return seed + (number << 32)
