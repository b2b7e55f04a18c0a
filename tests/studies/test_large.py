"""The studies of large indexes, at a tiny size."""

import json

import numpy as np
import pytest

import finding_lists
import many_lists
import qinco2_jax as qj
import scale
from qinco2_jax.host import groups
from qinco2_jax.search.score import coarse
from tests import support


@pytest.fixture
def flags(tmp_path):
    np.save(tmp_path / "base.npy", support.clustered(600, dim=16))
    np.save(tmp_path / "queries.npy", support.clustered(20, dim=16, seed=1))
    files = f"--database={tmp_path}/base.npy", f"--queries={tmp_path}/queries.npy"
    return ["--size=smoke", f"--output={tmp_path}", *files]


def test_hidden_vectors_are_found_on_both_sides_of_32_bits_after_a_kill(
    flags, tmp_path, monkeypatch
):
    monkeypatch.setattr(coarse, "MIN_HNSW_LISTS", 100)
    flags += ["--num_lists=300", "--vectors=6000", "--shards=3", f"--first_id={2**32 - 3000}"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(qj.Index, "merge", lambda *_: 1 / 0)
        scale.COMMAND.main(flags)
    monkeypatch.setattr(qj.Index, "add_codes", None)
    scale.COMMAND.main(flags)
    rows = json.loads((tmp_path / "scale.json").read_text())
    searches = [row for row in rows if "queries" in row["step"] and row["vectors"] == 6000]
    assert len(searches) == 4 and not [*tmp_path.rglob("*.index")]
    assert all(min(r["recall_below_2^32"], r["recall_above_2^32"]) > 0.5 for r in searches)


def test_real_vectors_are_searched_beside_faiss_and_the_run_resumes(flags, tmp_path, monkeypatch):
    many_lists.COMMAND.main(flags)
    rows = json.loads((tmp_path / "many_lists.json").read_text())
    widest = {row["index"]: row["recall_at_1"] for row in rows if "qps" in row}
    assert len(widest) == 3 and min(widest.values()) > 0.3
    monkeypatch.setattr(qj, "load", None)
    monkeypatch.setattr(qj.Index, "load", None)
    many_lists.COMMAND.main(flags)
    assert json.loads((tmp_path / "many_lists.json").read_text()) == rows


def test_the_shortcuts_to_a_list_are_compared_with_the_exact_search(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(coarse, "MIN_HNSW_LISTS", 100)
    monkeypatch.setattr(groups, "_PROBES", 1)  # or so few groups would all be looked in
    np.save(tmp_path / "other.npy", support.clustered(600, dim=16, seed=2))
    finding_lists.COMMAND.main([*flags, f"--train_data={tmp_path}/other.npy"])
    found, exact, grouped = json.loads((tmp_path / "finding_lists.json").read_text())
    assert 0.5 < found["nearest_by_groups"] < found["nearest_by_add"]
    assert 0 <= found["further_by_add"] < found["further_by_groups"] < 0.5
    assert grouped["mse"] != exact["mse"] and grouped["mse"] < 1.2 * exact["mse"]
