"""A code of its own for every row, to name items by."""

import itertools
import math
import operator
from collections.abc import Iterator, Set
from typing import Unpack

import numpy as np

from qinco2_jax import limits
from qinco2_jax.arrays import as_array
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeArguments, EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host.batches import best_code_blocks
from qinco2_jax.host.progress import counting_rows
from qinco2_jax.host.rows import Rows, RowsLike, as_codes, as_vectors, read_codes

# The codes that are looked at: for every row, for a row that got none of those, and for a crowd.
_FIRST, _WIDER, _WIDEST = 16, 256, 4096
_HELD_VALUES = 2**24  # of the rows that are read again for a wider search


def distinct_codes(
    model: Model,
    vectors: RowsLike,
    *,
    taken: RowsLike | Set | None = None,
    progress: bool = True,
    **options: Unpack[EncodeArguments],
) -> np.ndarray:
    """Encodes rows so that no two get the same code, not even equal rows.

    A row keeps its best code unless that is taken, or another row would lose more without it. The
    search widens for the few rows whose 16 best codes are all gone. Where thousands crowd around
    one code, the last get the free codes that follow it, which begin as it does.

    Args:
        model: The quantizer.
        vectors: An (n, d) array, or the result of `open_vectors`.
        taken: Codes that no row may get, such as those of earlier items.
        progress: Whether a job of more than two seconds shows a progress bar.
        **options: The options of `encode`.

    Returns:
        (n, width) codes. The call is refused only if the model has fewer than n free codes.
    """
    encoding, rows, config = EncodeOptions(**options), as_vectors(vectors, model.dim), model.config
    sizes = config.codebook_sizes[: encoding.code_width(config)]
    names = _Names(len(rows), sizes, config.code_dtype, _read_taken(taken, model, len(sizes)))
    most = min(math.prod(sizes), limits.MAX_CANDIDATES // config.codebook_size)

    def search(some: Rows, top_k: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return best_code_blocks(model, some, encoding, min(top_k, most))

    if not len(rows):
        return names.codes
    blocks = []
    with counting_rows(len(rows), "Encoding", progress) as count:
        for block in search(rows, _FIRST):
            blocks.append(block)
            count(len(block[0]))
    waiting = names.give_in_turn(*map(np.concatenate, zip(*blocks, strict=True)))
    for top_k in (_WIDER, _WIDEST):
        for start in range(0, len(waiting), at_once := max(1, _HELD_VALUES // model.dim)):
            x = rows.pick(some := waiting[start : start + at_once])
            # Equal rows share a search, and in the widest so do all that have the same best code.
            crowds: dict[bytes, list[int]] = {}
            for place, like in enumerate(x if top_k == _WIDER else names.codes[some]):
                crowds.setdefault(like.tobytes(), []).append(place)
            found = search(as_vectors(x[[crowd[0] for crowd in crowds.values()]]), top_k)
            choices = (own for block, _ in found for own in block)
            for crowd, own in zip(crowds.values(), choices, strict=True):
                names.give_first_free(some[crowd], own)
        waiting = np.flatnonzero(~names.has_one)
    names.give_following(waiting)
    return names.codes


class _Names:
    """The codes that have been given out. A row that has none yet holds its best code."""

    def __init__(
        self, count: int, sizes: tuple[int, ...], dtype: np.dtype, taken: np.ndarray
    ) -> None:
        self.codes, self.has_one = np.zeros((count, len(sizes)), dtype), np.zeros(count, bool)
        self._sizes, self._used = sizes, set(self._keys(taken))
        if count > (free := math.prod(sizes) - len(self._used)):
            raise InputError(
                f"{count:,} rows need a code each, but only {free:,} of the {math.prod(sizes):,} "
                "codes are free. Use a model with more steps, or with larger codebooks."
            )

    def give_in_turn(self, codes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Hands out the first choices, then the second, and so on. Returns the rows without one."""
        self.codes[:], waiting = codes[:, 0], np.arange(len(codes))
        losses = np.diff(errors, append=errors[:, -1:])  # from taking the next choice instead
        for rank in range(codes.shape[1]):
            order = waiting[np.argsort(-losses[waiting, rank], kind="stable")]
            is_free = np.fromiter(map(self._take, self._keys(codes[order, rank])), bool)
            self._give(order[is_free], codes[order[is_free], rank])
            waiting = waiting[~self.has_one[waiting]]
        return waiting

    def give_first_free(self, rows: np.ndarray, choices: np.ndarray) -> None:
        """Hands out the best of these codes, as far as they go."""
        free = (place for place, key in enumerate(self._keys(choices)) if self._take(key))
        places = list(itertools.islice(free, len(rows)))
        self._give(rows[: len(places)], choices[places])

    def give_following(self, rows: np.ndarray) -> None:
        """Counts up from each row's best code, the last column fastest, to one that is free."""
        places = [math.prod(self._sizes[column + 1 :]) for column in range(len(self._sizes))]
        number = 0  # in order, each row can go on from where the last one ended
        for row in rows[np.lexsort(self.codes[rows].T[::-1])]:
            best = sum(map(operator.mul, self.codes[row].tolist(), places))
            for number in itertools.count(max(number, best)):  # noqa: B020
                code = [number // at % size for at, size in zip(places, self._sizes, strict=True)]
                if self._take(np.array(code, self.codes.dtype).tobytes()):
                    break
            self._give(row, code)

    def _keys(self, codes: np.ndarray) -> list[bytes]:
        codes = np.ascontiguousarray(codes, self.codes.dtype)
        return codes.view(f"V{codes.shape[1] * codes.itemsize}").ravel().tolist()

    def _take(self, key: bytes) -> bool:
        is_free = key not in self._used
        self._used.add(key)
        return is_free

    def _give(self, rows: np.ndarray, codes: np.ndarray | list[int]) -> None:
        self.codes[rows], self.has_one[rows] = codes, True


def _read_taken(taken: RowsLike | Set | None, model: Model, width: int) -> np.ndarray:
    given = as_array([] if taken is None else list(taken) if isinstance(taken, Set) else taken)
    if given.shape == (0,):
        return np.empty((0, width), int)
    codes = read_codes(as_codes(given, model), model.config)
    if codes.shape[1] != width:
        raise InputError(
            f"taken has {codes.shape[1]} columns, and the new codes {width}. Give both the same "
            "num_steps."
        )
    return codes
