"""The first stage: finding the nearest lists, and scanning them where they lie.

It takes a vector to be y = base + scale Σ codeword: its list's base, and a codeword for each code.

    |q - y|²  =  |q - base|²  -  2 scale Σ q·codeword  +  (|y|² - |base|²)

That is a term for the list, a look-up for each code in a table made for the query, and the stored
scale and norm. The inner product and the cosine have the same three parts.
"""

from collections.abc import Sequence

import numpy as np

from qinco2_jax.host.rows import spread
from qinco2_jax.search.query import kernel
from qinco2_jax.search.query.candidates import Candidates
from qinco2_jax.search.query.plan import Scan
from qinco2_jax.search.score.columns import ZERO_VECTOR
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.projector import Projector
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.search.store.lists import Lists, Selection
from qinco2_jax.search.store.tables import Tables

# Under cosine a short centroid is near to every query, but its list is spread wide. Counting half
# of that spread against it finds as many neighbours in a tenth fewer rows, on text embeddings.
_SPREAD_WEIGHT = 0.5
_MORE_PROBES = 4  # times as many, each time that a graph's lists run out


class Selected:
    """The entries that a search may return, described for the kernel."""

    def __init__(self, lists: Lists, parts: Sequence[Selection] | None = None) -> None:
        """All of `lists`, or a filter's `parts` of them."""
        if parts is None:
            parts = [
                Selection(s, s.offsets, np.empty(0, np.int64)) for s in lists.segments if len(s)
            ]
        self.lists, self._parts = lists, parts  # the addresses below are theirs
        self.total, self.size = len(lists), sum(len(p.allowed) or len(p.segment) for p in parts)
        self.tail_width = lists.segments[0].tails.shape[1]
        self.addresses = np.empty((len(parts), kernel.PART_COLUMNS), np.int64)
        for row, (segment, offsets, allowed) in zip(self.addresses, parts, strict=True):
            row[:3] = [a.ctypes.data for a in (segment.entries, segment.tails, segment.ids)]
            row[3:6] = segment.ids.itemsize, segment.offsets.ctypes.data, offsets.ctypes.data
            row[6:] = [n for a in (allowed, *segment.removed) for n in (a.ctypes.data, len(a))]

    def sample(self, count: int) -> "Selected":
        """At most `count` of these entries, spread over the lists."""
        parts = []
        for segment, _, allowed in self._parts:
            share = count * (len(allowed) or len(segment)) // self.size
            rows = spread(len(allowed) or len(segment.ids), share)
            if len(rows := allowed[rows] if len(allowed) else rows):
                parts.append(Selection(segment, np.searchsorted(rows, segment.offsets), rows))
        return Selected(self.lists, parts)


class Scanner:
    """Built once for an index. Safe to call from several threads."""

    def __init__(self, tables: Tables) -> None:
        decoders, columns, metric = tables.decoders, tables.columns, tables.metric
        self._tables, self._coarse, self._square = tables, decoders.coarse, metric.length**2
        self._form = kernel.PRODUCT if metric.is_product else kernel.DISTANCE
        self._form = kernel.COSINE if columns.scans_by_cosine else self._form
        (axes, codebooks), centroids = decoders.product, decoders.coarse.centroids
        rows = [a.reshape(-1, tables.model.dim) for a in (decoders.additive.codebooks, axes)]
        rows += [] if self._coarse.has_graph else [centroids]
        self._projector = Projector(rows, float(tables.model.scale))
        biases = np.empty(0, np.float32) if self._coarse.has_graph else self._biases()
        # As wide as the codes' type, so that not even a damaged file leads outside a table.
        levels = np.zeros((1 + max(1, len(columns.norms)), 256**tables.entry_dtype.itemsize), "f4")
        levels[0, :256] = np.append(columns.scales, 1.0) if len(columns.scales) else 1
        # Older indexes store a norm under the inner product too, where it plays no part.
        if columns.formula.calibration or not metric.is_product:
            levels[1 : 1 + len(columns.norms), :ZERO_VECTOR] = columns.norms
        # A zero vector has cosine 0, and so must cost twice the squared length. Either its product
        # with the query is scaled to 0, or its norm adds one squared length to its distance.
        if columns.scans_by_cosine:
            levels[0, ZERO_VECTOR] = 0
        elif metric.ignores_length:
            levels[-1, ZERO_VECTOR] = self._square
        groups = np.ascontiguousarray(codebooks.swapaxes(1, 2))
        self._arrays = (
            groups,
            np.require(decoders.bases, None, ("C", "W")),
            decoders.mean,
            biases,
            levels,
        )

    def __call__(self, queries: Vectors, selected: Selected, plan: Scan) -> Candidates:
        """Each query's best entries of the lists that the plan makes it probe."""
        if not self._coarse.has_graph:
            return self._scan(queries, np.empty((len(queries), 0), np.int64), selected, plan)[0]
        return self._scan_by_graph(queries, selected, plan, max(plan.nprobe, 2 * plan.patience))

    def _scan_by_graph(
        self, queries: Vectors, selected: Selected, plan: Scan, count: int
    ) -> Candidates:
        count = min(count, len(self._coarse))
        is_centered = not self._tables.metric.is_product
        points = queries - self._tables.decoders.mean if is_centered else queries
        probes = self._coarse.probe(points, count, plan.ef_search)
        found, wants_more = self._scan(queries, probes, selected, plan)
        if wants_more.any() and count < len(self._coarse):
            wider = plan._replace(ef_search=plan.ef_search and _MORE_PROBES * plan.ef_search)
            again = self._scan_by_graph(queries[wants_more], selected, wider, _MORE_PROBES * count)
            for field, better in zip(found, again, strict=True):
                field[wants_more] = better
        return found

    def _scan(
        self, queries: Vectors, probes: np.ndarray, selected: Selected, plan: Scan
    ) -> tuple[Candidates, np.ndarray]:
        tables, shape = self._tables, (len(queries), plan.keep)
        if self._form == kernel.DISTANCE:
            queries = queries - tables.decoders.mean
        found = Candidates(
            np.empty(shape, np.float32),
            np.empty(shape, np.int64),
            np.empty(shape, np.int64),
            np.empty((*shape, tables.entry_width), tables.entry_dtype),
        )
        num_codes, num_additive = (
            tables.model.config.num_steps,
            len(tables.decoders.additive.codebooks),
        )
        layout = (
            self._form,
            num_codes,
            num_additive,
            selected.tail_width,
            len(tables.columns.scales),
        )
        limits = plan.nprobe, plan.k, plan.patience, int(plan.fills)
        wants_more = np.empty(len(queries), bool)
        kernel.scan(
            queries, self._projector(queries), probes, selected.addresses, *self._arrays, layout,
            self._square, limits, plan.tail_margin, *found, wants_more,
        )  # fmt: skip
        return found, wants_more

    def _biases(self) -> np.ndarray:
        """What ranks each centroid, besides its product with the query."""
        decoders, columns = self._tables.decoders, self._tables.columns
        centroids, mean = decoders.coarse.centroids, decoders.mean
        if self._form == kernel.PRODUCT:
            return np.zeros(len(centroids), np.float32)
        whole = squares(centroids) + 2 * centroids @ mean  # |centroid + mean|², less a constant
        biases = whole if self._form == kernel.COSINE else squares(centroids)
        is_older = columns.formula.calibration is None and not columns.scans_by_cosine
        if self._tables.metric.ignores_length and not is_older:
            biases = biases - _SPREAD_WEIGHT * whole
        return biases
