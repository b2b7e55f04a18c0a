"""The scan's quick first pass drops no row that the plain one keeps."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qinco2_jax.search.query import sieve
from tests.search.test_ranking import SPREAD, scores


@numba.njit
def may_win(rows, bytes_, numbers, base, bound):
    arrays = rows.ctypes.data, rows.shape[1], bytes_.ctypes.data, numbers.ctypes.data
    return sieve.may_win(*arrays, base, bound)


@pytest.mark.skipif(not sieve.IS_AVAILABLE, reason="this processor has no AVX-512 VBMI")
@given(
    seed=st.integers(0, 999),
    width=st.sampled_from([9, 10]),
    size=st.sampled_from([2, 16, 256]),
    unit=st.sampled_from([1e-12, 1.0, 1e12]),
    offset=st.sampled_from([-100, 0, 100]),
)
def test_the_sieve_keeps_every_winner_and_few_others(seed, width, size, unit, offset):
    rng = np.random.default_rng(seed)
    table = (unit * (rng.standard_normal((8, 256)) + offset)).astype(np.float32)
    levels = np.array([rng.uniform(0.5, 2, 256), unit * rng.standard_normal(256)], np.float32)
    rows = rng.integers([size] * 8 + [256] * (width - 8), size=(128, width)).astype(np.uint8)
    base, first = np.float32(unit * rng.standard_normal()), rows[:64]
    totals = table[np.arange(8), first[:, :8]].sum(axis=1) + base
    costs = totals * levels[0, first[:, 8]] + levels[1, first[:, -1]]
    arrays = np.zeros(sieve.SHAPE, np.uint8), np.zeros(sieve.NUM_NUMBERS, np.float32)
    sieve.set_layout(levels, width, *arrays)
    sieve.set_query(table, size, *arrays)
    for bound in np.sort(costs)[[0, 10, 40]]:
        bits = int(may_win(rows, *arrays, base, bound))
        is_kept = np.array([bits >> row & 1 for row in range(64)], bool)
        assert is_kept[costs <= bound].all()
        assert not is_kept[costs > bound + 0.15 * np.ptp(costs)].any()


@pytest.mark.parametrize("ranking", ["decoded", "calibrated"])
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_a_filter_that_allows_all_gives_the_same_by_the_plain_pass(metric, ranking):
    index, knobs = scores(metric, ranking)[2], {"nprobe": 8, "tail_margin": 1, "pair_shortlist": 0}
    quick = index.search(SPREAD[6000:], **knobs)
    plain = index.search(SPREAD[6000:], allowed_ids=index.ids(), **knobs)
    assert_array_equal(quick[1], plain[1])
    assert_allclose(quick[0], plain[0], rtol=1e-5, atol=1e-6)
