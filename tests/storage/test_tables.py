"""Tables as pandas, polars, Spark and `datasets` write them."""

import io
import os
import tracemalloc

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from tests import support

os.environ["HF_HUB_OFFLINE"] = os.environ["HF_DATASETS_OFFLINE"] = "1"
import datasets

X = support.clustered(30)
TOKENS = {"input_ids": [[101] * 12] * 30, "attention_mask": [np.ones(12, np.int8)] * 30}
TEXT = [str(row.tolist()) for row in X]
SPARK = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


def arrow(**columns):
    return lambda path: pq.write_table(pa.table(columns), path, row_group_size=8)


def spark_vectors(kind):
    return pa.array([{"type": kind, "values": row} for row in X.tolist()], SPARK)


def hugging_face(rows=X, **others):
    return datasets.Dataset.from_dict({"embedding": rows, **others})


def array_2d(path):
    features = datasets.Features({"embedding": datasets.Array2D((1, 12), "float32")})
    datasets.Dataset.from_dict({"embedding": X[:, None]}, features).to_parquet(path)


READ = {
    "one row each.parquet": arrow(embedding=X[:, None].tolist(), **TOKENS),
    "beside tokens.parquet": lambda p: hugging_face(text=TEXT, **TOKENS).to_parquet(p),
    "array 2d.parquet": array_2d,
    "tensor.parquet": arrow(x=pa.FixedShapeTensorArray.from_numpy_ndarray(X)),
    "spark.parquet": arrow(id=range(30), features=spark_vectors(1)),
    "pandas.parquet": lambda p: pd.DataFrame({"e": list(X), "t": TEXT}).to_parquet(p),
    "wide.parquet": lambda p: pd.DataFrame(X, index=np.arange(30) ** 2).to_parquet(p),
    "sorted as text.parquet": arrow(
        year=range(30), **dict(sorted((f"d{i}", X[:, i]) for i in range(12)))
    ),
    "named.parquet": arrow(id=range(30), **dict(zip("abcdefghijkl", X.T, strict=True))),
    "polars.parquet": lambda p: pl.DataFrame({"e": X}).write_parquet(p),
    "polars wide.parquet": lambda p: pl.DataFrame(X).write_parquet(p),
    "polars.arrow": lambda p: pl.DataFrame({"e": X, "t": TEXT}).write_ipc(p),
    "pandas.feather": lambda p: pd.DataFrame({"e": list(X)}).to_feather(p),
    "saved": lambda p: hugging_face(**TOKENS).save_to_disk(p, num_shards=3),
    "one split": lambda p: datasets.DatasetDict(train=hugging_face()).save_to_disk(p),
    "partitioned.parquet": lambda p: pd.DataFrame(
        {"e": list(X), "part": np.arange(30) // 2}
    ).to_parquet(p, partition_cols=["part"]),
    "base.1B.fbin.crop_nb_30": lambda p: support.write_bin(p, X),
}


@pytest.mark.parametrize("name", READ)
def test_the_vectors_are_read(cli, model, model_file, tmp_path, name):
    READ[name](tmp_path / name)
    assert_array_equal(qj.open_vectors(tmp_path / name)[3:], X[3:])
    cli("encode", model=model_file, input=tmp_path / name, output=tmp_path / "c.npy")
    assert_array_equal(np.load(tmp_path / "c.npy"), qj.encode_dataset(model, X))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            arrow(embedding=["?"] * 30, **TOKENS),
            r"embedding, input_ids, attention_mask \(text, 12 i",
        ),
        (arrow(text=["a"] * 30, encoded=TOKENS["input_ids"]), "text, encoded"),
        (arrow(quantized=list(X.astype("i1")), box=list(X[:, :4])), "quantized, box"),
        (arrow(price=X[:, 0], x1=X[:, 1], x2=X[:, 2]), "price, x1, x2"),
        (arrow(a0=X[:, 0], a1=X[:, 1], b0=X[:, 2], b1=X[:, 3]), "a0, a1, b0, b1"),
        (arrow(e=X.reshape(30, 2, 6).tolist()), "several vectors"),
        (arrow(e=pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(30, 2, 6))), "tensor"),
        (arrow(features=spark_vectors(0)), "row 0: it has a sparse vector"),
        (arrow(d0=[1.0, None], d1=[1.0, 2.0]), "row 1: it has a null"),
    ],
)
def test_doubt_is_an_error(tmp_path, write, message):
    write(tmp_path / "a.parquet")
    with pytest.raises(qj.InputError, match=message):
        qj.open_vectors(tmp_path / "a.parquet")[:]


def test_columns_of_numbers_are_chosen_by_name(tmp_path):
    arrow(price=X[:, 0], x1=X[:, 1], x2=X[:, 2])(tmp_path / "a.parquet")
    assert_array_equal(qj.open_vectors(f"{tmp_path}/a.parquet:x2,price"), X[:, [2, 0]])


def test_sparks_empty_parts_and_markers_are_passed_over(tmp_path):
    table = pa.table({"embedding": list(X)})
    for number, part in enumerate([table[:0], table[:15], table[15:]]):
        pq.write_table(part, tmp_path / f"part-0000{number}-1b2c-c000.snappy.parquet")
        (tmp_path / f".part-0000{number}-1b2c-c000.snappy.parquet.crc").write_text("crc")
    (tmp_path / "_SUCCESS").touch()
    assert_array_equal(qj.open_vectors(tmp_path), X)
    pq.write_table(pa.table({"other": list(X)}), tmp_path / "part-00003-1b2c-c000.snappy.parquet")
    with pytest.raises(qj.InputError, match="other columns"):
        qj.open_vectors(tmp_path)


