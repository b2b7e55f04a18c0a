"""What `Index.describe` says: only the facts that apply to this index."""

import math
from typing import Any

import numpy as np

from qinco2_jax.search.query.plan import make_plan
from qinco2_jax.search.query.routes import SHORTLISTS, By
from qinco2_jax.search.query.view import View
from qinco2_jax.search.store.lists import merged_offsets
from qinco2_jax.search.store.settings import USUAL_K


def describe(view: View) -> dict[str, Any]:
    """Returns the dict of `Index.describe`, whose docstring explains each entry."""
    tables, lists, tuned = view.tables, view.lists, view.settings.tuned
    planes = lists.layout.shapes(rows := 64, lists.next_id - 1).values()
    sizes = np.diff(merged_offsets(lists.segments, lists.num_lists))
    plan = make_plan(tables, view.settings, len(lists), 2**62, False, USUAL_K)
    route = [stage.by for stage in plan.stages]
    network = "network" if tables.config.has_network else "additive decoder"
    names = {By.MIDDLE: f"{tables.decoders.middle} decoder", By.MODEL: network}
    knobs = view.defaults().given()
    unused = set(SHORTLISTS.values()) - {SHORTLISTS[by] for by in (*route, By.ORIGINALS)}
    unused |= set() if tables.decoders.coarse.graph else {"ef_search"}
    is_tuned = tuned.recall is not None
    is_tuned &= view.settings.chosen.given().keys().isdisjoint(tuned.knobs.given())
    reached = {"recall": tuned.recall, "k": tuned.k, "neighbors": tuned.neighbors}
    facts = {
        "vectors": len(lists),
        "dimension": tables.dim,
        "metric": tables.metric.name,
        "ranking": "calibrated" if tables.is_calibrated else "decoded",
        "codes": _kind_of_codes(view),
        "code_bytes": math.ceil(tables.config.num_steps * (lists.layout.code_bytes or 0.5)),
        "refine_bits": tables.refinement and tables.refinement.bits,
        "bytes_per_vector": sum(math.prod(shape) * kind.itemsize for shape, kind in planes) // rows,
        "lists": lists.num_lists,
        "list_sizes": {
            "min": int(sizes.min()),
            "median": int(np.median(sizes)),
            "max": int(sizes.max()),
        },
        "route": ["scan", *(names.get(by, by.value) for by in route)],
        "settings": {name: value for name, value in knobs.items() if name not in unused},
        "measured_recall": view.settings.measured.recall,
        "tuned": reached | {"originals": tuned.is_exact} if is_tuned else None,
    }
    return {name: value for name, value in facts.items() if value is not None}


def _kind_of_codes(view: View) -> str:
    config = view.tables.config
    if view.lists.layout.is_blocked:
        return "4-bit product codes"
    steps = {"network" if config.has_network else "additive": config.num_network_steps}
    return " and ".join(
        f"{n} {kind} codes" for kind, n in (steps | {"product": config.product_steps}).items() if n
    )
