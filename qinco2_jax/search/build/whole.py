"""`Index.build` and `Index.train`: the model, the tables and the lists, resuming in a workdir.

The workdir is that of training. A folder `index-DIGEST` in it holds the rest, as it is finished:
the empty index, and the rows that have been encoded. The digest covers all that those depend on,
so a call with other arguments never reuses them.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.host import inspection, metrics, parallel
from qinco2_jax.host.progress import say
from qinco2_jax.host.rows import Rows
from qinco2_jax.search.build import pipeline, recipe
from qinco2_jax.search.build.pipeline import Request
from qinco2_jax.search.score import coarse
from qinco2_jax.search.score.encoder import Nearest
from qinco2_jax.search.store import index_file, legacy
from qinco2_jax.search.store.index_file import Parts
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.training import quick
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.recipe import choose_network_steps
from qinco2_jax.training.run import train
from qinco2_jax.training.workdir import begun_run

_log = logging.getLogger(__name__)

# Training's share of a time budget. The rest is for product codes, the decoders and compiling.
_TRAINING_SHARE = 0.7


class Training(NamedTuple):
    """The caller's arguments that shape the model."""

    prefer: str
    code_size: int | None
    num_lists: int | None
    config: ModelConfig | None
    train_config: TrainConfig | None
    workdir: atomic.PathLike | None


class Contents(NamedTuple):
    """How many vectors `Index.build` will add, and the effort with which to encode them."""

    count: int
    effort: float | None


def build(
    sample: Rows, training: Training, request: Request, contents: Contents | None = None
) -> Parts:
    """Trains an index on `sample` and adds `contents`. `Index.train` gives no contents."""
    request, workdir = request.checked(sample.shape[1]), training.workdir
    config, train_config = choose_configs(sample, training, request.size, contents is not None)
    if contents is not None:
        effort = EncodeOptions(effort=contents.effort).effort
        samples = train_config.max_samples or recipe.default_samples(len(sample))
        if not config.num_network_steps:
            effort, samples = effort or 1.0, 0  # without a beam, every effort is the same
        _announce(config, sample.shape[1], contents.count, samples, effort, request.progress)
    model = _model(sample, config, train_config, workdir, request)
    fit = functools.partial(
        pipeline.fit_parts, model, sample, request, None, train_config.max_seconds
    )
    if contents is None:
        return fit()

    def fit_with_effort() -> Parts:
        tables, lists, settings = fit()
        targets = metrics.for_metric(sample, tables.metric.name, model)
        chosen = effort or recipe.choose_effort(
            tables.decoders.model, targets, request.size, samples
        )
        return dataclasses.replace(tables, effort=chosen), lists, settings

    if workdir is None:
        return fit_with_effort()
    root = atomic.resolve(workdir)
    job = [fingerprint(model), request._replace(progress=False), effort]
    digest = hashlib.sha256(json.dumps(job).encode()).hexdigest()[:16]
    busy = f"Another process is building in {root}. Wait for it."
    with places.backend(root).locked_folder(root, busy):
        return _empty(root / f"index-{digest}" / "empty.index", fit_with_effort)


def choose_configs(
    sample: Rows, training: Training, size: int, is_for_build: bool = True
) -> tuple[ModelConfig, TrainConfig]:
    """Fills in what the caller left open. `Index.train` keeps the defaults of `train`."""
    if config := _quick_config(sample, training, size):
        return config, TrainConfig()
    dim, code_size, config = sample.shape[1], training.code_size, training.config
    train_config = training.train_config or TrainConfig()
    wanted = code_size, training.num_lists, size, len(sample)
    if not is_for_build:
        return with_sizes(config or ModelConfig(), *wanted), train_config
    earlier = (training.workdir and begun_run(atomic.resolve(training.workdir))) or {}
    older = legacy.config_of_older_build(earlier)
    if config is None and older and code_size in (None, older["num_steps"]):
        config = ModelConfig(**older)
    config = with_sizes(config or recipe.default_config(dim), *wanted)
    train_config = recipe.with_length(train_config, config, len(sample), bool(earlier))
    return config if older else choose_network_steps(
        train_config, config, sample.shape, True
    ), train_config