@pytest.mark.parametrize(
    "layout",
    ["data/{}-0000{}-of-00002.parquet", "default/{}/000{}.parquet", "{}_{}.parquet", "saved"],
)
def test_splits_are_never_joined_and_the_error_shows_how_to_choose(tmp_path, layout):
    folder = tmp_path / "set[1]"
    folder.mkdir()
    (folder / "README.md").write_text("A data set")
    splits = {"train": hugging_face(), "test": hugging_face(-X)}
    if layout == "saved":
        datasets.DatasetDict(splits).save_to_disk(folder)
        datasets.load_from_disk(str(folder / "train")).select([1]).flatten_indices()  # a cache
    for name, split in {} if layout == "saved" else splits.items():
        for number in range(2):
            path = folder / layout.format(name, number)
            path.parent.mkdir(parents=True, exist_ok=True)
            split.shard(2, number).to_parquet(path)
    with pytest.raises(qj.InputError, match="several splits") as error:
        qj.open_vectors(folder)
    test, train = str(error.value).split("'")[1::2]
    assert_array_equal(qj.open_vectors(train), X)
    assert_array_equal(qj.open_vectors(test), -X)


def test_a_missing_shard_is_noticed(tmp_path):
    hugging_face().to_parquet(tmp_path / "train-00001-of-00002.parquet")
    with pytest.raises(qj.InputError, match="1 of 2 shards"):
        qj.open_vectors(tmp_path)


def test_hdf5_with_bfloat16_gives_its_values(tmp_path):
    kind = h5py.h5t.IEEE_F32LE.copy()
    kind.set_fields(15, 7, 8, 0, 7)
    kind.set_precision(16)
    kind.set_size(2)
    values = X.astype(jnp.bfloat16).astype(np.float32)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = h5py.h5d.create(file.id, b"train", kind, h5py.h5s.create_simple(X.shape))
        data.write(h5py.h5s.ALL, h5py.h5s.ALL, values)
    assert_array_equal(qj.open_vectors(tmp_path / "a.h5")[:].astype(np.float32), values)


def table_bytes(kind, rows, **options):
    file, table = io.BytesIO(), pa.table({"e": list(rows)})
    if kind == "parquet":
        pq.write_table(table, file, write_page_index=True)
    else:
        new = pa.ipc.new_stream if kind == "stream" else pa.ipc.new_file
        with new(file, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table, 8)
    return file.getvalue()


@pytest.mark.parametrize("compression", [None, "zstd"])
def test_arrow_streams_end_to_end_are_all_read(tmp_path, compression):
    parts = [table_bytes("stream", rows, compression=compression) for rows in (X[:20], X[20:])]
    (tmp_path / "a.arrow").write_bytes(b"".join(parts))
    assert_array_equal(qj.open_vectors(tmp_path / "a.arrow"), X)
    (tmp_path / "b.arrow").write_bytes(parts[0] + table_bytes("stream", X.astype("f8")))
    with pytest.raises(qj.InputError, match="different columns"):
        qj.open_vectors(tmp_path / "b.arrow")


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
@pytest.mark.parametrize("cut", [2, 15, 28])
def test_files_end_to_end_are_refused(tmp_path, kind, cut):
    (tmp_path / f"a.{kind}").write_bytes(table_bytes(kind, X[:cut]) + table_bytes(kind, X[cut:]))
    with pytest.raises(qj.InputError, match="joined end to end"):
        qj.open_vectors(tmp_path / f"a.{kind}")


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_many_shards_take_the_memory_of_a_few(tmp_path, kind):
    rows = np.random.default_rng(0).random((500, 100), np.float32)
    for number in range(30):
        (tmp_path / f"{number}.{kind}").write_bytes(table_bytes(kind, rows, compression="zstd"))
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        vectors = qj.open_vectors(tmp_path)
        assert all((vectors[start : start + 500] == rows).all() for start in range(0, 15000, 500))
        kept = tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes() - before
    finally:
        tracemalloc.stop()
    assert kept < 8 * rows.nbytes


def test_reading_files_imports_neither_jax_nor_pandas(tmp_path):
    """Each takes half a second. A download and a merge check their files with these modules."""
    arrow(embedding=list(X))(tmp_path / "a.parquet")
    program = """
import sys, qinco2_jax as qj, qinco2_jax.storage.foreign.download, qinco2_jax.storage.own.codes
print(qj.open_vectors(sys.argv[1])[:].shape, {"jax", "flax", "pandas"} & set(sys.modules))
"""
    assert support.finish(support.start("-c", program, tmp_path)) == "(30, 12) set()\n"


@pytest.mark.parametrize("name", ["a.parquet", "a.npy", "a.csv"])
def test_the_rows_that_are_read_belong_to_the_caller(tmp_path, name):
    arrow(embedding=list(X))(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", X)
    np.savetxt(tmp_path / "a.csv", X, delimiter=",")
    vectors = qj.open_vectors(tmp_path / name)
    for key in 2 * [np.s_[:], np.s_[8:16], np.s_[3:5], np.s_[5:29], [1, 2], [9, 1, 9]]:
        assert_array_equal(rows := vectors[key], X[key])
        rows[:] = 0
