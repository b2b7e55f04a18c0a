import zlib

import numpy as np
import pytest

from qinco2_jax.errors import InputError
from qinco2_jax.host import inspection, rows


@pytest.mark.parametrize(("total", "count"), [(0, 5), (5, 0), (7, 9), (1000, 999), (10**15, 10**5)])
def test_a_spread_has_one_row_of_each_stretch(total, count):
    picked, count = rows.spread(total, count), min(total, count)
    assert len(picked) == count
    for number, row in enumerate(picked.tolist()):
        assert number * total // count <= row < (number + 1) * total // count


@pytest.mark.parametrize("sources", [2, 3, 10])
def test_a_sample_sees_sources_that_take_turns(sources):
    x = rows.as_rows(np.arange(60_000)[:, None] % sources)
    shares = np.bincount(x.pick_evenly(2000).astype(int).ravel(), minlength=sources) / 2000
    np.testing.assert_allclose(shares, 1 / sources, atol=0.03)
    np.testing.assert_array_equal(x.pick_evenly(2000), x.pick_evenly(2000))


def test_the_checksum_of_large_data_keeps_its_stored_value(monkeypatch):
    monkeypatch.setattr(rows, "_FULL_SCAN_BYTES", 0)
    x = np.arange(8192, dtype=np.float32)[:, None]
    assert rows.as_rows(x).quick_checksum() == zlib.crc32(x[::2].tobytes())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_whose_squares_overflow_are_read_but_no_others(bad):
    x = np.full((50, 9), 3e38, np.float32)
    np.testing.assert_array_equal(rows.as_rows(x).read(), x)
    for others in (x, np.zeros_like(x)):
        others[41, 8] = bad
        with pytest.raises(InputError, match="Row 41 "):
            rows.as_rows(others).read()


def test_the_check_of_rounding_reads_its_rows_once_and_names_a_bad_one(monkeypatch):
    x, reads = np.random.default_rng(0).standard_normal((50, 3)), []
    vectors = rows.as_rows(x)
    monkeypatch.setattr(type(vectors), "__getitem__", lambda _, key: reads.append(key) or x[key])
    inspection.check_rounding(vectors)
    assert len(reads) == 1
    x[41, 2] = 1e300
    with pytest.raises(InputError, match="Row 41 "):
        inspection.check_rounding(vectors)
