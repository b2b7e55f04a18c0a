"""Another program's file is read whole, or refused by its cause."""

import gzip
import json
import os
import re

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.storage.foreign import formats
from tests import support
from tests.storage.test_text import saved, write

X = np.round(support.clustered(20, dim=4), 3)
LINES = [" ".join(f"{value:.3f}" for value in row) + "\n" for row in X]
GLOVE = [f"w{n} {line}" for n, line in enumerate(LINES)]
LISTS = [f"[{line.strip().replace(' ', ', ')}]\n" for line in LINES]
BIN = np.array(X.shape, "<u4").tobytes() + X.tobytes()


def stream():
    table, sink = pa.table({"e": list(X)}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 8)
    return sink.getvalue().to_pybytes()


COUNTED = {
    "a.fbin": BIN,
    "a.bin": np.array(X.shape, "<u8").tobytes() + X.tobytes(),
    "a.fbin.crop_nb_20": np.array([10**9, 4], "<u4").tobytes() + X.tobytes(),
    "a.vec": "".join(["20 4\n", *GLOVE]).rstrip().encode(),
    "a.arrow": stream(),
    "a.txt.gz": gzip.compress("".join(LINES).encode()),
}


@pytest.mark.parametrize("name", COUNTED)
def test_a_file_that_knows_its_length_is_refused_wherever_it_is_cut(tmp_path, name):
    path = write(tmp_path, name, content := COUNTED[name])
    assert_array_equal(qj.open_vectors(path), X)
    # The first few bytes of a word2vec file are a whole table of one row.
    for size in reversed(range(14 * name.endswith("vec"), len(content))):
        os.truncate(path, size)
        with pytest.raises(qj.InputError, match=name):
            qj.open_vectors(path)[:]


UNCOUNTED = {
    "a.txt": "".join(GLOVE),
    "a.csv": "".join(LINES).replace(" ", ";").replace(".", ","),
    "a.tsv": "".join(f"w\t{line}" for line in LISTS),
    "b.tsv": "".join(f"w\t{line.replace(' ', ',')}" for line in LINES),
    "a.jsonl": "".join(LISTS),
}


@pytest.mark.parametrize("name", UNCOUNTED)
def test_text_that_is_cut_inside_its_last_row_is_refused(tmp_path, name):
    content = UNCOUNTED[name].rstrip()
    assert_array_equal(qj.open_vectors(write(tmp_path, name, content)), X)
    for size in range(content.rindex("\n") + 2, len(content)):
        with pytest.raises(qj.InputError, match="cut"):
            qj.open_vectors(write(tmp_path, name, content[:size]))


def test_the_remedy_for_a_part_that_was_kept_on_purpose_works(tmp_path):
    path = support.write_bin(tmp_path / "a.fbin", X, count=2000)
    with pytest.raises(qj.InputError, match=r"row 20.*2,000 rows.*name with \.fbin\.crop_nb_20\."):
        qj.open_vectors(path)
    assert_array_equal(qj.open_vectors(path.rename(f"{path}.crop_nb_20")), X)


def test_word2vec_files_end_to_end_are_counted_together(tmp_path):
    parts = ["12 4\n", *GLOVE[:12], "8 4\n", *GLOVE[12:]]
    assert_array_equal(qj.open_vectors(write(tmp_path, "a.vec", "".join(parts))), X)
    with pytest.raises(qj.InputError, match="21 rows, but its header claims 20"):
        qj.open_vectors(write(tmp_path, "a.vec", "".join([*parts, GLOVE[0]])))


def test_a_whole_word2vec_file_needs_no_last_line_end(tmp_path):
    rows = [[0.012345679, -0.46333033], [1.1351352, 0.46333033]]  # as `str` prints float32
    text = "\n".join(["2 2", *(f"w {a} {b}" for a, b in rows)])
    assert_array_equal(qj.open_vectors(write(tmp_path, "a.vec", text)), np.float32(rows))
    with pytest.raises(qj.InputError, match="cut inside"):
        qj.open_vectors(write(tmp_path, "a.vec", text[:-2]))


