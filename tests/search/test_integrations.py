"""The index inside other people's tools."""

import os
import re
import subprocess

import datasets
import numpy as np
import pytest

import qinco2_jax as qj
from experiments.harness.module import Qinco2
from tests import support
from tests.search.unmeasured import unmeasured
from tests.unvalidated import unvalidated

X, QUERIES = support.clustered(600), support.clustered(20, seed=1)
QUICK = {"config": support.tiny_config(), "train_config": qj.TrainConfig(max_samples=0)}


@pytest.mark.parametrize("layout", [None, "numpy"])
def test_hugging_face_datasets_takes_it_as_a_custom_index(model, layout):
    table = datasets.Dataset.from_dict({"row": range(len(X)), "embedding": X}).with_format(layout)
    index = unmeasured(qj.Index.from_model, model, table["embedding"])
    table.add_faiss_index("embedding", custom_index=index, batch_size=250)
    np.testing.assert_allclose(
        index.reconstruct(range(len(X))), qj.decode(model, qj.encode_dataset(model, X)), atol=1e-4
    )
    distances, ids = index.search(QUERIES, 3)
    scores, examples = table.get_nearest_examples("embedding", QUERIES[0], k=3)
    np.testing.assert_allclose(scores, distances[0], rtol=1e-4)
    assert list(examples["row"]) == list(ids[0])
    _, batch = table.get_nearest_examples_batch("embedding", QUERIES, k=3, originals=X)
    assert [list(found["row"]) for found in batch] == index.search(QUERIES, 3, originals=X)[
        1
    ].tolist()
    assert len(table.get_nearest_examples("embedding", QUERIES[0], k=700)[1]["row"]) == len(X)


def test_the_harness_adaptor_finds_the_neighbours():
    algorithm = Qinco2("angular", 3, exact=True, effort=0.1, **QUICK)
    assert algorithm.get_memory_usage() == 0
    unmeasured(unvalidated, algorithm.fit, X)
    truth = np.argsort(-QUERIES @ (X / np.linalg.norm(X, axis=1, keepdims=True)).T)[:, :5]
    algorithm.set_query_arguments(10**6, len(X))
    algorithm.batch_query(QUERIES, 5)
    np.testing.assert_array_equal(algorithm.get_batch_results(), truth)
    np.testing.assert_array_equal(algorithm.query(QUERIES[0], 5), truth[0])
    assert algorithm.get_additional()["index_bytes"] > X.nbytes and "600" in str(algorithm)
    assert X.nbytes < 1024 * algorithm.get_memory_usage() < 2 * X.nbytes
    algorithm.set_query_arguments(1, 20)
    found = algorithm.query(QUERIES[0], 500)
    assert 0 < len(found) < 500 and found.min() >= 0


def test_the_harness_adaptor_refuses_a_metric_that_we_lack():
    with pytest.raises(qj.InputError, match="hamming"):
        Qinco2("hamming")


def test_the_image_finds_its_wheel_from_any_folder(tmp_path):
    recipe = (support.ROOT / "experiments/harness/image.def").read_text()
    (tmp_path / "opt").mkdir()
    (tmp_path / "qinco2_jax-1.whl").touch()
    names = {"QINCO2_WHEEL": f"{tmp_path}/qinco2_jax-*.whl", "SINGULARITY_ROOTFS": str(tmp_path)}
    setup = re.search(r"%setup\n(.*)", recipe)[1]
    subprocess.run(["sh", "-c", setup], cwd="/", env=os.environ | names, check=True)
    assert os.listdir(tmp_path / "opt") == ["qinco2_jax-1.whl"]
