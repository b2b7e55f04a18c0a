"""k-means of more points than memory holds, on any number of devices.

Nearly all of the work is finding each point's nearest centroid. The devices share the points for
that, and hold nothing but the centroids and a block of points. The host adds up the clusters, in
an order that does not depend on the number of devices. A CPU would take weeks to compare every
point with a million centroids, so there a point looks only in the nearest `Groups` of them.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qinco2_jax import hardware
from qinco2_jax.codec import tiling
from qinco2_jax.codec.nearness import Codewords
from qinco2_jax.host import groups
from qinco2_jax.learning import kmeans

# A labeller takes centroids, and returns a function that finds the nearest one for each point of a
# block. That function may return a device array that is still being computed.
Labeller = Callable[[np.ndarray], Callable[[np.ndarray], Any]]

BLOCK_VALUES = 2**25
_CACHED_VALUES = 2**18


def streamed(
    sample: np.ndarray,
    blocks: Callable[[], Iterable[np.ndarray]] | None,
    size: int,
    wanted: np.ndarray,
    rng: np.random.Generator,
    devices: Sequence[jax.Device],
    labeller: Labeller | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Runs k-means, and returns the centroids and the residuals of the `wanted` points.

    Args:
        sample: At least `size` of the points, from all over. Centroids start and restart there.
        blocks: Reads all the points, a block at a time. Each round calls it. None means that
            `sample` has them all.
        size: How many centroids.
        wanted: The positions in `sample` of the points whose residuals are returned.
        rng: Chooses the start.
        devices: If they belong to several processes, each of those makes this call.
        labeller: A faster stand-in for the devices' exact search.
    """
    mesh = Mesh(np.array(devices), "rows")
    labeller = groups.Groups if is_grouped(size) else labeller
    points = _Streamed(sample, blocks, mesh, labeller or functools.partial(_labeller, mesh))
    start = sample[rng.choice(len(sample), size, replace=False)]
    centroids, _ = kmeans.lloyd(
        points, start, kmeans.ITERATIONS, relocating_rounds=kmeans.RELOCATING_ROUNDS
    )
    return centroids, sample[wanted] - centroids[points.labels_of(sample[wanted], centroids)]


def is_grouped(size: int) -> bool:
    """Whether points find the nearest of so many centroids by `Groups`, and not exactly."""
    return size >= groups.MANY and hardware.chip().kind == "cpu"


@dataclasses.dataclass(frozen=True)
class _Streamed:
    """The points, as `kmeans.Clustered` describes them."""

    sample: np.ndarray
    blocks: Callable[[], Iterable[np.ndarray]] | None
    mesh: Mesh
    labeller: Labeller

    def tally(self, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums, found = np.zeros_like(centroids), []
        blocks = self.blocks() if self.blocks else _parts(self.sample, BLOCK_VALUES)
        for block, labels in _labelled(self.labeller(centroids), blocks):
            _add_to_clusters(sums, block, labels)
            found.append(labels)
        labels = np.concatenate(found)
        return sums, np.bincount(labels, minlength=len(sums)).astype(np.float32), labels

    def survey(self, centroids: np.ndarray, counts: np.ndarray, labels: np.ndarray) -> Any:
        labels = self.labels_of(self.sample, centroids) if self.blocks else labels
        errors = _errors(self.sample, labels, centroids)
        return self.sample, labels, errors, self._nearest_earlier(centroids, counts > 0)

    def _nearest_earlier(self, centroids: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        size = len(centroids)
        if not is_grouped(size):
            table, numbers = (
                (_codewords(self.mesh, centroids), is_used),
                np.arange(size, dtype="i4"),
            )
            return np.asarray(_on_devices(self.mesh, kmeans.nearest_earlier, table, numbers))[:size]
        others, used = np.full(size, -1), np.flatnonzero(is_used)
        found = groups.Groups(centroids[used]).nearest_earlier()
        others[used] = np.where(found < 0, -1, used[found])
        return others

    def labels_of(self, points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
        pairs = _labelled(self.labeller(centroids), _parts(points, BLOCK_VALUES))
        return np.concatenate([labels for _, labels in pairs])


def _labeller(mesh: Mesh, centroids: np.ndarray) -> Callable[[np.ndarray], Any]:
    return functools.partial(_on_devices, mesh, kmeans.nearest, _codewords(mesh, centroids))


def _labelled(
    label: Callable[[np.ndarray], Any], blocks: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block with its labels. The devices work on the next while the caller has this one."""
    sent = itertools.chain(((block, label(block)) for block in blocks), [None])
    for pair, _ in itertools.pairwise(sent):
        assert pair is not None
        yield pair[0], np.asarray(pair[1])[: len(pair[0])]


def _add_to_clusters(sums: np.ndarray, points: np.ndarray, labels: np.ndarray) -> None:
    present, places = np.unique(labels, return_inverse=True)
    ones, starts = np.ones(len(points), np.float32), np.arange(len(points) + 1)
    sums[present] += scipy.sparse.csc_array((ones, places, starts)) @ points


def _errors(points: np.ndarray, labels: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """Each point's squared distance from its centroid, in parts that stay in the cache."""
    parts = _parts(points, _CACHED_VALUES)
    pairs = zip(parts, np.array_split(labels, len(parts)), strict=True)
    differences = (part - centroids[own] for part, own in pairs)
    return np.concatenate([np.einsum("nd,nd->n", part, part) for part in differences])


def _parts(points: np.ndarray, values: int) -> list[np.ndarray]:
    return np.array_split(points, min(-(-points.size // values), len(points)))


def _codewords(mesh: Mesh, centroids: np.ndarray) -> Codewords:
    with jax.set_mesh(None):  # the caller may have set a mesh of its own
        return prepare(_placed(centroids, NamedSharding(mesh, PartitionSpec())))


def _on_devices(mesh: Mesh, search: Callable[..., Any], table: Any, rows: np.ndarray) -> jax.Array:
    """`search(table, rows)`, followed by the results for some rows of padding."""
    if missing := -len(rows) % mesh.size:
        rows = np.concatenate([rows, np.zeros((missing, *rows.shape[1:]), rows.dtype)])
    split = NamedSharding(mesh, PartitionSpec("rows"))
    with jax.set_mesh(None):
        return search_program(mesh, search)(table, _placed(rows, split))


def _placed(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    """Every process has the whole array, and gives its own devices their parts."""
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


prepare = jax.jit(kmeans.prepared)


@functools.cache
def search_program(mesh: Mesh, search: Callable[..., Any]) -> Any:
    """Returns a compiled `search` in which each device takes its own rows, and gets all results."""

    def local(table: Any, rows: jax.Array) -> jax.Array:
        return search(table, rows, tiling.nearest_tile(len(jax.tree.leaves(table)[0])))

    whole, split = PartitionSpec(), PartitionSpec("rows")
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=split)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))
