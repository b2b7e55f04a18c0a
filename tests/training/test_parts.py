import jax
import numpy as np
import optax
import pytest

import qinco2_jax as qj
from baselines import plain
from qinco2_jax import hardware
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.host.rows import as_rows
from qinco2_jax.learning import loss
from qinco2_jax.storage.own.trees import by_name
from qinco2_jax.training import data, hosts, initialize, optimizer, resets, scaling, tuned, update
from qinco2_jax.training.recipe import resolve, resumed
from tests import support


def recipe_for(rows, **settings):
    return resolve(qj.TrainConfig(**settings), support.tiny_config(), (rows, support.DIM))


def test_the_papers_recipe_is_one_setting_away():
    recipe = resolve(qj.TrainConfig(recipe="paper"), qj.ModelConfig(), (10**8, 128))
    assert (recipe.max_samples, recipe.epoch_size, recipe.batch_size) == (7 * 10**8, 10**7, 8192)
    assert (recipe.learning_rate, recipe.weight_decay, recipe.clip_norm) == (8e-4, 0.1, 0.1)
    assert (recipe.encoding.num_candidates, recipe.encoding.beam_size) == (16, 32)
    rates = [optimizer.schedule(recipe, progress) for progress in (0.0, 0.25, 1.0)]
    np.testing.assert_allclose(rates, [1, 0.8537, 0.001], rtol=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [{}, {"embed_dim": 5}, {"outer_residual": False}, {"outer_residual": False, "embed_dim": 20}],
)
def test_the_start_is_exactly_rq(overrides):
    x = support.clustered(500)
    model = initialize.rq_model(support.tiny_config(**overrides), x, 0)
    codes = np.random.default_rng(0).integers(16, size=(50, 3))
    codebooks = [model.params["first_codebook"], *model.params["steps"]["preselector_codebook"]]
    summed = sum(codebook[column] for codebook, column in zip(codebooks, codes.T, strict=True))
    np.testing.assert_allclose(
        plain.decode(model, codes), summed * model.scale + model.mean, atol=1e-4
    )
    np.testing.assert_allclose(model.mean, x.mean(axis=0), atol=1e-5)
    assert model.scale == pytest.approx((x - x.mean(axis=0)).std(), rel=1e-5)


def test_the_loss_is_each_steps_error_plus_the_preselectors(model):
    x, codes = support.clustered(9), np.random.default_rng(0).integers(16, size=(9, 3))
    steps = [(plain.decode(model, codes[:, :m]) - model.mean) / model.scale for m in (1, 2, 3)]
    guesses = [
        steps[m] + model.params["steps"]["preselector_codebook"][m][codes[:, m + 1]] for m in (0, 1)
    ]
    expected = sum(np.square(x - y)[:8].mean(axis=1).sum() for y in steps + guesses)
    mask = np.float32([1] * 8 + [0])
    value, (_, usage), _ = jax.jit(loss.summed_loss, static_argnums=4)(
        model, loss.Batch(x, mask), codes, np.ones(3, np.float32), "float32"
    )
    assert value == pytest.approx(expected, rel=1e-5)
    np.testing.assert_array_equal(usage.counts[1], np.bincount(codes[:8, 1], minlength=16))


def test_only_unused_codewords_are_reset_near_the_residuals(model):
    model, counts = jax.device_get(model), np.full((3, 16), 10)
    counts[1, :2] = 0, 20
    ones = np.ones((3, support.DIM))
    usage = loss.Usage(counts, 160 * 50 * ones, 160 * (50**2 + 1) * ones)
    reset = resets.reset_unused(model, usage, gain=2.0, seed=0, epoch=1).params["steps"]
    changed = (reset["codebook"] != model.params["steps"]["codebook"]).any(axis=-1)
    assert np.argwhere(changed).tolist() == [[0, 0]]
    assert np.abs(reset["preselector_codebook"][0, 0] - 50).max() <= 3**0.5
    np.testing.assert_allclose(2 * reset["codebook"][0, 0], reset["preselector_codebook"][0, 0])


