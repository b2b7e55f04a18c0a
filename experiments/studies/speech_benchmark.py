"""One Flax layer for every bitrate, on frames of speech, beside vector-quantize-pytorch.

Every contestant has 8 steps of 1,024 codewords, starts from the same sentences, and trains on the
same padded batches. Settings are chosen on validation sentences, and the errors that are reported
are those of others.

Example:
    python experiments/studies/make_data.py --speech=3000 --output=data/speech
    python experiments/studies/speech_benchmark.py --data=data/speech
"""

import dataclasses
import functools
import hashlib
import json
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import qinco2_jax as qj
from common import report
from common.measuring import mse
from common.report import Row
from data_sources import speech
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import import_extra
from qinco2_jax.storage import atomic

STEPS, LENGTHS = 8, (2, 4, 8)
_BATCH, _SAMPLE, _HELD_OUT = 8, 128, 32  # sentences
_SILENT_UPDATES, _RECOVERY_UPDATES = 100, 10

# The peer's own defaults come first, and then what its manual advises. Its beam is about ours.
_ADVISED: Row = {"kmeans_init": True, "dead_code_threshold_ratio": 0.1}
_BEAM: Row = {"rotation_trick": False, "eval_beam_size": 39, "beam_size": 3}
PEER_SETTINGS: list[Row] = [
    {},
    _ADVISED | {"decay": 0.99},
    _ADVISED | {"decay": 0.97},
    _ADVISED | _BEAM | {"decay": 0.99},
    _ADVISED | {"decay": 0.99, "beam_size": 1, "eval_beam_size": 8},
]

Coder = Callable[[np.ndarray, int], Any]  # from frames and a number of steps, to reconstructions


class Sentences(NamedTuple):
    """Padded frames, and which of them are real."""

    frames: np.ndarray
    mask: np.ndarray

    def some(self, rows: Any) -> "Sentences":
        return Sentences(self.frames[rows].astype(np.float32), self.mask[rows])

    def real(self) -> np.ndarray:
        return self.frames[self.mask]


