"""`Index.build`: training, the tables and the lists in one go, which resumes in a workdir.

The workdir is that of training. A folder `index-DIGEST` in it holds the rest, as it is finished:
the empty index, and the entries of each block of vectors. The digest covers all that
those depend on, so other arguments never meet them.
"""

import contextlib
import dataclasses
import hashlib
import json
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import Damaged
from qinco2_jax.host import metrics
from qinco2_jax.host.progress import say
from qinco2_jax.host.rows import Rows
from qinco2_jax.search.build import filling, pipeline, recipe
from qinco2_jax.search.build.pipeline import Parts, Request
from qinco2_jax.search.store import coarse, index_file
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.storage.own import manifest
from qinco2_jax.training.config import TrainConfig

_log = logging.getLogger(__name__)


def choose_configs(
    sample: Rows,
    size: int,
    code_size: int | None,
    num_lists: int | None,
    config: ModelConfig | None,
    train_config: TrainConfig | None,
    workdir: atomic.PathLike | None,
) -> tuple[ModelConfig, TrainConfig]:
    """Fills in what the caller left open: as the workdir's run had it, or else by the recipe."""
    dim, train_config = sample.shape[1], train_config or TrainConfig()
    record = workdir and atomic.resolve(workdir) / "run.json"
    earlier = manifest.read(record, "run") if record and places.exists(record) else None
    if config is None and earlier and code_size in (None, earlier["model"]["num_steps"]):
        config = ModelConfig(**earlier["model"])
    config = config or recipe.default_config(code_size or recipe.default_code_size(dim), dim)
    config = with_sizes(config, code_size, num_lists, size, len(sample))
    train_config = recipe.with_length(train_config, config, len(sample))
    return config if earlier else recipe.with_steps(config, train_config, dim), train_config


def with_sizes(
    config: ModelConfig, code_size: int | None, num_lists: int | None, size: int, num_rows: int
) -> ModelConfig:
    """`config`, with this code size, and with lists for an index of `size` vectors."""
    if num_lists is None:
        num_lists = config.num_lists or coarse.choose_num_lists(size, num_rows)
    limits.check_int("num_lists", num_lists, 1)
    steps = config.num_steps if code_size is None else code_size
    return dataclasses.replace(config, num_steps=steps, num_lists=num_lists)


def build(
    vectors: Rows,
    ids: np.ndarray | None,
    sample: Rows,
    configs: tuple[ModelConfig, TrainConfig],
    effort: float | None,
    workdir: atomic.PathLike | None,
    request: Request,
) -> Parts:
    """An index of `vectors`, trained on `sample`."""
    config, train_config = configs
    samples = train_config.max_samples or recipe.default_samples(len(sample))
    _announce(config, vectors.shape[1], len(vectors), samples, effort, request.progress)
    model = pipeline.train_model(sample, config, train_config, workdir, request)

    def fit() -> Parts:
        tables, lists, settings = pipeline.fit_parts(
            model, sample, request, None, train_config.max_seconds
        )
        targets = metrics.for_metric(sample, tables.metric.name, model)
        chosen = effort or recipe.choose_effort(tables.model, targets, request.size, samples)
        return dataclasses.replace(tables, effort=chosen), lists, settings

    with contextlib.ExitStack() as stack:
        root = stack.enter_context(tempfile.TemporaryDirectory()) if workdir is None else workdir
        stack.enter_context(
            atomic.locked_folder(
                atomic.resolve(root), f"Another process is building in {root}. Wait for it."
            )
        )
        job = [fingerprint(model), request._replace(progress=False), effort]
        folder = (
            atomic.resolve(root)
            / f"index-{hashlib.sha256(json.dumps(job).encode()).hexdigest()[:16]}"
        )
        tables, lists, settings = _empty(folder, fit)
        _log.info(f"The index encodes with effort {tables.effort:g}.")
        options = EncodeOptions(effort=tables.effort)
        parts = filling.from_vectors(
            tables, vectors, options, request.progress, filling.Spool(folder)
        )
        blocks = filling.Blocks(parts, range(len(vectors)) if ids is None else ids)
        return tables, lists.added(lists.segment_of(blocks)), settings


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


def _empty(folder: Path, fit: Callable[[], Parts]) -> Parts:
    """The empty index that an earlier run left in `folder`, or else a new one, kept there."""
    path = folder / "empty.index"
    if places.exists(path):
        with contextlib.suppress(Damaged), buckets.local_copy(path) as copy:
            return index_file.read(copy, mmap=False)[0]
    atomic.remove(folder)  # its entries may be for other tables
    parts = fit()
    with atomic.open_atomic(path) as file:
        index_file.write(file, *parts)
    return parts
