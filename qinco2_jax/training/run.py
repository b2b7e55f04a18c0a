"""`train`: checks the inputs, claims the workdir, and starts the trainer."""

import contextlib
import dataclasses
import hashlib
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from qinco2_jax import hardware, limits
from qinco2_jax.codec import modes
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model, fingerprint, network_record
from qinco2_jax.codec.plan import plan_beam
from qinco2_jax.errors import InputError
from qinco2_jax.forks import check_not_forked
from qinco2_jax.host import inspection, metrics
from qinco2_jax.host.rows import Rows, RowsLike, as_vectors
from qinco2_jax.host.strays import without_strays
from qinco2_jax.learning import product
from qinco2_jax.origins import Origin
from qinco2_jax.storage.atomic import PathLike
from qinco2_jax.training import data, hosts, older_runs, trainer, tuned, warm
from qinco2_jax.training.config import MAX_VALIDATION_SIZE, Recipe, TrainConfig
from qinco2_jax.training.recipe import resolve, resumed
from qinco2_jax.training.workdir import Workdir

_log = logging.getLogger(__name__)

_OTHER_UNITS = 100  # bytes beside fractions, or vectors of length 1, differ by more
_CHOICE_OF_ROWS = ("holds_out_twins", "leaves_out_strays", "splits_by_family")


def train(
    vectors: RowsLike,
    config: ModelConfig | None = None,
    train_config: TrainConfig | None = None,
    workdir: PathLike | None = None,
    *,
    metric: str | None = None,
    progress: bool = True,
    initial_model: Model | None = None,
    validation: RowsLike | None = None,
) -> Model:
    """Trains a quantizer on every device, and returns the one with the lowest validation error.

    Args:
        vectors: An (n, d) array, or the result of `open_vectors`. It is not loaded whole.
        config: The architecture. The default is the initial model's, or preset S with 8 steps.
        train_config: The default suits the data's size.
        workdir: A folder for checkpoints, logs and the best model. The same call resumes there.
        metric: "l2", "ip" or "cosine", which the model remembers. The default is the one that
            the file declares. Under cosine, training and encoding scale each vector to length 1.
        progress: Whether to show a progress bar.
        initial_model: A model to go on from, which may have been trained on other data. Its metric
            is kept, and the result is no worse than it on the validation vectors.
        validation: Vectors that choose the best model and give its score. They are loaded whole,
            and their copies are not trained on. By default the held-out rows of `vectors` do that.
    """
    config = config or (initial_model.config if isinstance(initial_model, Model) else ModelConfig())
    train_config = train_config or TrainConfig()
    options: dict[str, Any] = {"metric": metric, "initial": initial_model, "validation": validation}
    return train_and_report(vectors, config, train_config, workdir, progress, **options)[0]


