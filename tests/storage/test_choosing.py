"""The two rules that every format shares: which column, and which files."""

import base64
import re

import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.storage.foreign.ids import read_ids
from tests import support

X = support.clustered(40, dim=24)
BOXES, LISTS = X[:, :4].tolist(), X.tolist()
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path, compression="uncompressed"),
    "jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
}


def in_base64(rows):
    return [base64.b64encode(row.tobytes()).decode() for row in rows]


def written(folder, suffix, **columns):
    WRITERS[suffix](pd.DataFrame(columns), path := folder / f"a.{suffix}")
    return path


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    "cells", [LISTS, list(map(str, LISTS)), in_base64(X)], ids=["list", "text", "base64"]
)
def test_vectors_in_any_spelling_beat_a_short_list(tmp_path, suffix, cells):
    path = written(tmp_path, suffix, location=BOXES, embedding=cells, digest=["0123abcd" * 4] * 40)
    assert_array_equal(qj.open_vectors(path), X)


@pytest.mark.parametrize("suffix", ["parquet", "feather", "jsonl"])
def test_a_nested_field_is_read_and_named(cli, tmp_path, suffix):
    path = written(
        tmp_path, suffix, bbox=BOXES, clip=[{"model": "a", "embedding": v} for v in LISTS]
    )
    assert_array_equal(qj.open_vectors(path), X)
    assert_array_equal(qj.open_vectors(f"{path}:clip.embedding"), X)
    shown = cli("info", path)
    assert "chosen column: clip.embedding" in shown.out and "column clip.embedding" in shown.err


def test_float32_bytes_are_read(tmp_path):
    path = written(tmp_path, "parquet", vector=[row.tobytes() for row in X], location=BOXES)
    assert_array_equal(qj.open_vectors(path), X)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    "columns",
    [
        {"embedding": in_base64(X.astype("f2")), "corners": BOXES},
        {"embedding": in_base64(X.astype(ml_dtypes.bfloat16)), "corners": BOXES},
        {"embedding": in_base64(X.astype("f8") / 3), "corners": BOXES},
        {"text_embedding": LISTS, "image_embedding": in_base64(X)},
        {"vector": BOXES, "ada": LISTS},
        {"corners": BOXES, "ada": in_base64(X)},
        {"bbox": BOXES, "caption": ["a cat"] * 40},
    ],
)
def test_doubt_about_the_column_is_a_question(tmp_path, suffix, columns):
    with pytest.raises(qj.InputError, match="no one clear column"):
        qj.open_vectors(written(tmp_path, suffix, **columns))


def test_a_container_does_not_give_its_boxes(tmp_path):
    for number, embeddings in enumerate([X[:, None], X.reshape(40, 2, 12)]):
        np.savez(tmp_path / f"{number}.npz", embeddings=embeddings, corners=X[:, :4])
        with pytest.raises(qj.InputError, match="Choose one"):
            qj.open_vectors(tmp_path / f"{number}.npz")


@pytest.mark.parametrize("first", [[], [1.0]])
@pytest.mark.parametrize(
    ("suffix", "place"), [("parquet", "row 0"), ("jsonl", "line 1"), ("csv", "line 2")]
)
def test_a_bad_first_row_gets_the_blame(tmp_path, suffix, place, first):
    with pytest.raises(qj.InputError, match=place):
        qj.open_vectors(written(tmp_path, suffix, embedding=[first, *LISTS]))


@pytest.mark.parametrize("names", [["m"] * 24, range(24)])
@pytest.mark.parametrize("above", [["emb"] * 24, [f"d{n}" for n in range(24)]])
def test_a_header_of_two_rows_is_named(tmp_path, above, names):
    pd.DataFrame(X, columns=pd.MultiIndex.from_arrays([above, names])).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(
        qj.InputError, match=r"24 columns named|line 2: invalid value|second header"
    ):
        qj.open_vectors(tmp_path / "a.csv")


