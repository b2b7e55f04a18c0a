"""`prefer="speed"` and `refine_bits`."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from qinco2_jax.search.native import library
from qinco2_jax.training import quick
from tests import support
from tests.search.test_index import QUERIES, X, template, unit
from tests.search.test_probing import recall
from tests.search.unmeasured import unmeasured

WIDE, ASKED = np.split(
    support.clustered(4200, dim=37) + np.random.default_rng(0).normal(size=(4200, 37)), [4000]
)


@functools.cache
def stored(metric="l2", bits=0):
    return pickle.dumps(
        qj.Index.build(WIDE, 9, metric, prefer="speed", refine_bits=bits, progress=False)
    )


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_each_bit_finds_more(metric):
    truth, found, model = (
        qj.exact_neighbors(ASKED, WIDE, 10, metric)[1],
        [],
        pickle.loads(stored(metric)).model,
    )
    for bits in (0, 1, 2, 3, 4, 8):
        index = unmeasured(qj.Index.from_model, model, WIDE, refine_bits=bits)
        index.add(WIDE)
        found.append(recall(index.search(ASKED)[1], truth))
        assert index.memory_usage()["vectors"] <= 4000 * (
            9 + 4 + 4 + (37 * bits / 8 + 8) * bool(bits)
        )
    assert found[0] > 0.5 and (np.diff(found) > 0).all() and found[-1] > 0.98


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("has_network", [False, True])
def test_decoded_distances_are_those_to_the_refined_vectors(metric, has_network):
    x, queries = (X, QUERIES) if has_network else (WIDE, ASKED)
    model = template(metric, 0).model if has_network else pickle.loads(stored(metric)).model
    plain, index = (
        unmeasured(qj.Index.from_model, model, x, metric, refine_bits=bits, ranking="decoded")
        for bits in (0, 3)
    )
    for each in (plain, index):
        each.add(np.vstack([x, 0 * x[0]]))
    refined, target = index.reconstruct(range(len(x) + 1)), unit(x) if metric == "cosine" else x
    errors = [
        np.square(y[: len(x)] - target).mean() for y in (refined, plain.reconstruct(range(len(x))))
    ]
    assert errors[0] < 0.1 * errors[1]
    distances = index.search(queries, nprobe=10**6, aq_shortlist=10**6)[0]
    assert_allclose(
        distances, qj.exact_neighbors(queries, refined, 10, metric)[0], rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_codes_without_their_vectors_do_not_crowd_out_refined_rows(metric):
    model, truth = (
        pickle.loads(stored(metric)).model,
        qj.exact_neighbors(ASKED, WIDE, 10, metric)[1],
    )
    codes, found = qj.encode_dataset(model, WIDE[1::2]), []
    for bits in (0, 4):
        index = unmeasured(qj.Index.from_model, model, WIDE, refine_bits=bits)
        index = pickle.loads(pickle.dumps(index))
        index.add(WIDE[::2], range(0, 4000, 2))
        index.add_codes(codes, range(1, 4000, 2))
        found.append(index.search(ASKED)[1])
    assert recall(found[1], truth) > recall(found[0], truth) + 0.03
    assert (found[1] % 2).mean() == pytest.approx(0.5, abs=0.07)


def test_its_model_is_one_of_the_codec(tmp_path):
    index = pickle.loads(stored())
    qj.save(index.model, tmp_path / "model.safetensors")
    codes = qj.encode(model := qj.load(tmp_path / "model.safetensors"), WIDE[:50])
    assert codes.shape == (50, 19) and codes[:, 1:].max() == 15
    assert_allclose(index.reconstruct(range(50)), qj.decode(model, codes), atol=1e-4)
    assert_array_equal(qj.DeviceIndex.build(model, codes).search(WIDE[:50], 1)[1][:, 0], range(50))
    new = index.add_codes(codes)
    assert_array_equal(index.reconstruct(new), index.reconstruct(range(50)))


@pytest.mark.parametrize("bits", [0, 2])
@pytest.mark.parametrize("mmap", [False, True])
def test_it_is_changed_saved_merged_and_tuned_like_any_index(bits, mmap, tmp_path):
    whole, parts = pickle.loads(stored("l2", bits)), []
    for number in range(3):
        (part := pickle.loads(stored("l2", bits))).remove(
            [n for n in range(4000) if n % 3 != number]
        )
        part.save(tmp_path / f"{number}.index")
        parts.append(qj.Index.load(tmp_path / f"{number}.index", mmap))
    (index := parts[0]).merge(*parts[1:])
    for each in (index, whole):
        each.remove(range(0, 4000, 17))
        each.add(WIDE[:5], range(100, 105), replace=True)
    index = pickle.loads(pickle.dumps(index))
    assert_array_equal(index.search(ASKED, nprobe=20), whole.search(ASKED, nprobe=20))
    kept = WIDE.copy()
    kept[100:105] = WIDE[:5]
    truth = index.ids()[qj.exact_neighbors(ASKED, kept[index.ids()])[1]]
    for originals, target in [(None, 0.5 + 0.15 * bits), (kept, 0.97)]:
        index.tune(ASKED, truth, k=10, neighbors=10, originals=originals, target_recall=target)
        assert recall(index.search(ASKED, originals=originals)[1], truth) >= target


def test_the_command_resumes_in_a_workdir(cli, tmp_path, monkeypatch):
    flags = {"database": support.write_npy(tmp_path / "x.npy", WIDE), "workdir": tmp_path / "work"}
    flags |= {"output": tmp_path / "a.index", "prefer": "speed", "num_steps": 9, "refine_bits": 2}
    for _ in range(2):
        cli("build_index", **flags)
        pickle.loads(stored("l2", 2)).save(expected := tmp_path / "expected.index")
        assert Path(flags["output"]).read_bytes() == expected.read_bytes()
        monkeypatch.setattr(quick, "_fit", None)
    assert "refine_bits: 2" in cli("info", flags["output"]).out
    assert "leave out" in cli.error("build_index", **flags, preset="S")
    assert "one of 0, 1, 2, 3, 4, 8" in cli.error("build_index", **flags | {"refine_bits": 5})
    assert "prefer must be" in cli.error("build_index", **flags | {"prefer": "fast"})


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize("name", ["speed", "outliers"])
def test_files_of_version_4_give_the_results_that_they_gave(name, mmap):
    folder = Path(__file__).parents[1] / "storage/released/v5"
    expected = np.load(folder / "searches.npz")
    distances, ids = qj.Index.load(folder / f"{name}.index", mmap).search(expected["queries"], 5)
    assert_array_equal(ids, expected[f"{name}:ids"])
    assert_allclose(distances, expected[f"{name}:distances"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_the_compiled_encoder_gives_the_codecs_codes(metric):
    index, x = pickle.loads(stored(metric)), unit(WIDE) if metric == "cosine" else WIDE
    codes = qj.encode_dataset(index.model, x, precision="float32")
    rows = index._view.lists.only(np.arange(len(x)))
    stored_codes = np.column_stack([rows.lists, rows.entries])[np.argsort(rows.ids)]
    assert (stored_codes == codes).all(axis=1).mean() > 0.998  # all but near ties


@pytest.mark.parametrize("instruction_set", library.instruction_sets())
@pytest.mark.parametrize(("metric", "bits"), [("l2", 0), ("ip", 0), ("cosine", 2)])
def test_a_query_gets_the_same_results_in_any_batch(metric, bits, instruction_set, request):
    request.addfinalizer(lambda: library.use_instruction_set(library.instruction_sets()[0]))
    library.use_instruction_set(instruction_set)
    index = pickle.loads(stored(metric, bits))
    index.add(WIDE[:300] + 0.01)
    index.remove(range(0, 4000, 7))
    for options in (
        {},
        {"k": 300},
        {"patience": 2},
        {"nprobe": 9, "allowed_ids": index.prepare_filter(range(0, 4300, 3))},
        {"originals": np.vstack([WIDE, WIDE[:300] + 0.01])},
    ):
        whole = index.search(ASKED, **options)
        for some in (np.s_[::-1], np.s_[5:6], np.s_[3:40:2]):
            for part, expected in zip(index.search(ASKED[some], **options), whole, strict=True):
                assert_array_equal(part, expected[some])


def test_a_search_goes_on_where_it_paused(monkeypatch):
    index = pickle.loads(stored())
    expected = index.search(ASKED)
    monkeypatch.setattr(library, "_SLICE_SECONDS", 0.0)
    assert_array_equal(index.search(ASKED), expected)
