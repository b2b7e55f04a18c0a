"""The quantizer as a Flax layer, which learns together with the network around it.

The optimiser owns `params`, and the layer may not write there. So each weight of the model is

    weight = offset + rate * param

with the offset and the rate in the layer's own collection. Adam moves every parameter about
equally fast, so the rate gives each weight the speed that suits it. Changing the offset moves an
unused codeword to a new place.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.core import unfreeze
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from qinco2_jax import limits
from qinco2_jax.codec import lengths, modes
from qinco2_jax.codec.checked import decode
from qinco2_jax.codec.checks import check_vector_shape, checked_batch
from qinco2_jax.codec.compiling import quick_jit
from qinco2_jax.codec.config import METRICS, ModelConfig
from qinco2_jax.codec.lengths import Lengths, NumSteps
from qinco2_jax.codec.model import Model, Params, abstract_model, unit_length
from qinco2_jax.codec.plan import EncodeOptions
from qinco2_jax.errors import InputError
from qinco2_jax.learning import start, upkeep
from qinco2_jax.learning.loss import TRAINING_EFFORT, Batch, Stats, loss_unchecked, with_gradient_of

COLLECTION = "quantizer"


class Quantized(NamedTuple):
    """The layer's result, with the input's leading axes."""

    quantized: Float[Array, "... dim"]
    codes: Integer[Array, "... width"]
    loss: Float[Array, ""]


class Quantizer(nn.Module):
    """A Flax layer that quantizes the last axis of its input, and trains under any Adam.

    `layer.apply(variables, z)` returns `quantized`, whose gradient goes straight through to `z`,
    the `codes`, and a `loss` to add to your own. `layer.init` starts the codebooks from its `z`.
    If that is only a stand-in, such as ones, they start from the first real batch in training.

    With `train=True`, pass `rngs={"quantizer": key}` and `mutable=["quantizer"]`, and keep the new
    collection. In it the layer follows the mean and the scale of `z`, and revives unused codewords.
    No single batch does much harm: an outlier counts for little, and a batch that is silent or has
    a NaN teaches nothing.

    Attributes:
        config: The architecture, without lists or product codes.
        commitment: The weight in `loss` of the mean squared error that pulls `z` to its codes.
        effort: The effort of `encode` when `train` is false.
        train_effort: The effort of `encode` when `train` is true.
        metric: As for `train`. Under "cosine", the layer first scales `z` to length 1.
        axis_name: Inside `pmap` or `shard_map`, the axis or axes over which the batch is split.
    """

    config: ModelConfig
    commitment: float = 0.02
    effort: float = 1.0
    train_effort: float = TRAINING_EFFORT
    metric: str | None = None
    axis_name: Any = None

    def __post_init__(self) -> None:
        config = self.config
        if not isinstance(config, ModelConfig):
            raise InputError(f"Quantizer takes a ModelConfig, not a {type(config).__name__}.")
        if config.num_lists:
            raise InputError(f"A Quantizer cannot have lists: leave out {config.num_lists=}.")
        if config.product_steps:
            raise InputError(
                f"A Quantizer cannot have product codes: leave out {config.network_steps=}."
            )
        limits.check_choice("metric", self.metric or "l2", METRICS)
        super().__post_init__()

    @nn.compact
    @modes.usual()
    def __call__(
        self,
        z: Float[Array, "... dim"],
        train: bool = False,
        mask: Array | None = None,
        num_steps: NumSteps = None,
    ) -> Quantized:
        """Quantizes `z`.

        With `mutable=["intermediates"]` it also records what to log: the `commitment` error before
        its weight, the `mse` in the units of `z`, and for each step the `perplexity` of its codes
        and its `usage`, which is the share of its codewords that this batch chose.

        Args:
            z: Vectors with any leading axes.
            train: Whether to search quickly, and to update the layer's own collection.
            mask: With those axes: false or 0 for a vector that is only padding. It teaches nothing.
            num_steps: As for `encode`. Random numbers train one model for every bitrate.
        """
        z, mask = checked_batch(z, mask)
        if train and not self.is_mutable_collection(COLLECTION):
            raise InputError(f'With train=True, give apply mutable=["{COLLECTION}"].')
        if self.is_initializing() and not self.has_variable("params", "weights"):
            self._start_from(z, mask)
        model = self._model()
        check_vector_shape(z, model.dim)
        steps, own_lengths = lengths.parse(num_steps, self.config, z.shape[:-1])
        encoding = EncodeOptions(
            effort=self.train_effort if train else self.effort, num_steps=steps
        )
        target, batch = _prepared(z, jnp.asarray(mask), own_lengths, self.metric)
        if train and not self.is_initializing() and z.size:
            own_loss, stats = self._learn(batch, encoding)
        else:
            own_loss, stats = loss_unchecked(model, batch, encoding, _equal(self.config, encoding))
        quantized, pull = _passed_through(z, target, mask, stats.decoded)
        if self.is_mutable_collection("intermediates"):
            self._record(pull, stats)
        return Quantized(quantized, stats.codes, own_loss + self.commitment * pull)

    def decode(
        self,
        codes: Integer[Array, "... width"],
        num_steps: NumSteps = None,
        every_step: bool = False,
    ) -> Float[Array, "... dim"]:
        """From codes to vectors, as the function `decode` does with the layer's model."""
        return decode(self._model(), codes, num_steps=num_steps, every_step=every_step)

    @nn.nowrap
    @modes.usual()
    def to_model(self, variables: Any) -> Model:
        """The model that these variables stand for, which `encode`, `save` and `Index` take.

        Of a layer inside another module, give its own part of each collection. From NNX, give the
        `ToNNX` module that wraps the layer.
        """
        if not isinstance(variables, Mapping):
            variables = _from_nnx(variables)
        params = (variables.get("params") or {}).get("weights")
        state = variables.get(COLLECTION) or {}
        if params is None or "offsets" not in state:
            raise InputError(
                f'A Quantizer needs its own part of the collections "params" and "{COLLECTION}", '
                "as init gave them. Keep both."
            )
        expected = abstract_model(self.config, state["mean"].shape[-1]).params
        params, offsets = unfreeze(params), unfreeze(state["offsets"])
        if jax.tree.map(jnp.shape, params) != jax.tree.map(lambda leaf: leaf.shape, expected):
            raise InputError("These variables are those of a Quantizer with another config.")
        arrays = state["mean"], state["scale"], offsets, state["sizes"]
        mean, scale, weights = _model_arrays(params, *arrays)
        return Model(self.config, mean, scale, weights, self.metric)

    @nn.nowrap
    @modes.usual()
    def from_model(self, model: Model) -> dict[str, Params]:
        """The variables with which the layer codes as `model` does, to train it further."""
        ours, theirs = (
            dataclasses.asdict(of.config)
            | {"network_steps": of.config.num_network_steps}
            | {"metric": "cosine" if of.metric == "cosine" else "not cosine"}
            for of in (self, model)
        )
        if differences := [
            f"{n} is {theirs[n]}, not {ours[n]}" for n in ours if ours[n] != theirs[n]
        ]:
            raise InputError(
                f"The model does not fit this layer: its {', its '.join(differences)}. "
                "Use Quantizer(model.config, metric=model.metric)."
            )
        params, state = upkeep.first_state(model)
        return {"params": {"weights": params}, COLLECTION: state}

    @nn.nowrap
    def _model(self) -> Model:
        return self.to_model(self.variables)

    @nn.nowrap
    def _axes(self) -> tuple[Any, ...]:
        """Those of `axis_name`, unless this call is outside them, as `init` or a test may be."""
        axes = tuple(jax.tree.leaves(self.axis_name))
        return () if axes and _is_unbound(axes) else axes

    @nn.nowrap
    def _put(self, collection: str, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self.put_variable(collection, name, value)

    @nn.nowrap
    def _start_from(self, z: Array, mask: Array) -> None:
        if axes := self._axes():  # so that every device starts alike
            z, mask = jax.lax.all_gather((z, mask), axes)
        params, state = _first_variables(self.make_rng("params"), z, mask, self.config, self.metric)
        self._put("params", {"weights": params})
        self._put(COLLECTION, state)

    @nn.nowrap
    def _learn(self, batch: Batch, encoding: EncodeOptions) -> tuple[Array, Stats]:
        """The loss, with a gradient that no single batch can make large, and the next state."""
        params = jax.lax.stop_gradient(unfreeze(self.get_variable("params", "weights")))
        state = unfreeze(dict(self.variables[COLLECTION]))
        axes = tuple(jax.tree.leaves(self.axis_name))
        keys = jax.random.split(self.make_rng(COLLECTION))
        is_live = upkeep.is_live(batch, axes)
        batch = batch._replace(x=jnp.nan_to_num(batch.x, posinf=0, neginf=0))
        state = upkeep.started(state, params, self.config, batch, is_live, keys[0], axes)
        self._put(COLLECTION, state)
        model = self._model()
        batch = batch._replace(x=upkeep.within_reach(model, batch.x))
        ceilings = upkeep.ceilings(state)[: encoding.code_width(self.config)]
        own_loss, stats = loss_unchecked(
            model, batch, encoding, _equal(self.config, encoding), ceilings
        )
        found = jax.lax.stop_gradient((model, batch, stats))
        new, weight = upkeep.next_state(state, params, *found, keys[1], axes)
        is_live &= jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(new)]).all()
        new = jax.tree.map(lambda a, b: jnp.where(is_live, a, b).astype(b.dtype), new, state)
        self._put(COLLECTION, new)
        return with_gradient_of(jnp.where(is_live, weight, 0) * own_loss, own_loss), stats

    @nn.nowrap
    def _record(self, pull: Array, stats: Stats) -> None:
        """Sows what to log, for the whole batch if it is split over `axis_name`."""
        own = stats.counts, pull * stats.counts[0].sum()
        counts, total = jax.lax.psum(jax.lax.stop_gradient(own), self._axes())
        pull = total / jnp.maximum(counts[0].sum(), 1)
        entropy = jax.scipy.special.entr(counts / jnp.maximum(counts.sum(axis=1, keepdims=True), 1))
        self.sow("intermediates", "commitment", pull)
        self.sow("intermediates", "mse", pull * stats.decoded.shape[-1])
        self.sow("intermediates", "perplexity", jnp.exp(entropy.sum(axis=1)))
        self.sow("intermediates", "usage", (counts > 0).mean(axis=1, dtype=jnp.float32))


