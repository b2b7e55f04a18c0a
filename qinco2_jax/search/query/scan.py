"""The compiled part of a search: the lists, the scan, and one re-ranking (`native/search.h`)."""

from typing import Any

from qinco2_jax.search import sizes
from qinco2_jax.search.native import library
from qinco2_jax.search.query.plan import Plan
from qinco2_jax.search.query.selected import Selected
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.metric import Vectors
from qinco2_jax.search.score.ranking import squares
from qinco2_jax.search.store.tables import Tables


class Scanner:
    """Runs the compiled scan. An index builds it once, and several threads may call it."""

    def __init__(self, tables: Tables) -> None:
        decoders, columns, refinement = tables.decoders, tables.columns, tables.refinement
        self._coarse, self._mean = decoders.coarse, decoders.mean
        product, unit = decoders.product, float(decoders.weights.scale)
        rows = decoders.additive.codebooks.reshape(-1, tables.dim), product.axes
        centroids = decoders.coarse.centroids[: 0 if self._coarse.graph else None]
        biases = columns.formula.list_biases(centroids, decoders.mean)
        ranks = {"biases": library.padded(biases), "squares": library.padded(squares(centroids))}
        is_rounded = tables.rounds_centroids and len(centroids)
        matrices = {
            "codewords": floats.matrix(*rows, unit=unit),
            "centroids": floats.byte_matrix(centroids)
            if is_rounded
            else floats.matrix(centroids, unit=unit),
            "rotation": floats.matrix(refinement.axes) if refinement else library.Matrix(),
        }
        arrays = {"groups": product.codebooks.swapaxes(1, 2), "mean": self._mean}
        arrays["bases"] = decoders.bases
        arrays["is_far"] = columns.formula.is_far(decoders.bases)
        self._tables = library.Decoding(
            matrices,
            arrays | ranks | {"levels": columns.scan_levels()},
            dim=tables.dim,
            num_lists=tables.num_lists,
            form=columns.formula.form,
            num_codes=tables.config.num_steps,
            num_additive=len(decoders.additive.codebooks),
            codebook_size=tables.config.codebook_size,
            group_dim=product.codebooks.shape[2],
            num_scales=len(columns.scales),
            num_norms=len(columns.norms),
            code_bytes=tables.layout.code_bytes,
            refine_bits=refinement.bits if refinement else 0,
            length=tables.metric.common_length,
        )

    def __call__(self, queries: Vectors, selected: Selected, plan: Plan, **options: Any) -> Any:
        """Scans the lists. `library.search` describes the options and the results."""
        if not self._coarse.graph:
            return library.search(self._tables, selected.segments, queries, plan, **options)
        return self._by_graph(queries, selected, plan, max(plan.nprobe, 2 * plan.patience), options)

    def _by_graph(
        self, queries: Vectors, selected: Selected, plan: Plan, count: int, options: Any
    ) -> Any:
        count = min(count, len(self._coarse))
        probes = self._coarse.probe(queries, self._mean, count, plan.ef_search)
        found = library.search(
            self._tables, selected.segments, queries, plan, probes=probes, **options
        )
        wants_more, stop = found[-1][:, 0] > 0, options.get("stop")
        if wants_more.any() and count < len(self._coarse) and not (stop and stop.is_set()):
            wider = plan._replace(ef_search=plan.ef_search and sizes.WIDER * plan.ef_search)
            again = self._by_graph(
                queries[wants_more], selected, wider, sizes.WIDER * count, options
            )
            for field, better in zip(found, again, strict=True):
                field[wants_more] = better
        return found
