"""What the manual promises, where neither its examples nor the tests of one part show it."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.cli import main
from tests import support

X = support.clustered(400)


def test_bad_input_is_a_value_error(model):
    with pytest.raises(ValueError, match="transposed"):
        qj.encode(model, X.T)


def test_step_weights_scale_each_steps_loss(model):
    plain = qj.loss(model, X, effort=0.02)[0]
    parts = [qj.loss(model, X, effort=0.02, step_weights=row)[0] for row in np.eye(3)]
    assert min(parts) > 0 and float(sum(parts)) == pytest.approx(float(plain), rel=1e-4)


def test_the_layer_has_an_effort_for_training_and_its_output_unpacks(model):
    layer = qj.Quantizer(model.config, effort=1.0, train_effort=0.01)
    variables, random = layer.from_model(model), {"quantizer": jax.random.key(0)}
    out, _ = layer.apply(variables, X, train=True, rngs=random, mutable=["quantizer"])
    quantized, codes, loss = out
    assert quantized is out.quantized and codes is out.codes and loss is out.loss
    errors = [np.square(y - X).mean() for y in (layer.apply(variables, X).quantized, quantized)]
    assert errors[0] < errors[1]


def test_micro_batches_change_nothing_but_mixing_and_the_schedule_do(tmp_path):
    def final_error(**options):
        usual = {"max_samples": 512, "batch_size": 64, "mixing": 0.1, "schedule": "cosine"}
        config = qj.TrainConfig(**usual | options, optimizer="adamw", learning_rate=0.01)
        run = tmp_path / "".join(["run", *options])
        qj.train(support.clustered(2000), support.tiny_config(), config, run)
        return json.loads((run / "metrics.jsonl").read_text().splitlines()[-1])["validation_mse"]

    whole = pytest.approx(final_error(), rel=1e-4)
    assert final_error(micro_batch_size=16) == whole
    assert final_error(mixing=0.5) != whole
    assert final_error(schedule="linear") != whole


def test_an_indexs_settings_are_a_copy_and_warming_up_changes_no_result(model):
    (index := qj.Index.from_model(model, X, progress=False)).add(X, progress=False)
    before = index.search(X[:5], 3)[1]
    index.settings["nprobe"] = 99
    index.warm_up(adding=False)
    assert index.settings["nprobe"] != 99
    assert_array_equal(index.search(X[:5], 3)[1], before)
    parts = {"vectors", "model", "lists", "additive", "pairwise", "shallow"}
    assert parts <= index.memory_usage().keys()


def test_the_commands_refuse_a_bad_part_or_count(cli, tmp_path):
    flags = {"dataset": "deep1m", "data_dir": tmp_path, "mirror": "http://127.0.0.1:1"}
    assert "part must be" in cli.error("download", parts="none of them", **flags)
    assert "num_vectors must be" in cli.error("quickstart", num_vectors=1, output=tmp_path / "demo")


def test_info_takes_its_path_as_a_flag_too(cli, model_path):
    assert cli("info", path=model_path).out == cli("info", model_path).out != ""


@pytest.mark.parametrize("name", main.COMMANDS)
def test_each_command_is_a_script(name):
    assert f'main(["{name}", ' in (support.ROOT / f"experiments/{name}.py").read_text()