# `init` is often called outside `jit`, where each operation would be compiled by itself.
@quick_jit("config", "metric")
def _first_variables(
    key: PRNGKeyArray, z: Array, mask: Array, config: ModelConfig, metric: str | None
) -> tuple[Params, upkeep.State]:
    return upkeep.first_state(start.init(key, config, z, mask=mask, metric=metric), is_new=True)


@jax.jit
def _model_arrays(params: Params, *state: Any) -> tuple[Array, Array, Params]:
    """Copies, since a step that donates the variables would delete the model's arrays too."""
    mean, scale, offsets, sizes = jax.lax.stop_gradient(state)
    return jnp.array(mean), jnp.array(scale), upkeep.weights(params, offsets, sizes)


@functools.partial(jax.jit, static_argnames="metric")
def _prepared(z: Array, mask: Array, own: Lengths, metric: str | None) -> tuple[Array, Batch]:
    """`z` in float32 and, under cosine, with length 1, and its batch. Padding is no longer NaN."""
    target = jnp.where((mask[..., None] != 0) | jnp.isfinite(z), z, 0).astype(jnp.float32)
    target = unit_length(target) if metric == "cosine" else target
    return target, Batch(jax.lax.stop_gradient(target), mask, own)


@jax.jit
def _passed_through(z: Array, target: Array, mask: Array, decoded: Array) -> tuple[Array, Array]:
    """`decoded` in the type of `z` and with the gradient of `target`, and their squared error."""
    is_real = mask[..., None] != 0
    errors = jnp.where(is_real, target - jax.lax.stop_gradient(decoded), 0)
    pull = jnp.square(errors).mean(axis=-1).sum() / jnp.maximum(is_real.sum(), 1)
    dtype = z.dtype if jnp.issubdtype(z.dtype, jnp.floating) else jnp.float32
    return with_gradient_of(target, decoded).astype(dtype), pull


def _equal(config: ModelConfig, encoding: EncodeOptions) -> Array:
    """The steps' weights in the loss."""
    return jnp.ones(encoding.code_width(config), jnp.float32)


def _is_unbound(axis_name: Any) -> bool:
    """Whether the caller is outside every `pmap` or `shard_map` with this axis."""
    try:
        jax.lax.axis_size(axis_name)
    except NameError:
        return True
    return False


def _from_nnx(wrapper: Any) -> dict[str, Any]:
    """The collections of a `ToNNX` module, which keeps their entries as its attributes."""
    from flax import nnx  # slow to import, and few need it

    if not isinstance(wrapper, nnx.Module):
        raise InputError(f"to_model takes a layer's variables, not a {type(wrapper).__name__}.")
    entries = nnx.to_pure_dict(nnx.state(wrapper))
    return {"params": entries, COLLECTION: entries}
