"""The coded vectors that an index's tables are fitted to."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, parallel
from qinco2_jax.host.rows import Rows, as_rows
from qinco2_jax.host.weights import Weights
from qinco2_jax.search import sizes
from qinco2_jax.search.build import coders
from qinco2_jax.search.build.sparse import FEWEST_ROWS_PER_LIST
from qinco2_jax.search.score.block import Block, Entries, Numbers, join
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.score.columns import Coded
from qinco2_jax.search.score.decoders import GREEDY_EFFORT, Decoders, own_additive
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.search.store.tables import Tables
from qinco2_jax.training.budget import rows_to_encode

_ROWS, _PAIRWISE_ROWS = 100_000, 1_000_000  # pairs have 256 times the cells
_ROWS_PER_CODEWORD = 8  # least squares then has a seventh more error than with any number
_REDRAWN = 0.5  # the share of a made-up code's steps
_TEMPORARIES = 4  # arrays of the size of its vectors that the work on a part holds
_LEAST_ROWS = 8192  # under a time budget
# The decoders learn what codes decode to, so the codes need not be the best.
_NETWORK_EFFORT = 0.1
_NEGLIGIBLE = 0.05  # the share of a vector's squared error that rounding a norm or a table may add


class Sample(NamedTuple):
    """Vectors as they were encoded, the model's codes for them, and what those decode to."""

    vectors: Vectors
    codes: Entries
    decoded: Vectors

    def negligible(self) -> float:
        """A squared error that is small beside that of a code. A repeated code counts once."""
        keys = self.codes.astype(np.int64) @ 1_000_003 ** np.arange(self.codes.shape[1])
        rows = np.unique(keys, return_index=True)[1]
        rows = rows[spread(len(rows), 16_384)]
        errors = self.by_parts(lambda part: squares(part.vectors - part.decoded), rows)
        return _NEGLIGIBLE * float(np.median(np.concatenate(errors)))

    def enough_codes(self, model: Model) -> tuple[Entries, Vectors]:
        """The codes and their decodings, followed by made-up ones if they are too few for a fit.

        With about as many codewords as rows, a decoder is exact on those and wild on all others.
        But it has only to imitate the model, which can decode any code.
        """
        config, rng = model.config, np.random.default_rng(0)
        wanted = _ROWS_PER_CODEWORD * config.codebook_size * config.num_network_steps
        missing = min(wanted, _ROWS, sizes.SAMPLE_VALUES // model.dim) - len(self.codes)
        if missing <= 0:
            return self.codes, self.decoded
        codes = self.codes[np.arange(missing) % len(self.codes)]
        steps = codes[:, bool(config.num_lists) : config.network_width]
        is_redrawn = rng.random(steps.shape) < _REDRAWN
        steps[is_redrawn] = rng.integers(config.codebook_size, size=is_redrawn.sum())
        decoded = batches.decode_dataset(model, codes, progress=False)
        return np.vstack([self.codes, codes]), np.vstack([self.decoded, decoded])

    def by_parts(self, function: Callable[["Sample"], Any], rows: Numbers) -> list[Any]:
        """Calls `function` on every core, for a few of these rows at a time."""
        values = _TEMPORARIES * len(rows) * self.vectors.shape[1]
        return parallel.by_slices(lambda some: function(self.take(rows[some])), len(rows), values)

    def take(self, rows: Numbers) -> "Sample":
        """Returns a sample with only these rows."""
        return Sample(*(field[rows] for field in self))

    def at_most(self, count: int) -> "Sample":
        """Returns so many rows from all over the sample. It copies nothing if those are all."""
        return self if count >= len(self.codes) else self.take(spread(len(self.codes), count))

    def rows(self, tables: Tables) -> Block:
        """Returns the sample's rows as an index with these tables would store them."""
        numbers = np.arange(len(self.codes))
        return join(self.by_parts(lambda p: tables.rows(p.codes, p.vectors, p.decoded)[0], numbers))

    def coded(self, decoders: Decoders) -> Coded:
        """Returns the sample's vectors and decodings as offsets from their lists' bases."""
        lists, steps = decoders.split_codes(self.codes, self.decoded)
        return Coded.of(decoders, lists, steps, self.decoded, self.vectors)


def draw(
    weights: Weights,
    coarse: Coarse | None,
    vectors: Rows,
    num_lists: int,
    for_pairs: bool,
    progress: bool,
    max_seconds: float | None,
) -> Sample:
    """Picks rows from all over `vectors`, and returns them with their codes and decodings.

    `coarse` has the model's own lists, if it has any.
    """
    model = weights.model
    can_fill = room(vectors) >= FEWEST_ROWS_PER_LIST * num_lists  # or more rows would gain little
    wanted = _PAIRWISE_ROWS if for_pairs else max(_ROWS, 32 * num_lists * can_fill)
    wanted = rows_to_encode(model, wanted, max(_LEAST_ROWS, 4 * num_lists), max_seconds)
    if not model.config.num_lists:  # k-means will need them
        wanted = max(wanted, least := FEWEST_ROWS_PER_LIST * num_lists)
        if room(vectors) < min(least, len(vectors)):
            raise InputError(
                f"{num_lists:,} lists need at least {least:,} vectors to be fitted to, and memory "
                f"is set aside for {room(vectors):,}. Lower num_lists, or train a model that has "
                "its own lists, which reads as many rows as it needs."
            )
    count = min(wanted, room(vectors))
    if count < (needed := 2 if model.config.num_lists else max(2, num_lists)):
        raise InputError(f"The sample has {count:,} vectors, and at least {needed:,} are needed.")
    rows = vectors.pick_evenly(count)
    on_host = not model.config.has_network and coders.suits_host(count)
    find = coders.list_finder(weights, coarse, on_host) if coarse else None
    if coarse and on_host:
        own = Decoders(weights, coarse, own_additive(weights))
        codes = parallel.by_parts(functools.partial(own.encoder, find_lists=find), rows)
        decoded = np.empty_like(rows)

        def decode(some: slice) -> None:
            decoded[some] = own.decode(codes[some, 0], codes[some, 1:])

        parallel.by_slices(decode, count, rows.size)
        return Sample(rows, codes, decoded)
    effort = _NETWORK_EFFORT if model.config.has_network else GREEDY_EFFORT
    blocks = batches.encode_blocks(model, as_rows(rows), EncodeOptions(effort=effort), None, find)
    codes = np.concatenate([*batches.with_progress(blocks, count, "Encoding", progress)])
    return Sample(rows, codes, batches.decode_dataset(model, codes, progress=progress))


def room(vectors: Rows) -> int:
    """The most rows that a sample can have."""
    return min(len(vectors), sizes.SAMPLE_VALUES // vectors.shape[1])