def test_a_typeset_minus_and_a_title(tmp_path):
    text = pd.DataFrame(X).add_prefix("d").to_csv(index=False)
    (tmp_path / "a.csv").write_text(text.replace("-", "\u2212"))
    assert_array_equal(qj.open_vectors(tmp_path / "a.csv"), X)
    (tmp_path / "ids.csv").write_text("Exported ids\nid\n7\n8\n9\n")
    with pytest.raises(qj.InputError, match="line 2: 'id' is not"):
        read_ids(tmp_path / "ids.csv")


def folder_of(folder, names):
    """`X` in equal parts, as .npy files or as Parquet. A name that ends in a slash is a folder."""
    files = [name for name in names if not re.search("/$|_SUCCESS|json$", name)]
    parts = dict(zip(files, np.array_split(X, len(files)), strict=True))
    for name in names:
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name not in parts:
            path.mkdir() if name.endswith("/") else path.touch()
        elif name.endswith("npy"):
            np.save(path, parts[name])
        else:
            pq.write_table(pa.table({"embedding": list(parts[name])}), path)
    return folder


UUID = "1b2c3d4e-0000-4a4a-8b8b-0123456789a"


@pytest.mark.parametrize(
    "names",
    [
        ["a.parquet", "day=1/a.parquet", "day=2/b.parquet"],
        ["part-00000", "part-00001", "_SUCCESS"],
        ["000000_0", "000001_0"],
        [f"part-00000-{UUID}1-c000.snappy.parquet", f"part-00000-{UUID}2-c000.snappy.parquet"],
        [f"part-00000-{UUID}1.parquet", f"part-00002-{UUID}1.parquet"],
        ["emb_0.npy", "emb_1000.npy", "emb_2000.npy"],
        ["2024-01-31.npy", "2024-02-02.npy"],
        ["cats.npy", "dogs.npy"],
        ["shard_1.npy", "shard_2.npy", "notes.json"],
    ],
)
def test_one_set_is_read_whole(tmp_path, names):
    assert_array_equal(qj.open_vectors(folder_of(tmp_path, names)), X)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["data/a.parquet", "metadata/v2.metadata.json"], "an Iceberg table"),
        (["day=1/a.parquet", ".hoodie/"], "a Hudi table"),
        (["t/a.parquet", "t/_delta_log/"], "a Delta table"),
        (["shard_000.npy", "shard_001.npy", "shard_003.npy"], "number 002 is missing"),
        (["shard_002.npy", "shard_003.npy"], "number 001 is missing"),
        (["emb_0.npy", "emb_1000.npy", "emb_3000.npy"], "number 2000 is missing"),
        (
            ["img_emb_0.npy", "img_emb_1.npy", "text_emb_0.npy", "text_emb_1.npy"],
            r"img_emb_\*\.npy'",
        ),
        (["small_0.npy", "large_0.npy"], "several"),
        (["image.npy", "text.npy"], "several"),
        (["centroids.npy", "part0.npy", "part1.npy"], "several"),
        (["a.npy", "a.parquet"], "several"),
        (["a.npy", "2024/b.npy"], "several"),
    ],
)
def test_doubt_about_the_files_is_a_question(tmp_path, names, words):
    with pytest.raises(qj.InputError, match=words) as error:
        qj.open_vectors(folder_of(tmp_path, names))
    if globs := str(error.value).split("'")[1::2]:  # together they give every row once
        assert sum(len(qj.open_vectors(glob)) for glob in globs) == len(X)
    else:
        with pytest.raises(qj.InputError, match=words):
            qj.open_vectors((tmp_path / names[0]).parent)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
@pytest.mark.parametrize("nothing", ["", "\n"])
def test_an_empty_part_has_no_rows(tmp_path, suffix, nothing):
    written(tmp_path, suffix, embedding=LISTS)
    (tmp_path / f"b.{suffix}").write_text(nothing)
    assert_array_equal(qj.open_vectors(tmp_path), X)
    with pytest.raises(qj.InputError, match="is empty"):
        qj.open_vectors(tmp_path / f"b.{suffix}")
