"""A network of one's own works wherever the paper's does."""

import dataclasses
import pickle
import runpy
import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.codec import registry
from tests import support

PLUGIN = support.ROOT / "experiments/gated_network.py"
X, KEY = support.clustered(2000), jax.random.key(0)
CONFIG = support.tiny_config(network="gated")


@pytest.fixture(scope="module", autouse=True)
def gated():
    return runpy.run_path(str(PLUGIN))["Gated"]


@pytest.fixture(scope="module")
def trained(gated):
    return qj.train(X, CONFIG, qj.TrainConfig(max_samples=40_000), progress=False)


def test_it_starts_as_rq_and_training_improves_on_that(trained):
    start = support.mse(qj.init(KEY, CONFIG, X), X)
    rq = support.mse(qj.init(KEY, support.tiny_config(has_network=False), X), X)
    assert start == pytest.approx(rq, rel=0.05) and support.mse(trained, X) < 0.8 * rq


def test_decoding_adds_the_modules_output_to_each_codeword(trained, gated, chip):
    codes, on_host = np.asarray(qj.encode(trained, X[:50])), jax.device_get(trained)
    params, apply = on_host.params, jax.jit(gated(CONFIG).apply)
    x_hat = params["first_codebook"][codes[:, 0]]
    for m in range(2):
        step = jax.tree.map(lambda leaf, m=m: leaf[m], params["steps"])
        codeword = step["codebook"][codes[:, m + 1]]
        with jax.default_matmul_precision("highest"):
            x_hat += codeword + np.asarray(apply({"params": step["network"]}, codeword, x_hat))
    expected = x_hat * on_host.scale + on_host.mean
    np.testing.assert_allclose(qj.decode(trained, codes), expected, atol=1e-4)
    assert np.square(expected - X[:50]).sum(axis=1).mean() < 1.3 * support.mse(trained, X)


def test_both_indexes_search_it(trained, faiss):
    codes = qj.encode_dataset(trained, X)
    truth = qj.exact_neighbors(X[:50] + 0.1, qj.decode_dataset(trained, codes), 1)[0]
    index = qj.Index.from_model(trained, X, ranking="decoded", progress=False)
    index.add_codes(codes)
    on_cpu = pickle.loads(pickle.dumps(index)).search(X[:50] + 0.1, 1, pair_shortlist=64)
    for found in (
        on_cpu,
        qj.DeviceIndex.build(trained, codes).search(X[:50] + 0.1, 1, shortlist=64),
    ):
        assert np.isclose(found[0], truth, atol=1e-3).mean() > 0.95


def test_it_goes_on_training_in_the_layer_and_in_train(trained):
    layer = qj.Quantizer(CONFIG)
    variables = layer.from_model(trained)
    gradients = jax.jit(jax.grad(lambda p: layer.apply(variables | {"params": p}, X[:64]).loss))
    assert all(leaf.any() for leaf in jax.tree.leaves(gradients(variables["params"])))
    shifted, short = X + 1, qj.TrainConfig(max_samples=4000)
    newer = qj.train(shifted, train_config=short, initial_model=trained, progress=False)
    assert support.mse(newer, shifted) < 0.8 * support.mse(trained, shifted)


@pytest.mark.parametrize("name", ["model", "model.safetensors"])
def test_a_stored_model_names_its_network(trained, tmp_path, monkeypatch, name):
    qj.save(trained, tmp_path / name)
    support.assert_same_model(qj.load(tmp_path / name), trained)
    monkeypatch.setattr(registry, "_NETWORKS", {})
    with pytest.raises(qj.InputError, match=r"^The network 'gated' is not registered.*--plugin"):
        qj.load(tmp_path / name)


def test_a_flagfile_names_the_plugin(cli, tmp_path, monkeypatch, faiss):
    monkeypatch.setattr(registry, "_NETWORKS", {})
    monkeypatch.chdir(support.ROOT)
    data, run = support.write_npy(tmp_path / "x.npy", X), tmp_path / "run"
    flagfile = "--flagfile=experiments/configs/sift_s8_gated.flags"
    cli("train", flagfile, *support.TINY_FLAGS, max_samples=0, train_data=data, workdir=run)
    cli("build_index", model=run, database=data, output=tmp_path / "a.index")
    registry._NETWORKS.clear()
    for stored in (run, tmp_path / "a.index"):
        assert "'gated' is not registered" in cli.error("info", stored)
    assert "network: gated" in cli("info", run, plugin=PLUGIN).out
    assert "is not one" in cli.error("info", run, plugin="absent.py")


class Odd(nn.Module):
    """Random first weights, a kernel with three axes, a norm, and a name that we use too."""

    config: qj.ModelConfig

    @nn.compact
    def __call__(self, codeword, context):
        both = nn.LayerNorm()(jnp.concatenate([codeword, context], axis=-1))
        heads = nn.DenseGeneral((2, 4), name="from_context")(both)
        return 0.1 * nn.DenseGeneral(codeword.shape[-1], axis=(-2, -1))(nn.gelu(heads))


