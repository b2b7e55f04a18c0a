"""What is estimated from a sample holds on data with repeats and placeholders."""

import shutil

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.host.rows import as_rows
from qinco2_jax.host.strays import without_strays
from qinco2_jax.learning import kmeans, start
from qinco2_jax.storage.own import manifest
from qinco2_jax.training import data, initialize, older_runs, run, streamed
from qinco2_jax.training.recipe import resolve
from tests import support

RNG = np.random.default_rng(0)
X = RNG.standard_normal((4000, 32), np.float32)


@pytest.mark.parametrize("jitter", [0, 1e-3])
@pytest.mark.parametrize("placeholder", [0, 5])
def test_a_placeholder_takes_few_lists_and_codewords(placeholder, jitter):
    crowd = placeholder + jitter * RNG.standard_normal((6000, 32), np.float32)
    config = support.tiny_config(num_lists=128, codebook_size=64)
    model = initialize.rq_model(config, RNG.permutation(np.vstack([X, crowd])), 0)
    used = [len(set(column)) for column in qj.encode_dataset(model, X).T]
    assert used[0] >= 122 and min(used[1:]) >= 61


@pytest.mark.parametrize("dim", [32, 128])
def test_beside_a_placeholder_unseen_vectors_use_as_many_lists_as_with_faiss(dim, faiss):
    rng = np.random.default_rng(0)
    x, unseen = rng.standard_normal((2, 5000, dim), np.float32)
    x[rng.random(len(x)) < 0.6] = 0
    peer = faiss.Kmeans(dim, 128, niter=kmeans.ITERATIONS, min_points_per_centroid=1)
    peer.train(x)
    ours, theirs = (
        len(np.unique(faiss.knn(unseen, np.asarray(centroids), 1)[1]))
        for centroids in (kmeans.kmeans(x, 128, rng)[0], peer.centroids)
    )
    assert ours >= 0.98 * theirs


@pytest.mark.parametrize("placeholders", [0, 6000])
def test_lists_are_as_good_when_memory_holds_barely_a_row_for_each(
    placeholders, monkeypatch, faiss
):
    x = support.clustered(10_000, ordered=True)
    x[np.random.default_rng(0).permutation(len(x))[:placeholders]] = 0
    config, unseen = support.tiny_config(num_lists=128), support.clustered(2000, seed=1)
    split, sizes = data.Split(as_rows(x), 0, [0], [0]), []

    def error(model):
        centroids = model.params["first_codebook"] * model.scale + model.mean
        return faiss.knn(unseen, centroids, 1)[0].mean()

    unlimited, take = error(initialize.rq_from_data(config, split, 0)), split.take
    monkeypatch.setattr(split, "take", lambda rows: sizes.append(len(rows)) or take(rows))
    monkeypatch.setattr(initialize, "_MAX_SAMPLE_VALUES", 170 * support.DIM)
    monkeypatch.setattr(streamed, "BLOCK_VALUES", 128 * support.DIM)
    in_blocks = error(initialize.rq_from_data(config, split, 0))
    from_the_sample = error(initialize.rq_model(config, split.sample(170), 0))
    assert in_blocks < (1.3 if placeholders else 1.1) * unlimited < from_the_sample
    assert max(sizes) == 170


def test_the_codebooks_after_the_lists_see_both_of_two_alternating_sources(monkeypatch):
    x = np.zeros((2048, 8), np.float32)
    x[::2, :4], x[1::2, 4:] = X[:1024, :4], X[:1024, 4:8]
    monkeypatch.setattr(start, "_MAX_RQ_ROWS", 512)
    monkeypatch.setattr(start, "ROWS_PER_CODEWORD", 1)
    model = initialize.rq_model(support.tiny_config(num_lists=2), x, 0)
    assert support.mse(model, x[1::2]) == pytest.approx(support.mse(model, x[::2]), rel=0.5)


