"""`encode` and `decode` on rows that are spread over virtual devices."""

from tests import support
from tests.forked import Forked


def test_rows_stay_on_their_devices_and_a_second_process_finds_the_programs():
    support.finish(Forked("-m", "tests.codec.on_a_mesh", "all", devices=4))
    second = support.start("-m", "tests.codec.on_a_mesh", devices=4)
    assert "cache hits: 2" in support.finish(second)