def test_any_layers_train_with_lists_product_codes_and_a_preselector():
    qj.register_network("odd")(Odd)
    sizes = {"num_lists": 4, "network_steps": 2, "preselector_blocks": 1}
    config = support.tiny_config(network="odd", **sizes)
    model = qj.train(X, config, qj.TrainConfig(max_samples=8000), progress=False)
    assert support.mse(model, X) < 0.1 * X.var(axis=0).sum()


class Faulty(nn.Module):
    config: qj.ModelConfig

    @nn.compact
    def __call__(self, codeword, context):
        if self.config.num_blocks:
            return nn.Dense(5)(codeword)
        return nn.BatchNorm(use_running_average=True)(codeword)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qj.init(KEY, support.tiny_config(network="faulty"), X), "codeword's shape"),
        (
            lambda: qj.init(KEY, support.tiny_config(network="faulty", num_blocks=0), X),
            "batch_stats",
        ),
        (
            lambda: qj.train(X, dataclasses.replace(CONFIG, network="gatd")),
            "Those that are: .*gated",
        ),
        (lambda: qj.ModelConfig.preset("additive", network="gated"), "has_network"),
        (lambda: qj.ModelConfig(network=Faulty), "takes a name"),
        (lambda: qj.register_network("gated")(Faulty), "already"),
        (lambda: qj.register_network("dense")(nn.Dense), "field named config"),
        (lambda: qj.register_network(Faulty), "takes a name"),
    ],
)
def test_mistakes_are_named(call, words):
    qj.register_network("faulty")(Faulty)
    with pytest.raises(qj.InputError, match=words):
        call()


def test_the_first_files_that_name_a_network_still_open(tmp_path, faiss):
    """Version 4 of models and workdirs, 2 of one-file models, and 5 of indexes."""
    folder = shutil.copytree(support.ROOT / "tests/storage/released/v6", tmp_path / "v6")
    expected, x = np.load(folder / "expected.npz"), support.clustered(300)
    for name in ("run", "model.safetensors"):
        model = qj.load(folder / name)
        np.testing.assert_allclose(
            qj.decode(model, expected["codes"]), expected["decoded"], atol=1e-4
        )
    index = qj.Index.load(folder / "a.index")
    np.testing.assert_allclose(index.search(x[:10], 3)[0], expected["distances"], atol=1e-3)
    assert (index.pair_shortlist, index._view.settings.tuned.k) == (12, 5)
    longer = qj.TrainConfig(max_samples=512, batch_size=64, epoch_size=256)
    qj.train(x, model.config, longer, folder / "run", progress=False)
    assert len((folder / "run/metrics.jsonl").read_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("name", "mix"),
    [
        ("convolving", lambda x: nn.Conv(support.DIM, (3,))(x)),
        ("centring", lambda x: x - x.mean(axis=0)),
    ],
)
def test_a_network_that_mixes_its_rows_is_refused(name, mix):
    @qj.register_network(name)
    class Mixing(nn.Module):
        config: qj.ModelConfig

        @nn.compact
        def __call__(self, codeword, context):
            return nn.Dense(support.DIM, kernel_init=nn.initializers.zeros)(mix(codeword))

    config = support.tiny_config(network=name)
    for call in (
        lambda: qj.train(X, config),
        lambda: jax.jit(qj.init, static_argnums=1)(KEY, config, X),
        lambda: qj.Quantizer(config).init(KEY, X),
    ):
        with pytest.raises(qj.InputError, match=f"'{name}' mixes its rows"):
            call()


@pytest.mark.parametrize("name", ["run", "model.safetensors"])
def test_the_first_files_that_record_a_networks_behavior_still_open(tmp_path, name, faiss):
    """Version 5 of models and workdirs, 3 of one-file models, 6 of indexes and 2 of codes."""
    folder = shutil.copytree(support.ROOT / "tests/storage/released/v7", tmp_path / "v7")
    expected, x, model = (
        np.load(folder / "expected.npz"),
        support.clustered(300),
        qj.load(folder / name),
    )
    decoded = qj.decode_dataset(model, qj.open_codes(folder / "codes.npy", model))
    np.testing.assert_allclose(decoded[:10], expected["decoded"], atol=1e-4)
    index = qj.Index.load(folder / "a.index", mmap=name == "run")
    np.testing.assert_allclose(index.search(x[:10], 3)[0], expected["distances"], atol=1e-3)
    longer = qj.TrainConfig(max_samples=512, batch_size=64, epoch_size=256)
    qj.train(x, model.config, longer, folder / "run", progress=False)
    assert len((folder / "run/metrics.jsonl").read_text().splitlines()) == 3