def test_a_seed_holds_out_the_rows_that_stored_runs_held_out():
    recipe = resolve(qj.TrainConfig(seed=7, validation_size=40), support.tiny_config(), X.shape)
    split = data.Split(as_rows(X), 7, *older_runs.hold_out(as_rows(X), recipe, with_twins=False))
    for stream, total, rows in ((0, 4000, split.validation()), (1, 3960, split.sample(40))):
        edges = np.arange(41) * total // 40
        expected = np.random.default_rng([7, stream]).integers(edges[:-1], edges[1:])
        np.testing.assert_array_equal(rows, split.take(expected) if stream else X[expected])


def awkward(trait, seed):
    """Training vectors with this trait, and ordinary ones from the same source."""
    x, unseen = support.clustered(2000, seed=seed), support.clustered(1000, seed=seed + 1)
    rng = np.random.default_rng(seed)
    if trait == "placeholder":
        x[rng.random(len(x)) < 0.6] = 0
    elif trait == "near twins":
        x = np.repeat(x[:1000], 2, axis=0) + 0.01 * rng.standard_normal(x.shape, np.float32)
    elif trait == "outliers in training":
        # None is held out: one would outweigh all the other rows in choosing the best model.
        held_out = split_of(x)[0]
        x[rng.choice(np.flatnonzero(~np.isin(x[:, 0], held_out[:, 0])), 4)] *= 10
    elif trait == "two sources in turn":
        x[1::2] *= -1
        unseen *= -1
    return x, unseen


@pytest.mark.parametrize(
    "trait", ["placeholder", "near twins", "outliers in training", "two sources in turn"]
)
def test_training_on_awkward_data_beats_its_start_on_ordinary_vectors(trait):
    x, unseen = awkward(trait, seed=0)
    start, trained = (
        support.mse(qj.train(x, support.tiny_config(), config, progress=False), unseen)
        for config in (qj.TrainConfig(max_samples=n, epoch_size=10_000) for n in (0, 30_000))
    )
    assert trained < 0.97 * start and start < 0.15 * unseen.var(axis=0).sum()


def briefly_trained(x):
    config = qj.TrainConfig(max_samples=10_000, epoch_size=10_000)
    return qj.train(x, support.tiny_config(), config, progress=False)


@pytest.fixture(scope="module")
def clean():
    return briefly_trained(support.clustered(2000))


@pytest.mark.parametrize(("step", "value"), [(1000, 999_999), (3, -9999), (500, None)])
def test_a_few_bad_rows_are_left_out_of_training(clean, step, value):
    x, unseen = support.clustered(2000), support.clustered(1000, seed=1)
    x[::step] = value or 1000 * np.random.default_rng(0).standard_normal(x[::step].shape)
    spoiled = briefly_trained(x)
    assert float(spoiled.scale) == pytest.approx(float(clean.scale), rel=0.05)
    assert support.mse(spoiled, unseen) < 1.1 * support.mse(clean, unseen)


def changed(step, factor=1, shift=0):
    x = X.copy()
    x[::step] = factor * x[::step] + shift
    return x


DATA = {
    "ordinary": X,
    "a heavy tail": (X * RNG.lognormal(0, 1, (len(X), 1))).astype("f4"),
    "mostly zeros": np.vstack([X[:100], np.zeros((3900, 32), "f4")]),
    "a far cluster": changed(100, shift=100),
    "a very far cluster": changed(25, shift=2000),
    "a few long rows": changed(1000, 30),
    "some very long rows": changed(100, 500),
}


@pytest.mark.parametrize("name", DATA)
def test_rows_that_are_far_but_varied_are_data(name):
    np.testing.assert_array_equal(without_strays(as_rows(DATA[name])).read(), DATA[name])


def test_a_run_that_began_with_its_strays_keeps_them(tmp_path):
    x, config = changed(1000, shift=1e4)[:2000], qj.TrainConfig(max_samples=0)
    assert qj.train(x, support.tiny_config(), config, tmp_path).scale < 2
    record = manifest.read(tmp_path / "run.json", "run")
    earlier = {name: record[name] for name in record.keys() - {"leaves_out_strays", "crc32"}}
    manifest.write(tmp_path / "run.json", "run", earlier)
    qj.train(x, support.tiny_config(), qj.TrainConfig(max_samples=500), tmp_path)
    assert manifest.read(tmp_path / "run.json", "run")["leaves_out_strays"] is False


