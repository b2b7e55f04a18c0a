"""`Index.train`: a model, and then the empty index for it, resuming in a workdir.

The workdir is that of training, if the model needs any. A folder `index-DIGEST` in it holds the
empty index. The digest covers all that this depends on, so other arguments never reuse it.
"""

import contextlib
import dataclasses
import hashlib
import json
import logging
from pathlib import Path

from qinco2_jax.codec import modes
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.errors import Damaged, InputError
from qinco2_jax.host.progress import say
from qinco2_jax.host.rows import Rows
from qinco2_jax.search.build import pipeline, recipe, residual
from qinco2_jax.search.build.pipeline import Request
from qinco2_jax.search.store import index_file
from qinco2_jax.search.store.index_file import Parts
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.training import hosts, quick, run
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.tuned import choose_network_steps
from qinco2_jax.training.workdir import begun_run

_log = logging.getLogger(__name__)

# Training's share of a time budget. The rest is for product codes, the decoders and compiling.
_TRAINING_SHARE = 0.7


@modes.usual()
def train(
    sample: Rows, training: recipe.Training, request: Request, workdir: atomic.PathLike | None
) -> Parts:
    """Trains a model on `sample`, and fits an empty index to both."""
    train_config = training.train_config
    if not isinstance(train_config, TrainConfig):
        raise InputError(f"train_config takes a TrainConfig, not a {type(train_config).__name__}.")
    config = recipe.choose_config(sample.shape, training, request.size)
    root = None if workdir is None else atomic.check_output(workdir, folder=True)
    is_plain = recipe.needs_no_updates(config, train_config, sample.shape, request.size)
    if is_plain := is_plain and not hosts.on_leader(lambda: bool(root and begun_run(root))):
        train_config = TrainConfig(max_samples=0)
        config = choose_network_steps(train_config, config, sample.shape)
    if (is_logged := _log.isEnabledFor(logging.INFO)) or request.progress:
        (_log.info if is_logged else say)(
            f"The index gets {config.num_steps} codes for each vector, and "
            f"{'a' if config.has_network else 'no'} network."
        )
    # A model from k-means alone is quick to fit again, so only its index is kept.
    model = None if is_plain else _model(sample, config, train_config, root, request)

    def fit() -> Parts:
        own = model or residual.fit(sample, config, request.metric)
        return pipeline.fit_parts(own, sample, request, None, train_config.max_seconds)

    if root is None or not hosts.is_leader():
        return fit()
    source = fingerprint(model) if model else [repr(config), sample.shape, sample.checksum()]
    job = json.dumps([source, request._replace(progress=False)])
    path = root / f"index-{hashlib.sha256(job.encode()).hexdigest()[:16]}" / "empty.index"
    busy = f"Another process is building in {root}. Wait for it."
    if not places.backend(root).IS_REMOTE:
        root.mkdir(parents=True, exist_ok=True)
    with places.backend(root).locked_folder(root, busy):
        if places.exists(path):
            with contextlib.suppress(Damaged), buckets.local_copy(path) as copy:
                return index_file.read(copy, mmap=False)[0]
        parts = fit()
        atomic.remove(path)  # a damaged one may no longer be known for an index
        with atomic.open_atomic(path) as file:
            index_file.write(file, *parts)
        return parts


def _model(
    sample: Rows,
    config: ModelConfig,
    train_config: TrainConfig,
    root: Path | None,
    request: Request,
) -> Model:
    """Trains within the model's share of a time budget, if there is one."""
    metric = request.metric
    if config.network_steps == 0:
        return quick.fit(sample, config, metric, root, residual.quickest_finder())
    if seconds := train_config.max_seconds:
        earlier = root and begun_run(root)
        if not earlier or earlier["recipe"]["max_seconds"] != seconds:  # unless `train` began it
            train_config = dataclasses.replace(train_config, max_seconds=_TRAINING_SHARE * seconds)
    return run.train(sample, config, train_config, root, metric=metric, progress=request.progress)
