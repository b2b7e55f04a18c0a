"""Speed and memory of encoding, decoding and training, as ratios to peers in the same run.

Example:
    python experiments/studies/benchmark.py --size=small --model=runs/sift \\
        --train_data=data/sift/learn.npy --database=data/sift/base.npy

Contestants take turns, and each gets its median, because a shared machine's speed drifts.
"""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qinco2_jax as qj
from baselines import plain
from common import measuring, report, runner
from common.measuring import Contestant, on, race
from common.runner import Row, Study
from qinco2_jax import limits
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.codec import flops
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.training import hosts, update
from qinco2_jax.training.recipe import resolve

PAPER_SEARCH = runner.paper_search()
PARTS = ("encode", "classical", "decode", "shapes", "train")
PLAIN = "plain transcription, A = 16, B = 32"
SEARCHES: dict[str, Row] = {
    "A = 16, B = 32": PAPER_SEARCH,
    "default, float32": {"precision": "float32"},
    "default": {},
}
LOW_EFFORTS = (0.02, 0.03, 0.04, 0.06, 0.07, 0.1, 0.15, 0.23)
_PLAIN_BATCH = 8  # its fastest on a CPU


def plain_encode(model: qj.Model, x: np.ndarray) -> np.ndarray:
    """The baseline."""
    size = min(len(x), _PLAIN_BATCH if jax.default_backend() == "cpu" else 256)
    batches = (x[start : start + size] for start in range(0, len(x), size))
    return np.concatenate([plain.encode(model, batch, **PAPER_SEARCH) for batch in batches])


def matrix_product() -> Contestant:
    """A large float32 product, whose rows are millions of FLOP."""
    a = jnp.ones((2048, 2048))
    return lambda: [jnp.matmul(a, a, precision="highest") for _ in range(4)], 8 * 2048**3 // 10**6


