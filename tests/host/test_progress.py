"""When a job shows its progress."""

import pytest

from qinco2_jax.host import progress


@pytest.mark.parametrize(
    ("blocks", "seconds", "show", "expected"),
    [
        ([3, 3, 4], 5, True, True),
        ([3, 3, 4], 0, True, False),
        ([10], 5, True, False),
        ([3, 3, 4], 5, False, False),
    ],
)
def test_only_a_long_job_of_several_blocks_shows_a_bar(
    monkeypatch, capsys, blocks, seconds, show, expected
):
    now = progress.time.monotonic()
    with progress.counting_rows(12, "Working", show, done=2) as count:
        monkeypatch.setattr(progress.time, "monotonic", lambda: now + seconds)
        for rows in blocks:
            count(rows)
    shown = capsys.readouterr().err
    assert ("5/12" in shown and "12/12" in shown) if expected else not shown
