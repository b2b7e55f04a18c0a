"""Checks and times the quantizer on this machine's GPU or TPU, in a few minutes.

Example:
    launch/run.sh experiments/studies/accelerator.py

It needs no network, no Faiss and no data files: its vectors are descriptors of the photographs
that come with scikit-image. Each timing stands beside the chip's own matrix product. It prints and
saves each row as it comes, and exits with status 1 if a check or a timing failed. With --parts, the
saved rows of the other parts stay, if they are from this kind of machine.
"""

import concurrent.futures
import dataclasses
import functools
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

sys.path.append(str(Path(__file__).resolve().parents[2]))  # a clone needs no installation

import jax.numpy as jnp

import qinco2_jax as qj
from baselines import fused, plain
from common import measuring, report
from common.report import Row
from qinco2_jax import hardware, limits
from qinco2_jax.cli import command, descriptors, doctor, options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec import coding, flops, tiling
from qinco2_jax.codec.model import abstract_model
from qinco2_jax.codec.network import matmul
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.learning import kmeans
from qinco2_jax.storage import atomic
from qinco2_jax.training import hosts, recipe, update

_CHAIN = 4
_DIM = descriptors.DIM
_PAPER: Row = {"num_candidates": 16, "beam_size": 32}
_CHECKED_ROWS, _HELD_OUT_ROWS, _QUERIES = 256, 4096, 1024
_MAX_ROWS, _MAX_PLAIN_ROWS, _MAX_BATCH, _MAX_CODES = 2**17, 2048, 8192, 2**22
_LISTS, _SMALL_BATCH = 2**16, 512
_CALL_SECONDS = 0.2  # what a timed call would take at the speed of a matrix product
_COMPILERS = 6  # programs that are compiled at once
_PARTS = ("product", "checks", "coding", "tuning", "update", "lists", "search", "training")
_COLUMNS = ("part", "what", "rows", "us_a_row", "TFLOP_a_second", "share_of_product", "result")
_TINY: Row = {"num_steps": 2, "codebook_size": 16, "num_blocks": 1, "embed_dim": 8, "hidden_dim": 8}


class Job(NamedTuple):
    """Something to time.

    Attributes:
        what: Its name in the table.
        megaflop: Its matrix products, for each row.
        precision: Theirs.
        most: The most rows that it may be given.
        make: From a number of rows, to a compiled call that handles so many on each device.
        chip: The one that its program is written for.
        calls: How many are sent before the clock waits for the device.
    """

    what: str
    megaflop: float
    precision: str
    most: int
    make: Callable[[int], Callable[[], Any]]
    chip: hardware.Chip
    calls: int = 1


def _define_flags(values: Flags) -> None:
    define(values, "output", str, "runs/studies", "The folder for accelerator.md and .json.")
    define(values, "parts", str, ",".join(_PARTS), "The parts to run, separated by commas.")
    define(values, "timing_seconds", float, 400.0, "No timing is prepared after so many seconds.")
    define(values, "training_seconds", float, 30.0, "How long the last model trains.")
    define(values, "size", str, "full", "full, or smoke for a test with tiny models.")


def _run(values: Flags) -> None:
    limits.check_choice("size", values.size, ("full", "smoke"))
    parts = values.parts.split(",")
    for part in parts:
        limits.check_choice("parts", part, _PARTS)
    folder = atomic.check_output(values.output, folder=True)
    path, faults = folder / "accelerator.json", []
    machine = f"{hosts.describe()}, JAX {jax.__version__}"
    rows = json.loads(path.read_text()) if path.exists() else []
    rows = [row for row in rows if row["part"] not in parts and row.get("machine") == machine]
    print(machine, report.table([], *_COLUMNS), sep="\n\n", end="", flush=True)
    for row in _measure(parts, values):
        rows.append(row | {"machine": machine})
        print(report.table([row], *_COLUMNS).splitlines()[-1], flush=True)
        options.write_json(path, rows)
        with atomic.open_atomic(path.with_suffix(".md")) as file:
            file.write(f"{machine}\n\n{report.table(rows, *_COLUMNS)}".encode())
        faults += [row["what"]] if str(row.get("result")).startswith("FAILED") else []
    if faults:
        command.fail(f"Error: these failed: {'; '.join(faults)}.")


