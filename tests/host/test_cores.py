"""How many cores the package keeps busy."""

import pytest

from qinco2_jax.host import parallel


@pytest.mark.parametrize(
    ("asked", "expected"), [("", 8), ("2", 2), (" 3,1", 3), ("64", 8), ("0", 8), ("many", 8)]
)
def test_the_lowest_limit_counts(monkeypatch, asked, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    monkeypatch.setattr(parallel, "visible_cores", lambda: 8)
    assert parallel.num_cores() == expected
