"""Files as users leave them: oddly shaped, appended to, empty, unreadable or replaced."""

import errno
import fcntl
import io
import os
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax import errors
from qinco2_jax.storage import disk
from tests import support

X = support.clustered(30)


@pytest.mark.parametrize("order", ["C", "F"])
def test_one_embedding_at_a_time_is_read(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(X[:, None], order=order))
    np.savez(tmp_path / "a.npz", x=np.asarray(X[:, None, None], order=order))
    for name in ("a.npy", "a.npz"):
        vectors = qj.open_vectors(tmp_path / name)
        assert_array_equal(vectors[:], X)
        assert_array_equal(vectors[[7, 2]], X[[7, 2]])


def saved(save):
    save(file := io.BytesIO(), X)
    return file.getvalue()


def with_a_repeated_name():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive, pytest.warns(match="Duplicate"):
        for _ in range(2):
            archive.writestr("x.npy", saved(np.save))
    return file.getvalue()


BIN = np.array(X.shape, "<u4").tobytes() + X.tobytes()
APPENDED = {
    "saves.npy": (lambda: 3 * saved(np.save), "several calls of numpy.save"),
    "torn.npy": (lambda: saved(np.save) + saved(np.save)[:3], "several calls of numpy.save"),
    "rows.npy": (lambda: saved(np.save) + X[:1].tobytes(), "rows were appended"),
    "saves.npz": (lambda: 2 * saved(np.savez), "several calls of numpy.savez"),
    "names.npz": (with_a_repeated_name, "was appended to"),
    "files.fbin": (lambda: 2 * BIN, "were appended"),
    "rows.fbin": (lambda: BIN + X[:1].tobytes(), "were appended"),
}


@pytest.mark.parametrize("name", APPENDED)
def test_what_was_appended_is_not_dropped_silently(tmp_path, name):
    content, message = APPENDED[name]
    (tmp_path / name).write_bytes(content())
    with pytest.raises(qj.InputError, match=message):
        qj.open_vectors(tmp_path / name)


@pytest.mark.parametrize("shape", [(0,), (0, 5), (0, 1, 12)])
def test_an_empty_shard_counts_as_no_rows(tmp_path, shape):
    for number, part in enumerate([np.empty(shape), X[:10], np.empty(shape), X[10:]]):
        np.save(tmp_path / f"{number}.npy", part)
    vectors = qj.open_vectors(tmp_path)
    assert vectors.dtype == np.float32
    assert_array_equal(vectors[:], X)
    assert_array_equal(vectors[[10, 9]], X[[10, 9]])


@pytest.mark.parametrize("in_place", [False, True])
def test_shards_that_are_replaced_are_not_mixed_with_the_old(tmp_path, in_place):
    def write_all(value):
        for number in range(300):
            path = tmp_path / f"{number}.npy"
            support.write_npy(path if in_place else tmp_path / "new", np.full((2, 3), value))
            if not in_place:
                os.replace(tmp_path / "new", path)

    write_all(0.0)
    vectors = qj.open_vectors(tmp_path)
    assert not vectors[:].any()
    write_all(1.0)
    for copy in (vectors, pickle.loads(pickle.dumps(vectors))):
        for row in (0, 599):  # one shard has been closed since, and the other is still open
            with pytest.raises(errors.Changed, match="changed while it was being read"):
                copy[row]


@pytest.mark.parametrize("pattern", ["", "*/*.npy", "**/*.npy"])
def test_a_folder_that_cannot_be_listed_leaves_out_no_shard(tmp_path, monkeypatch, pattern):
    for name in ("part=0", "part=1"):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "x.npy", X)
    assert len(qj.open_vectors(tmp_path / pattern)) == 60
    listdir = os.listdir

    def fail(path):
        if path.name == "part=1":
            raise PermissionError(errno.EACCES, "Permission denied")
        return listdir(path)

    monkeypatch.setattr(os, "listdir", fail)
    with pytest.raises(errors.Unavailable, match="part=1"):
        qj.open_vectors(tmp_path / pattern)


def test_a_broken_link_is_not_left_out(tmp_path):
    np.save(tmp_path / "1.npy", X)
    (tmp_path / "0.npy").symlink_to("gone")
    with pytest.raises(qj.InputError, match=r"0\.npy is not a regular file"):
        qj.open_vectors(tmp_path / "*.npy")


def blamed_on_the_file():
    try:
        raise OSError(errno.ESTALE, "Stale file handle")
    except OSError:
        raise zipfile.BadZipFile("File is not a zip file") from None


@pytest.mark.parametrize(
    ("error", "answer"),
    [
        (FileNotFoundError(errno.ENOENT, "gone"), errors.Absent),
        (OSError("Couldn't deserialize thrift"), errors.Damaged),
        (OSError(errno.EINVAL, "Invalid argument"), errors.Damaged),
        (OSError(errno.EIO, "Input/output error"), errors.Unavailable),
        (PermissionError(errno.EACCES, "Permission denied"), errors.Unavailable),
        (ValueError(f"Error reading: {os.strerror(errno.EIO)} [5]"), errors.Unavailable),
        (None, errors.Unavailable),
    ],
)
def test_a_failure_to_read_gets_one_of_three_answers(error, answer):
    with pytest.raises(answer, match="my-file"), errors.reading("my-file", "file"):
        raise error or blamed_on_the_file()


def test_a_file_system_without_locks_is_named_once(tmp_path, monkeypatch, caplog):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    disk._warn_of_no_locks.cache_clear()
    for _ in range(2):
        with disk.locked_folder(tmp_path, "busy"):
            pass
    assert caplog.text.count("has no locks") == 1


def test_locks_work_where_only_a_file_open_for_writing_can_have_one(tmp_path, monkeypatch):
    """That is the rule of NFS."""
    flock, modes = fcntl.flock, []

    def noting(descriptor, operation):
        modes.append(fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE)
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", noting)
    (tmp_path / "a").touch()
    with disk.locked_folder(tmp_path, None), disk.locked_file(tmp_path / "a"):
        assert len(modes) == 2 and os.O_RDONLY not in modes
    assert os.listdir(tmp_path) == ["a"]