def split_of(x):
    recipe = resolve(qj.TrainConfig(), support.tiny_config(), x.shape)
    split = data.Split(as_rows(x), 0, *data.hold_out(as_rows(x), recipe, True, 16))
    return split.validation(), split.take(np.arange(split.num_train))


@pytest.mark.parametrize(("copies", "jitter"), [(2, 0), (2, 0.03), (10, 0.03)])
def test_no_twin_of_a_validation_row_is_trained_on(copies, jitter):
    x = np.repeat(X[: 4000 // copies], copies, axis=0) + jitter * X[::-1]
    validation, training = split_of(RNG.permutation(x))
    assert np.square(validation[:, None] - training).sum(axis=-1).min() > 5
    assert len(validation) >= 40 and len(training) >= 3200


def test_rows_without_twins_and_common_rows_are_all_trained_on():
    dwarfed = X * np.float32([1e4] + [1] * 31)
    for x in (X, dwarfed, np.vstack([X[:1600], np.zeros((2400, 32), np.float32)])):
        assert [len(part) for part in split_of(x)] == [400, 3600]


def distinct(rows):
    return {row.tobytes() for row in rows}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("copies", [1, 16, 17, 150, RNG.integers(10, 40, 1000), [1, 17] * 500])
def test_the_split_is_that_of_the_distinct_rows(copies, is_large, monkeypatch):
    if is_large:  # too many rows to search for twins, unless most are copies
        monkeypatch.setattr(data, "_MAX_TWIN_PRODUCTS", 2000 * 1024 * 32)
    x = np.repeat(X[:1000], copies, axis=0)
    validation, training = split_of(x)
    assert not distinct(validation) & distinct(training)
    assert len(distinct(validation)) >= 75 and len(training) >= 0.89 * len(x)


@pytest.mark.parametrize("copies", [1, 17])
@pytest.mark.parametrize("share", [0.05, 0.6, 0.95])
def test_a_placeholder_is_trained_on_and_has_its_share_of_validation(share, copies):
    x = np.repeat(X[:2000], copies, axis=0)
    x = np.vstack([x, np.zeros((round(len(x) * share / (1 - share)), 32), "f4")])
    validation, training = split_of(x)
    assert distinct(validation) & distinct(training) == distinct(x[-1:])
    for part in (validation, training):
        assert np.mean(~part.any(axis=1)) == pytest.approx(share, abs=0.03)


def test_training_keeps_a_distinct_row_for_each_codeword():
    assert len(distinct(split_of(np.tile(X[:16], (200, 1)))[1])) == 16


def test_seventeen_copies_of_every_row_train_as_sixteen_do():
    x, unseen = support.clustered(700), support.clustered(1000, seed=1)
    config, errors = qj.TrainConfig(max_samples=30_000, batch_size=64), []
    for copies in (16, 17):
        rows = np.tile(x, (copies, 1))
        model, reported = run.train_and_report(rows, support.tiny_config(), config, None, False)
        errors.append(support.mse(model, unseen, beam_size=2, budget=6))
        assert reported == pytest.approx(errors[-1], rel=0.2)
    assert errors[1] == pytest.approx(errors[0], rel=0.08)


def test_an_older_run_resumes_with_the_rows_that_it_had(tmp_path):
    folder = shutil.copytree(support.ROOT / "tests/storage/released/v3/run", tmp_path / "run")
    x = np.load(support.ROOT / "tests/storage/released/v1/expected.npz")["x"]
    before = manifest.read(folder / "run.json", "run")["rows"]
    qj.train(x, qj.load(folder).config, qj.TrainConfig(max_samples=272), folder, progress=False)
    after = manifest.read(folder / "run.json", "run")["rows"]
    assert before == after == {"training": 162, "validation": 12}