def with_sizes(
    config: ModelConfig, code_size: int | None, num_lists: int | None, size: int, num_rows: int
) -> ModelConfig:
    """`config`, with this code size, and with lists for an index of `size` vectors."""
    if num_lists is None:
        num_lists = config.num_lists or coarse.choose_num_lists(size, num_rows)
    limits.check_int("num_lists", num_lists, 1)
    steps = config.num_steps if code_size is None else code_size
    return dataclasses.replace(config, num_steps=steps, num_lists=num_lists)


def _quick_config(sample: Rows, training: Training, size: int) -> ModelConfig | None:
    limits.check_choice("prefer", training.prefer, ("size", "speed"))
    if training.prefer == "size":
        return None
    if training.config is not None or training.train_config not in (None, TrainConfig()):
        raise InputError(
            'prefer="speed" has its own model, and no training: leave out their settings.'
        )
    code_size, num_lists = training.code_size, training.num_lists
    code_size = recipe.default_quick_size(sample.shape[1]) if code_size is None else code_size
    num_lists = recipe.default_quick_lists(size, len(sample)) if num_lists is None else num_lists
    return quick.config_for(code_size, limits.check_int("num_lists", num_lists, 1))


def _model(
    sample: Rows,
    config: ModelConfig,
    train_config: TrainConfig,
    workdir: atomic.PathLike | None,
    request: Request,
) -> Model:
    """Trains within the model's share of a time budget, if there is one."""
    metric = metrics.choose_metric(request.metric, sample)  # and never a workdir's earlier one
    inspection.inspect(sample, metric)
    if config.network_steps == 0:
        folder = None if workdir is None else atomic.check_output(workdir, folder=True)
        is_cpu = jax.default_backend() == "cpu"  # where the compiled library is the faster
        labeller = (lambda c: functools.partial(parallel.by_parts, Nearest(c))) if is_cpu else None
        return quick.fit(sample, config, metric, folder, labeller)
    if isinstance(train_config, TrainConfig) and (seconds := train_config.max_seconds):
        earlier = workdir and begun_run(atomic.resolve(workdir))
        if not earlier or earlier["recipe"]["max_seconds"] != seconds:  # unless `train` began it
            train_config = dataclasses.replace(train_config, max_seconds=_TRAINING_SHARE * seconds)
    return train(sample, config, train_config, workdir, metric=metric, progress=request.progress)


def _announce(
    config: ModelConfig, dim: int, size: int, samples: int, effort: float | None, progress: bool
) -> None:
    is_logged = _log.isEnabledFor(logging.INFO)
    if progress or is_logged:
        times = recipe.likely_seconds(config, dim, size, samples, effort)
        minutes = sorted({max(1, round(seconds / 60)) for seconds in times})
        message = (
            f"Building an index of {size:,} vectors, with {config.num_steps} codes each and "
            f"{'a' if config.has_network else 'no'} network. From the start, that takes about "
            f"{' to '.join(f'{m:,}' for m in minutes)} minute{'s' * (minutes[-1] > 1)}."
        )
        _log.info(message)
        if not is_logged:  # it is then a part of the progress display
            say(message)


def _empty(path: Path, fit: Callable[[], Parts]) -> Parts:
    """The empty index that an earlier run left at `path`, or else a new one, kept there."""
    if places.exists(path):
        with contextlib.suppress(Damaged), buckets.local_copy(path) as copy:
            return index_file.read(copy, mmap=False)[0]
    parts = fit()
    atomic.remove(path)  # a damaged one may no longer be known for an index
    with atomic.open_atomic(path) as file:
        index_file.write(file, *parts)
    return parts
