"""The network and the beam search against independent implementations."""

import itertools

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.codec import forms, tiling
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.codec.plan import EncodeOptions, plan_beam
from tests import support
from tests.codec import oracle

X = support.clustered(200)


@pytest.mark.parametrize(
    ("overrides", "num_candidates", "beam_size"),
    [
        ({}, 4, 5),
        ({}, 3, 1),
        ({"num_blocks": 2, "embed_dim": 7}, 0, 3),
        ({"num_blocks": 0}, 4, 2),
        ({"preselector_blocks": 1, "embed_dim": 20}, 4, 3),
        ({"num_lists": 40}, 2, 6),
        ({"codebook_size": 300}, 8, 4),
        ({"num_steps": 5}, 20, 40),
        ({"num_steps": 1}, 4, 4),
    ],
)
def test_codes_and_reconstructions_are_the_papers(overrides, num_candidates, beam_size, chip):
    model = support.random_model(**overrides)
    options = {"num_candidates": num_candidates, "beam_size": beam_size}

    def there_and_back(model, x):
        codes = qj.encode(model, x, **options)
        return codes, qj.decode(model, codes)

    codes, decoded = jax.device_get(jax.jit(there_and_back)(model, X))
    assert codes.dtype == model.config.code_dtype
    assert np.mean(np.all(codes == np.asarray(oracle.encode(model, X, **options)), axis=1)) >= 0.99
    np.testing.assert_allclose(decoded, oracle.decode(model, codes), atol=1e-4)


def test_qinco1_agrees_with_faiss(faiss):
    model = support.random_model(preselector_blocks=None, outer_residual=False)
    params, mean, scale = jax.device_get((model.params, model.mean, model.scale))
    peer = faiss.QINCo(support.DIM, 16, 1, 3, 16)

    def put(values, vector):
        faiss.copy_array_to_vector(np.ascontiguousarray(values).ravel(), vector)

    put(params["first_codebook"], peer.codebook0.weight)
    for m in range(2):
        ours, theirs = jax.tree.map(lambda x, m=m: x[m], params["steps"]), peer.get_step(m)
        net = ours["network"]
        put(ours["codebook"], theirs.codebook.weight)
        concat = np.vstack([net["from_codeword"]["kernel"], net["from_context"]["kernel"]])
        put(concat.T, theirs.MLPconcat.weight)
        put(net["from_codeword"]["bias"], theirs.MLPconcat.bias)
        put(net["up_0"]["kernel"].T, theirs.get_residual_block(0).linear1.weight)
        put(net["down_0"]["kernel"].T, theirs.get_residual_block(0).linear2.weight)
    expected = peer.encode(faiss.Tensor2D((X - mean) / scale))
    assert (
        np.mean(np.all(np.asarray(qj.encode(model, X, beam_size=1)) == expected.numpy(), axis=1))
        >= 0.99
    )
    decoded = peer.decode(expected).numpy() * scale + mean
    np.testing.assert_allclose(qj.decode(model, expected.numpy()), decoded, atol=1e-4)


@pytest.mark.parametrize("options", [{"num_candidates": 0}, {"budget": 64}])
def test_a_full_beam_is_exhaustive_search(options, chip):
    model = support.random_model(codebook_size=4)
    every_code = np.array(list(itertools.product(range(4), repeat=3)))
    errors = np.square(X[:, None] - np.asarray(oracle.decode(model, every_code))).sum(axis=-1)
    codes = qj.encode(model, X, beam_size=16, precision="float32", **options)
    np.testing.assert_array_equal(codes, every_code[errors.argmin(axis=1)])


def test_a_budget_for_one_hypothesis_is_its_candidates(model):
    np.testing.assert_array_equal(
        qj.encode(model, X, beam_size=1, budget=5, precision="float32"),
        qj.encode(model, X, beam_size=1, num_candidates=5),
    )


def test_more_effort_lowers_the_error():
    model = support.random_model(num_steps=5)
    errors = [support.mse(model, X, effort=effort) for effort in (0.02, 0.2, 2)]
    assert errors[0] > errors[1] > errors[2]


def test_selection_through_group_maxima_is_exact():
    values = np.random.default_rng(0).standard_normal(4096).astype(np.float32)
    values[32:48] += 10  # a whole group among the best
    np.testing.assert_array_equal(
        jax.jit(forms.Form().best, static_argnums=1)(values, 40), np.argsort(-values)[:40]
    )


@pytest.mark.parametrize("num_lists", [0, 100])
def test_the_compiled_steps_do_not_grow_with_the_code(num_lists):
    def distinct(num_steps):
        config = qj.ModelConfig(num_steps=num_steps, num_lists=num_lists)
        return len(list(itertools.groupby(plan_beam(config, EncodeOptions()))))

    assert distinct(8) == distinct(32) == 3


@pytest.mark.parametrize(
    ("name", "count"), [("S", 1_639_296), ("M", 10_816_128), ("L", 35_588_736)]
)
def test_parameter_counts_are_the_official_ones(name, count):
    assert abstract_model(qj.ModelConfig.preset(name), 128).num_parameters == count


@pytest.fixture
def tiles_that_fit(monkeypatch):
    """A CPU runs an accelerator's form sooner in tiles that fit its caches."""
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(tiling, "tile_floats", lambda: tiling._CPU_FLOATS)


@pytest.mark.parametrize("name", ["sift_S", "projected", "qinco1", "ivf"])
@pytest.mark.parametrize("chip", ["cpu", "tpu"], indirect=True)  # in float32 a GPU's is a CPU's
def test_official_checkpoints_give_the_official_codes(data_dir, name, chip, tiles_that_fit):
    model = qj.load(data_dir / "official" / f"{name}.pt")
    expected = np.load(data_dir / "official" / f"{name}.expected.npz")
    settings = [key.split("_")[1:] for key in expected if key.startswith("codes_")]
    assert settings
    for a, b in settings:
        search = {"num_candidates": int(a[1:]), "beam_size": int(b[1:])}
        if name == "sift_S":  # the only large one
            rows = 128 if search["beam_size"] > 8 else 256
            codes = support.jit_for_a_long_run(qj.encode, **search)(model, expected["x"][:rows])
        else:
            codes = qj.encode(model, expected["x"], **search)
        is_same = np.asarray(codes) == expected[f"codes_{a}_{b}"][: len(codes)]
        assert is_same.all(axis=1).mean() >= 0.99
        decoded = qj.decode(model, expected[f"codes_{a}_{b}"])
        np.testing.assert_allclose(decoded, expected[f"decoded_{a}_{b}"], rtol=0, atol=0.01)


def test_the_default_search_matches_the_papers_error(data_dir, chip, tiles_that_fit):
    model = qj.load(data_dir / "official" / "sift_S.pt")
    expected = np.load(data_dir / "official" / "sift_S.expected.npz")
    papers = np.square(expected["decoded_A16_B32"] - expected["x"]).sum(axis=1).mean()
    decoded = qj.decode(model, support.jit_for_a_long_run(qj.encode)(model, expected["x"]))
    assert np.square(np.asarray(decoded) - expected["x"]).sum(axis=1).mean() <= 1.003 * papers
