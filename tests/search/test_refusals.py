"""What was asked for is what runs, and a refusal names its cause."""

import pickle
import shutil

import faiss
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax import errors
from tests import support
from tests.search.test_speed import ASKED, WIDE, stored


@pytest.fixture
def index():
    return pickle.loads(stored())


@pytest.mark.parametrize(
    ("allowed", "words"),
    [
        ([[7], [8], [9]], "3 filters for 2 queries"),
        (np.array([[7], [8], [9]]), "3 filters for 2 queries"),
        ([[7, 8]], "1 filters for 2 queries"),
        (np.empty((0, 2), int), "0 filters for 2 queries"),
        ([[7], None], "a null"),
        ([None, None], "a null"),
        (pd.Series([[7], np.nan]), "a null"),
        (pa.array([[7], None]), "a null"),
        ([[7], [8, None]], "integers"),
        (np.ma.masked_equal([7, 8], 8), "masked"),
        (pd.DataFrame({"a": [7, 8], "b": [1, 2]}), "2 columns"),
    ],
)
def test_a_miscounted_or_null_filter_is_refused(index, allowed, words):
    with pytest.raises(qj.InputError, match=words):
        index.search(ASKED[:2], allowed_ids=allowed)
    with pytest.raises(qj.InputError, match=words):
        index.range_search(ASKED[:2], 1.0, allowed_ids=allowed)


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table])
def test_a_table_stands_for_its_column_whatever_the_number_of_queries(index, table):
    for count in (1, 2, 3):
        found = index.search(ASKED[:count], 2, allowed_ids=table({"id": [7, 8]}))[1]
        assert np.sort(found).tolist() == [[7, 8]] * count
    found = index.search(ASKED[:2], 1, allowed_ids=table({"ids": [[7], [8]]}))[1]
    assert found.tolist() == [[7], [8]]


def test_a_sample_too_small_for_the_lists_gets_a_warning(index):
    with pytest.warns(UserWarning, match="only 16 lists.*with 512"):
        qj.Index.train(WIDE[:1000], 9, prefer="speed", expected_size=50_000)
    with pytest.warns(UserWarning, match="only 16 lists"):
        qj.Index.from_model(support.random_model(), support.clustered(1000), expected_size=50_000)


def test_a_path_that_was_saved_is_guarded(index, tmp_path):
    index.save(path := tmp_path / "a.index")
    index.save(path)
    (other := qj.Index.load(path)).remove([3])
    other.save(path)
    with pytest.raises(qj.InputError, match="overwrite=True"):
        index.save(path)
    assert 3 not in qj.Index.load(path)


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_write_to_a_mapped_file_is_noticed(index, tmp_path, is_cut):
    index.save(path := tmp_path / "a.index")
    kept = qj.Index.load(path, mmap=True)
    index.save(path)  # a rename leaves the mapped file whole
    assert_array_equal(kept.search(ASKED), index.search(ASKED))
    mapped = qj.Index.load(path, mmap=True)
    path.touch()
    assert_array_equal(mapped.search(ASKED), index.search(ASKED))
    pickle.loads(stored("ip")).save(other := tmp_path / "b.index")
    path.write_bytes(b"PK") if is_cut else shutil.copyfile(other, path)
    for call in (lambda: mapped.search(ASKED), lambda: mapped.reconstruct([1]), mapped.ids):
        with pytest.raises(qj.InputError, match="overwritten or cut"):
            call()
    assert "4,000 vectors" in repr(mapped)


def test_a_cut_model_in_a_workdir_is_made_again(index, tmp_path):
    qj.Index.build(WIDE, 9, prefer="speed", workdir=tmp_path)
    (path,) = tmp_path.glob("model-*.safetensors")
    for size in (path.stat().st_size // 2, 20, 0):
        path.write_bytes(path.read_bytes()[:size])
        again = qj.Index.build(WIDE, 9, prefer="speed", workdir=tmp_path)
        assert_array_equal(again.search(ASKED), index.search(ASKED))


def test_a_file_in_the_wrong_place_is_named(index, tmp_path, cli):
    index.save(ours := tmp_path / "a.index")
    faiss.write_index(faiss.IndexFlatL2(8), str(theirs := tmp_path / "b.index"))
    qj.save(index.model, model := tmp_path / "m.safetensors")
    vectors = support.write_npy(tmp_path / "x.npy", ASKED)
    for opener, path, words in [
        (qj.Index.load, theirs, "a Faiss index.*Index.build"),
        (qj.Index.load, model, "saved model.*from_model"),
        (qj.Index.load, vectors, "vectors.*open_vectors"),
        (qj.Index.load, tmp_path, "is a folder"),
        (qj.load, theirs, "a Faiss index"),
        (qj.open_vectors, ours, "a qinco2-jax index"),
    ]:
        with pytest.raises(qj.InputError, match=words):
            opener(path)
    message = cli.error("encode", model=ours, input=vectors, output=tmp_path / "c.npy")
    assert "is a qinco2-jax index, not a model" in message and "--index" in message


def test_what_cannot_fit_is_refused_at_once(index):
    with pytest.raises(qj.InputError, match="at most 16,384 dimensions"):
        qj.Index.build(np.random.default_rng(0).random((50, 32_768), "f4"), prefer="speed")
    on_device = qj.DeviceIndex.build(index.model, qj.encode(index.model, ASKED))
    with pytest.raises(qj.InputError, match="times the queries"):
        on_device.search(ASKED, 2**24)


def test_a_missing_or_broken_package_is_not_a_damaged_file():
    with pytest.raises(errors.NotInstalled, match="faiss-cpu"), errors.reading("a", "index"):
        raise ModuleNotFoundError(name="faiss")
    with pytest.raises(ModuleNotFoundError, match="mine"), errors.needing_packages():
        raise ModuleNotFoundError("mine", name="mine")
    with pytest.raises(ImportError, match="libgomp"), errors.reading("a", "index"):
        raise ImportError("libgomp")


def test_help_gives_the_defaults_of_a_build(cli):
    text = " ".join(cli("build_index", "--help").out.split())
    assert "additive from 256 dimensions" in text and "Default: S." not in text
    assert "Default: S." in " ".join(cli("train", "--help").out.split())