@dataclasses.dataclass
class Task:
    """What the contestants share. It times the updates of the one that reads `batches`."""

    training: Sentences
    validation: np.ndarray
    updates: int
    codebook_size: int
    milliseconds: float = 0.0

    def batches(self, count: int | None = None, seed: int = 0) -> Iterator[Sentences]:
        rng, times = np.random.default_rng(seed), []
        for _ in range(count or self.updates):
            times.append(time.perf_counter())
            yield self.training.some(rng.integers(len(self.training.mask), size=_BATCH))
        if count is None:  # the first tenth compiles
            self.milliseconds = 1e3 * float(np.diff(times[len(times) // 10 :]).mean())


@functools.partial(jax.jit, static_argnums=0)
def _update(layer: qj.Quantizer, run: Any, batch: Sentences, steps: Any, rate: Any, n: int) -> Any:
    variables, moments = run

    def loss(params: Any) -> tuple[jax.Array, Any]:
        out, state = layer.apply(
            variables | {"params": params},
            batch.frames,
            train=True,
            mask=batch.mask,
            num_steps=steps,
            rngs={"quantizer": jax.random.key(n)},
            mutable=["quantizer"],
        )
        return out.loss, state  # type: ignore[union-attr]

    gradients, state = jax.grad(loss, has_aux=True)(variables["params"])
    changes, moments = optax.adam(rate).update(gradients, moments)
    return state | {"params": optax.apply_updates(variables["params"], changes)}, moments


def ours(task: Task, preset: str, rate: float, length: int | None = None) -> tuple[Coder, Row]:
    """A layer for one length or, with a random number of steps for each sentence, for all."""
    config = qj.ModelConfig.preset(
        preset, num_steps=length or STEPS, codebook_size=task.codebook_size
    )
    layer, sample = qj.Quantizer(config), task.training.some(slice(_SAMPLE))

    def trained(run: Any, batches: Iterable[Sentences], rates: Callable[[int], Any]) -> Any:
        rng = np.random.default_rng(0)
        for number, batch in enumerate(batches):
            steps = None if length else random_steps(rng, len(batch.mask))
            run = _update(layer, run, batch, steps, np.float32(rates(number)), number)
        return jax.block_until_ready(run)

    def coder(run: Any) -> Coder:
        model = layer.to_model(run[0])
        return lambda x, n: qj.decode(
            model, qj.encode_dataset(model, x, num_steps=n, progress=False)
        )

    variables = layer.init(jax.random.key(0), sample.frames, mask=sample.mask)
    run = variables, optax.adam(rate).init(variables["params"])
    run = trained(run, task.batches(), lambda number: rate * (1 - number / task.updates))

    def error_after(bad: list[Sentences]) -> float:
        """At the mean rate of the run."""
        ordinary = list(task.batches(2 * _RECOVERY_UPDATES, seed=1))
        batches = [*ordinary[:_RECOVERY_UPDATES], *bad, *ordinary[_RECOVERY_UPDATES:]]
        after = coder(trained(run, batches, lambda _: rate / 2))
        return mse(task.validation, after(task.validation, STEPS))

    if length:
        return coder(run), {}
    undisturbed, mishaps = error_after([]), _mishaps(task.training.some(slice(_BATCH)))
    return coder(run), {name: error_after(bad) / undisturbed for name, bad in mishaps.items()}


def random_steps(rng: np.random.Generator, sentences: int) -> np.ndarray:
    """Half of the sentences get all steps, and the others any number."""
    steps = rng.integers(1, STEPS + 1, size=(sentences, 1))
    return np.where(rng.random((sentences, 1)) < 0.5, steps, STEPS)


def _mishaps(batch: Sentences) -> dict[str, list[Sentences]]:
    def with_first_frame(factor: float) -> list[Sentences]:
        frames = batch.frames.copy()
        frames[0, 0] *= factor
        return [batch._replace(frames=frames)]

    silent = batch._replace(frames=np.full_like(batch.frames, speech.SILENCE))
    return {
        "after_an_outlier": with_first_frame(100),
        "after_silence": [silent] * _SILENT_UPDATES,
        "after_a_NaN": with_first_frame(np.nan),
    }


def peer(task: Task, **settings: Any) -> tuple[Coder, Row]:
    """`ResidualVQ` with its quantizer dropout. It gets centred frames, and no padding."""
    torch, library = (import_extra(m, "benchmark") for m in ("torch", "vector_quantize_pytorch"))
    torch.manual_seed(0)
    sample = task.training.some(slice(_SAMPLE)).real()
    mean, scale = sample.mean(axis=0), sample.std()
    make = functools.partial(
        library.ResidualVQ, dim=speech.BANDS, codebook_size=task.codebook_size, **settings
    )

    def tensor(frames: np.ndarray) -> Any:
        return torch.from_numpy((frames - mean) / scale)[None]

    quantizer = make(num_quantizers=STEPS, quantize_dropout=True)
    with torch.no_grad():  # its codebooks learn by moving averages
        quantizer.quantize_dropout = False
        quantizer(tensor(sample))  # its k-means gets the frames that ours gets, in every step
        quantizer.quantize_dropout = True
        for batch in task.batches():
            quantizer(tensor(batch.real()))

    @torch.no_grad()
    def coder(x: np.ndarray, length: int) -> np.ndarray:
        shorter = make(num_quantizers=length).eval()  # so that its beam searches for this length
        shorter.layers.load_state_dict(quantizer.layers[:length].state_dict())
        parts = [shorter(part)[0] for part in tensor(x).split(64, dim=1)]
        return torch.cat(parts, dim=1)[0].numpy() * scale + mean

    return coder, {}


def _run(values: Flags) -> None:
    folder = atomic.check_output(values.output, folder=True)
    data = Sentences(*(np.load(Path(values.data, f"{name}.npy")) for name in Sentences._fields))
    test, validation = (data.some(slice(n * _HELD_OUT, (n + 1) * _HELD_OUT)).real() for n in (0, 1))
    task = Task(
        data.some(slice(2 * _HELD_OUT, None)), validation, values.updates, values.codebook_size
    )

    def measured(method: Callable[..., tuple[Coder, Row]], **settings: Any) -> Row:
        row: Row = {"method": method.__name__, "settings": json.dumps(settings)}
        inputs = row, values.data, values.updates, values.codebook_size
        key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]
        if not (path := folder / f"{key}.json").exists():
            coder, more = method(task, **settings)
            for n in [settings["length"]] if "length" in settings else LENGTHS:
                row[f"validation_at_{n}"] = mse(validation, coder(validation, n))
                row[f"MSE_at_{n}"] = mse(test, coder(test, n))
            options.write_json(path, row | more | {"ms_an_update": task.milliseconds})
        print(row := json.loads(path.read_text()), flush=True)
        return row

    rows = []
    for preset in filter(None, values.presets.split(",")):
        rows.append(measured(ours, preset=preset, rate=values.rate))
        rows += [measured(ours, preset=preset, rate=values.rate, length=n) for n in LENGTHS]
    if values.peer:
        tried = [measured(peer, **settings) for settings in PEER_SETTINGS]
        best = (min(tried, key=lambda row: row[f"validation_at_{n}"]) for n in LENGTHS)
        rows += {row["settings"]: row for row in (tried[0], *best)}.values()
    columns = dict.fromkeys(name for row in rows for name in row if "validation" not in name)
    report.write_tables(folder / "speech_benchmark.md", report.table(rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "data", str, "data/speech", "What make_data.py --speech wrote.")
    define(values, "output", str, "runs/speech", "The folder for results. A finished run is kept.")
    define(values, "updates", int, 1000, "How long each contestant trains.")
    define(values, "codebook_size", int, 1024, "Codewords in each step.")
    define(values, "rate", float, 0.003, "Adam's first learning rate, which falls to 0.")
    define(values, "presets", str, "additive", "Ours, with commas.")
    define(values, "peer", bool, True, "Whether to run ResidualVQ, which needs PyTorch.")


COMMAND = Command(__doc__, _define_flags, _run)

if __name__ == "__main__":
    COMMAND.main()
