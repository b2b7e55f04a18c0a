"""Run by test_devices.py: k-means and `encode_dataset` on four devices, in a TPU's form."""

import jax
import numpy as np

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.learning import kmeans
from qinco2_jax.training import streamed
from tests import support


def check_k_means_is_the_same_on_any_number_of_devices():
    x = support.clustered(1001)

    def found(devices):
        blocks = lambda: np.array_split(x, 3)  # noqa: E731
        return streamed.streamed(
            x[::2], blocks, 30, np.arange(501), np.random.default_rng(0), devices
        )

    (centroids, left), (expected, _) = found(jax.devices()), found(jax.devices()[:1])
    np.testing.assert_array_equal(centroids, expected)
    errors = np.square(x[::2, None] - centroids).sum(axis=2)
    assert 1 <= np.square(left).sum(axis=1).mean() / errors.min(axis=1).mean() + 1e-6 < 1.01
    residuals = kmeans.kmeans(x, 30, np.random.default_rng(0))[1]
    assert errors.min(axis=1).mean() < 1.1 * np.square(residuals).sum(axis=1).mean()


def check_one_program_encodes_on_all_devices():
    model, x, programs = support.random_model(), support.clustered(3000), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **__: programs.append((event, fun_name))
    )
    with hardware.targeting(hardware.Chip("gpu", memory=2**24)):  # so that batches are small
        codes = qj.encode_dataset(model, x, precision="float32")
        compiled = [name for event, name in programs if "backend_compile" in event]
        assert sum("encode" in name for name in compiled) == 1, compiled
        assert (codes == qj.encode(model, x, precision="float32")).all(axis=1).mean() > 0.99


def check_a_callers_mesh_does_not_get_in_the_way():
    model, x = support.random_model(), support.clustered(300)
    codes = qj.encode_dataset(model, x)
    with jax.set_mesh(jax.make_mesh((4,), ("data",))):
        assert (qj.encode_dataset(model, x[:20]) == codes[:20]).mean() > 0.9
        assert qj.decode_dataset(model, codes).shape == x.shape
        found = streamed.streamed(x, None, 4, np.arange(9), np.random.default_rng(0), jax.devices())
        assert found[1].shape == (9, support.DIM)


with hardware.targeting(hardware.of_platform("tpu")):
    check_k_means_is_the_same_on_any_number_of_devices()
check_one_program_encodes_on_all_devices()
check_a_callers_mesh_does_not_get_in_the_way()
print("All agree.")
