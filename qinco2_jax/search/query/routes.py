"""The stages that may follow the scan. A route is some of them, in this order."""

import enum
from typing import TypeAlias

from qinco2_jax.search.store.tables import Tables


class By(enum.StrEnum):
    """What a stage ranks its candidates by."""

    MIDDLE = "middle decoder"  # the shallow or the pairwise one
    MODEL = "model"
    REFINEMENT = "refinement codes"
    ORIGINALS = "originals"


Route: TypeAlias = tuple[By, ...]

# The setting that says how many candidates each stage is given.
SHORTLISTS = {
    By.MIDDLE: "aq_shortlist",
    By.MODEL: "pair_shortlist",
    By.REFINEMENT: "aq_shortlist",
    By.ORIGINALS: "exact_shortlist",
}


def offered(tables: Tables) -> list[Route]:
    """The routes that may be the default without originals. The most accurate is the first."""
    if tables.refinement:  # its codes are more accurate than the model, and so replace it
        return [(By.REFINEMENT,)]
    # A pairwise decoder is always used. A shallow one is dropped if it does not earn its time.
    starts: list[Route] = [] if tables.decoders.middle == "pairwise" else [()]
    starts += [(By.MIDDLE,)] if tables.decoders.middle else []
    whole = [(*start, By.MODEL) for start in starts]
    if not tables.is_calibrated:  # the decoded ranking promises the model's own distances
        return whole
    # Without a network, the scan has already worked out the calibrated estimate.
    return whole + starts if tables.config.has_network else starts