def test_hdf5_gives_no_zeros_for_rows_that_are_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("e", X.shape, "f4", chunks=(8, 4))[:16] = X[:16]
    with pytest.raises(qj.InputError, match="never written"):
        qj.open_vectors(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file, h5py.File(tmp_path / "b.h5", "w") as virtual:
        file["e"][16:] = X[16:]
        layout = h5py.VirtualLayout(X.shape, "f4")
        layout[:] = h5py.VirtualSource("a.h5", "e", X.shape)
        virtual.create_virtual_dataset("e", layout)
    for name in ("a.h5", "b.h5"):
        assert_array_equal(qj.open_vectors(tmp_path / name), X)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(qj.InputError, match="cannot be reached"):
        qj.open_vectors(tmp_path / "b.h5")


@pytest.mark.parametrize("suffix", [*formats.SUFFIXES, *formats.FALLBACK_SUFFIXES, ".csv.gz", ""])
def test_a_git_lfs_pointer_is_named(tmp_path, suffix):
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'4d7a' * 16}\nsize 12345\n"
    with pytest.raises(qj.InputError, match="git lfs pull"):
        qj.open_vectors(write(tmp_path, f"a{suffix}", pointer))


def test_a_code_page_matters_only_where_its_letters_are_needed(tmp_path):
    frame = pd.DataFrame({"é": "Café", "größe": X.tolist(), "other": X.tolist()})
    path = write(tmp_path, "a.csv", frame.to_csv().encode("cp1252"))
    assert_array_equal(qj.open_vectors(f"{path}:other"), X)
    with pytest.raises(qj.InputError, match="not in UTF-8, so save"):
        qj.open_vectors(f"{path}:größe")
    with pytest.raises(qj.InputError, match="is not text"):
        qj.open_vectors(write(tmp_path, "b.csv", BIN))


@pytest.mark.parametrize("content", ["<Error>AccessDenied</Error>\n", "d0,d1,d"])
def test_a_shard_with_one_wrong_line_is_not_skipped_as_empty(tmp_path, content):
    write(tmp_path, "0.csv", content)
    pd.DataFrame(X).add_prefix("d").to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(qj.InputError, match=r"0\.csv has no rows, and not the header"):
        qj.open_vectors(tmp_path)


CODES = np.random.default_rng(0).integers(16, size=(40, 3), dtype=np.uint8)
TABLE = pd.DataFrame({"id": range(40), "text": "a, b", "code": CODES.tolist()})
RETURNED = {
    "plain.csv": saved(CODES, fmt="%d", delimiter=","),
    "floats.txt": saved(CODES),
    "pandas.csv": pd.DataFrame(CODES).to_csv(),
    "no index.csv": pd.DataFrame(CODES).to_csv(index=False),
    "polars.csv": pl.DataFrame(CODES).write_csv(),
    "lists.csv": TABLE.to_csv(),
    "arrays.csv": TABLE.assign(code=list(CODES)).to_csv(),
    "scalars.csv": TABLE.assign(code=list(map(list, CODES))).to_csv(),
    "lists.jsonl": TABLE.to_json(orient="records", lines=True),
    "wide.jsonl": pl.DataFrame(CODES).write_ndjson(),
    "bare.jsonl": "".join(f"{row}\n" for row in CODES.tolist()),
    "floats.jsonl": "".join(json.dumps({"c": row}) + "\n" for row in (1.0 * CODES).tolist()),
}


@pytest.mark.parametrize("name", RETURNED)
def test_codes_that_came_back_as_text_decode(cli, model, model_file, tmp_path, name):
    path = write(tmp_path, name, RETURNED[name])
    cli("decode", model=model_file, input=path, output=tmp_path / "x.npy")
    assert_array_equal(np.load(tmp_path / "x.npy"), qj.decode_dataset(model, CODES))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "1,2,3\n4,5.5,6\n" * 2, "ids or labels|'5.5' is not a 64-bit integer"),
        ("a.jsonl", "[1, 2, 3]\n[4, 5.5, 6]\n", "line 2: '5.5' is not a 64-bit integer"),
        ("a.csv", "0,1,2\n4,5,6\n0,1,2\n", "a second header or a vector"),
    ],
)
def test_doubtful_codes_are_refused(model, tmp_path, name, content, message):
    with pytest.raises(qj.InputError, match=message):
        qj.open_codes(write(tmp_path, name, content), model)


def test_blobs_get_a_remedy_that_works(model, tmp_path):
    blobs = [row.tobytes() for row in CODES]
    np.save(tmp_path / "a.npy", blobs)
    pd.DataFrame({"code": blobs}).to_parquet(tmp_path / "a.parquet")
    loaded = {"a.npy": np.load, "a.parquet": lambda path: pd.read_parquet(path)["code"]}
    for name, load in loaded.items():
        with pytest.raises(qj.InputError, match="blobs of bytes") as error:
            qj.open_codes(tmp_path / name, model)
        remedy = re.search(r"save (numpy\..*) as \.npy", str(error.value))[1]
        names = {"numpy": np, "model": model, "blobs": load(tmp_path / name)}
        assert_array_equal(eval(remedy, names), CODES)
