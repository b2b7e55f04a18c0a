"""The Flax layer in an autoencoder of images, beside vector-quantize-pytorch's ResidualVQ.

Each contestant trains the autoencoder of experiments/autoencoder.py, at the same bytes, batches
and learning rate. Its setting is chosen on the last sixth of the training images, which no run
trains on. The errors that are reported are those of the test images.

Example:
    python experiments/studies/layer_benchmark.py --output=runs/layer
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import qinco2_jax as qj
from common import report
from common.runner import Row, mse
from data_sources.latents import EXAMPLE
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import import_extra
from qinco2_jax.storage import atomic

STEPS, CODEBOOK_SIZE = 4, 256
# From some images: their reconstructions, their latents, the quantized latents and the codes.
Trained = Callable[[np.ndarray], tuple[Any, Any, Any, Any]]

# The peer's own defaults come first, and then what its manual advises. Its beam is about ours.
_ADVISED: Row = {"kmeans_init": True, "dead_code_threshold_ratio": 0.1, "commitment_weight": 0.02}
_BEAM: Row = {"rotation_trick": False, "eval_beam_size": 32, "beam_size": 3}
PEER_SETTINGS: list[Row] = [
    {},
    _ADVISED,
    _ADVISED | _BEAM,
    _ADVISED | _BEAM | {"commitment_weight": 0.002, "decay": 0.95},
    {"kmeans_init": True, "diveq": True},
]


class TimedBatches:
    """The example's batches, and the time of an update once the first tenth has compiled all."""

    def __init__(self, images: np.ndarray, updates: int) -> None:
        self._batches, self._times = EXAMPLE["batches"](images, updates), list[float]()

    def __iter__(self) -> Iterator[np.ndarray]:
        for batch in self._batches:
            self._times.append(time.perf_counter())
            yield batch

    def milliseconds(self) -> float:
        return 1e3 * float(np.diff(self._times[len(self._times) // 10 :]).mean())


def ours(sample: np.ndarray, batches: TimedBatches, updates: int, preset: str) -> Trained:
    """The example itself."""
    config = qj.ModelConfig.preset(preset, num_steps=STEPS, codebook_size=CODEBOOK_SIZE)
    network = EXAMPLE["Autoencoder"](qj.Quantizer(config))
    variables = jax.block_until_ready(EXAMPLE["train"](network, sample, batches, updates))

    def run(x: np.ndarray) -> tuple[Any, Any, Any, Any]:
        decoded, latents, out = jax.jit(network.apply)(variables, x)
        return decoded, latents, out.quantized, out.codes

    return run


def peer(sample: np.ndarray, batches: TimedBatches, updates: int, **settings: Any) -> Trained:
    """The example in PyTorch, with Flax's first weights."""
    torch, library = (import_extra(m, "benchmark") for m in ("torch", "vector_quantize_pytorch"))
    torch.manual_seed(0)
    nn, hidden, dim = torch.nn, EXAMPLE["HIDDEN"], EXAMPLE["LATENTS"]

    def dense(inputs: int, outputs: int) -> Any:
        layer = nn.Linear(inputs, outputs)
        nn.init.normal_(layer.weight, std=inputs**-0.5)
        nn.init.zeros_(layer.bias)
        return layer

    pixels = sample.shape[1]
    encoder = nn.Sequential(dense(pixels, hidden), nn.ReLU(), dense(hidden, dim))
    decoder = nn.Sequential(dense(dim, hidden), nn.ReLU(), dense(hidden, pixels), nn.Sigmoid())
    quantizer = library.ResidualVQ(
        dim=dim, num_quantizers=STEPS, codebook_size=CODEBOOK_SIZE, **settings
    )
    parts = nn.ModuleList([encoder, quantizer, decoder])
    optimizer = torch.optim.Adam(parts.parameters(), EXAMPLE["LEARNING_RATE"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    quantizer(encoder(torch.from_numpy(sample))[None])  # its k-means gets as many rows as ours
    for batch in map(torch.from_numpy, batches):
        quantized, _, losses = quantizer(encoder(batch)[None])
        optimizer.zero_grad()
        ((decoder(quantized[0]) - batch).square().mean() + losses.sum()).backward()
        optimizer.step()
        schedule.step()
    parts.eval()

    @torch.no_grad()
    def run(x: np.ndarray) -> tuple[Any, Any, Any, Any]:
        latents = encoder(torch.from_numpy(x))
        coded = [quantizer(some[None])[:2] for some in latents.split(256)]
        quantized, codes = (torch.cat(part, dim=1)[0] for part in zip(*coded, strict=True))
        return decoder(quantized).numpy(), latents.numpy(), quantized.numpy(), codes.numpy()

    return run


def scores(trained: Trained, images: np.ndarray) -> Row:
    """The errors, and the share of its codewords that the worst step uses."""
    decoded, latents, quantized, codes = map(np.asarray, trained(images))
    return {
        "image_mse": mse(images, decoded),
        "latent_mse": mse(latents, quantized),
        # Each run has latents of its own scale.
        "latent_error_in_percent": 100 * mse(latents, quantized) / float(latents.var(axis=0).sum()),
        "codewords_used": min(len(np.unique(column)) for column in codes.T) / CODEBOOK_SIZE,
    }


def _run(values: Flags) -> None:
    folder = atomic.check_output(values.output, folder=True)
    images, unseen = (EXAMPLE["load_images"](values.data, part) for part in ("train", "t10k"))
    training, validation = np.split(images, [len(images) * 5 // 6])

    def measured(method: Callable[..., Trained], **settings: Any) -> Row:
        row: Row = {"method": method.__name__, "settings": json.dumps(settings)}
        key = hashlib.sha256(repr((row, values.data, values.updates)).encode()).hexdigest()[:16]
        if not (path := folder / f"{key}.json").exists():
            batches = TimedBatches(training, values.updates)
            trained = method(training[: EXAMPLE["SAMPLE"]], batches, values.updates, **settings)
            row["ms_an_update"] = batches.milliseconds()
            row["validation"] = scores(trained, validation)["image_mse"]
            options.write_json(path, row | scores(trained, unseen))
        print(row := json.loads(path.read_text()), flush=True)
        return row

    rows = [measured(ours, preset=preset) for preset in values.presets.split(",") if preset]
    if values.peer:
        tried = [measured(peer, **settings) for settings in PEER_SETTINGS]
        rows += [tried[0], min(tried, key=lambda row: row["validation"])]
    columns = [name for name in rows[0] if name != "validation"]
    report.write_tables(folder / "layer_benchmark.md", report.table(rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "output", str, "runs/layer", "The folder for results. A finished run is kept.")
    define(values, "data", str, EXAMPLE["FOLDER"], "The folder with the images.")
    define(values, "updates", int, 2500, "How long each contestant trains.")
    define(values, "presets", str, "additive,XS", "Ours, with commas.")
    define(values, "peer", bool, True, "Whether to run ResidualVQ, which needs PyTorch.")


COMMAND = Command(__doc__, _define_flags, _run)

if __name__ == "__main__":
    COMMAND.main()
