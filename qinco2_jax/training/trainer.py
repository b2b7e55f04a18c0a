"""The loop around the update: epochs, validation, checkpoints and the limits of a run."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from time import monotonic as now
from typing import Any

import jax
import numpy as np

from qinco2_jax.codec import tiling
from qinco2_jax.codec.model import Model, network_only
from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel
from qinco2_jax.training import (
    budget,
    data,
    hosts,
    initialize,
    regularization,
    resets,
    scaling,
    update,
    warm,
)
from qinco2_jax.training.best import Best
from qinco2_jax.training.config import TrainConfig
from qinco2_jax.training.monitor import Monitor
from qinco2_jax.training.progress import Clock, Counters
from qinco2_jax.training.recipe import Recipe, choose_start, corrected_rate, describe
from qinco2_jax.training.reports import Reports, choose_pace
from qinco2_jax.training.validation import Validator
from qinco2_jax.training.workdir import Workdir

_log = logging.getLogger(__name__)

_SCALARS_EVERY = 50  # updates
_FINISHED = (
    "This run has finished, after {:,} samples, so nothing was trained. "
    "Raise max_samples or max_seconds to go on, or choose a new workdir."
)


class Preempted(Exception):
    """The run was asked to stop, and has saved a checkpoint."""


class Trainer:
    """One run on one host. Every host makes the same calls in the same order."""

    def __init__(
        self,
        like: Model,
        split: data.Split,
        recipe: Recipe,
        config: TrainConfig,
        workdir: Workdir | None,
        started: float,
        initial: Model | None = None,
    ) -> None:
        self._split, self._recipe, self._config = split, recipe, config
        self._workdir = workdir if hosts.is_leader() else None
        max_rows = config.micro_batch_size or tiling.gradient_rows(like.config, like.dim)
        self._layout = hosts.Layout(recipe.batch_size, max_rows)
        self._held_out = split.validation()
        self._validator = Validator(recipe, self._held_out, max_rows)
        # Mixed vectors do not have length 1, so only the finished model is given its metric.
        self._metric, like = like.metric, dataclasses.replace(like, metric=None)
        self._initial = None if initial is None else dataclasses.replace(initial, metric=None)
        saved = hosts.on_leader(lambda: self._workdir and self._workdir.read_progress())
        if saved and not saved["updates"] and recipe.max_samples:
            saved = None  # it never began, and its start was chosen for a run of another length
        self._counters = Counters(**saved or {})
        self._start_errors: np.ndarray | None = None
        self._is_finished = bool(saved) and self._progress_at_start() >= 1
        stored = self._stored_best(like)
        if self._is_finished and workdir is not None:
            hosts.on_leader(lambda: workdir.check_finished(config.start))
        else:
            hosts.on_leader(lambda: self._announce(like))
        self._best = Best(like, self._counters, split, self._validator, recipe.max_seconds)
        self._state, self._best.model = self._restore(like) if saved else self._begin(like)
        self._best.compare_with(stored)
        # Only the tuned recipe's own rate is corrected. One that the caller chose is followed.
        self._corrects_rate = config.recipe == "tuned" and config.learning_rate is None
        self._origin = started - self._counters.seconds

    def finish(self, show: bool, should_stop: Callable[[], bool]) -> tuple[Model, float]:
        """Trains to the end, and returns the best model with its validation MSE."""
        counters, folder = self._counters, self._workdir.path if self._workdir else None
        progress, show = self._progress_at_start(), show and hosts.is_leader()
        if self._is_finished:
            if hosts.is_leader():
                _log.info(_FINISHED.format(counters.updates * self._recipe.batch_size))
            self._save(
                checkpoint=False
            )  # a kill may have come between the checkpoint and the model
            return self._outcome()
        monitor = Monitor(folder, counters.updates, progress, show, self._config.profile)
        with contextlib.closing(monitor):
            if counters.encoding != repr(self._recipe.encoding):
                self._measure_best(monitor)
            if progress < 1:
                self._train(progress, monitor, should_stop)
            best = self._best.model
            initial = self._initial and warm.in_units(self._initial, best.mean, best.scale)
            self._best.finish(self._config.recipe == "tuned", hosts.leaders_arrays(initial))
            self._save()
        return self._outcome()

    def _outcome(self) -> tuple[Model, float]:
        own = self._best.model, self._counters.final_error or self._counters.best_error
        model, error = self._best.unbeaten() or own
        if model is not own[0] and hosts.is_leader():
            _log.info("The model that was in best/ has not been beaten, so it stays.")
        model = dataclasses.replace(model, metric=self._metric)
        return jax.device_put(model), self._in_data_units(error)

    def _announce(self, like: Model) -> None:
        """Records the settings, and says what is about to happen, before any long computation."""
        if self._workdir:
            self._workdir.record_settings(self._counters.updates)
        if _log.isEnabledFor(logging.INFO):
            share = 1 - min(1, self._progress_at_start())
            seconds = share * budget.training_seconds(like.config, like.dim, self._recipe)
            _log.info(describe(like.config, self._recipe))
            _log.info(f"Devices: {hosts.describe()}.")
            _log.info(f"It may take {budget.in_words(seconds)}.")

    def _train(self, progress: float, monitor: Monitor, should_stop: Callable[[], bool]) -> None:
        """Sends updates ahead of their reports, and catches up only to validate, save or stop."""
        recipe, counters = self._recipe, self._counters
        apply = update.make_update(recipe, self._scales())
        clock, reports = Clock(recipe.max_seconds, progress), Reports(choose_pace())
        self._state, saved_at = update.replicate(self._state), now()
        self._sent = counters.updates  # `counters` counts an update only once its report is read
        self._rate_since = saved_at, self._sent
        for batch in self._batches():
            counters.seconds = now() - self._origin
            by_samples = (self._sent + 0.5) * recipe.batch_size / recipe.max_samples
            progress = max(clock.progress(counters.seconds), by_samples)
            control = update.make_control(
                progress=progress,
                mixing=counters.mixing if recipe.mixing is None else recipe.mixing,
                should_save=now() - saved_at >= self._config.checkpoint_seconds,
                should_stop=should_stop(),
                step_weights=counters.step_weights,
                rate_share=counters.rate_share if self._corrects_rate else 1.0,
            )
            self._state, report = apply(self._state, batch, self._layout.mask, control)
            self._sent += 1
            self._count(arrived := reports.add(report), monitor)
            samples = self._sent * recipe.batch_size
            is_last = samples >= recipe.max_samples
            monitor.advance(self._sent, 1.0 if is_last else progress)
            # All hosts must pause after the same update, so with several the reports decide.
            agreed = [control] if jax.process_count() == 1 else [r.control for r in arrived]
            if not (is_last or self._ends_epoch(self._sent) or any(map(_asks_to_pause, agreed))):
                continue
            self._count(rest := reports.drain(), monitor)
            report = (arrived + rest)[-1]
            is_last = is_last or bool(report.control.progress >= 1)
            if is_last or self._ends_epoch(self._sent):
                self._end_epoch(report, monitor, is_last)
            if is_last:
                return
            if report.control.should_save or report.control.should_stop:
                self._save()
                saved_at = now()
            if report.control.should_stop:
                raise Preempted(f"Stopped after {samples:,} samples. The same command resumes.")

    def _count(self, reports: list[update.Report], monitor: Monitor) -> None:
        counters, recipe = self._counters, self._recipe
        for report in reports:
            self._check_finite([report.errors, report.gradient_norm])
            counters.count_update(float(report.errors.steps[-1]), recipe.batch_size)
            # An update that a validation follows has its scalars logged with that.
            is_last = counters.updates * recipe.batch_size >= recipe.max_samples
            is_validated = is_last or self._ends_epoch(counters.updates)
            if counters.updates % _SCALARS_EVERY == 0 and not is_validated:
                monitor.scalars(counters.updates, self._update_metrics(report))

    def _ends_epoch(self, updates: int) -> bool:
        return updates * self._recipe.batch_size % self._recipe.epoch_size < self._recipe.batch_size

    def _scales(self) -> scaling.Scales | None:
        if not (sizes := self._counters.residual_sizes):  # the paper's recipe
            return None
        model = self._best.model
        sample = (self._split.sample(scaling.SAMPLE_ROWS) - model.mean) / model.scale
        return hosts.leaders_arrays(scaling.measure(np.asarray(sample), sizes, self._recipe.seed))

    def _begin(self, like: Model) -> tuple[update.State, Model]:
        like = network_only(like)
        recipe, counters = self._recipe, self._counters
        if self._initial is None:
            starts = [
                initialize.rq_from_data(like.config, self._split, recipe.seed, recipe.max_seconds)
            ]
        else:
            starts = warm.starts(network_only(self._initial), self._split)
            starts = starts if recipe.max_samples else starts[:2]  # the others need training
        # Every host computes them, so that none times out waiting, and the leader's copy counts.
        scored = [(self._validator.errors(m), m) for m in hosts.leaders_arrays(starts)]
        self._start_errors, first = min(scored, key=lambda pair: pair[0][-1])
        if self._config.recipe == "tuned":
            counters.residual_sizes = scaling.residual_sizes(self._start_errors)
        counters.start_error = float(self._start_errors[-1])
        shape = self._split.vectors.shape
        choice = choose_start(self._config, like.config, shape, counters.residual_sizes)
        choice, start = choice if self._initial is None else "initial_model", first
        if self._workdir:
            self._workdir.amend_recipe(start=choice)
        if choice == "initial_model":
            counters.codeword_gain = warm.codeword_gain(first)
        elif choice == "paper":
            start = initialize.paper_model(first, recipe.seed)
        else:
            counters.codeword_gain = initialize.codeword_gain(like.config, like.dim)
        return hosts.to_host(update.initial_state(start, recipe)), self._best.completed(first)

    def _restore(self, like: Model) -> tuple[update.State, Model]:
        shapes = {
            "state": jax.eval_shape(
                lambda m: update.initial_state(m, self._recipe), network_only(like)
            ),
            "best": like,
        }
        arrays = hosts.read_on_leader(
            shapes, lambda: self._workdir and self._workdir.read_arrays(shapes)
        )
        return arrays["state"], arrays["best"]

    def _stored_best(self, like: Model) -> Model | None:
        return hosts.read_on_leader(like, lambda: self._workdir and self._workdir.read_best(like))

    def _progress_at_start(self) -> float:
        recipe, counters = self._recipe, self._counters
        samples = counters.updates * recipe.batch_size
        by_samples = samples / recipe.max_samples if recipe.max_samples else 1.0
        if recipe.max_seconds is None:
            return by_samples
        return max(by_samples, counters.seconds / recipe.max_seconds if recipe.max_seconds else 1.0)

    def _batches(self) -> Iterator[np.ndarray]:
        read = data.Batches(self._split, self._recipe, self._layout.share)
        return parallel.map_ahead(
            lambda number: self._layout.arrange(read(number), self._held_out[0]),
            itertools.count(self._counters.updates),
            threads=1,
        )

    def _measure_best(self, monitor: Monitor) -> None:
        """Measures the best model's error: at the start, or when the encoding options changed.

        An error that was measured with other options cannot be compared with the new ones.
        """
        counters = self._counters
        errors = self._start_errors
        if errors is None:
            errors = self._validator.errors(network_only(self._best.model))
        self._best.measure(errors)
        counters.encoding = repr(self._recipe.encoding)
        self._weigh_steps(errors)
        if counters.updates == 0:
            monitor.epoch(0, {"samples": 0} | self._validation_metrics(errors, counters.best_error))

    def _end_epoch(self, report: update.Report, monitor: Monitor, is_last: bool) -> None:
        recipe, counters = self._recipe, self._counters
        model, usage = hosts.to_host((self._state.model, self._state.usage))
        self._check_finite(model)
        errors = self._validator.errors(model)
        error = self._best.offer(model, errors)
        self._weigh_steps(errors)
        metrics = self._update_metrics(report) | self._validation_metrics(errors, error)
        is_used = usage.counts[-model.config.num_steps :] > 0
        metrics["codeword_usage"] = is_used.mean(axis=1).tolist()
        if recipe.mixing is None:
            held_out, training = errors[-1], counters.train_error
            counters.mixing = regularization.adapt(counters.mixing, held_out, training)
        monitor.epoch(counters.updates, metrics)
        if self._corrects_rate and counters.start_error:
            counters.rate_share = corrected_rate(
                counters.rate_share, float(errors[-1]), counters.start_error, counters.updates
            )
        counters.epoch += 1
        if not is_last:
            gain = counters.codeword_gain
            model = resets.reset_unused(model, usage, gain, recipe.seed, counters.epoch)
        optimizer = self._state.optimizer
        del self._state  # so that the devices do not hold the old lists beside the new
        model, usage = update.replicate((model, update.no_usage(model)))
        self._state = update.State(model, optimizer, usage)

    def _weigh_steps(self, errors: np.ndarray) -> None:
        weights = np.ones_like(errors)
        if self._recipe.step_weights == "balanced":
            weights /= np.maximum(errors, 1e-4 * errors[0] + 1e-12)
        self._counters.step_weights = (weights / weights.mean()).tolist()

    def _update_metrics(self, report: update.Report) -> dict[str, Any]:
        counters, batch_size = self._counters, self._recipe.batch_size
        since, first_update = self._rate_since
        if self._sent > first_update:  # otherwise keep the speed from the previous report
            self._speed = (self._sent - first_update) * batch_size / (now() - since)
            self._rate_since = now(), self._sent
        return {
            "samples": counters.updates * batch_size,
            "seconds": counters.seconds,
            "samples_per_second": self._speed,
            "loss": float(report.errors.steps.sum()),
            "preselector_loss": float(report.errors.preselector),
            "train_mse": self._in_data_units(counters.train_error),
            "gradient_norm": float(report.gradient_norm),
            "learning_rate": float(report.learning_rate),
            "mixing": float(report.control.mixing),
        }

    def _validation_metrics(self, errors: np.ndarray, whole: float) -> dict[str, Any]:
        per_step = [self._in_data_units(error) for error in errors]
        return {"validation_mse": self._in_data_units(whole), "validation_mse_per_step": per_step}

    def _in_data_units(self, error: Any) -> float:
        return float(error) * self._best.model.dim * float(self._best.model.scale) ** 2

    def _check_finite(self, tree: Any) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
            self._save(checkpoint=False)
            raise InputError(
                f"The loss is no longer finite at update {self._counters.updates + 1}. A workdir "
                "keeps its last good checkpoint and best model. Lower learning_rate and run again."
            )

    def _save(self, checkpoint: bool = True) -> None:
        """Saves the checkpoint, if asked to, and the best model if it has changed.

        The other hosts wait for the leader. If one of them exited during a long upload, the leader
        would be stopped too.
        """
        state = hosts.to_host(self._state) if checkpoint else None
        self._check_finite(state)

        def write() -> None:
            if self._workdir and checkpoint:
                arrays = {"state": state, "best": self._best.model}
                self._workdir.save_checkpoint(dataclasses.asdict(self._counters), arrays)
            if self._workdir and not self._best.is_saved and not self._best.unbeaten():
                self._workdir.save_best(dataclasses.replace(self._best.model, metric=self._metric))

        hosts.on_leader(write)
        self._best.is_saved = True


def _asks_to_pause(control: update.Control) -> bool:
    return bool(np.any((control.progress >= 1) + control.should_save + control.should_stop))
