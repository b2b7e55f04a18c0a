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


def write(path, data, **options):
    stamps = []
    with atomic.open_atomic(path, published=stamps.append, **options) as file:
        file.write(data)
    return stamps[0]


def test_the_second_of_two_writers_is_refused(path):
    assert places.backend(path).stamp(path) is None
    first = write(path, b"one", unchanged=None)
    assert first == places.backend(path).stamp(path)
    with places.backend(path).locked_file(path):
        second = write(path, b"two", unchanged=first)
    for stale in (first, None):
        with pytest.raises(Changed):
            write(path, b"six", unchanged=stale)
    assert (path.read_bytes(), places.backend(path).stamp(path)) == (b"two", second)
    atomic.remove(path)
    write(path, b"ten", unchanged=first)
    assert path.read_bytes() == b"ten"