class Benchmark:
    """Each method is one part."""

    def __init__(self, study: Study) -> None:
        self.study, self.rounds = study, 1 if study.values.size == "smoke" else 5
        self.x = study.database.read(0, min(study.size.timed_rows, 4096))
        self.few = self.x[: max(len(self.x) * 3 // 32, 1)]

    @functools.cached_property
    def model(self) -> qj.Model:
        return self.study.given_model or self.study.model()

    def encode(self) -> list[Row]:
        model, x, few = self.model, self.x, self.few
        encoders: dict[str, Callable[..., Any]] = {PLAIN: functools.partial(plain_encode, model)}
        for name, search in self.study.choose(list(SEARCHES.items())):
            jitted = jax.jit(functools.partial(qj.encode, **search))
            encoders[f"jitted encode, {name}"] = functools.partial(jitted, model)
        encoders["encode_dataset, default"] = functools.partial(
            qj.encode_dataset, model, progress=False
        )
        errors = {name: measuring.mse(x, qj.decode(model, f(x))) for name, f in encoders.items()}
        # Each gets rows for about a second, so that neither start-up nor drift dominates.
        inputs = {name: few if "B = 32" in name else x for name in encoders}
        times = race({name: on(inputs[name], f) for name, f in encoders.items()}, self.rounds)
        return [
            dict(encoder=name, mse=errors[name], encode_us=us, times_plain=times[PLAIN] / us)
            for name, us in times.items()
        ]

    def classical(self, peers: list[str]) -> list[Row]:
        """Low efforts beside Faiss's quantizers."""
        study, model, x = self.study, self.model, self.study.database.read(0, 10_000)
        encoders, errors = {}, {}
        for name in peers:
            codec = study.faiss_codec(name, model.config.num_steps, study.values.faiss_rows)
            encoders[f"Faiss {name}"] = on(x, codec.sa_encode)
            errors[f"Faiss {name}"] = runner.faiss_error(codec, x)
        for effort in study.choose(list(LOW_EFFORTS)):
            encode = functools.partial(qj.encode_dataset, model, progress=False, effort=effort)
            encoders[f"effort {effort}"] = on(x, encode)
            errors[f"effort {effort}"] = measuring.mse(x, qj.decode_dataset(model, encode(x)))
        times = race(encoders, self.rounds)
        return [dict(encoder=name, mse=errors[name], encode_us=us) for name, us in times.items()]

    def decode(self) -> list[Row]:
        model, config = self.model, self.model.config
        codes = np.tile(qj.encode_dataset(model, self.x), (64, 1))
        decoders: dict[str, Callable[..., Any]] = {
            "plain transcription": plain.decode,
            "jitted decode": qj.decode,
            "decode_dataset": qj.decode_dataset,
        }
        contestants = {name: on(codes, f, model) for name, f in decoders.items()}
        times = race(contestants | {"peak": matrix_product()}, self.rounds)
        peak = times.pop("peak")
        least = peak * flops.decode_megaflop(config, model.dim)
        return [
            dict(
                decoder=name,
                decode_us=us,
                per_cent_of_peak=100 * least / us,
                peak_GFLOPS=1e3 / peak,
            )
            for name, us in times.items()
        ]

    def shape(self, preset: str, dim: int, steps: int) -> Row:
        """Random weights and vectors, which cost the same as real ones."""
        config = qj.ModelConfig.preset(preset, num_steps=steps, **self.study.size.network)
        rng = np.random.default_rng(0)

        def fill(leaf: jax.ShapeDtypeStruct) -> jax.Array:
            values = rng.normal(0, 0.01, 10**5 + 3).astype(np.float32)
            return jnp.asarray(np.resize(values, leaf.shape) if leaf.shape else 1.0)

        model = jax.tree.map(fill, abstract_model(config, dim))
        rows = int(np.clip(2e8 / model.num_parameters, 16, len(self.few)))
        x = rng.normal(0, 0.01, (rows, dim)).astype(np.float32)

        salt = np.float32(time.time() % 1 * 1e-9)  # a new program, which no cache has
        salted = jax.jit(lambda model, x: qj.encode(model, x + salt))
        seconds, encode = measuring.timed(lambda: salted.lower(model, x).compile())
        codes = jnp.tile(encode(model, x), (32, 1))
        contestants = {"encode": on(x, encode, model), "decode": on(codes, qj.decode, model)}
        if steps == 8:  # these two compile slowly, and their cost is proportional to the steps
            contestants["plain"] = (lambda: plain.encode(model, x[:4], **PAPER_SEARCH), 4)
            contestants["train"] = _training_step(model)
        times, memory = race(contestants, 1), encode.memory_analysis()
        return {f"{name}_us": us for name, us in times.items()} | {
            "times_plain": times["plain"] / times["encode"] if "plain" in times else None,
            "compile_seconds": seconds,
            "peak_MB": (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6,
        }

    def train(self, flagfile: str) -> Row:
        """The whole command, with an empty compilation cache, timed in vectors of the baseline."""
        train_data = self.study.values.train_data or self.study.values.database
        baseline = {PLAIN: on(self.few, plain_encode, self.model)}
        before = race(baseline, self.rounds)[PLAIN]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "qinco2_jax", "train", f"--flagfile={flagfile}"]
            command += [f"--train_data={train_data}", f"--workdir={folder}/run"]
            env = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            seconds, _ = measuring.timed(lambda: subprocess.run(command, env=env, check=True))
            model = qj.load(f"{folder}/run")
        qj.save(model, self.study.folder / Path(flagfile).stem)
        plain_us = (before + race(baseline, self.rounds)[PLAIN]) / 2
        ours, theirs = (
            measuring.mse(self.x, qj.decode(m, qj.encode(m, self.x, **PAPER_SEARCH)))
            for m in (model, self.model)
        )
        return {
            "seconds": seconds,
            "in_plain_vectors": 1e6 * seconds / plain_us,
            "mse": ours,
            "mse_of_model": theirs,
        }


def _training_step(model: qj.Model) -> Contestant:
    recipe = resolve(qj.TrainConfig(batch_size=256), model.config, (10**6, model.dim))
    layout, apply = hosts.Layout(256, 256), update.make_update(recipe)
    x = np.random.default_rng(0).normal(0, 0.01, (2, 256, model.dim))
    control = update.make_control(0.01, 0, False, False, [1.0] * model.config.code_width)
    states = [update.replicate(update.initial_state(model, recipe))]

    def call() -> Any:
        states[0], result = apply(states[0], layout.arrange(x, x[0, 0]), layout.mask, control)
        return result

    return call, 256


def run(study: Study) -> None:
    bench, tables, parts = Benchmark(study), [], study.values.parts.split(",")
    for part in parts:
        limits.check_choice("A part", part, PARTS)
    if "encode" in parts:
        rows = study.measure(bench.encode)
        tables.append(report.table(rows, "encoder", "mse", "encode_us", "times_plain"))
    if "classical" in parts:
        rows = study.measure(bench.classical, peers=study.choose(study.values.peers.split(",")))
        tables.append(report.table(rows, "encoder", "mse", "encode_us"))
    if "decode" in parts:
        columns = ("decoder", "decode_us", "per_cent_of_peak", "peak_GFLOPS")
        tables.append(report.table(study.measure(bench.decode), *columns))
    if "shapes" in parts:
        grid = list(itertools.product("SML", (128, 768), (8, 16, 32)))
        rows = [
            study.measure(bench.shape, preset=p, dim=d, steps=m)[0]
            for p, d, m in study.choose(grid)
        ]
        costs = ("encode_us", "times_plain", "decode_us", "train_us", "compile_seconds", "peak_MB")
        tables.append(report.table(rows, "preset", "dim", "steps", *costs))
    if "train" in parts and study.values.flagfiles:
        paths = study.values.flagfiles.split(",")
        rows = [study.measure(bench.train, flagfile=path)[0] for path in paths]
        scores = ("seconds", "in_plain_vectors", "mse", "mse_of_model")
        tables.append(report.table(rows, "flagfile", *scores))
    report.write_tables(study.path(".md"), *tables)


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "parts", str, ",".join(PARTS), "What to measure.")
    define(values, "flagfiles", str, None, "Training runs to time and compare with --model.")
    define(values, "peers", str, "RQ,OPQ,LSQ", "Faiss's quantizers, for the classical part.")
    define(values, "faiss_rows", int, None, "The vectors that Faiss trains on.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
