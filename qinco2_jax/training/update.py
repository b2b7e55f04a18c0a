"""One update, data-parallel over every device of every host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from qinco2_jax import hardware
from qinco2_jax.codec import tiling
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.host.groups import Groups
from qinco2_jax.learning.loss import Errors, Usage, loss
from qinco2_jax.training.config import Recipe
from qinco2_jax.training.hosts import Layout
from qinco2_jax.training.optimizer import make_optimizer
from qinco2_jax.training.scaling import Scales, scale_updates, shrink_context
from qinco2_jax.training.streamed import is_grouped

AXIS = "devices"

Tree = TypeVar("Tree")


class State(NamedTuple):
    """The training state, which every device has a copy of. `usage` covers the current epoch."""

    model: Model
    optimizer: optax.OptState
    usage: Usage


class Control(NamedTuple):
    """A host's view of the run. An update returns the maximum over hosts, so that all agree."""

    progress: Float[Array, ""]
    mixing: Float[Array, ""]
    should_save: Float[Array, ""]
    should_stop: Float[Array, ""]
    step_weights: Float[Array, " width"]
    learning_rate: Float[Array, ""]
    weight_decay: Float[Array, ""]


class Report(NamedTuple):
    """What an update says about itself. The errors are means over the batch."""

    errors: Errors
    gradient_norm: Float[Array, ""]
    control: Control


