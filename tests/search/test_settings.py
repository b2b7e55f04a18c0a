"""`configure`, `describe`, and how `tune` lies over what was measured."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj
from tests import support
from tests.search.test_index import QUERIES, X, filled
from tests.search.test_speed import ASKED, WIDE, stored


def test_configured_values_act_as_arguments_and_are_kept():
    index = filled()
    measured, narrow = index.settings, index.search(QUERIES, nprobe=1, pair_shortlist=12)
    index.configure(nprobe=np.int8(1), pair_shortlist=12, exact_shortlist=11)
    index = pickle.loads(pickle.dumps(index))
    assert_array_equal(index.search(QUERIES), narrow)
    assert (index.settings["nprobe"], index.settings["patience"]) == (1, 0)
    index.recalibrate(X)
    assert index.settings["pair_shortlist"] == 12
    index.configure(nprobe=None, pair_shortlist=None)
    assert index.settings["pair_shortlist"] == pytest.approx(measured["pair_shortlist"], rel=0.5)
    for wrong, words in [({"nprobes": 1}, "one of nprobe"), ({"nprobe": 0}, "at least 1")]:
        with pytest.raises(qj.InputError, match=words):
            index.configure(**wrong)
    with pytest.raises(qj.InputError, match="nprobe must be a Python integer"):
        index.search(QUERIES, nprobe=[1])


def test_an_attribute_sets_a_default_as_in_faiss():
    index = filled()
    index.nprobe, index.label = 1, "mine"
    assert (index.nprobe, index.label) == (1, "mine") and not hasattr(index, "other")
    assert_array_equal(index.search(QUERIES), filled().search(QUERIES, nprobe=1))
    with pytest.raises(qj.InputError, match=r"configure.*ef_search"):
        index.efSearch = 64


def test_a_low_tuning_does_not_cap_a_later_one_and_can_be_taken_off():
    index, truth = pickle.loads(stored("l2", 8)), qj.exact_neighbors(ASKED, WIDE)[1]
    measured = index.settings
    for target in (0.3, 0.97):
        index.tune(ASKED, truth, k=10, neighbors=10, target_recall=target)
    found = (index.search(ASKED)[1][:, :, None] == truth[:, None]).any(axis=1).mean()
    assert found == index.describe()["tuned"]["recall"] >= 0.97
    index.configure(nprobe=1)
    assert "tuned" not in index.describe()
    index.configure(nprobe=None)
    assert index.settings == measured and "tuned" not in index.describe()


def test_a_configured_value_joins_those_of_a_call():
    index = filled()
    both = index.search(QUERIES, nprobe=64, patience=1)
    index.configure(nprobe=64)
    assert_array_equal(index.search(QUERIES, patience=1), both)


def test_tuning_keeps_the_decoded_distances_and_the_growth_of_the_defaults():
    index = filled()
    front = index.tune(QUERIES, qj.exact_neighbors(QUERIES, X)[1], k=10, target_recall=0.3)
    assert all(point.settings["pair_shortlist"] for point in front)
    distances, ids = index.search(QUERIES, 3)
    assert_allclose(
        distances, np.square(QUERIES[:, None] - index.reconstruct(ids)).sum(-1), rtol=1e-3
    )
    before = index.settings["pair_shortlist"]
    index.add_codes(np.tile(qj.encode_dataset(index.model, X), (15, 1)))
    assert index.settings["pair_shortlist"] == 2 * before


def test_a_description_has_only_what_applies(cli, tmp_path):
    index = pickle.loads(stored("l2", 2))
    facts = index.describe()
    assert facts["bytes_per_vector"] == index.memory_usage()["vectors"] / len(index) == 33
    assert (facts["code_bytes"], facts["route"]) == (9, ["scan", "refinement codes"])
    assert facts["settings"].keys() == {"nprobe", "patience", "aq_shortlist", "exact_shortlist"}
    assert 0.7 < facts["measured_recall"] < 1 and facts["list_sizes"]["max"] > 4000 / facts["lists"]
    assert repr(index) == "Index(4,000 vectors of 33 bytes, l2, 4-bit product codes, 64 lists)"
    assert "refine_bits" not in filled().describe()
    files = {
        "database": support.write_npy(tmp_path / "x.npy", WIDE),
        "output": tmp_path / "a.index",
    }
    files["queries"] = support.write_npy(tmp_path / "q.npy", ASKED)
    printed = cli("build_index", prefer="speed", num_steps=9, target_recall=0.2, **files).out
    printed += cli("info", files["output"]).out
    assert "R@1 on the queries is now 0." in printed and "code_bytes: 9" in printed
    assert "num_steps" not in printed and "pair_shortlist" not in printed and "None" not in printed
