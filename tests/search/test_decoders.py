import numpy as np
import pytest

import qinco2_jax as qj
from tests import support
from tests.search.unmeasured import unmeasured

RNG = np.random.default_rng(0)
SINGLES, PAIR = RNG.standard_normal((4, 8, 20)), RNG.standard_normal((8, 8, 20))


def sample(count, pair_weight=1.0):
    """Vectors that are additive in four correlated codes, but for the pair (1, 3)."""
    codes = np.random.default_rng(count).integers(8, size=(count, 4))
    codes[::2, 2] = codes[::2, 0]
    vectors = (
        100
        + SINGLES[np.arange(4), codes].sum(axis=1)
        + pair_weight * PAIR[codes[:, 1], codes[:, 3]]
    )
    return codes, vectors


def error(decoder, codes, vectors):
    return np.square(decoder.decode(codes) - vectors).sum(axis=1).mean()


def test_least_squares_is_numpys_and_beats_the_residual_fit():
    codes, vectors = sample(2000)
    design = np.eye(8)[codes].reshape(2000, -1)
    joint = qj.AdditiveDecoder.fit(codes, vectors, codebook_size=8)
    np.testing.assert_allclose(
        joint.decode(codes), design @ np.linalg.lstsq(design, vectors)[0], atol=1e-2
    )
    sequential = qj.AdditiveDecoder.fit(codes, vectors, codebook_size=8, method="residual")
    assert (
        error(joint, codes, vectors)
        < error(sequential, codes, vectors)
        < 0.5 * vectors.var(axis=0).sum()
    )


def test_least_squares_is_exact_among_very_far_clusters():
    rng = np.random.default_rng(0)
    tables = rng.standard_normal((4, 32, 16), np.float32)
    tables[0] += 1e4 * rng.standard_normal((4, 16)).repeat(8, axis=0)
    codes = rng.integers(32, size=(5000, 4))
    codes[:, 1] = (codes[:, 0] + rng.integers(6, size=5000)) % 32
    x = tables[range(4), codes].sum(axis=1)
    fitted = qj.AdditiveDecoder.fit(codes, x, codebook_size=32)
    assert np.square(fitted.decode(codes) - x).sum(axis=1).mean() < 0.01  # of 64 within a cluster


def test_greedy_pairs_find_the_interaction_that_consecutive_ones_miss():
    greedy = qj.PairwiseDecoder.fit(*sample(5000), codebook_size=8)
    consecutive = qj.PairwiseDecoder.fit(*sample(5000), codebook_size=8, pairs="consecutive")
    assert greedy.pairs[0].tolist() == [1, 3] and len(greedy.pairs) == 8
    assert consecutive.pairs.tolist() == [[0, 1], [2, 3]]
    assert error(greedy, *sample(999)) < 0.05 * error(consecutive, *sample(999))
    assert greedy.errors[-1] == pytest.approx(error(greedy, *sample(5000)), rel=0.01)


def test_no_pair_returns_before_all_have_had_a_turn():
    decoder = qj.PairwiseDecoder.fit(*sample(100), codebook_size=8, num_pairs=6)
    assert len(np.unique(decoder.pairs, axis=0)) == 6


def test_shrinking_helps_when_cells_are_sparse():
    def noisy(count):
        codes, vectors = sample(count, pair_weight=0.2)
        return codes, vectors + np.random.default_rng(count).standard_normal(vectors.shape)

    plain, shrunk = (
        qj.PairwiseDecoder.fit(*noisy(200), codebook_size=8, shrinkage=s) for s in (0, 10)
    )
    assert error(shrunk, *noisy(999)) < 0.95 * error(plain, *noisy(999))


def test_the_tables_keep_to_their_size():
    decoder = qj.PairwiseDecoder.fit(*sample(5000), codebook_size=8, max_bytes=6000)
    assert 5000 < decoder.nbytes <= 6000
    assert error(decoder, *sample(999)) < error(decoder.additive, *sample(999))


def test_large_codebooks_share_cells():
    codes, vectors = sample(5000)
    decoder = qj.PairwiseDecoder.fit(codes * 9000, vectors, codebook_size=65_536, num_pairs=1)
    assert error(decoder, codes * 9000, vectors) < 0.1 * error(
        decoder.additive, codes * 9000, vectors
    )


@pytest.mark.parametrize("kind", [qj.AdditiveDecoder, qj.PairwiseDecoder])
def test_bad_codes_are_refused(kind):
    codes, vectors = sample(100)
    decoder = kind.fit(codes, vectors, codebook_size=8)
    for bad, message in [(codes + 1, "outside 0 to 7"), (codes[:, :3], r"\(n, 4\)")]:
        with pytest.raises(qj.InputError, match=message):
            decoder.decode(bad)
    with pytest.raises(qj.InputError, match="100 codes and 99 vectors"):
        kind.fit(codes, vectors[1:], codebook_size=8)


@pytest.mark.parametrize("rows", [60, 260])
@pytest.mark.parametrize("num_lists", [0, 4, 1000])
def test_an_index_from_a_small_sample_imitates_its_model_on_later_vectors(rows, num_lists):
    model = support.random_model(num_steps=4, codebook_size=64, num_lists=num_lists)
    sizes = model.config.codebook_sizes
    x = qj.decode_dataset(model, np.random.default_rng(0).integers(sizes, size=(4000, len(sizes))))
    codes = qj.encode_dataset(model, x[-500:], effort=0.1)
    decoded = qj.decode_dataset(model, codes)

    def imitation_error(sample):
        lists = {} if num_lists else {"num_lists": 4}
        index = unmeasured(qj.Index.from_model, model, sample, effort=0.1, **lists)
        tables = index._view.tables
        return np.square(tables.approximate(tables.rows(codes, None, decoded)[0]) - decoded).mean()

    assert imitation_error(x[:rows]) < 2 * imitation_error(x[:3500])
