"""A user's network, behind the three methods that the beam search and decoding call."""

import functools
import re
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh
from jaxtyping import Array, Float

from qinco2_jax.codec import modes, registry
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.network import Term, passes
from qinco2_jax.errors import InputError
from qinco2_jax.forks import check_not_forked

# The share of its output by which a network may differ between two machines: in float32, and if it
# computes in 16 bits.
_ROUNDING, _SHORT_ROUNDING = 1e-3, 0.1


class OwnNetwork(nn.Module):
    """It has the methods of `CodebookNetwork`, and the parameters of the user's module.

    We cannot know which part of that module reads only one argument, so `combine` does it all.
    """

    config: ModelConfig
    precision: str = "float32"

    def setup(self) -> None:
        assert self.config.network is not None
        # It shares this module's names, so this one must be none that a user would choose.
        self.qinco2_network = registry.find(self.config.network)(config=self.config)
        nn.share_scope(self, self.qinco2_network)

    def __call__(
        self, codeword: Float[Array, "... dim"], context: Float[Array, "... dim"]
    ) -> Float[Array, "... dim"]:
        """f(codeword | context)."""
        codeword, context = jnp.broadcast_arrays(codeword, context)
        with jax.default_matmul_precision(passes(self.precision) or "bfloat16"):
            added = self.qinco2_network(codeword, context)
        if getattr(added, "shape", None) != codeword.shape:
            raise InputError(
                f"The network {self.config.network!r} must return its codeword's shape, "
                f"{codeword.shape}, but it returned {jax.tree.map(jnp.shape, added)}."
            )
        return codeword + added.astype(jnp.float32)

    def codeword_term(self, codeword: Float[Array, "... dim"], fold: bool = False) -> Term:
        """The codeword itself."""
        return Term(codeword, None)

    def context_term(
        self, context: Float[Array, "... dim"], fold: bool = False, minus: Array | None = None
    ) -> Term:
        """The reconstruction itself."""
        return Term(context if minus is None else context - minus, None)

    def combine(self, codeword: Array, codeword_term: Term, context_term: Term) -> Array:
        """The whole network."""
        return self(codeword, context_term.embedded)


def behavior(config: ModelConfig, dim: int) -> dict[str, Any]:
    """What the registered module computes from fixed random weights and vectors.

    It is stored with a model, and an edit of the module changes it. So the draws must never change.
    A module that mixes its rows is refused.
    """
    assert config.network is not None
    return _behavior(registry.find(config.network), config, dim)


def behaves_alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two results of `behavior` differ only by rounding."""
    outputs = np.array([first["outputs"], second["outputs"]])
    allowed = max(first["rounding"], second["rounding"]) * np.abs(outputs).max(axis=(0, 2))
    return bool((np.abs(outputs[0] - outputs[1]) <= allowed[:, None]).all())


@functools.cache
def _behavior(_: type, config: ModelConfig, dim: int) -> dict[str, Any]:
    check_not_forked()
    module = OwnNetwork(config, parent=None)
    rng = np.random.RandomState(0)  # unlike newer generators, it gives the same draws for ever

    def draw(like: Any) -> np.ndarray:
        if like.ndim < 2:
            return np.asarray(rng.uniform(0.25, 1, like.shape), np.float32)
        return (rng.standard_normal(like.shape) / np.prod(like.shape[:-1]) ** 0.5).astype("f4")

    def added(variables: Any, codewords: Array, contexts: Array) -> tuple[Array, Array]:
        """By rows that come together, and by each alone."""
        apply = functools.partial(module.apply, variables)
        together: Any = apply(codewords.reshape(2, 4, dim), contexts.reshape(2, 4, dim))
        alone: Any = jax.vmap(apply)(codewords, contexts)
        return together.reshape(8, 1, dim) - codewords, alone - codewords

    sizes = np.geomspace(0.1, 10, 8)[:, None, None]
    rows = (sizes * rng.standard_normal((2, 8, 1, dim))).astype(np.float32)
    direction = rng.standard_normal(dim)
    # A program that is compiled ahead runs at once, even while the caller is being traced.
    no_mesh = jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    with no_mesh, modes.usual(), jax.disable_jit(False), jax.debug_nans(False):
        like = jax.eval_shape(lambda: nn.unbox(module.init(jax.random.key(0), *rows[:, 0])))
        arguments = jax.tree.map(draw, like), *rows
        program = jax.jit(added).lower(*arguments)
        results = jax.device_get(program.compile()(*arguments))
    outputs = np.nan_to_num(results).astype(float)[:, :, 0]
    rounding = _SHORT_ROUNDING if re.search(r"[x<]b?f16>", program.as_text()) else _ROUNDING
    facts = np.stack([np.linalg.norm(outputs, axis=-1), outputs @ direction], axis=-1)
    together, alone = ({"outputs": each.tolist(), "rounding": rounding} for each in facts)
    if not behaves_alike(together, alone):
        raise InputError(
            f"The network {config.network!r} mixes its rows, as nn.Conv does, so a code would "
            "decode differently alone and in a batch. Make it treat each vector by itself."
        )
    return together