def _measure(parts: list[str], values: Flags) -> Iterator[Row]:
    deadline, is_full = time.monotonic() + values.timing_seconds, values.size == "full"

    def preset(name: str) -> qj.ModelConfig:
        return qj.ModelConfig.preset(name, **{} if is_full else _TINY)

    (left, right), rng = descriptors.photographs(), np.random.default_rng(0)
    training = descriptors.at_random(left, 500_000 if is_full else 2000, rng)
    held_out = descriptors.at_random(right, _HELD_OUT_ROWS, rng)
    model = _random_model(preset("S"), training)
    speeds = {name: _product_speed(name) for name in ("float32", "bfloat16")}

    def timings(jobs: Iterable[Job]) -> Iterator[Row]:
        return _timings(
            [j if is_full else j._replace(most=fused.BLOCK) for j in jobs], speeds, deadline
        )

    rows_of: dict[str, Callable[[], Iterable[Row]]] = {
        "product": lambda: (
            {"what": f"a large product in {name}", "TFLOP_a_second": speed / 1e12}
            for name, speed in speeds.items()
        ),
        "checks": lambda: _checks(model, held_out[:_CHECKED_ROWS]),
        "coding": lambda: timings(_coding_jobs(model, held_out)),
        "tuning": lambda: timings(_other_forms(model, held_out)),
        "update": lambda: timings(_training_jobs(preset, training)),
        "lists": lambda: timings(_list_jobs(training, _LISTS if is_full else fused.BLOCK)),
        "search": lambda: timings([_search_job(model, held_out)]),
        "training": lambda: _trained(preset, training, held_out, values.training_seconds),
    }
    for part in parts:
        try:
            yield from ({"part": part} | row for row in rows_of[part]())
        except Exception as error:  # the other parts are still worth having
            yield {"part": part, "what": part} | _failure(error)


def _random_model(config: qj.ModelConfig, x: np.ndarray) -> qj.Model:
    """The checks only need all weights to matter, and a search takes as long with any."""
    rng = np.random.default_rng(0)

    def fill(leaf: Any) -> np.ndarray:
        return 0.3 / math.sqrt(leaf.shape[-1]) * rng.standard_normal(leaf.shape, np.float32)

    params = jax.tree.map(fill, abstract_model(config, _DIM).params)
    params["steps"]["preselector_codebook"] = 2 * params["steps"]["codebook"]
    length = np.sqrt(x.var(axis=0).sum())
    return jax.device_put(qj.Model(config, x.mean(axis=0), length, params))


