"""Every format reads back what was written, and bad bytes are refused by name."""

import io
import struct
import sys
import warnings
import zipfile

import h5py
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from tests.support import write_bin, write_npy, write_vecs


def write_hdf5(path, rows, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("train", data=rows, **options)
        file["test"] = rows[:1]


def write_parquet(path, rows, fixed=False):
    kind = pa.list_(pa.from_numpy_dtype(rows.dtype), rows.shape[1] if fixed else -1)
    pq.write_table(
        pa.table({"id": range(len(rows)), "x": pa.array(list(rows), kind)}), path, row_group_size=7
    )


def write_safetensors(path, rows):
    safetensors.numpy.save_file({"bias": rows[0], "x": rows}, path)


WRITERS = {
    "a.npy": (write_npy, "f4"),
    "big.npy": (write_npy, ">f8"),
    "fortran.npy": (lambda path, rows: write_npy(path, np.asfortranarray(rows)), "i2"),
    "a.npz": (np.savez, "f2"),
    "packed.npz": (np.savez_compressed, "f4"),
    "a.safetensors": (write_safetensors, "f4"),
    "brain.safetensors": (write_safetensors, jnp.bfloat16),
    "BASE.FVECS": (write_vecs, "f4"),
    "a.bvecs": (write_vecs, "u1"),
    "a.ivecs": (write_vecs, "i4"),
    "a.fbin": (write_bin, "f4"),
    "a.f16bin": (write_bin, "f2"),
    "a.u8bin": (write_bin, "u1"),
    "a.i8bin": (write_bin, "i1"),
    "a.ibin": (write_bin, "i4"),
    "wide.bin": (lambda path, rows: write_bin(path, rows, header="<u8"), "f4"),
    "a.hdf5": (write_hdf5, "f4"),
    "packed.h5": (lambda path, rows: write_hdf5(path, rows, compression="gzip"), "f8"),
    "a.parquet": (write_parquet, "f8"),
    "fixed é.parquet": (lambda path, rows: write_parquet(path, rows, fixed=True), "f4"),
}
OURS = [
    "a.npy",
    "a.npz",
    "packed.npz",
    "BASE.FVECS",
    "a.bvecs",
    "a.fbin",
    "wide.bin",
    "a.safetensors",
]
ROWS = np.random.default_rng(0).integers(100, size=(30, 12)).astype(np.float32)


def write(folder, name, rows=ROWS):
    writer, dtype = WRITERS[name]
    writer(folder / name, rows.astype(dtype))
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15)
@given(count=st.integers(1, 30), dim=st.integers(1, 12), data=st.data())
def test_write_then_read(tmp_path_factory, name, count, dim, data):
    rows = ROWS[:count, :dim].copy()
    vectors = qj.open_vectors(write(tmp_path_factory.mktemp("rows"), name, rows))
    assert vectors.shape == rows.shape
    numbers = st.integers(-count, count - 1)
    for key in (slice(None), *map(data.draw, (st.slices(count), numbers, st.lists(numbers)))):
        assert_array_equal(vectors[key].astype(np.float32), rows[key])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_codes(cli, model, model_file, tmp_path, monkeypatch, name):
    write(tmp_path, name)
    monkeypatch.chdir(tmp_path)
    cli("encode", model=model_file, input=name, output="my codes.npy")
    assert_array_equal(np.load("my codes.npy"), qj.encode_dataset(model, ROWS))


@pytest.mark.parametrize("name", OURS)
@given(data=st.data())
def test_damaged_bytes_are_read_or_refused(tmp_path_factory, name, data):
    path = write(tmp_path_factory.mktemp("damaged"), name)
    content = bytearray(path.read_bytes())
    is_cut = data.draw(st.booleans())
    if is_cut:
        del content[data.draw(st.integers(0, len(content) - 1)) :]
    for _ in range(0 if is_cut else 2):
        content[data.draw(st.integers(-100, 130))] = data.draw(st.integers(0, 255))
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = qj.open_vectors(path)[:]
    except qj.InputError as error:
        assert name in str(error)
    else:
        assert rows.ndim == 2 and rows.nbytes <= 10 * ROWS.nbytes
        if is_cut:
            assert_array_equal(rows, ROWS[: len(rows)])


@pytest.mark.parametrize(
    "key",
    [
        np.s_[[1, 2], [0, 3]],
        np.s_[[[1], [2]], [0, 3]],
        np.s_[[4, 2, 4], 1:5],
        np.s_[3, [0, 3]],
        np.s_[-1, 2],
        np.s_[2:9:3, [5, 1]],
        np.s_[np.arange(30) < 2, [0, 3]],
        np.s_[[1, 2], None, ...],
        np.s_[..., 3],
        np.s_[..., 3, 4],
        np.s_[None, 3],
        np.s_[[], :],
        (),
    ],
    ids=str,
)
def test_rows_and_columns_are_indexed_as_by_numpy(tmp_path, key):
    assert_array_equal(qj.open_vectors(write(tmp_path, "a.npy"))[key], ROWS[key], strict=True)


def test_shards_join_in_natural_order(tmp_path):
    write_npy(tmp_path / "part10.npy", ROWS[20:])
    write_npy(tmp_path / "part3.npy", ROWS[:0])
    write_vecs(tmp_path / "part2.bvecs", ROWS[:20].astype("u1"))
    for path in (tmp_path, tmp_path / "part*"):
        assert_array_equal(qj.open_vectors(path)[15:25, :3], ROWS[15:25, :3])
    write_npy(tmp_path / "part11.npy", ROWS[:, :5])
    with pytest.raises(qj.InputError, match=r"part11.npy has shape \(30, 5\).*\(20, 12\)"):
        qj.open_vectors(tmp_path)


