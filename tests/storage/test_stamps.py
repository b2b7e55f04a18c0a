"""A writer that has read a file does not undo what another has written since."""

import pytest

from qinco2_jax.errors import Changed
from qinco2_jax.storage import atomic, places


@pytest.fixture(params=["disk", "s3", "gs"])
def path(request, tmp_path):
    if request.param == "disk":
        return tmp_path / "a"
    request.getfixturevalue(request.param)
    return atomic.resolve(f"{request.param}://bucket/a")


def write(path, data, seen):
    with atomic.open_atomic(path, seen) as file:
        file.write(data)


def test_the_second_of_two_writers_is_refused(path):
    first, early, late = atomic.Seen(), atomic.Seen(), atomic.Seen()
    early.loading(path)
    write(path, b"one", None)
    for seen in (first, late):
        seen.loading(path)
    with places.backend(path).locked_file(path):
        write(path, b"two", first)
    for stale in (early, late):
        with pytest.raises(Changed):
            write(path, b"six", stale)
    assert path.read_bytes() == b"two"
    atomic.remove(path)
    write(path, b"ten", late)
    assert path.read_bytes() == b"ten"
