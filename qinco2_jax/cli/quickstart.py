"""Trains on patches of scikit-image's photographs, and compares the result with Faiss.

Example:
    qinco2 quickstart
"""

from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import import_extra
from qinco2_jax.host import batches
from qinco2_jax.search import baselines, evaluation
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.run import train

_SIDE = 8  # pixels; a patch has 8 x 8 x 3 = 192 values
_NUM_STEPS = 8
_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry")  # in the wheel
_FAISS_TRAINING_ROWS = 32_768

_NEXT = """
To go on with your own vectors (.npy, .fvecs, .hdf5, .parquet and more):

  launch/run.sh experiments/train.py --train_data=vectors.npy --workdir=runs/mine
  launch/run.sh experiments/encode.py --model=runs/mine --input=vectors.npy --output=codes.npy

With the package installed, these are `qinco2 train` and `qinco2 encode`."""


def _define_flags(values: Flags) -> None:
    define(values, "output", str, "runs/quickstart", "The folder for the model and the picture.")
    define(values, "max_seconds", float, 120.0, "The longest that training may take.")
    define(values, "num_vectors", int, 100_000, "How many patches to train on.")


def _run(values: Flags) -> None:
    count = limits.check_int("num_vectors", values.num_vectors, 1000, 10**7)
    train_config = TrainConfig(max_samples=3 * count // 2, max_seconds=values.max_seconds)
    folder = atomic.check_output(values.output, folder=True)
    images = import_extra("skimage.data", "quickstart")
    figures = import_extra("matplotlib.figure", "quickstart")
    photographs = [getattr(images, name)() for name in _PHOTOGRAPHS]
    # The right quarter of each photograph is held out: no pixel of it is trained on.
    parts = [np.split(photo, [photo.shape[1] * 3 // 4], axis=1) for photo in photographs]
    left, right = zip(*parts, strict=True)
    rng = np.random.default_rng(0)
    training = _random_patches(left, count, rng)
    database = np.concatenate([_tiles(part) for part in right])
    task = evaluation.Task(database, _random_patches(right, 1000, rng))
    print(f"Training on {len(training):,} patches, for at most {values.max_seconds:g} seconds.")
    model = train(training, ModelConfig(num_steps=_NUM_STEPS), train_config)
    models.save(model, folder / "model")
    decoded = {}
    for name in ("OPQ", "RQ"):
        print(f"Training Faiss {name}.", flush=True)
        codec = baselines.train_codec(name, _NUM_STEPS, training[:_FAISS_TRAINING_ROWS])
        decoded[f"Faiss {name}"] = codec.sa_decode(codec.sa_encode(database))
    decoded["QINCo2"] = batches.decode_dataset(model, batches.encode_dataset(model, database))
    print(f"\n{len(database):,} held-out patches in {_NUM_STEPS} bytes each:\n")
    print(f"{'':12}{'MSE':>10}{'R@1':>8}{'R@10':>8}")
    for name, vectors in decoded.items():
        scores = evaluation.score(database, [vectors], task)
        print("{:12}{mse:10,.0f}{recall_at_1:8.1%}{recall_at_10:8.1%}".format(name, **scores))
    _draw(figures, {"Original": database} | decoded, right[0].shape, folder / "quickstart.png")
    print(f"\nThe picture is {folder / 'quickstart.png'}, and the model is beside it.\n{_NEXT}")


def _random_patches(images: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    patches = []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image, (_SIDE, _SIDE, 3))[:, :, 0]
        rows, columns = rng.integers(windows.shape[:2], size=(count // len(images), 2)).T
        patches.append(windows[rows, columns].reshape(len(rows), -1))
    return rng.permutation(np.concatenate(patches)).astype(np.float32)


def _tiles(image: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(image, (_SIDE, _SIDE, 3))
    return windows[::_SIDE, ::_SIDE].reshape(-1, _SIDE * _SIDE * 3).astype(np.float32)


def _draw(figures: Any, patches: dict[str, np.ndarray], shape: tuple[int, ...], path: Path) -> None:
    """The top of the first photograph's held-out part, as each codec gives it back."""
    rows, columns = shape[0] // _SIDE // 2, shape[1] // _SIDE
    figure = figures.Figure(figsize=(10, 5.4), layout="constrained")
    for axes, (name, tiles) in zip(figure.subplots(1, len(patches)), patches.items(), strict=True):
        grid = tiles[: rows * columns].reshape(rows, columns, _SIDE, _SIDE, 3).swapaxes(1, 2)
        axes.imshow(grid.reshape(rows * _SIDE, -1, 3).clip(0, 255).astype(np.uint8))
        size = tiles.shape[1] if name == "Original" else _NUM_STEPS
        axes.set_title(f"{name}, {size} bytes a patch")
        axes.set_axis_off()
    with atomic.open_atomic(path) as file:
        figure.savefig(file, format="png")


COMMAND = Command(__doc__, _define_flags, _run)
