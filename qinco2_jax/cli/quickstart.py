"""Compresses descriptors of scikit-image's photographs beside Faiss, and searches them.

Example:
    qinco2 quickstart
"""

import functools
import time
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.cli import descriptors
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.errors import import_extra
from qinco2_jax.evaluation import baselines
from qinco2_jax.evaluation import scores as scores_lib
from qinco2_jax.host import batches
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic
from qinco2_jax.storage.own import models
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.run import train

_NUM_STEPS = 8
_PASSES, _QUERIES, _LOW_EFFORT, _WARM_ROWS = 6, 4000, 0.03, 2048

_INDEX_EFFORT = 0.25

_SCORES = "{mse:8,.0f}{recall_at_1:8.1%}{recall_at_10:8.1%}"
_LEGEND = """
MSE is the mean squared error. R@k is how often a search of the compressed vectors, for a
descriptor of another photograph, has the true nearest neighbour among its first k results."""

_NEXT = """
To go on with your own vectors (.npy, .fvecs, .hdf5, .parquet and more):

  launch/run.sh experiments/build_index.py --database=vectors.npy --output=my.index
  launch/run.sh experiments/train.py --train_data=vectors.npy --workdir=runs/mine
  launch/run.sh experiments/encode.py --model=runs/mine --input=vectors.npy --output=codes.npy

With the package installed, these are `qinco2 build_index`, `qinco2 train` and `qinco2 encode`."""


def _define_flags(values: Flags) -> None:
    define(values, "output", str, "runs/quickstart", "The folder for the model and the picture.")
    define(values, "max_seconds", float, None, "Stops the training early, at a higher error.")
    define(values, "num_vectors", int, 40_000, "How many descriptors to train on.")


def _run(values: Flags) -> None:
    count = limits.check_int("num_vectors", values.num_vectors, 1000, 10**7)
    train_config = TrainConfig(max_samples=_PASSES * count, max_seconds=values.max_seconds)
    folder = atomic.check_output(values.output, folder=True)
    atomic.check_output(folder / "model", kind="model")
    images = import_extra("skimage.data", "quickstart")
    figures = import_extra("matplotlib.figure", "quickstart")
    left, right = descriptors.photographs()
    rng = np.random.default_rng(0)
    training = descriptors.at_random(left, count, rng)
    grids = [descriptors.on_a_grid(part) for part in right]
    database = np.concatenate([grid.reshape(-1, descriptors.DIM) for grid in grids])
    task = scores_lib.Task(database, descriptors.at_random([images.camera()], _QUERIES, rng))

    print(f"Training Faiss's residual quantizer (RQ) on {len(training):,} descriptors.", flush=True)
    rq = baselines.train_codec("RQ", _NUM_STEPS, training)
    print(f"Training QINCo2 on the same, for {_PASSES} passes.", flush=True)
    if values.max_seconds is not None:
        print("If --max_seconds ends that early, it will gain less over RQ.", flush=True)
    model = train(training, ModelConfig(num_steps=_NUM_STEPS), train_config)
    models.save(model, folder / "model")

    encode = functools.partial(batches.encode_dataset, model)
    decode = functools.partial(batches.decode_dataset, model)
    codecs: dict[str, tuple[Any, Any]] = {
        "Faiss RQ": (rq.sa_encode, rq.sa_decode),
        f"QINCo2, effort {_LOW_EFFORT}": (functools.partial(encode, effort=_LOW_EFFORT), decode),
        "QINCo2": (encode, decode),
    }
    table, errors = [f"{'':20}{'MSE':>8}{'R@1':>8}{'R@10':>8}{'µs to encode':>14}"], {}
    for name, (encoder, decoder) in codecs.items():
        encoder(database[:_WARM_ROWS])  # compiles
        start, codes = time.perf_counter(), encoder(database)
        micros = 1e6 * (time.perf_counter() - start) / len(database)
        decoded = decoder(codes)
        scores = scores_lib.score(database, [decoded], task)
        table.append(f"{name:20}{_SCORES.format(**scores)}{micros:14,.0f}")
        errors[name] = np.square(decoded - database).sum(axis=1)
    count, dim = database.shape
    print(f"\n{count:,} held-out descriptors of {dim} values, in {_NUM_STEPS} bytes each:\n")
    print(*table, _LEGEND, sep="\n")
    _search(model, database, task)
    _draw(figures, right[0], grids[0].shape[:2], errors, folder / "quickstart.png")
    print(f"\nThe picture is {folder / 'quickstart.png'}, and the model is beside it.\n{_NEXT}")


def _search(model: Model, database: np.ndarray, task: scores_lib.Task) -> None:
    """Builds an index of the held-out descriptors with the trained model, and searches it."""
    print(f"\nBuilding an index of the {len(database):,} descriptors.", flush=True)
    index = Index.from_model(model, database, effort=_INDEX_EFFORT, progress=False)
    index.add(database, progress=False)
    for label, originals in (
        ("from the codes alone", None),
        ("re-ranked by the originals", database),
    ):
        index.search(task.queries, originals=originals)  # compiles
        start, found = time.perf_counter(), index.search(task.queries, originals=originals)[1]
        speed = len(found) / (time.perf_counter() - start)
        recall = task.recalls(found, [1])["recall_at_1"]
        print(f"R@1 {recall:.1%} {label}, at {speed:,.0f} queries a second")


def _draw(
    figures: Any,
    photo: np.ndarray,
    shape: tuple[int, ...],
    errors: dict[str, np.ndarray],
    path: Path,
) -> None:
    """The first photograph's held-out part, and each codec's error all over it."""
    maps = {name: e[: shape[0] * shape[1]].reshape(shape) for name, e in errors.items()}
    top = np.quantile(list(maps.values()), 0.99)
    figure = figures.Figure(figsize=(8, 5.6), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(maps))
    first.imshow(photo)
    first.set_title("Held out", size=10)
    for axes, (name, values) in zip(others, maps.items(), strict=True):
        shown = axes.imshow(values, cmap="magma", vmin=0, vmax=top)
        axes.set_title(name, size=10)
    for axes in figure.axes:
        axes.set_axis_off()
    figure.colorbar(shown, ax=others, label=f"squared error of a descriptor in {_NUM_STEPS} bytes")
    with atomic.open_atomic(path) as file:
        figure.savefig(file, format="png", dpi=80)


COMMAND = Command(__doc__, _define_flags, _run)