def test_short_and_long_runs_get_a_lower_rate(as_on_a_cpu):
    short, usual, long = (recipe_for(10**5, max_samples=512 * steps) for steps in (50, 500, 50_000))
    assert short.learning_rate < usual.learning_rate > long.learning_rate
    assert recipe_for(10**5, max_seconds=5).learning_rate == short.learning_rate


def test_a_time_budget_is_a_longer_run_on_an_accelerator(monkeypatch, as_on_a_cpu):
    on_a_cpu = recipe_for(10**5, max_seconds=10)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_a_gpu = recipe_for(10**5, max_seconds=10)
    assert on_a_gpu.learning_rate > 4 * on_a_cpu.learning_rate and on_a_gpu.warmup < on_a_cpu.warmup


def test_the_context_learns_as_if_its_large_axes_were_shrunk():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    sample = rng.standard_normal((20_000, 6)) * [8, 2, 0.1, 0.1, 0.1, 0.1] @ axes
    scales = scaling.measure(sample, [1.0, 1.0, 0.5], seed=0)
    updates = {
        "from_context": {"kernel": np.stack([axes.T] * 2)},
        "up_0": {"kernel": np.ones((2, 6, 512))},
        "codebook": np.ones((2, 4, 6)),
    }
    scaled = scaling.scale_updates(updates, scales)
    deviations = (sample @ np.asarray(scaled["from_context"]["kernel"])).std(axis=1)
    np.testing.assert_allclose(deviations[:, :3], [[1, 1, 0.1], [0.5, 0.5, 0.1]], rtol=0.03)
    np.testing.assert_allclose(scaled["codebook"][:, 0, 0], [1, 0.5])
    np.testing.assert_allclose(scaled["up_0"]["kernel"], 0.5)


def test_a_time_budget_shortens_k_means_down_to_a_floor(as_on_a_cpu):
    config = qj.ModelConfig(num_lists=2048)
    rows = [initialize.sample_size(config, 128, seconds) for seconds in (None, 1e4, 100, 0)]
    assert rows[0] == rows[1] == 64 * 2048 > rows[2] > rows[3] == 8 * 2048


def test_an_index_trains_briefly_unless_it_began_with_another_length():
    config, rows = qj.TrainConfig(), 360_000
    recipe = resolve(config, qj.ModelConfig(num_lists=2048), (rows, 128))
    assert recipe.max_samples == 300_000
    for length in (9, 1_800_000):
        earlier = {"max_samples": length, "max_seconds": None}
        assert resumed(recipe, config, earlier).max_samples == length


def test_mixing_follows_the_gap():
    assert tuned.next_mixing(0.0, held_out=1.0, training=1.0) == 0
    raised = tuned.next_mixing(0.0, held_out=1.3, training=1.0)
    assert 0 < raised < tuned.next_mixing(raised, held_out=1.3, training=1.0) < 1


class Numbered:
    """Rows that hold their own number, and a record of which were read."""

    shape, dtype = (20_000, 1), np.dtype(np.float32)

    def __init__(self):
        self.read = set()

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, rows):
        self.read.update(rows.tolist())
        return rows[:, None]


def split_of(source, recipe):
    rows = as_rows(source)
    return data.Split(rows, recipe.seed, *data.hold_out(rows, recipe, with_twins=False))


def test_a_pass_visits_the_training_rows_and_never_validation():
    recipe = recipe_for(20_000, batch_size=128)
    split = split_of(Numbered(), recipe)
    read = data.Batches(split, recipe, range(128))
    batches = np.array([read(number)[..., 0] for number in range(160)])
    held_out = split.validation()[:, 0]
    assert set(batches[:, 0].ravel()) == set(range(20_000)) - set(held_out)
    assert not np.isin(batches, held_out).any()
    for rows in (held_out, batches[0, 0], split.sample(100)):
        assert np.histogram(rows, 4, (0, 20_000))[0].min() > len(rows) / 8


def first_batch(read):
    batch = read(31)
    read._readers.shutdown()  # so that what it reads ahead is counted
    return batch


def test_hosts_read_their_own_share_of_the_same_batches():
    recipe, sources = recipe_for(20_000, batch_size=200), [Numbered() for _ in range(3)]
    shares = (range(200), range(77), range(77, 200))
    whole, first, second = (
        first_batch(data.Batches(split_of(source, recipe), recipe, share))
        for source, share in zip(sources, shares, strict=True)
    )
    np.testing.assert_array_equal(np.concatenate([first, second], axis=1), whole)
    assert len(sources[1].read) < 0.5 * len(sources[0].read)


