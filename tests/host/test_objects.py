"""Other libraries' objects, copies and forks."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from tests import support

X = support.clustered(300)
COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize(
    "rows",
    [
        pd.Series(list(X), index=np.arange(300)[::-1]),
        pd.Series(X.tolist()),
        pd.Series(list(X[:, None])),
        pd.DataFrame({"e": list(X)}),
        pd.DataFrame(X).astype("Float32"),
        pd.Series(list(X), dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
        pl.Series(X),
        pl.Series(X.tolist()),
        pa.array(list(X)),
        pa.chunked_array([list(X[:9]), list(X[9:])]),
        pa.FixedShapeTensorArray.from_numpy_ndarray(X),
        pa.table({"e": list(X)}),
        np.ma.masked_invalid(X),
    ],
    ids=lambda rows: type(rows).__name__,
)
def test_a_column_gives_the_codes_of_its_stacked_rows(model, rows):
    assert_array_equal(qj.encode_dataset(model, rows), qj.encode_dataset(model, X))
    assert_array_equal(qj.encode(model, rows), qj.encode(model, X))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (scipy.sparse.csr_matrix(X), "toarray"),
        (scipy.sparse.coo_array(X), "toarray"),
        (pd.Series([X[0], None]), "Row 1 is not a vector"),
        (pd.Series([X[0], X[1, :5]]), "Row 1 has 5 values"),
        (pd.Series(["[1, 2]"]), "Row 0 is not a vector.*open_vectors"),
        (pd.DataFrame({"id": range(300), "e": list(X)}), "only the column"),
        (np.ma.masked_equal(X, X[7, 3]), "Row 7 has a masked"),
    ],
)
def test_other_objects_get_the_cause_and_the_remedy(model, rows, message):
    for function in (qj.encode, qj.encode_dataset, qj.Index.from_model, lambda _, x: qj.train(x)):
        with pytest.raises(qj.InputError, match=message):
            function(model, rows)


@pytest.mark.parametrize("clone", COPIES)
def test_a_copy_of_opened_vectors_stays_lazy(tmp_path, clone):
    pd.DataFrame({"a": list(-X), "b": list(X)}).to_parquet(tmp_path / "x.parquet")
    vectors = clone(qj.open_vectors(f"{tmp_path}/x.parquet:b").head(200))
    assert_array_equal(vectors, X[:200])
    assert len(pickle.dumps(vectors)) < 1000


@pytest.mark.parametrize("clone", COPIES)
def test_a_copy_of_an_index_works_and_is_its_own(model, tmp_path, clone):
    index = qj.Index.from_model(model, X)
    index.add(X)
    index.save(tmp_path / "a.index")
    expected, index = index.search(X[:9]), qj.Index.load(tmp_path / "a.index", mmap=True)
    other = clone(index)
    assert_array_equal(other.search(X[:9]), expected)
    other.remove([0])
    assert (len(index), len(other)) == (300, 299)


def test_a_forked_worker_gets_an_error_at_once_but_can_read_vectors(model_path, tmp_path):
    script = f"""
import os, signal, qinco2_jax as qj
model, x = qj.load({str(model_path)!r}), qj.open_vectors({str(tmp_path / "x.npy")!r})
index = qj.Index.from_model(model, x, ranking="decoded")
index.add(x)
if os.fork() == 0:
    signal.alarm(60)
    for call in (index.search, index.add, qj.train, lambda x: qj.encode(model, x)):
        try:
            call(x[:])
        except qj.InputError as error:
            print(error, flush=True)
    os._exit(0)
assert os.wait()[1] == 0
"""
    np.save(tmp_path / "x.npy", X)
    assert support.finish(support.start("-c", script)).count('get_context("spawn")') == 4
