"""Vectors in the files of `torch.save`, safetensors and HDF5, shaped as models leave them."""

import errno
import io
import pathlib

import h5py
import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from tests import support
from tests.storage.test_official import archive_members, write

X = support.clustered(30)


def write_torch(path, root):
    return write(path, archive_members(root))


def write_hdf5(path, rows):
    with h5py.File(path, "w") as file:
        file.create_dataset("e", data=rows, chunks=True if "chunked" in path.name else None)
        file["ids"] = np.arange(30)


WRITERS = {
    "a.pt": write_torch,
    "named.pth": lambda path, rows: write_torch(path, {"ids": X[0], "e": rows, "model": "name"}),
    "a.safetensors": lambda path, rows: safetensors.numpy.save_file({"e": rows, "b": X[0]}, path),
    "a.npy": lambda path, rows: np.save(path, np.asfortranarray(rows)),
    "a.npz": lambda path, rows: np.savez_compressed(path, np.asfortranarray(rows)),
    "a.h5": write_hdf5,
    "chunked.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(30, 12), (30, 1, 12), (1, 30, 12), (1, 30, 1, 12)])
def test_axes_of_length_one_are_dropped(tmp_path, name, shape):
    WRITERS[name](tmp_path / name, X.reshape(shape))
    assert_array_equal(qj.open_vectors(tmp_path / name)[3:], X[3:])


@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_in_each_row_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name, X.reshape(15, 2, 12))
    with pytest.raises(qj.InputError, match=r"\(15, 2, 12\)|just one matrix"):
        qj.open_vectors(tmp_path / name)


def test_a_list_of_tensors_has_a_row_for_each(tmp_path):
    assert_array_equal(qj.open_vectors(write_torch(tmp_path / "a.pt", list(X[:, None]))), X)
    with pytest.raises(qj.InputError, match=r"torch\.cat"):
        qj.open_vectors(write_torch(tmp_path / "b.pt", [X[:20], X[20:]]))


def test_two_saves_to_one_file_are_refused(tmp_path):
    path = write_torch(tmp_path / "a.pt", X)
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(qj.InputError, match=r"several calls of torch\.save"):
        qj.open_vectors(path)


@pytest.mark.parametrize("name", ["a.pt", "a.csv", "a.jsonl"])
def test_a_failed_read_is_not_called_damage(tmp_path, monkeypatch, name):
    class Failing(io.FileIO):
        def readinto(self, buffer):
            if self.tell():
                raise OSError(errno.EIO, "Input/output error")
            return super().readinto(buffer)

    if name == "a.pt":
        write_torch(tmp_path / name, X)
    else:
        (tmp_path / name).write_text("[0.5, 1.5]\n" * 5000)
    monkeypatch.setattr(
        pathlib.Path, "open", lambda path, *_, **__: io.BufferedReader(Failing(path), 16)
    )
    with pytest.raises(OSError, match="Input/output error"):
        qj.open_vectors(tmp_path / name)