def step_arguments(model, recipe, max_rows):
    layout, x = hosts.Layout(50, max_rows), support.clustered(100).reshape(2, 50, -1)
    control = update.make_control(0.5, 0.3, False, False, [1, 1, 1], 2e-3, 0.3)
    return (
        hosts.to_host(update.initial_state(model, recipe)),
        layout.arrange(x, x[0, 0]),
        layout.mask,
        control,
    )


@pytest.mark.parametrize("devices", [1, 3])
def test_muon_has_the_updates_and_the_stored_state_of_optaxs(devices):
    params, gradients = (support.random_model(seed=n, embed_dim=5).params for n in (0, 1))

    def matrix_axes(tree):
        axes = optax.contrib.MuonDimensionNumbers(1, 2)
        return jax.tree.map_with_path(lambda at, _: axes if at[-1].key == "kernel" else None, tree)

    settings = {"beta": 0.85, "ns_steps": 3, "preconditioning": "schatten", "consistent_rms": 0.2}
    settings |= {"weight_decay": 0.3, "adam_learning_rate": 2.0, "adam_weight_decay": 0.15}
    muon = optax.contrib.muon(1.0, muon_weight_dimension_numbers=matrix_axes, **settings)

    def two_updates(rule):
        def on_a_device():
            _, state = rule.update(params, rule.init(params), params)
            return rule.update(gradients, state, params)

        with jax.default_matmul_precision("highest"):
            return by_name(jax.jit(jax.vmap(on_a_device, axis_name="d", axis_size=devices))())

    ours = two_updates(optimizer.make_optimizer("muon", 1.0, 0.3, "d" if devices > 1 else None))
    theirs = two_updates(optax.chain(optax.clip_by_global_norm(1.0), muon))
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4, err_msg=name)


def test_the_update_is_compiled_for_scales_of_the_shapes_that_it_gets():
    for rows, dim in ((300, 12), (7, 12), (300, 200)):
        like = abstract_model(support.tiny_config(), dim)
        measured = scaling.measure(support.clustered(rows, dim), [1.0] * 3, 0)
        assert jax.tree.map(jax.typeof, scaling.blank(like, rows)) == jax.tree.map(
            jax.typeof, measured
        )


def test_accumulating_gradients_gives_the_same_update(model):
    recipe = recipe_for(1000, batch_size=50, precision="float32")
    with jax.default_matmul_precision("highest"):  # an accelerator rounds the optimiser's products
        whole, parts = (
            update.make_update(recipe)(*step_arguments(model, recipe, n))[0] for n in (50, 16)
        )
    support.assert_same_model(whole.model, parts.model, atol=1e-5)
    np.testing.assert_array_equal(whole.usage.counts, parts.usage.counts)


def test_an_update_in_float32_rounds_no_product_on_a_tpu(model):
    recipe = recipe_for(1000, batch_size=50, precision="float32")
    with hardware.targeting(hardware.of_platform("tpu")):
        program = jax.export.export(jax.jit(update.make_update(recipe)), platforms=["tpu"])
        text = program(*step_arguments(model, recipe, 25)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and not [line for line in products if "HIGHEST" not in line]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_update_encode_and_decode_lower_for_accelerators(model, platform):
    recipe = recipe_for(1000, batch_size=50)
    with hardware.targeting(hardware.of_platform(platform)):
        exported = jax.export.export(jax.jit(update.make_update(recipe)), platforms=[platform])(
            *step_arguments(model, recipe, 25)
        )
    assert exported.platforms == (platform,)
    assert "all_reduce" in exported.mlir_module() and "bf16" in exported.mlir_module()
    encode, decode = qj.export(model, 64, platforms=[platform])
    assert encode.platforms == decode.platforms == (platform,)
    assert "bf16" in encode.mlir_module() and "bf16" not in decode.mlir_module()
    for program in (exported, encode, decode):
        assert "callback" not in program.mlir_module()  # which would wait for the host
