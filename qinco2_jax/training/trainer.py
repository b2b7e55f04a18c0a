"""The training loop: updates, validation, checkpoints and the limits of a run."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from time import monotonic as now
from typing import Any

import jax
import numpy as np

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, abstract_model, network_only
from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel
from qinco2_jax.training import data, hosts, initialize, resets, scaling, tuned, update, warm
from qinco2_jax.training.best import Best
from qinco2_jax.training.completion import with_product
from qinco2_jax.training.config import Recipe, TrainConfig
from qinco2_jax.training.monitor import Monitor
from qinco2_jax.training.optimizer import schedule
from qinco2_jax.training.progress import Clock, Counters
from qinco2_jax.training.recipe import describe
from qinco2_jax.training.reports import Reports, choose_pace
from qinco2_jax.training.validation import Validator
from qinco2_jax.training.workdir import TO_GO_ON, Workdir


class Preempted(Exception):
    """The run was asked to stop, and has saved a checkpoint."""


@dataclasses.dataclass(frozen=True)
class Trainer:
    """What one run is given. Every host makes the same calls in the same order.

    Mixed vectors do not have length 1, so only the models that leave the run get its `metric`.
    Any `given` vectors choose the best model and score it. The held-out rows still steer the run,
    since an error on other data, beside the training error, says nothing about overfitting.
    """

    model_config: ModelConfig
    metric: str | None
    initial: Model | None
    split: data.Split
    given: np.ndarray | None
    recipe: Recipe
    config: TrainConfig
    workdir: Workdir | None
    started: float

    def finish(self, show: bool, should_stop: Callable[[], bool]) -> tuple[Model, float]:
        """Trains to the end, and returns the best model with its validation MSE."""
        recipe, config, split = self.recipe, self.config, self.split
        like, is_tuned = abstract_model(self.model_config, split.dim), config.recipe == "tuned"
        max_rows = config.micro_batch_size or update.micro_batch_rows(like)
        layout, held_out = hosts.Layout(recipe.batch_size, max_rows), split.validation()
        blank = hosts.blank(network_only(like))
        validator = judge = Validator(blank, recipe.encoding, held_out, max_rows)
        if self.given is not None:
            judge = Validator(blank, recipe.encoding, self.given, max_rows)

        def offer(network: Model, errors: np.ndarray) -> tuple[float, np.ndarray]:
            errors = errors if judge is validator else judge.errors(network)
            return best.offer(network, errors), errors

        def complete(network: Model, is_final: bool) -> Model:
            return with_product(network, like.config, split, is_final, recipe.max_seconds)

        # Resume, or begin. A checkpoint without updates has the start for a run of another length.
        saved = self._in_workdir(Workdir.read_progress)
        resumes = saved is not None and bool(saved["updates"] or not recipe.max_samples)
        counters = Counters(**saved) if resumes else Counters()
        clock, origin = Clock(recipe, counters), self.started - counters.seconds
        stored = hosts.read_on_leader(like, lambda: self.workdir and self.workdir.read_best(like))
        if is_finished := resumes and clock.first >= 1:
            self._in_workdir(Workdir.check_finished, config.start)
        else:
            self._in_workdir(Workdir.record_settings, counters.updates)
            hosts.say(describe(like.config, recipe))
            hosts.say(f"Devices: {hosts.describe()}.")
        is_scaled = bool(counters.residual_sizes) if resumes else is_tuned
        if clock.first < 1:  # the update compiles while k-means runs
            shapes = scaling.blank(blank, split.num_train) if is_scaled else None
            compiled = hosts.compile_ahead(lambda: update.lower(blank, recipe, layout, shapes))
        if resumes:
            state, model = self._restore(like)
            errors = validator.errors(network_only(model))
        else:
            state, model, errors = self._begin(blank.config, counters, validator)
        best, units = Best(model, judge, complete), like.dim * float(model.scale) ** 2
        if stored is not None:
            best.compare_with(stored)
        if is_finished:
            length = f"after {counters.updates * recipe.batch_size:,} samples"
            hosts.say(f"This run has finished, {length}, so nothing was trained. {TO_GO_ON}")
            best.consider(model)
            return self._outcome(best)  # a kill may have come before best/ was saved
        first_score = offer(network_only(model), errors)

        # Train. A run of no samples or no seconds has no batches, and goes straight to its end.
        if not is_tuned or config.learning_rate is not None:
            counters.rate_share = 1.0  # an earlier correction was for the tuned recipe's own rate
        read = data.Batches(split, recipe, layout.share)
        numbers = itertools.count(counters.updates) if clock.first < 1 else ()
        batches = parallel.map_ahead(lambda n: layout.arrange(read(n), held_out[0]), numbers, 1)
        scales = scaling.of_run(split, model, counters.residual_sizes)
        apply, reports = update.make_update(recipe, scales), Reports(choose_pace())
        with_lists = update.list_finder(state.model)
        folder = self.workdir if hosts.is_leader() else None
        with contextlib.ExitStack() as stack:
            done, show = (counters.updates, clock.first), show and hosts.is_leader()
            monitor = Monitor(stack, folder, done, units, show, config.profile)
            if not resumes:
                monitor.validation(0, *first_score)
            if clock.first < 1:
                compiled()
            state, saved_at = update.replicate(state), now()
            for number, batch in enumerate(batches, counters.updates + 1):
                # Send an update. Its report is read later, so that the devices never wait.
                counters.seconds = now() - origin
                progress = clock.progress(number - 0.5, counters.seconds)
                share = counters.rate_share * schedule(recipe, progress)
                mixing = counters.mixing if recipe.mixing is None else recipe.mixing
                control = update.make_control(
                    progress=progress,
                    mixing=mixing,
                    should_save=now() - saved_at >= config.checkpoint_seconds,
                    should_stop=should_stop(),
                    step_weights=counters.step_weights,
                    learning_rate=recipe.learning_rate * share,
                    weight_decay=recipe.weight_decay,
                )
                state, report = apply(state, with_lists(batch, mixing), layout.mask, control)
                samples = number * recipe.batch_size
                is_last = samples >= recipe.max_samples
                ends_epoch = samples % recipe.epoch_size < recipe.batch_size
                monitor.advance(number, recipe.batch_size, 1.0 if is_last else progress)
                arrived, pauses = reports.add(report, control, is_last or ends_epoch)
                for report in arrived:
                    self._check_finite((report.errors, report.gradient_norm), counters, best)
                    counters.count_update(float(report.errors.steps[-1]), recipe.batch_size)
                    monitor.update(counters, recipe.batch_size, report)
                if not pauses:
                    continue

                # After an epoch: validate, keep the best model, and reset the unused codewords.
                if not is_last and report.control.progress >= 1:  # by any host's clock
                    is_last, counters.seconds = True, max(counters.seconds, recipe.max_seconds or 0)
                if is_last or ends_epoch:
                    model, usage = hosts.to_host((state.model, state.usage))
                    self._check_finite(model, counters, best)
                    errors = validator.errors(model)
                    used = (usage.counts[-model.config.num_steps :] > 0).mean(axis=1).tolist()
                    monitor.validation(number, *offer(model, errors), codeword_usage=used)
                    counters.epoch += 1
                    counters.step_weights = _step_weights(recipe, errors)
                    if is_tuned:
                        tuned.adapt(counters, float(errors[-1]), config)
                    if not is_last:
                        gain = counters.codeword_gain
                        model = resets.reset_unused(model, usage, gain, recipe.seed, counters.epoch)
                    optimizer = state.optimizer
                    del state  # so that the devices do not hold the old lists beside the new
                    model, usage = update.replicate((model, update.no_usage(model)))
                    state = update.State(model, optimizer, usage)
                if is_last:
                    break

                if report.control.should_save or report.control.should_stop:
                    self._save(state, counters, best)
                    saved_at = now()
                if report.control.should_stop:
                    raise Preempted(f"Stopped after {samples:,} samples. The same command resumes.")

            # Finish the best model, which may be no worse than the one that the run was given.
            first = self.initial and warm.in_units(self.initial, best.model.mean, best.model.scale)
            best.finish(is_tuned, first)
            self._save(state, counters, best)
        return self._outcome(best)

    def _begin(
        self, network: ModelConfig, counters: Counters, validator: Validator
    ) -> tuple[update.State, Model, np.ndarray]:
        """The first state, and the model to beat with its errors. It also fills in `counters`."""
        recipe, config, split = self.recipe, self.config, self.split
        if self.initial is None:
            starts = [initialize.rq_from_data(network, split, recipe.seed, recipe.max_seconds)]
        else:
            starts = warm.starts(network_only(self.initial), split)
            starts = starts if recipe.max_samples else starts[:2]  # the others need training
        # Every host computes them, so that none times out waiting, and the leader's copy counts.
        scored = [(validator.errors(model), model) for model in hosts.leaders_arrays(starts)]
        errors, first = min(scored, key=lambda pair: pair[0][-1])
        counters.step_weights = _step_weights(recipe, errors)
        choice, start = "paper", first
        if config.recipe == "tuned":
            sizes = counters.residual_sizes = scaling.residual_sizes(errors)
            counters.start_error = float(errors[-1])
            choice = tuned.choose_start(config, network, split.vectors.shape, sizes)
        if self.initial is not None:
            choice, counters.codeword_gain = "initial_model", warm.codeword_gain(first)
        elif (choice := config.start or choice) == "paper":
            start = initialize.paper_model(first, recipe.seed)
        else:
            counters.codeword_gain = initialize.codeword_gain(network, split.dim)
        self._in_workdir(lambda workdir: workdir.amend_recipe(start=choice))
        return update.initial_state(start, recipe), first, errors

    def _restore(self, like: Model) -> tuple[update.State, Model]:
        """The checkpoint's state and best model."""
        state = jax.eval_shape(lambda m: update.initial_state(m, self.recipe), network_only(like))
        shapes, workdir = {"state": state, "best": like}, self.workdir
        arrays = hosts.read_on_leader(shapes, lambda: workdir and workdir.read_arrays(shapes))
        return arrays["state"], arrays["best"]

    def _save(self, state: update.State, counters: Counters, best: Best) -> None:
        arrays = {"state": hosts.to_host(state), "best": best.model}
        self._check_finite(arrays, counters, best)
        self._in_workdir(Workdir.save_checkpoint, vars(counters), arrays)
        self._save_best(best)

    def _save_best(self, best: Best, finished: bool = False) -> tuple[Model, float]:
        """Brings best/ up to date, and returns its model and validation MSE."""
        model, error = best.winner()
        model = dataclasses.replace(model, metric=self.metric)
        mse = error * model.dim * float(best.model.scale) ** 2
        self._in_workdir(Workdir.save_best, model, mse, finished)
        return model, mse

    def _outcome(self, best: Best) -> tuple[Model, float]:
        if best.winner()[0] is not best.model:
            hosts.say("The model that was in best/ has not been beaten, so it stays.")
        model, mse = self._save_best(best, finished=True)
        return jax.device_put(model), mse

    def _check_finite(self, tree: Any, counters: Counters, best: Best) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
            self._save_best(best)
            raise InputError(
                f"The loss is no longer finite at update {counters.updates + 1}. A workdir "
                "keeps its last good checkpoint and best model. Lower learning_rate and run again."
            )

    def _in_workdir(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Calls a method of the workdir, if there is one, on the leader.

        The other hosts wait. If one exited during a long upload, the leader would be stopped too.
        """
        return self.workdir and hosts.on_leader(lambda: method(self.workdir, *arguments))


def _step_weights(recipe: Recipe, errors: np.ndarray) -> list[float]:
    weights = np.ones_like(errors)
    if recipe.step_weights == "balanced":
        weights /= np.maximum(errors, 1e-4 * errors[0] + 1e-12)
    return (weights / weights.mean()).tolist()
