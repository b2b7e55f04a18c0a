"""An index's default settings, from how its own stages do against brute force on the sample.

Some rows of the sample become queries, and the rest a database. Brute force over the decoded
vectors finds some of each query's true neighbours. Each setting is then the least with which its
stage, run for real, passes nearly all of those on.
"""

import math

import numpy as np

from qinco2_jax.host import metrics, twins
from qinco2_jax.host.rows import as_rows
from qinco2_jax.search import exact, stages
from qinco2_jax.search.lists import Segment, Selection
from qinco2_jax.search.scan import Scanner
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables

_K = 10
_QUERIES = 500  # of each kind
_MAX_ROWS = 200_000
_MAX_PROBES, _MAX_SHORTLIST = 4096, 1024
# The share of recall that each stage may lose.
_PROBE_LOSS, _SHORTLIST_LOSS, _MARGIN_LOSS, _EXACT_LOSS = 0.006, 0.005, 0.005, 0.015
_MARGIN_SLACK = 1.1  # the decoders were fitted to this sample, and do a little worse on others


def calibrate(
    tables: Tables, sample: np.ndarray, decoded: np.ndarray, lists: np.ndarray, entries: np.ndarray
) -> Settings:
    """Settings for an index of vectors like `sample`, given their decodings, lists and entries."""
    num_lists, stride = len(tables.coarse), len(sample) // max(_MAX_ROWS, 16 * len(tables.coarse))
    sample, decoded, lists, entries = (a[:: stride or 1] for a in (sample, decoded, lists, entries))
    if len(sample) < 20 * _K:  # too few to tell
        return Settings(num_lists, 64, 64, exact_shortlist=16 * _K)
    rows, kinds, kept = _split(sample)
    queries = metrics.unit_length(sample[rows]) if tables.metric == "cosine" else sample[rows]
    truth, found = (
        kept[exact.nearest(queries, as_rows(a[kept]).blocks(), _K, tables.metric)]
        for a in (sample, decoded)
    )
    earned = (truth[:, :, None] == found[:, None]).any(axis=2)
    earned_first = truth[:, :1] == found[:, :1]

    def least(needs: np.ndarray, counted: np.ndarray, loss: float) -> float:
        """What all but `loss` of the nearest neighbours need, and of the nearest ten."""
        needs = np.where(counted & np.isfinite(needs), needs, 0)  # infinite: lost before this stage
        parts = [needs[kinds == kind, :k] for kind in np.unique(kinds) for k in (1, _K)]
        return max(float(np.quantile(part, 1 - loss, method="higher")) for part in parts)

    shifted = tables.for_lists(queries)
    probes = tables.coarse.probe(shifted, min(num_lists, _MAX_PROBES))
    needs = np.minimum(_places(probes, lists[truth]), probes.shape[1])
    nprobe = int(max(least(needs, earned, _PROBE_LOSS), min(num_lists, 8)))

    segment = Segment.build(num_lists, lists[kept], kept, entries[kept])
    probes = tables.coarse.probe(shifted, nprobe)
    length = min(len(kept), _MAX_SHORTLIST)
    candidates = Scanner(tables)(shifted, probes, [Selection.of(segment)], length)
    needs = _places(candidates.ids, truth)
    aq_shortlist = pair_shortlist = int(max(least(needs, earned, _SHORTLIST_LOSS), 16))
    exact_shortlist = int(max(least(needs, np.ones_like(earned), _EXACT_LOSS), 2 * _K))
    if tables.pairwise is not None:
        aq_shortlist *= 2  # it is cheap here, which leaves the allowance to the next stage
        candidates = candidates.best(candidates.costs, aq_shortlist)
        candidates = stages.rerank(queries, candidates, tables.approximate, tables.metric, length)
        needs = _places(candidates.ids, truth)
        pair_shortlist = int(max(least(needs, earned, _SHORTLIST_LOSS), 16))

    def margin(k: int, counted: np.ndarray) -> float:
        places = np.where(np.isfinite(needs), needs - 1, 0).astype(int)[:, :k]
        lags = np.take_along_axis(stages.lags(tables, queries, candidates.costs, k), places, 1)
        return least(lags, counted, _MARGIN_LOSS)

    # Even a scan without error passes a few on, since later data may be less like the sample.
    fourth = stages.lags(tables, queries, candidates.costs, 1)[:, 3]
    floor = float(np.median(np.where(np.isfinite(fourth), fourth, 0)))
    return Settings(
        nprobe,
        aq_shortlist,
        pair_shortlist,
        exact_shortlist=exact_shortlist,
        margin=_MARGIN_SLACK * max(margin(1, earned_first), margin(_K, earned), floor),
        pruned_up_to=2 * pair_shortlist,
        suited_size=len(kept),
    )


def _split(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The queries' rows, their kinds, and the database's rows.

    An indexed query is in the database, a familiar one may have twins there, and a new one has
    none. Users have all three.
    """
    count = min(_QUERIES, len(sample) // 10)
    chosen = np.random.default_rng(0).permutation(len(sample))[: 3 * count]
    indexed, familiar, new = np.split(chosen, 3)
    owners = twins.find_twins(sample[new], as_rows(sample).blocks())
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    is_taken = (sizes > 0) & (sizes <= len(sample) // 50)
    is_taken &= np.cumsum(sizes * is_taken) <= len(sample) // 5
    is_kept = ~((owners >= 0) & is_taken[owners])
    rows = np.concatenate([indexed, familiar, new[is_taken]])
    is_kept[rows[count:]] = False
    return rows, np.arange(len(rows)) // count, np.flatnonzero(is_kept)


def _places(ranked: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How much of each row of `ranked` it takes to meet each wanted value; infinity if it fails."""
    is_there = ranked[:, None] == wanted[:, :, None]
    return np.where(is_there.any(axis=2), is_there.argmax(axis=2) + 1, math.inf)