def test_a_matrix_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "two.npz", first=ROWS, second=2 * ROWS)
    pq.write_table(
        pa.table({"first": list(ROWS), "second": list(2 * ROWS)}), tmp_path / "two.parquet"
    )
    for path in tmp_path.iterdir():
        assert_array_equal(qj.open_vectors(f"{path}:second"), 2 * ROWS)
        for wrong in (path, f"{path}:third"):
            with pytest.raises(qj.InputError, match="It has: first, second"):
                qj.open_vectors(wrong)


def npy_claiming(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + ROWS.tobytes()


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


def ragged(path, dim):
    rows = [
        struct.pack("<i", len(row)) + row.tobytes()
        for row in (*ROWS[:9], ROWS[9, :dim], *ROWS[10:])
    ]
    path.write_bytes(b"".join(rows))


def huge_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", npy_claiming((10**11, 12)))


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("train", (10**11, 12), "f4", chunks=(10, 12))


def parquet_with(row):
    return lambda path: pq.write_table(
        pa.table({"x": [*ROWS[:9].tolist(), row]}), path, row_group_size=4
    )


def with_value(value):
    return lambda path: write_npy(path, np.where(np.arange(30)[:, None] == 17, value, ROWS))


BAD_FILES = {
    "cut.fvecs": (lambda p: cut(write_vecs(p, ROWS), 5), "middle of row 29"),
    "cut.fbin": (lambda p: cut(write_bin(p, ROWS), 5), "cut short in row 29"),
    "cut.npy": (lambda p: cut(write_npy(p, ROWS), 5), "row 29"),
    "ragged.fvecs": (lambda p: ragged(p, 7), "dimension 7 in row 9"),
    "vecs.fbin": (lambda p: write_vecs(p, ROWS), "look like .fvecs"),
    "bin.fvecs": (lambda p: write_bin(p, ROWS), "look like .fbin"),
    "bytes.fvecs": (lambda p: write_vecs(p, ROWS.astype("u1")), "look like .bvecs"),
    "nan.npy": (with_value(np.nan), "row 17"),
    "inf.npy": (with_value(np.inf), "row 17"),
    "null.parquet": (parquet_with(None), "row 9: it has a null"),
    "inner.parquet": (parquet_with([None] * 12), "row 9: it has a null"),
    "ragged.parquet": (parquet_with([1.0]), "row 9: it has 1 values"),
    "narrow.npy": (lambda p: write_npy(p, ROWS[:, :5]), "(30, 5), but shape (n, 12)"),
    "transposed.npy": (lambda p: write_npy(p, ROWS.T), "transposed"),
    "cube.npy": (lambda p: write_npy(p, ROWS.reshape(5, 6, 12)), "(5, 6, 12)"),
    "text.npy": (lambda p: write_npy(p, ROWS.astype(str)), "not real numbers"),
    "pickled.npy": (lambda p: write_npy(p, ROWS.astype(object)), "pickled"),
    "empty.fvecs": (lambda p: p.touch(), "empty"),
    "a.xlsx": (lambda p: p.write_text("junk"), "numpy.save"),
    "a.json": (lambda p: p.write_text("[[1.5], [2.5]]"), "a line for each vector"),
    "missing.npy": (lambda p: None, "does not exist"),
    "junk.h5": (lambda p: p.write_text("junk"), "damaged"),
    "junk.parquet": (lambda p: p.write_text("junk"), "damaged"),
    "huge.npy": (lambda p: p.write_bytes(npy_claiming((10**11, 12))), "claims"),
    "huge.npz": (huge_npz, "claims"),
    "huge.h5": (huge_hdf5, "claims"),
    "huge.fbin": (lambda p: write_bin(p, ROWS, count=10**11, header="<u8"), "claims"),
    "huge.fvecs": (lambda p: p.write_bytes(struct.pack("<i", 2**31 - 1) + bytes(96)), "claims"),
    "huge.safetensors": (lambda p: p.write_bytes(struct.pack("<Q", 10**13) + bytes(96)), "damaged"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_is_named_and_the_output_is_kept(cli, model_file, tmp_path, name):
    make, message = BAD_FILES[name]
    make(tmp_path / name)
    (folder := tmp_path / "out").mkdir()
    cli(
        "encode",
        model=model_file,
        input=write(folder, "a.npy"),
        output=(output := folder / "c.npy"),
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    error = cli.error("encode", model=model_file, input=tmp_path / name, output=output)
    assert name in error and message in error
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(("rows", "count"), [(ROWS[0], 1), (ROWS[:0], 0)])
def test_one_vector_and_none(cli, model_file, tmp_path, rows, count):
    cli(
        "encode",
        model=model_file,
        input=write_npy(tmp_path / "x.npy", rows),
        output=tmp_path / "c.npy",
    )
    cli("decode", model=model_file, input=tmp_path / "c.npy", output=tmp_path / "y.npy")
    assert np.load(tmp_path / "y.npy").shape == (count, 12)


def test_a_missing_extra_names_the_install_command(tmp_path, monkeypatch):
    path = write(tmp_path, "a.hdf5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(qj.InputError, match="pip install h5py"):
        qj.open_vectors(path)