@modes.usual()
def train_and_report(
    vectors: RowsLike,
    config: ModelConfig,
    train_config: TrainConfig,
    workdir: PathLike | None,
    show: bool = True,
    flags: str | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    metric: str | None = None,
    initial: Model | None = None,
    validation: RowsLike | None = None,
) -> tuple[Model, float]:
    """Implements `train`, and returns the model with its validation MSE.

    A command also passes its `flags`, to record in the workdir, and `should_stop`, which makes the
    run save a checkpoint and stop.
    """
    check_not_forked()
    started = trainer.now()
    if not isinstance(config, ModelConfig) or not isinstance(train_config, TrainConfig):
        raise InputError("train takes vectors, then a ModelConfig, then a TrainConfig.")
    vectors = as_vectors(vectors)
    if initial is not None:
        if train_config.start:
            raise InputError("start and initial_model both choose the first weights. Give one.")
        initial = warm.checked(initial, config, vectors.shape[1], metric or vectors.metric)
        config = initial.config
    if config.network_steps == 0:
        raise InputError(
            'network_steps=0 leaves nothing to train. Use Index.build(prefer="speed").'
        )
    recipe = resolve(train_config, config, vectors.shape)
    if is_open := config.network_steps is None and initial is None:
        config = tuned.choose_network_steps(train_config, config, vectors.shape)
    abstract_model(config, vectors.shape[1])  # refuses one that is too large
    product.check_fittable(config, vectors.shape[1])
    plan_beam(config, recipe.encoding)  # refuses a beam that the model cannot do
    inspection.check_rounding(vectors)
    asked, metric = metric, metrics.stated_metric(metric, vectors, initial)
    with contextlib.ExitStack() as stack:
        stack.enter_context(hosts.compiling_together())
        chip = hosts.common_chip()  # the hosts also meet, before the leader checks the data
        if train_config.precision == "float32":  # for k-means too, which takes no options
            chip = chip._replace(has_bfloat16=False)
        if chip != hardware.chip():  # or else the programs that were traced before still serve
            stack.enter_context(hardware.targeting(chip))
        folder = None if workdir is None else Workdir(workdir)
        earlier = hosts.on_leader(lambda: folder and folder.claim(stack))
        if earlier is not None:  # what the caller leaves open stays as it was
            metric, before = asked or earlier.get("metric"), earlier["model"].get("network_steps")
            if is_open and earlier["model"]["num_steps"] == config.num_steps:
                config = dataclasses.replace(config, network_steps=before)
            recipe = resumed(recipe, train_config, earlier["recipe"])
        given = None if validation is None else _given_rows(validation, vectors, metric, asked)
        described: dict[str, Any] = {
            "model": dataclasses.asdict(config),
            "metric": metric,
            "initial_model": None if initial is None else fingerprint(initial),
            "validation_data": None if given is None else _fingerprint(given),
            "recipe": dataclasses.asdict(recipe) | {"name": train_config.recipe},
            "data": {"rows": len(vectors), "dimension": vectors.shape[1]},
            # A run that began without these keeps its rows.
            **{name: earlier.get(name, False) if earlier else True for name in _CHOICE_OF_ROWS},
        } | network_record(config, vectors.shape[1])
        if folder is not None:  # before the data is read
            hosts.on_leader(lambda: folder.check_same(described))
        rows = stack.enter_context(data.random_access(metrics.for_metric(vectors, metric or "l2")))
        if folder is not None or not rows.is_large:  # this also refuses a NaN
            described |= hosts.on_leader(lambda: data.record_of(rows, earlier))
        rows = without_strays(rows) if described["leaves_out_strays"] else rows
        chosen = hosts.on_leader(lambda: _hold_out(rows, recipe, config, described, given))
        split = data.Split(rows, recipe.seed, *chosen)
        scored = split.validation() if given is None else given
        described["rows"] = {"training": split.num_train, "validation": len(scored)}
        described["validation_fingerprint"] = _fingerprint(scored)
        if folder is not None:
            hosts.on_leader(lambda: folder.open_run(described, flags))
        initial = initial and dataclasses.replace(initial, metric=None)
        run = trainer.Trainer(
            config, metric, initial, split, given, recipe, train_config, folder, started
        )
        return run.finish(show, should_stop)


def _hold_out(
    rows: Rows, recipe: Recipe, config: ModelConfig, record: Origin, given: np.ndarray | None
) -> tuple[list[int], list[int]]:
    if not record["splits_by_family"] and recipe.validation_rows != "last":
        return older_runs.hold_out(rows, recipe, record["holds_out_twins"])
    held_out, skipped = data.hold_out(rows, recipe, True, codewords := max(config.codebook_sizes))
    if given is not None:
        _check_units(given, rows.pick(np.array(held_out)))
        copies = data.copies_of(given, rows, len(held_out))
        skipped = sorted({*skipped, *copies})
        if len(rows) - len(skipped) < codewords:
            raise InputError(
                f"The validation data has {len(copies):,} of the {len(rows):,} training vectors, "
                "which leaves too few to train on. Validate on other vectors, or give none."
            )
        if copies:
            _log.info(f"Training skips {len(copies):,} rows that the validation data has too.")
    return held_out, skipped


def _given_rows(given: RowsLike, like: Rows, metric: str | None, asked: str | None) -> np.ndarray:
    """The caller's validation vectors, prepared as the training vectors are."""
    rows = as_vectors(given, like.shape[1])
    limits.check_int("The number of validation vectors", len(rows), 1, MAX_VALIDATION_SIZE)
    if not asked and metrics.coded_for(rows.metric or metric) != metrics.coded_for(metric):
        raise InputError(
            f"{rows.source} declares the metric {rows.metric}, but this run's is {metric or 'l2'}. "
            "Give the metric that you mean."
        )
    return without_strays(as_vectors(metrics.for_metric(rows, metric or "l2").read())).read()


def _check_units(given: np.ndarray, usual: np.ndarray) -> None:
    """Refuses vectors so unlike the data that they would choose the best model by chance."""
    lengths = [np.sqrt(np.square(x, dtype=np.float64).sum(axis=1).mean()) for x in (given, usual)]
    if max(lengths) > _OTHER_UNITS * min(lengths) and lengths[1]:
        raise InputError(
            f"The validation vectors have a typical length of {lengths[0]:.3g}, and the training "
            f"vectors of {lengths[1]:.3g}. Give them in the training vectors' units."
        )


def _fingerprint(rows: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(rows).data).hexdigest()[:16]
