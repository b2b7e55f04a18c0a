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
from typing import Any, Protocol

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qinco2_jax import hardware
from qinco2_jax.codec import tiling
from qinco2_jax.host import groups, parallel
from qinco2_jax.learning import kmeans

BLOCK_VALUES = 2**25


class Finder(Protocol):
    """The two searches among some centroids that k-means needs."""

    def __call__(self, points: np.ndarray) -> Any:
        """Each point's nearest centroid, perhaps padded, and perhaps still being computed."""

    def nearest_earlier(self, is_used: np.ndarray) -> np.ndarray:
        """For each centroid, the nearest that is in use and has a lower number, or else -1."""


FinderOf = Callable[[np.ndarray], Finder]  # from the centroids


def streamed(
    sample: np.ndarray,
    blocks: Callable[[], Iterable[np.ndarray]] | None,
    size: int,
    wanted: np.ndarray,
    rng: np.random.Generator,
    devices: Sequence[jax.Device],
    faster: FinderOf | None = None,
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
        faster: A stand-in for the devices' exact search.
    """
    exact = faster or functools.partial(_OnDevices, Mesh(np.array(devices), "rows"))
    finder_of = groups.Groups if is_grouped(size) else exact
    points = OnHost(finder_of, sample, blocks)
    start = sample[rng.choice(len(sample), size, replace=False)]
    centroids, _ = kmeans.lloyd(
        points, start, kmeans.ITERATIONS, relocating_rounds=kmeans.RELOCATING_ROUNDS
    )
    some = sample[wanted]
    return centroids, some - centroids[_labels(finder_of(centroids), some)]


def is_grouped(size: int) -> bool:
    """Whether points find the nearest of so many centroids by `Groups`, and not exactly."""
    return size >= groups.MANY and hardware.chip().kind == "cpu"


def errors(points: np.ndarray, centroids: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each point's squared distance from its centroid."""

    def of_slice(rows: slice) -> np.ndarray:
        differences = centroids[labels[rows]]
        differences -= points[rows]
        return np.einsum("nd,nd->n", differences, differences)

    return np.concatenate(parallel.by_slices(of_slice, len(points), points.size))


@dataclasses.dataclass(frozen=True)
class OnHost:
    """Points that the host adds up, as `kmeans.Clustered` describes them."""

    finder_of: FinderOf
    sample: np.ndarray
    blocks: Callable[[], Iterable[np.ndarray]] | None = None

    def tally(self, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums, found = np.zeros_like(centroids), []
        blocks = self.blocks() if self.blocks else _blocks(self.sample)
        for block, labels in _labelled(self.finder_of(centroids), blocks):
            _add_to_clusters(sums, block, labels)
            found.append(labels)
        labels = np.concatenate(found)
        return sums, np.bincount(labels, minlength=len(sums)).astype(np.float32), labels

    def survey(self, centroids: np.ndarray, counts: np.ndarray, labels: np.ndarray) -> Any:
        finder, points = self.finder_of(centroids), self.sample
        labels = _labels(finder, points) if self.blocks else labels
        return points, labels, errors(points, centroids, labels), finder.nearest_earlier(counts > 0)


class _OnDevices:
    """The exact `Finder`."""

    def __init__(self, mesh: Mesh, centroids: np.ndarray) -> None:
        with jax.set_mesh(None):  # the caller may have set a mesh of its own
            self._table = prepare(_placed(centroids, NamedSharding(mesh, PartitionSpec())))
        self._mesh = mesh

    def __call__(self, points: np.ndarray) -> jax.Array:
        return _on_devices(self._mesh, kmeans.nearest, self._table, points)

    def nearest_earlier(self, is_used: np.ndarray) -> np.ndarray:
        numbers = np.arange(len(is_used), dtype=np.int32)
        found = _on_devices(self._mesh, kmeans.nearest_earlier, (self._table, is_used), numbers)
        return np.asarray(found)[: len(numbers)]


def _labels(finder: Finder, points: np.ndarray) -> np.ndarray:
    return np.concatenate([labels for _, labels in _labelled(finder, _blocks(points))])


def _labelled(
    finder: Finder, blocks: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block with its labels. The devices work on the next while the caller has this one."""
    sent = itertools.chain(((block, finder(block)) for block in blocks), [None])
    for pair, _ in itertools.pairwise(sent):
        assert pair is not None
        yield pair[0], np.asarray(pair[1])[: len(pair[0])]


def _add_to_clusters(sums: np.ndarray, points: np.ndarray, labels: np.ndarray) -> None:
    """Each cluster is one thread's, so the sums do not depend on the number of cores."""
    parts = np.ones(len(points), np.float32), labels, np.arange(len(points) + 1)
    members = scipy.sparse.csc_array(parts, (len(sums), len(points))).tocsr()
    present = np.flatnonzero(np.diff(members.indptr))

    def add(some: slice) -> None:
        sums[present[some]] += members[present[some]] @ points

    parallel.by_slices(add, len(present), points.size // 4 + 1)  # a sum needs no room, and is quick


def _blocks(points: np.ndarray) -> list[np.ndarray]:
    return np.array_split(points, min(-(-points.size // BLOCK_VALUES), len(points)))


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
