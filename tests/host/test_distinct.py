"""Every row gets a code of its own, and a good one."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from experiments import semantic_ids
from qinco2_jax.host import distinct, rows
from tests import support
from tests.unvalidated import untrained


@pytest.fixture(scope="module")
def additive():
    return untrained(support.clustered(1000), support.tiny_config(has_network=False))


def count_distinct(*codes):
    return len(np.unique(np.concatenate(codes), axis=0))


def errors(model, x, codes):
    return np.square(x - qj.decode_dataset(model, codes)).sum(axis=1)


def test_only_rows_that_share_a_code_move_and_they_lose_little(additive):
    x = support.clustered(400, seed=1)
    plain, ids = qj.encode_dataset(additive, x), qj.distinct_codes(additive, x)
    assert count_distinct(plain) < 0.9 * len(x) and count_distinct(ids) == len(x)
    assert (ids.dtype, ids.shape) == (plain.dtype, plain.shape)
    assert (ids == plain).all(axis=1).sum() == count_distinct(plain)
    assert errors(additive, x, ids).mean() < 1.15 * errors(additive, x, plain).mean()


def test_the_row_that_would_lose_most_keeps_the_code(additive):
    x = support.clustered(400, seed=1)
    best = np.asarray(qj.encode(additive, x, top_k=2))
    loss = errors(additive, x, best[:, 1]) - errors(additive, x, best[:, 0])
    keeps = (qj.distinct_codes(additive, x) == best[:, 0]).all(axis=1)
    is_rival = (best[:, None, 0] == best[:, 0]).all(axis=2)
    assert (loss[keeps] >= (is_rival * loss).max(axis=1)[keeps] - 1e-2).all()


def test_later_rows_leave_the_taken_codes_alone(additive):
    x = support.clustered(400, seed=1)
    ids = qj.distinct_codes(additive, x)
    assert count_distinct(ids, qj.distinct_codes(additive, x, taken=ids)) == 2 * len(x)
    assert_array_equal(qj.distinct_codes(additive, x, taken=ids[:0]), ids)
    assert qj.distinct_codes(additive, x[:0], taken=ids).shape == (0, 3)
    with pytest.raises(qj.InputError, match="2 columns, and the new codes 3"):
        qj.distinct_codes(additive, x, taken=ids[:, :2])


def test_taken_codes_come_in_any_container(additive, tmp_path):
    x = support.clustered(400, seed=1)
    ids = qj.distinct_codes(additive, x)
    later = qj.distinct_codes(additive, x, taken=ids)
    file = qj.open_vectors(support.write_npy(tmp_path / "ids.npy", ids))
    for taken in (ids.tolist(), {*map(tuple, ids.tolist())}, ids.astype(float), file):
        assert_array_equal(qj.distinct_codes(additive, x, taken=taken), later)
    for nothing in ([], (), set(), np.array([])):
        assert_array_equal(qj.distinct_codes(additive, x, taken=nothing), ids)


def test_a_wider_search_holds_only_some_rows(additive, monkeypatch):
    x, pick, counts = np.repeat(support.clustered(2, seed=2), 200, axis=0), rows.Rows.pick, []
    expected = qj.distinct_codes(additive, x)
    monkeypatch.setattr(distinct, "_HELD_VALUES", 50 * support.DIM)
    monkeypatch.setattr(
        rows.Rows, "pick", lambda all, own: counts.append(len(own)) or pick(all, own)
    )
    assert_array_equal(qj.distinct_codes(additive, x), expected)
    assert max(counts) == 50


def test_copies_get_the_best_codes_that_there_are(additive):
    x = np.repeat(support.clustered(1, seed=2), 400, axis=0)
    every = np.indices((16, 16, 16)).reshape(3, -1).T
    ids = qj.distinct_codes(additive, x)
    assert count_distinct(ids) == len(x)
    least = np.sort(errors(additive, x[0], every))[: len(x)]
    assert errors(additive, x, ids).mean() < 1.05 * least.mean()


@pytest.mark.parametrize(
    "overrides", [{"num_lists": 2}, {"has_network": False, "network_steps": 1, "num_lists": 2}]
)
def test_it_refuses_only_when_the_codes_cannot_suffice(overrides):
    model, x = support.random_model(**overrides), support.clustered(3)
    taken = np.array([[1, 15, 15, 15], [0, 0, 0, 0], [0, 0, 0, 0]])
    copies = x[np.arange(2 * 16**3 - 1) % 3]
    assert count_distinct(taken, qj.distinct_codes(model, copies[1:], taken=taken)) == 2 * 16**3
    with pytest.raises(qj.InputError, match=r"8,191 rows .* only 8,190 of the 8,192"):
        qj.distinct_codes(model, copies, taken=taken)


def test_the_example_generates_only_real_items(capsys, tmp_path):
    np.save(tmp_path / "x.npy", support.clustered(600))
    flags = [f"--embeddings={tmp_path}/x.npy", "--codebook_size=16", "--max_samples=0"]
    semantic_ids.COMMAND.main(flags)
    printed = capsys.readouterr().out
    assert "distinct_codes | 0.0%" in printed and "1000 of 1000 generated ids name" in printed