def _here_and_on_the_cpu(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The CPU's result comes from the CPU's form, without any rounding to bfloat16."""
    on_cpu = jax.device_put(jax.device_get(arguments), jax.local_devices(backend="cpu")[0])
    with hardware.targeting(hardware.Chip("cpu", has_bfloat16=False)):
        expected = function(*on_cpu)
    return jax.device_get([function(*arguments), expected])


def _the_papers_search(model: qj.Model, x: np.ndarray) -> tuple[str, bool]:
    ours, expected = _here_and_on_the_cpu(functools.partial(qj.encode, **_PAPER), model, x)
    same = (ours == expected).all(axis=1).mean()
    return f"{same:.1%} of the codes are the CPU's", same >= 0.98


def _gradients(model: qj.Model, x: np.ndarray) -> tuple[str, bool]:
    """They differ by their rounding, and by the few codes that the rounding changes."""
    gradient = jax.jit(
        lambda model, x: ravel_pytree(jax.grad(qj.loss, has_aux=True)(model, x)[0])[0]
    )
    ours, expected = _here_and_on_the_cpu(gradient, model, x)
    cosine = ours @ expected / np.linalg.norm(ours) / np.linalg.norm(expected)
    return f"their cosine with the CPU's is {cosine:.4f}", cosine > 0.9


def _device_index(model: qj.Model, x: np.ndarray) -> tuple[str, bool]:
    search = jax.jit(lambda model, codes, x: qj.DeviceIndex.build(model, codes).search(x)[1])
    found = measuring.recall(*_here_and_on_the_cpu(search, model, _codes(model, 2**15), x))
    return f"it finds {found:.1%} of the CPU's results", found >= 0.95


def _encode_and_decode(model: qj.Model, x: np.ndarray) -> tuple[str, bool]:
    return doctor.compare_with_cpu(model, x)


_CHECKS = (_encode_and_decode, _the_papers_search, _gradients, _device_index)


def _checks(model: qj.Model, x: np.ndarray) -> Iterator[Row]:
    with concurrent.futures.ThreadPoolExecutor(_COMPILERS) as pool:
        for check, future in [(check, pool.submit(check, model, x)) for check in _CHECKS]:
            error, what = future.exception(), check.__name__.replace("_", " ").strip()
            text, is_fine = (repr(error), False) if error else future.result()
            yield {"what": what, "result": f"{'ok' if is_fine else 'FAILED'}: {text}"}


def _codes(model: qj.Model, count: int) -> np.ndarray:
    shape, size = (count, model.config.num_steps), model.config.codebook_size
    return np.random.default_rng(0).integers(size, size=shape, dtype=model.config.code_dtype)


def _compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Compiles a call without making it, since several at once might not fit in memory."""
    return functools.partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def _on_rows(function: Callable[..., Any], model: Any, x: np.ndarray) -> Callable[[int], Any]:
    def make(rows: int) -> Callable[[], Any]:
        return _compiled(function, model, jax.device_put(np.resize(x, (rows, x.shape[1]))))

    return make


def _encoding_job(
    what: str, model: qj.Model, x: np.ndarray, chip: hardware.Chip, factor: float = 1, **given: Any
) -> Job:
    """`encode` in one chip's form, with `factor` times that form's tile."""
    encoding = EncodeOptions(**given)
    with hardware.targeting(chip):
        tile = max(1, round(factor * tiling.encode_tile(model.config, _DIM, encoding)))
        megaflop = flops.encode_megaflop(model.config, _DIM, encoding)
        precision = encoding.scoring_precision(model.config, _DIM)
    function = functools.partial(coding.encode_unchecked, options=encoding, tile=tile)
    name = f"{what}: the {chip.kind} form, tiles of up to {tile:,}"
    return Job(name, megaflop, precision, _MAX_ROWS, _on_rows(function, model, x), chip)


def _coding_jobs(model: qj.Model, x: np.ndarray) -> Iterator[Job]:
    chip, config = hardware.chip(), model.config
    yield (default := _encoding_job("encode", model, x, chip))

    def from_the_host(rows: int) -> Callable[[], Any]:
        return functools.partial(
            qj.encode_dataset, model, np.resize(x, (rows, _DIM)), progress=False
        )

    yield default._replace(what="encode_dataset", most=8 * _MAX_ROWS, make=from_the_host)
    yield _encoding_job("the paper's search", model, x, chip, 1, **_PAPER)
    yield _encoding_job("the paper's search", model, x, chip, 1, precision="bfloat16", **_PAPER)

    # It is credited with the operations that our own copy of that search needs.
    megaflop = flops.encode_megaflop(config, _DIM, EncodeOptions(**_PAPER))
    for products in ("highest", "default"):
        make = _on_rows(functools.partial(plain.encode, products=products, **_PAPER), model, x)
        what = f"the paper's search: plain.py, with JAX's {products} precision"
        yield Job(what, megaflop, "float32", _MAX_PLAIN_ROWS, make, chip)
    make = _on_rows(qj.decode, model, _codes(model, len(x)))
    yield Job("decode", flops.decode_megaflop(config, _DIM), "float32", 8 * _MAX_ROWS, make, chip)


def _other_forms(model: qj.Model, x: np.ndarray) -> Iterator[Job]:
    """The chip's own form with other tiles, and the other forms with the tile of the chip's."""
    chip = hardware.chip()
    for factor in (4, 1 / 4, 1 / 32):
        yield _encoding_job("encode", model, x, chip, factor)
    own_tile = tiling.encode_tile(model.config, _DIM, EncodeOptions())
    for other in (chip._replace(kind=kind) for kind in hardware.KINDS if kind != chip.kind):
        with hardware.targeting(other):
            factor = own_tile / tiling.encode_tile(model.config, _DIM, EncodeOptions())
        yield _encoding_job("encode", model, x, other, factor)


def _training_jobs(preset: Callable[[str], qj.ModelConfig], x: np.ndarray) -> Iterator[Job]:
    """The update of `train`, on all devices.

    The model starts from k-means. Random weights would choose few of the codewords, and a GPU adds
    up a gradient slowly if many rows share one.
    """

    def make(start: qj.Model, rows: int) -> Callable[[], Any]:
        config = start.config
        train_config = qj.TrainConfig(batch_size=rows * jax.device_count())
        settings = recipe.resolve(train_config, config, x.shape)
        layout = hosts.Layout(settings.batch_size, tiling.gradient_rows(config, _DIM))
        pairs = np.resize(x, (2, len(layout.share), _DIM))
        control = update.make_control(0.5, 0, False, False, [1.0] * config.code_width)
        first = hosts.to_host(update.initial_state(start, settings))
        states, given = (
            [update.replicate(first)],
            (layout.arrange(pairs, x[0]), layout.mask, control),
        )
        apply = update.mapped_update(settings).lower(None, states[0], *given).compile()

        def call() -> Any:
            states[0], outcome = apply(None, states[0], *given)
            return outcome

        return call

    for name, most in (("S", _SMALL_BATCH), ("S", _MAX_BATCH), ("L", _MAX_BATCH)):
        config = preset(name)
        start = qj.init(jax.random.key(0), config, x[:_MAX_BATCH])
        encoding = recipe.resolve(qj.TrainConfig(), config, x.shape).encoding
        megaflop = flops.training_megaflop(config, _DIM, encoding)
        precision, made = encoding.gradient_precision(config, _DIM), functools.partial(make, start)
        yield Job(f"an update of {name}", megaflop, precision, most, made, hardware.chip(), 16)


def _list_jobs(x: np.ndarray, size: int) -> Iterator[Job]:
    """Finding each point's nearest centroid, which is most of k-means."""
    x, chip = (x - x.mean(axis=0)) / x.std(), hardware.chip()
    centroids = jax.jit(kmeans.prepared)(x[-size:])
    ours = functools.partial(kmeans.nearest, tile=tiling.nearest_tile(size))
    precision, what = centroids.vectors.dtype.name, f"the nearest of {size:,} centroids"
    job = Job(what, 2e-6 * size * _DIM, precision, _MAX_ROWS, _on_rows(ours, centroids, x), chip)
    yield job

    def make(rows: int) -> Callable[[], Any]:
        calls = [_on_rows(search, centroids, x)(rows) for search in (fused.nearest, ours)]
        if (same := np.mean(calls[0]() == calls[1]())) < 0.99:
            raise AssertionError(f"only {same:.1%} of the kernel's results are the package's")
        return calls[0]

    if fused.is_available():
        yield job._replace(what=f"{what}: fused.py", make=make)


def _search_job(model: qj.Model, x: np.ndarray) -> Job:
    """Its rows are the codes, each of which is compared with all the queries."""

    def make(rows: int) -> Callable[[], Any]:
        index = qj.DeviceIndex.build(model, _codes(model, rows))
        return _compiled(qj.DeviceIndex.search, index, jax.device_put(x[:_QUERIES]))

    chip, what = hardware.chip(), f"DeviceIndex.search of {_QUERIES:,} queries"
    precision = chip.bulk_precision(model.config.code_bits, _DIM)
    return Job(what, 2e-6 * _QUERIES * _DIM, precision, _MAX_CODES, make, chip)


def _prepare(job: Job, speed: float, deadline: float) -> measuring.Contestant | None:
    """The compiled call, for as many rows as suit this machine's speed. None if it is too late."""
    if time.monotonic() > deadline:
        return None
    rows = min(job.most, 2 ** max(6, int(math.log2(_CALL_SECONDS * speed / job.megaflop / 1e6))))
    with hardware.targeting(job.chip):
        call = job.make(rows)
    return lambda: [call() for _ in range(job.calls)], rows


def _failure(error: BaseException) -> Row:
    return {"result": f"FAILED: {repr(error)[:200]}"}


def _product_speed(precision: str) -> float:
    """Times a large matrix product on one device, and returns its operations a second."""
    side = 512 if jax.default_backend() == "cpu" else 4096
    square, times = jnp.ones((side, side), precision), []
    for _ in range(6):
        start = time.perf_counter()
        _products(square).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * _CHAIN * side**3 / min(times)


@jax.jit
def _products(square: jax.Array) -> jax.Array:
    """Chains several products, since an accelerator does one in about the overhead of a call."""
    result, name = square, square.dtype.name
    for _ in range(_CHAIN):
        result = matmul(result, square, name, name)
    return result


def _timings(jobs: list[Job], speeds: dict[str, float], deadline: float) -> Iterator[Row]:
    """The jobs compile side by side, and are then timed one at a time."""
    with concurrent.futures.ThreadPoolExecutor(_COMPILERS) as pool:
        prepared = [pool.submit(_prepare, job, speeds[job.precision], deadline) for job in jobs]
    yield from (_timed(*pair, speeds) for pair in zip(jobs, prepared, strict=True))


def _timed(job: Job, prepared: concurrent.futures.Future, speeds: dict[str, float]) -> Row:
    row: Row = {"what": f"{job.what}, {job.precision}"}
    try:
        if prepared.result() is None:
            return row | {"result": "left out: raise --timing_seconds"}
        micros = measuring.race({job.what: prepared.result()}, rounds=3)[job.what] / job.calls
    except Exception as error:  # the other rows are still worth having
        return row | _failure(error)
    speed = 1e12 * job.megaflop / micros
    return row | {
        "rows": prepared.result()[1],
        "us_a_row": micros,
        "TFLOP_a_second": speed / 1e12,
        "share_of_product": speed / speeds[job.precision],
    }


def _trained(
    preset: Callable[[str], qj.ModelConfig], x: np.ndarray, held_out: np.ndarray, seconds: float
) -> Iterator[Row]:
    """The errors of RQ, which is what `init` gives without a network, and of a trained model."""

    def error(model: qj.Model, **search: Any) -> float:
        return measuring.mse(held_out, qj.decode(model, qj.encode(model, held_out, **search)))

    additive = dataclasses.replace(preset("S"), has_network=False)
    rq = error(qj.init(jax.random.key(0), additive, x[: 2**16]), beam_size=5)
    yield {"what": "MSE of RQ, with a beam of 5", "result": rq}
    ours = error(qj.train(x, preset("S"), qj.TrainConfig(max_seconds=seconds)))
    yield {"what": f"MSE of S after {seconds:g} seconds", "result": ours}
    yield {"what": "that as a share of RQ's", "result": ours / rq}


COMMAND = Command(__doc__, _define_flags, _run)

if __name__ == "__main__":
    COMMAND.main()