def micro_batch_rows(like: Model) -> int:
    """The most rows that a device differentiates at once, unless the caller says.

    A CPU is fastest with about 20 MB of activations, a twelfth of what it may hold: the additive
    preset is then twice as fast as with 40 MB. Under 128 rows, the products become slow.
    """
    rows = tiling.gradient_rows(like.config, like.dim)
    return min(rows, max(rows // 12, 128)) if hardware.chip().kind == "cpu" else rows


def make_control(
    progress: float,
    mixing: float,
    should_save: bool,
    should_stop: bool,
    step_weights: list[float],
    learning_rate: float = 1e-3,
    weight_decay: float = 0.0,
) -> Control:
    """Returns a `Control` with a copy of these values for each of this host's devices."""
    values = (progress, mixing, should_save, should_stop, step_weights, learning_rate, weight_decay)
    per_device: list[Any] = [np.array([v] * jax.local_device_count(), np.float32) for v in values]
    return Control(*per_device)


def initial_state(model: Model, recipe: Recipe) -> State:
    """The state before the first update."""
    return State(model, _first_moments(recipe.optimizer, model.trainable), no_usage(model))


@functools.partial(jax.jit, static_argnums=0)
def _first_moments(optimizer: str, params: Params) -> optax.OptState:
    return make_optimizer(optimizer, 1.0).init(params)


def no_usage(model: Model) -> Usage:
    """The usage at the start of an epoch."""
    width = model.config.code_width
    sums: Any = np.zeros((2, width, model.dim), np.float32)
    counts: Any = np.zeros((width, model.config.codebook_size), np.int32)
    return Usage(counts, *sums)


def make_update(
    recipe: Recipe, scales: Scales | None = None
) -> Callable[..., tuple[State, Report]]:
    """Returns the update function, `(state, batch, mask, control) -> (state, report)`.

    Each device gets `batch` as (micro-batches, 2, rows, dim): vectors and their mixing partners.
    It must have passed through `list_finder`.
    `mask` is 0 on the rows that pad the batch to the devices.
    """
    # The scales are an argument and not a constant, so data of one shape shares one program.
    return functools.partial(mapped_update(recipe), scales and replicate(scales))


def list_finder(model: Model) -> Callable[[np.ndarray, float], np.ndarray]:
    """Returns a function of a batch and its mixing, which prepares the batch for the update.

    A CPU would spend nearly all of an update on very many lists. So there it appends each mixed
    vector's centroid, and the update chooses among those alone.
    """
    if not is_grouped(model.config.num_lists):
        return lambda batch, _: batch
    centroids, mean, scale = jax.device_get(
        (model.params["first_codebook"], model.mean, model.scale)
    )
    groups = Groups(centroids)

    def with_centroids(batch: np.ndarray, mixing: float) -> np.ndarray:
        x = (_mixed(mean, batch[:, :, :1], batch[:, :, 1:], mixing) - mean) / scale
        near = centroids[groups(x.reshape(-1, len(mean)))]
        return np.concatenate([batch, near.reshape(x.shape)], axis=2)

    return with_centroids


def lower(like: Model, recipe: Recipe, layout: Layout, scales: Scales | None) -> Any:
    """The update, lowered for a model and scales of these shapes."""
    state = replicate(initial_state(like, recipe))
    batch = layout.arrange(np.zeros((2, len(layout.share), like.dim)), np.zeros(like.dim))
    if is_grouped(like.config.num_lists):
        batch = batch[:, :, [0, 1, 1]]
    control = make_control(0, 0, False, False, [1.0] * like.config.code_width)
    scales = scales and replicate(scales)
    return mapped_update(recipe).lower(scales, state, batch, layout.mask, control)


def mapped_update(recipe: Recipe, devices: tuple[jax.Device, ...] | None = None) -> Any:
    """The update on these devices, or on all. Runs of any length, rate and seed share it."""
    return _mapped(recipe.optimizer, recipe.clip_norm, recipe.encoding, devices)


@functools.cache  # JAX never frees the programs of a `pmap`
def _mapped(optimizer: str, clip_norm: float, encoding: EncodeOptions, devices: Any) -> Any:
    def update(
        scales: Scales | None, state: State, batch: Array, mask: Array, control: Control
    ) -> tuple[State, Report]:
        control = jax.lax.pmax(control, AXIS)

        def accumulate(total: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            sums = _gradients(state.model, encoding, *inputs, control)
            return jax.tree.map(jnp.add, total, sums), None

        if len(batch) == 1:
            sums = _gradients(state.model, encoding, batch[0], mask[0], control)
        else:
            errors = Errors(control.step_weights, control.progress)
            zeros = jax.tree.map(jnp.zeros_like, (state.model.trainable, (errors, state.usage)))
            sums, _ = jax.lax.scan(accumulate, zeros, (batch, mask))
        (gradients, (errors, usage)), rows = jax.lax.psum((sums, mask.sum()), AXIS)
        gradients, errors = jax.tree.map(lambda x: x / rows, (gradients, errors))
        with jax.named_scope("update"):
            params = state.model.trainable
            # On a CPU, Muon's products take as long as the gradients of 200 rows.
            shares = hardware.chip().kind == "cpu" and jax.lax.axis_size(AXIS) > 1
            axis = AXIS if shares else None
            rule = make_optimizer(optimizer, clip_norm, control.weight_decay, axis)
            seen = shrink_context(gradients, scales) if scales else gradients
            updates, optimizer_state = rule.update(seen, state.optimizer, params)
            updates = scale_updates(updates, scales) if scales else updates
            params = optax.apply_updates(params, optax.tree.scale(control.learning_rate, updates))
        usage = jax.tree.map(jnp.add, state.usage, usage)
        report = Report(errors, optax.tree.norm(gradients), control)
        return State(state.model.with_trainable(params), optimizer_state, usage), report

    if encoding.precision == "float32":  # also for the products that name none, such as Muon's
        update = jax.default_matmul_precision("highest")(update)
    axes = (None, None, 0, 0, 0)
    return jax.pmap(update, AXIS, in_axes=axes, out_axes=None, donate_argnums=1, devices=devices)


def replicate(state: Tree) -> Tree:
    """Puts the state on every device, in the form that an update returns it.

    Given its first state in any other form, the update would be compiled twice.
    """
    return _replicate(state, np.zeros(jax.local_device_count()))


_replicate = jax.pmap(lambda state, _: state, AXIS, in_axes=(None, 0), out_axes=None)


def _mixed(mean: Any, own: Any, other: Any, mixing: Any) -> Any:
    """Mixing in these proportions makes new vectors with the data's mean and covariance."""
    return mean + (1 - mixing**2) ** 0.5 * (own - mean) + mixing * (other - mean)


def _gradients(
    model: Model, encoding: EncodeOptions, pair: Array, mask: Array, control: Control
) -> tuple[Params, tuple[Errors, Usage]]:
    x = _mixed(model.mean, pair[0], pair[1], control.mixing)
    if is_grouped(model.config.num_lists):  # see `list_finder`
        config = dataclasses.replace(model.config, num_lists=len(x))
        params = model.params | {"first_codebook": pair[2]}
        model = dataclasses.replace(model, config=config, params=params)
    options = dataclasses.asdict(encoding)

    def summed(params: Params) -> tuple[Array, tuple[Errors, Usage]]:
        changed = model.with_trainable(params)
        mean, stats = loss(changed, x, mask=mask, step_weights=control.step_weights, **options)
        return mean * mask.sum(), stats.sums

    with jax.named_scope("gradients"):
        return jax.grad(summed, has_aux=True)(model.trainable)
