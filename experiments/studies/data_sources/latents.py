"""The latents of experiments/autoencoder.py, split by class, which make_data.py writes.

shifted.npy has most of Fashion-MNIST's training images of classes 5 to 9, and unseen.npy their test
images. disjoint.npy has classes 0 to 4. mixed.npy has those too, and the other fifth of 5 to 9.
"""

import gzip
import runpy
from pathlib import Path

import jax
import numpy as np

import qinco2_jax as qj
from qinco2_jax.storage import atomic

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "autoencoder.py"))


def is_shifted(folder: str, part: str) -> np.ndarray:
    """For each image, whether it is of the last five classes."""
    labels = gzip.decompress(Path(folder, f"{part}-labels-idx1-ubyte.gz").read_bytes())
    return np.frombuffer(labels, np.uint8, offset=8) >= 5


def write(data: str, folder: Path, updates: int) -> None:
    """Trains the autoencoder on the images in the folder `data`, and writes the four files."""
    images = {part: EXAMPLE["load_images"](data, part) for part in ("train", "t10k")}
    # The quantizer only shapes the latents here, so the cheapest will do.
    network = EXAMPLE["Autoencoder"](qj.Quantizer(qj.ModelConfig.preset("additive", num_steps=4)))
    batches = EXAMPLE["batches"](images["train"], updates)
    sample = images["train"][: EXAMPLE["SAMPLE"]]
    variables = EXAMPLE["train"](network, sample, batches, updates)
    encode = jax.jit(lambda x: network.apply(variables, x)[1])
    latents, is_late = np.asarray(encode(images["train"])), is_shifted(data, "train")
    is_new = is_late & (np.arange(len(latents)) % 5 > 0)
    sets = {"shifted": latents[is_new], "disjoint": latents[~is_late], "mixed": latents[~is_new]}
    sets["unseen"] = encode(images["t10k"][is_shifted(data, "t10k")])
    for name, rows in sets.items():
        with atomic.open_atomic(folder / f"{name}.npy") as file:
            np.save(file, rows)
