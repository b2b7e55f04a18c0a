"""A trained quantizer as an immutable pytree."""

import dataclasses
import functools
import hashlib
import json
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization
from jaxtyping import Array, Float, PRNGKeyArray

from qinco2_jax import limits, origins
from qinco2_jax.codec import product, registry
from qinco2_jax.codec.config import PRESELECTOR_HIDDEN_DIM, ModelConfig
from qinco2_jax.codec.forms import Form
from qinco2_jax.codec.network import CodebookNetwork
from qinco2_jax.codec.own_network import OwnNetwork, behaves_alike, behavior
from qinco2_jax.errors import InputError

Params = dict[str, Any]
Network = CodebookNetwork | OwnNetwork

_EXACT = Form("float32")
_ARRAYS = ("mean", "scale", "params")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A quantizer: arrays are leaves, and the config is static.

    Attributes:
        config: The architecture.
        mean: (d,). The codec works on `(x - mean) / scale`.
        scale: A scalar.
        params: `first_codebook`, (K, d) or the (num_lists, d) IVF centroids, has no network.
            `steps` holds every later step, stacked on a leading axis so that one compiled step
            serves all: `codebook` and usually `network`, and with a pre-selector
            `preselector_codebook` and perhaps `preselector_network`. A one-step model has no
            `steps`. `product` holds the product codes, if there are any.
        metric: The one that it was trained for, if that was given. Under "cosine", encoding scales
            each vector to length 1 first.
    """

    config: ModelConfig = dataclasses.field(metadata={"static": True})
    mean: Float[Array, " dim"]
    scale: Float[Array, ""]
    params: Params
    metric: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def dim(self) -> int:
        """The vectors' dimension (d)."""
        return self.mean.shape[-1]

    @property
    def num_parameters(self) -> int:
        """How many numbers `params` holds."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    @property
    def trainable(self) -> Params:
        """The weights to give an optimiser: `params` without the lists and the product codes."""
        fixed = ("product", "first_codebook") if self.config.num_lists else ("product",)
        return {name: value for name, value in self.params.items() if name not in fixed}

    def with_trainable(self, weights: Params) -> "Model":
        """The model with these in the place of its `trainable` weights."""
        return dataclasses.replace(self, params=self.params | weights)

    def __contains__(self, name: object) -> bool:
        return name in _ARRAYS  # Flax's `TrainState` looks for a key of its own in its parameters

    def __getstate__(self) -> dict[str, Any]:
        """A pickle records a user's network too, and is checked if that is registered by then."""
        is_known = registry.has(self.config.network) and np.ndim(self.mean) > 0
        return vars(self) | (network_record(self.config, self.dim) if is_known else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "network"})
        if "network" in state and registry.has(self.config.network):
            check_network(self.config, self.dim, state, "this pickle")

    def __repr__(self) -> str:
        return f"Model(dim={getattr(self.mean, 'shape', ('?',))[-1]}, {self.config})"


def _arrays(model: Model) -> Params:
    return {name: getattr(model, name) for name in _ARRAYS}


serialization.register_serialization_state(
    Model,
    lambda model: serialization.to_state_dict(_arrays(model)),
    lambda like, state: dataclasses.replace(
        like, **serialization.from_state_dict(_arrays(like), state)
    ),
)


def check_single(model: Model) -> None:
    """Refuses a stack of models, as `pmap` and `vmap` return."""
    if axes := np.shape(model.mean)[:-1]:
        raise InputError(
            f"This model's arrays have the extra leading axes {axes}, as after pmap or vmap. "
            "Take one model with jax.tree.map(lambda array: array[0], model)."
        )


def network(config: ModelConfig, dim: int, form: Form = _EXACT) -> Network:
    """The module that `params["steps"]["network"]` belongs to (f)."""
    # Without `parent=None`, Flax would make it a part of any module whose method has called us.
    if config.network is not None:
        return OwnNetwork(config, form.precision, parent=None)
    return CodebookNetwork(
        dim=dim,
        embed_dim=config.embed_dim or dim,
        hidden_dim=config.hidden_dim,
        num_blocks=config.num_blocks,
        outer_residual=config.outer_residual,
        precision=form.precision,
        activations=form.bulk_precision,
        parent=None,
    )


def preselector(config: ModelConfig, dim: int, form: Form = _EXACT) -> Network:
    """The module that `params["steps"]["preselector_network"]` belongs to (g): a smaller f."""
    sizes: Any = {
        "hidden_dim": PRESELECTOR_HIDDEN_DIM,
        "num_blocks": config.preselector_blocks or 0,
    }
    return network(dataclasses.replace(config, **sizes), dim, form)


