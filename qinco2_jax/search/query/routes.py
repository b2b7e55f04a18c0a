"""The routes that a search may take after the scan, for the plan, the defaults and `tune`."""

import enum
from typing import NamedTuple

from qinco2_jax.search.store.tables import Tables


class By(enum.StrEnum):
    """What a stage ranks its candidates by."""

    MIDDLE = "middle decoder"  # the shallow or the pairwise one
    MODEL = "model"
    REFINEMENT = "refinement codes"
    ORIGINALS = "originals"


# The setting that says how many candidates each stage is given.
SHORTLISTS = {
    By.MIDDLE: "aq_shortlist",
    By.MODEL: "pair_shortlist",
    By.REFINEMENT: "aq_shortlist",
    By.ORIGINALS: "exact_shortlist",
}


class Route(NamedTuple):
    """The stages after the scan, in order.

    Attributes:
        stages: What each stage ranks by. It is empty if the scan's results are final.
        is_offered: Whether a build or `tune` may make it the default. A caller may ask for any.
    """

    stages: tuple[By, ...]
    is_offered: bool = False


def routes(tables: Tables) -> tuple[Route, ...]:
    """Returns all the routes of an index. Of those without originals, the most accurate lead."""
    exact = Route((By.ORIGINALS,), True)
    if tables.refinement:  # its codes are more accurate than the model, and so replace it
        return Route((By.REFINEMENT,), True), exact
    # The decoded ranking promises the model's own distances, so its default ends with the model.
    may_end_early, middle = tables.is_calibrated, tables.decoders.middle
    # Without a network, the scan has already worked out the calibrated estimate.
    is_model_useful = tables.config.has_network or not may_end_early
    # A pairwise decoder is always used. A shallow one is dropped if it does not earn its time.
    may_skip_middle = middle != "pairwise"
    every = [
        Route((By.MODEL,), is_model_useful and may_skip_middle),
        Route((By.MIDDLE, By.MODEL), True),
        Route((), may_end_early and may_skip_middle),
        Route((By.MIDDLE,), may_end_early),
        exact,
        Route((By.MODEL, By.ORIGINALS)),
        Route((By.MIDDLE, By.MODEL, By.ORIGINALS)),
    ]
    if not may_skip_middle:  # the shallow decoder would take as long as the originals it spares
        every.append(Route((By.MIDDLE, By.ORIGINALS)))
    return tuple(route for route in every if middle or By.MIDDLE not in route.stages)


def offered(every: tuple[Route, ...], is_exact: bool) -> list[tuple[By, ...]]:
    """The stages of each route that may be the default, with originals or without them."""
    return [r.stages for r in every if r.is_offered and (By.ORIGINALS in r.stages) == is_exact]
