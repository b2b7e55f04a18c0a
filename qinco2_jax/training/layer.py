"""The quantizer as a Flax layer, which learns together with the network around it.

The optimiser owns `params`, and the layer may not write there. So each weight of the model is

    weight = offset + rate * param

with the offset and the rate in the layer's own collection. Adam moves every parameter about
equally fast, so the rate gives each weight the speed that suits it. Changing the offset moves an
unused codeword to a new place.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.core import unfreeze
from jaxtyping import Array, Float, Integer

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params, abstract_model, normalize
from qinco2_jax.errors import InputError
from qinco2_jax.host.metrics import METRICS
from qinco2_jax.host.rows import checked_vectors
from qinco2_jax.training import start, upkeep
from qinco2_jax.training.loss import TRAINING_EFFORT, loss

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

    With `train=True`, pass `rngs={"quantizer": key}` and `mutable=["quantizer"]`, and keep the new
    collection. In it the layer follows the mean and the scale of `z`, and revives unused codewords.

    Attributes:
        config: The architecture, without lists or product codes.
        commitment: The weight in `loss` of the mean squared error that pulls `z` to its codes.
        effort: That of `encode`, when `train` is false.
        train_effort: And when it is true.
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
    def __call__(
        self, z: Float[Array, "... dim"], train: bool = False, mask: Array | None = None
    ) -> Quantized:
        """Quantizes `z`. Vectors for which `mask` is false are padding, and teach nothing."""
        z = checked_vectors(z)
        if train and not self.is_mutable_collection(COLLECTION):
            raise InputError(f'With train=True, give apply mutable=["{COLLECTION}"].')
        if self.is_initializing() and not self.has_variable("params", "weights"):
            self._start_from(z)
        params: Params = self.get_variable("params", "weights")
        state: Any = self.variables.get(COLLECTION)
        model = self.to_model({"params": {"weights": params}, COLLECTION: state})
        effort = self.train_effort if train else self.effort
        own_loss, stats = loss(model, jax.lax.stop_gradient(z), mask=mask, effort=effort)
        weights = jnp.ones_like(z[..., 0], jnp.float32) if mask is None else jnp.asarray(mask) != 0
        # This is z in float32 and, under cosine, with length 1.
        target = normalize(dataclasses.replace(model, mean=jnp.zeros(()), scale=jnp.ones(())), z)
        if train and not self.is_initializing():
            batch = upkeep.Batch(target, weights, stats)
            arguments = jax.lax.stop_gradient((dict(state), params, model, batch))
            key = self.make_rng(COLLECTION)
            for name, value in upkeep.next_state(*arguments, key, self.axis_name).items():
                self.put_variable(COLLECTION, name, value)
        decoded = jax.lax.stop_gradient(stats.decoded)
        distances = jnp.square(jnp.where(weights[..., None], target - decoded, 0)).mean(axis=-1)
        pull = distances.sum() / jnp.maximum(weights.sum(), 1)
        quantized = decoded + (target - jax.lax.stop_gradient(target))
        dtype = z.dtype if jnp.issubdtype(z.dtype, jnp.floating) else jnp.float32
        return Quantized(quantized.astype(dtype), stats.codes, own_loss + self.commitment * pull)

    @nn.nowrap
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
        weights = upkeep.weights(params, offsets, state["sizes"])
        return Model(self.config, state["mean"], state["scale"], weights, self.metric)

    @nn.nowrap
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

    def _start_from(self, z: Array) -> None:
        if self.axis_name is not None and upkeep.is_bound(self.axis_name):
            z = jax.lax.all_gather(z, self.axis_name)  # so that every device starts alike
        model = start.init(self.make_rng("params"), self.config, z, metric=self.metric)
        for collection, values in self.from_model(model).items():
            for name, value in values.items():
                self.put_variable(collection, name, value)


def _from_nnx(wrapper: Any) -> dict[str, Any]:
    """The collections of a `ToNNX` module, which keeps their entries as its attributes."""
    from flax import nnx  # slow to import, and few need it

    if not isinstance(wrapper, nnx.Module):
        raise InputError(f"to_model takes a layer's variables, not a {type(wrapper).__name__}.")
    entries = nnx.to_pure_dict(nnx.state(wrapper))
    return {"params": entries, COLLECTION: entries}
