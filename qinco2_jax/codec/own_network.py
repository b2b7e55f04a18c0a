"""A user's network, behind the three methods that the beam search and decoding call."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qinco2_jax.codec import registry
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.network import Term, passes
from qinco2_jax.errors import InputError


class OwnNetwork(nn.Module):
    """It has the methods of `CodebookNetwork`, and the parameters of the user's module.

    We cannot know which part of that module reads only one argument, so `combine` does it all.
    """

    config: ModelConfig
    precision: str = "float32"

    def setup(self) -> None:
        assert self.config.network is not None
        self.module = registry.find(self.config.network)(config=self.config)
        nn.share_scope(self, self.module)

    def __call__(
        self, codeword: Float[Array, "... dim"], context: Float[Array, "... dim"]
    ) -> Float[Array, "... dim"]:
        """f(codeword | context)."""
        codeword, context = jnp.broadcast_arrays(codeword, context)
        with jax.default_matmul_precision(passes(self.precision) or "bfloat16"):
            added = self.module(codeword, context)
        if getattr(added, "shape", None) != codeword.shape:
            raise InputError(
                f"The network {self.config.network!r} must return its codeword's shape, "
                f"{codeword.shape}, but it returned {jax.tree.map(jnp.shape, added)}."
            )
        return codeword + added.astype(jnp.float32)

    def codeword_term(self, codeword: Float[Array, "... dim"], fold: bool = False) -> Term:
        """The codeword itself."""
        return Term(codeword, None)

    def context_term(self, context: Float[Array, "... dim"], fold: bool = False) -> Term:
        """The reconstruction itself."""
        return Term(context, None)

    def combine(self, codeword: Array, codeword_term: Term, context_term: Term) -> Array:
        """The whole network."""
        return self(codeword, context_term.embedded)
