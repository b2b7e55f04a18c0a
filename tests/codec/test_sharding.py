"""`encode` and `decode` on rows that are spread over virtual devices."""

from tests import support


def test_rows_stay_on_their_devices_and_a_second_process_finds_the_programs():
    def run(*arguments):
        return support.finish(support.start("-m", "tests.codec.on_a_mesh", *arguments, devices=4))

    run("all")
    assert "cache hits: 2" in run()