def first_weights(module: Network, key: PRNGKeyArray, dim: int) -> Params:
    """One step's parameters, as the module's own initialisers make them, in float32."""
    vector = jnp.zeros((1, dim), jnp.float32)
    variables = nn.unbox(module.init(key, vector, vector))
    if set(variables) != {"params"}:
        raise InputError(
            "A network must have parameters, and no other variables, but this one has the "
            f"collections {sorted(variables)}."
        )
    for path, _ in jax.tree.leaves_with_path(variables):  # a file names each by its path
        if not all(
            isinstance(part, jax.tree_util.DictKey) and ":" not in part.key for part in path
        ):
            raise InputError(
                f"The parameter {jax.tree_util.keystr(path)} cannot be stored. Make each parameter "
                "one array, whose name has no colon."
            )
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), variables["params"])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _some_weights(module: Network, dim: int) -> Params:
    """For their shapes, which `jit` traces only once."""
    return first_weights(module, jax.random.key(0), dim)


def abstract_model(config: ModelConfig, dim: int) -> Model:
    """A model whose leaves are only shapes and types. Nothing is allocated."""
    limits.check_int("The vectors' dimension", dim, 1, limits.MAX_DIM)
    limits.check_int("network_steps", config.num_network_steps, 0, limits.MAX_NETWORK_STEPS)

    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.float32)

    codebook = floats(config.codebook_size, dim)
    step = {"codebook": codebook}
    if config.has_network:
        step["network"] = _some_weights.eval_shape(network(config, dim), dim)
    if config.has_network and config.preselector_blocks is not None:
        step["preselector_codebook"] = codebook
    if config.preselector_blocks:
        step["preselector_network"] = _some_weights.eval_shape(preselector(config, dim), dim)
    params = {"first_codebook": floats(config.num_lists or config.codebook_size, dim)}
    if config.network_width > 1:
        params["steps"] = jax.tree.map(lambda x: floats(config.network_width - 1, *x.shape), step)
    if config.product_steps:
        shapes = product.shapes(config.product_steps, config.codebook_size, dim)
        params["product"] = {name: floats(*shape) for name, shape in shapes.items()}
    model = Model(config, floats(dim), floats(), params)
    limits.check_int("The number of parameters", model.num_parameters, 1, limits.MAX_PARAMETERS)
    network_record(config, dim)  # refuses a network that mixes its rows
    return model


def network_record(config: ModelConfig, dim: int) -> origins.Origin:
    """What to store with a model, so that an edit of a user's network is noticed."""
    return {} if config.network is None else {"network": behavior(config, dim)}


def check_network(
    config: ModelConfig, dim: int, record: origins.Origin, source: object, arrays: Any = None
) -> None:
    """Refuses a user's network that is not the one of a stored `record` and its named `arrays`."""
    if config.network is None:
        return
    fault = f"The network {config.network!r} was edited after {source} was saved"
    remedy = "Restore its definition, and register the new one under another name."
    if arrays is not None:
        leaves = jax.tree.leaves_with_path(abstract_model(config, dim))
        now = {jax.tree_util.keystr(p, simple=True, separator=":"): a.shape for p, a in leaves}
        stored = {name: array.shape for name, array in arrays.items()}
        origins.check(*origins.in_full(stored, now), fault, remedy)
    if "network" in record and not behaves_alike(record["network"], behavior(config, dim)):
        raise InputError(f"{fault}: it computes other values. {remedy}")


def network_only(model: Model) -> Model:
    """The model without its product codes."""
    if not (num_steps := model.config.num_network_steps):
        raise InputError("This model has only lists and product codes, which are not trained.")
    config = dataclasses.replace(model.config, num_steps=num_steps, network_steps=None)
    params = {name: value for name, value in model.params.items() if name != "product"}
    return dataclasses.replace(model, config=config, params=params)


def normalize(model: Model, x: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    """From the caller's units to the model's."""
    x = x.astype(jnp.float32)
    if model.metric == "cosine":
        x = unit_length(x)
    return (x - model.mean) / model.scale


def unit_length(x: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    """Vectors of length 1. A zero vector stays zero."""
    peak = jnp.abs(x).max(axis=-1, keepdims=True)  # so that no square overflows
    x /= jnp.where(peak > 0, peak, 1)
    return x / jnp.sqrt(jnp.maximum(jnp.square(x).sum(axis=-1, keepdims=True), 0.5))


def widened(model: Model) -> Model:
    """The model in at least float32. A narrower type is only a way to store the weights."""
    check_single(model)
    return jax.tree.map(lambda leaf: leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32)), model)


def fingerprint(model: Model) -> str:
    """A digest of the weights, by which stored codes name the model that made them.

    It is part of the stored formats: it covers only what a later release cannot change.
    """
    digest = hashlib.sha256(
        json.dumps(model.config.network or model.config.outer_residual).encode()
    )
    for leaf in jax.tree.leaves((model.mean, model.scale, model.params)):
        digest.update(repr(leaf.shape).encode())
        digest.update(np.ascontiguousarray(leaf, "<f4").data)
    return digest.hexdigest()[:32]
