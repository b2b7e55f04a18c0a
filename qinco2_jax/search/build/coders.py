"""What encodes the vectors of an index: the host if it can, and otherwise the codec."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel
from qinco2_jax.host.rows import as_rows
from qinco2_jax.host.weights import Weights
from qinco2_jax.search import sizes
from qinco2_jax.search.score.block import Entries
from qinco2_jax.search.score.coarse import MIN_HNSW_LISTS, Coarse
from qinco2_jax.search.score.decoders import GREEDY_EFFORT
from qinco2_jax.search.score.encoder import FindLists
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.store.tables import Tables, is_for_blocks

if TYPE_CHECKING:
    from qinco2_jax.codec.plan import EncodeOptions

_MOST_MEGAFLOP = 1e6  # the work in a block, which a kill may lose: half a minute of one core
_DEVICE_ROWS = 4096  # fewer would not repay the compiling for a GPU or TPU


class Coder(NamedTuple):
    """A way to encode.

    Attributes:
        encode: From a block of vectors to their codes.
        block_rows: How many vectors a block should have.
        threads: How many blocks to encode at once, or 0 if `encode` has threads of its own.
        name: Tells apart the coders that give different codes.
    """

    encode: Callable[[Vectors], Entries]
    block_rows: int
    threads: int
    name: str


def suits_host(count: int) -> bool:
    """Whether the host should encode so many vectors if it can. It never imports JAX to ask."""
    jax = sys.modules.get("jax") if count >= _DEVICE_ROWS else None
    return jax is None or jax.default_backend() == "cpu"


def list_finder(weights: Weights, coarse: Coarse, on_host: bool) -> FindLists | None:
    """The quick search for vectors' lists, or None if they are few, or an accelerator encodes."""
    if not (weights.config.num_lists and coarse.graph):
        return None
    if not on_host:
        from qinco2_jax import hardware

        if hardware.chip().kind != "cpu":
            return None
    return functools.partial(coarse.find_lists, weights.mean)


def megaflop(config: ModelConfig, dim: int, options: "EncodeOptions") -> float:
    """The work of adding a vector. A graph takes about as long as the fewest lists that get one."""
    from qinco2_jax.codec import flops

    config = dataclasses.replace(config, num_lists=min(config.num_lists, MIN_HNSW_LISTS))
    return flops.encode_megaflop(config, dim, options)


def coder_for(tables: Tables, given: dict[str, Any], count: int) -> Coder:
    """Returns the coder for `count` vectors. `given` has the caller's options of `encode`."""
    on_host = _is_greedy(tables, given) and suits_host(count)
    find = list_finder(tables.decoders.weights, tables.decoders.coarse, on_host)
    how = " by the graph" if find else ""
    if on_host:
        if given.keys() - {"effort"} or (given and "jax" in sys.modules):
            _options(tables, given)  # they change nothing without a beam, but may be wrong
        rows = max(1, sizes.PART_VALUES // 4 // tables.dim)
        greedy = functools.partial(tables.decoders.encoder, find_lists=find)
        return Coder(greedy, rows, parallel.num_cores() if count > rows else 1, f"compiled{how}")
    from qinco2_jax import hardware
    from qinco2_jax.host import batches

    model, options = tables.decoders.model, _options(tables, given)
    batch, work = _batch_and_work(tables.config, tables.dim, options, hardware.chip())
    most = min(2 * sizes.PART_VALUES // tables.dim, _MOST_MEGAFLOP / work)

    def encode(vectors: Vectors) -> Entries:
        return np.concatenate(
            [*batches.encode_blocks(model, as_rows(vectors), options, None, find)]
        )

    return Coder(encode, batch * max(1, int(most) // batch), 0, f"{options!r}{how}")


def warm_up(tables: Tables) -> None:
    """Prepares what adding any number of vectors needs on one device."""
    config, dim = tables.config, tables.dim
    if _is_greedy(tables, {}):
        coder_for(tables, {}, 1).encode(np.zeros((1, dim), np.float32))
        if suits_host(_DEVICE_ROWS):
            return
    from qinco2_jax.codec import tiling
    from qinco2_jax.host import batches

    def counts(tile: int, is_decoding: bool) -> list[int]:
        """The largest batch's own number of rows may go in two smaller ones, so it is doubled."""
        batch_sizes = batches.batch_sizes(tile, is_decoding)
        return [*batch_sizes, 2 * batch_sizes[-1]]

    model, encode = tables.decoders.model, coder_for(tables, {}, _DEVICE_ROWS).encode
    for count in counts(tiling.encode_tile(config, dim, _options(tables, {})), False):
        encode(np.ones((count, dim), np.float32))
    if config.has_network or tables.needs_decoded:
        for count in counts(tiling.decode_tile(config, dim), True):
            batches.decode_dataset(model, np.zeros((count, config.code_width), int), progress=False)


@functools.lru_cache(64)  # working them out would take a tenth of the time of adding one vector
def _batch_and_work(
    config: ModelConfig, dim: int, options: "EncodeOptions", chip: Hashable
) -> tuple[int, float]:
    """The rows of the codec's largest batch on the chip in use, and the `megaflop` of each."""
    from qinco2_jax.codec import tiling
    from qinco2_jax.host import batches

    batch = batches.tile_and_batch(tiling.encode_tile(config, dim, options))[1]
    return batch, megaflop(config, dim, options)


def _is_greedy(tables: Tables, given: dict[str, Any]) -> bool:
    """Whether the codes are those of the host's own encoder, which has no beam and no network."""
    config, effort = tables.config, given.get("effort") or tables.effort
    is_plain = config.num_lists and not config.has_network and not given.keys() - {"effort"}
    return is_for_blocks(config) or bool(is_plain and effort == GREEDY_EFFORT)


def _options(tables: Tables, given: dict[str, Any]) -> "EncodeOptions":
    """Returns the caller's options, with the index's effort if they set no beam."""
    from qinco2_jax.codec.plan import WIDTHS, EncodeOptions

    is_open = all(given.get(name) is None for name in (*WIDTHS, "effort"))
    options = EncodeOptions(**given | {"effort": tables.effort} if is_open else given)
    if options.code_width(tables.config) != tables.config.code_width:
        raise InputError("An index needs whole codes: leave out num_steps.")
    return options
