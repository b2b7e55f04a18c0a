"""An autoencoder that stores an image in 4 bytes, with `qj.Quantizer` between its two halves.

It trains on Fashion-MNIST (Zalando Research), in two minutes on a CPU:

    sudo apt-get install dataset-fashion-mnist
    launch/run.sh experiments/autoencoder.py
"""

import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from absl import app, flags
from tqdm.auto import tqdm

import qinco2_jax as qj

FOLDER = "/usr/share/datasets/fashion-mnist"
HIDDEN, LATENTS, BATCH_SIZE, LEARNING_RATE = 256, 32, 256, 3e-3
SAMPLE = 4096  # the images from which the codebooks start


class Autoencoder(nn.Module):
    """Pixels, 32 latents, their codes, and pixels again."""

    quantizer: qj.Quantizer

    @nn.compact
    def __call__(self, images: Any, train: bool = False) -> tuple[jax.Array, jax.Array, Any]:
        """The reconstructed images, the latents, and the quantizer's result."""
        latents = nn.Dense(LATENTS)(nn.relu(nn.Dense(HIDDEN)(images)))
        out = self.quantizer(latents, train=train)
        hidden = nn.relu(nn.Dense(HIDDEN)(out.quantized))
        return nn.sigmoid(nn.Dense(images.shape[-1])(hidden)), latents, out


def load_images(folder: str = FOLDER, part: str = "train") -> np.ndarray:
    """The part "train" or "t10k", with a row of 784 values from 0 to 1 for each image."""
    data = gzip.decompress(Path(folder, f"{part}-images-idx3-ubyte.gz").read_bytes())
    return np.frombuffer(data, np.uint8, offset=16).reshape(-1, 784) / np.float32(255)


def batches(images: np.ndarray, updates: int) -> Iterator[np.ndarray]:
    """Random batches."""
    rng = np.random.default_rng(0)
    return (images[rng.integers(len(images), size=BATCH_SIZE)] for _ in range(updates))


def train(network: Autoencoder, sample: np.ndarray, data: Iterable[Any], updates: int) -> Any:
    """The trained variables. One Adam serves the autoencoder and the quantizer alike."""
    optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, updates))

    def loss(params: Any, state: Any, batch: jax.Array, key: jax.Array) -> tuple[jax.Array, Any]:
        (decoded, _, out), state = network.apply(
            {"params": params, **state}, batch, True, rngs={"quantizer": key}, mutable=["quantizer"]
        )
        return ((decoded - batch) ** 2).mean() + out.loss, state

    @jax.jit
    def update(params: Any, state: Any, moments: Any, batch: jax.Array, number: int) -> Any:
        key = jax.random.fold_in(jax.random.key(0), number)
        gradients, state = jax.grad(loss, has_aux=True)(params, state, batch, key)
        changes, moments = optimizer.update(gradients, moments)
        return optax.apply_updates(params, changes), state, moments

    state = jax.jit(network.init)(jax.random.key(0), sample)
    params = state.pop("params")
    moments = optimizer.init(params)
    for number, batch in enumerate(tqdm(data, total=updates, delay=2)):
        params, state, moments = update(params, state, moments, batch, number)
    return {"params": params, **state}


def main(_: Any) -> None:
    given = flags.FLAGS
    if not Path(given.data).is_dir():
        raise SystemExit(
            f"There is no {given.data}. Install dataset-fashion-mnist, or give --data."
        )
    layer = qj.Quantizer(qj.ModelConfig.preset(given.preset, num_steps=4))
    network = Autoencoder(layer)
    images, unseen = load_images(given.data), load_images(given.data, "t10k")
    variables = train(network, images[:SAMPLE], batches(images, given.updates), given.updates)
    decoded, _, out = jax.jit(network.apply)(variables, unseen)
    print(f"MSE of unseen images: {((decoded - unseen) ** 2).sum(axis=1).mean():.2f}")
    print("Codewords in use at each step:", *(len(np.unique(column)) for column in out.codes.T))
    qj.save(
        layer.to_model({name: variables[name]["quantizer"] for name in variables}), given.output
    )
    print(f"Saved the quantizer as {given.output}.")


if __name__ == "__main__":
    flags.DEFINE_string("data", FOLDER, "The folder with the images, in MNIST's format.")
    flags.DEFINE_string("preset", "XS", 'The quantizer. "additive" has no network.')
    flags.DEFINE_integer("updates", 2500, "How long to train.", lower_bound=1)
    flags.DEFINE_string("output", "runs/autoencoder.safetensors", "Where the quantizer goes.")
    app.run(main)
