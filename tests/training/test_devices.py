from tests import support
from tests.forked import Forked


def test_k_means_and_encoding_share_their_rows_among_devices():
    process = Forked("-m", "tests.training.on_four_devices", devices=4)
    assert "All agree." in support.finish(process)
