"""What the pickles of earlier releases name."""

from qinco2_jax.search.score.additive import AdditiveDecoder
from qinco2_jax.search.score.pairwise import PairwiseDecoder
from qinco2_jax.search.store.coarse import Coarse
from qinco2_jax.search.store.filters import Filter
from qinco2_jax.search.store.lists import Lists, Segment, Selection
from qinco2_jax.search.store.settings import Settings
from qinco2_jax.search.store.tables import Tables

__all__ = [
    "AdditiveDecoder",
    "Coarse",
    "Filter",
    "Lists",
    "PairwiseDecoder",
    "Segment",
    "Selection",
    "Settings",
    "Tables",
]
