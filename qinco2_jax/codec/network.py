"""The network f(c | x̂) that rewrites a codeword c given the reconstruction x̂ so far.

The paper's equations (appendix "QINCo2 architecture"), with P the identity if d_e = d:

    v_0 = P c + Linear([P c; x̂])
    v_i = v_{i-1} + Down_i relu(Up_i v_{i-1})
    f   = c + P' v_L

Everything before the first ReLU is a term in c plus a term in x̂. The module exposes the two, so
that a search computes each once and only adds them for each (x̂, c) pair. This is exact.
"""

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

PRECISIONS = ("auto", "float32", "bfloat16")  # `EncodeOptions` resolves the first


class Term(NamedTuple):
    """What a codeword, or a reconstruction, contributes before the first ReLU.

    `hidden` is `embedded` after the first up-projection, or None to project after the sum.
    """

    embedded: Float[Array, "... embed"]
    hidden: Float[Array, "... hidden"] | None


def matmul(
    left: Float[Array, "... inner"],
    right: Float[Array, "inner columns"],
    precision: str,
    result: str = "float32",
) -> Float[Array, "... columns"]:
    """A product of type `result`, whose inputs are first rounded to `precision`."""
    left, right = left.astype(precision), right.astype(precision)
    return jnp.matmul(left, right, precision=passes(precision), preferred_element_type=result)


def passes(precision: str) -> str | None:
    """What JAX must be told to multiply inputs of this type without rounding them.

    GPUs and TPUs round a float32 product's inputs unless told otherwise, and stored codes would
    then decode differently from one device to the next.
    """
    return "highest" if precision == "float32" else None


class _Dense(nn.Dense):
    """`nn.Dense` without the cost of tracing an initialiser, which Flax does at every call."""

    kernel_init: Any = nn.initializers.zeros  # for the shape alone: learning/start.py draws weights

    @nn.nowrap
    def param(self, name: str, init_fn: Any, *arguments: Any, **options: Any) -> Any:
        """The stored weight if it has the right shape. Otherwise Flax makes it, or refuses."""
        stored: Any = self.get_variable("params", name)
        if getattr(stored, "shape", None) == arguments[0]:
            return stored
        return super().param(name, init_fn, *arguments, **options)


class CodebookNetwork(nn.Module):
    """One step's network. Its products take inputs of type `precision`, and give `activations`."""

    dim: int
    embed_dim: int
    hidden_dim: int
    num_blocks: int
    outer_residual: bool = True
    precision: str = "float32"
    activations: str = "float32"

    def setup(self) -> None:
        def product(left: Array, right: Array, *_: object, **__: object) -> Array:
            return matmul(left, right, self.precision, self.activations)

        linear = functools.partial(_Dense, use_bias=False, dot_general=product)
        if self.embed_dim != self.dim:
            self.project_in = linear(self.embed_dim)
            self.project_out = linear(self.dim)
        # The two halves of the paper's concat layer.
        self.from_codeword = linear(self.embed_dim, use_bias=True)
        self.from_context = _Dense(self.embed_dim, use_bias=False, precision=passes("float32"))
        self.up = [linear(self.hidden_dim) for _ in range(self.num_blocks)]
        self.down = [linear(self.embed_dim) for _ in range(self.num_blocks)]

    def __call__(
        self, codeword: Float[Array, "... dim"], context: Float[Array, "... dim"]
    ) -> Float[Array, "... dim"]:
        """f(codeword | context)."""
        return self.combine(codeword, self.codeword_term(codeword), self.context_term(context))

    def codeword_term(self, codeword: Float[Array, "... dim"], fold: bool = False) -> Term:
        """The part that depends on the codeword alone. `fold` includes the up-projection."""
        embedded = self.project_in(codeword) if self.embed_dim != self.dim else codeword
        return self._term(embedded + self.from_codeword(embedded), fold)

    def context_term(
        self, context: Float[Array, "... dim"], fold: bool = False, minus: Array | None = None
    ) -> Term:
        """The part that depends on the reconstruction alone, which is `context - minus`.

        A reconstruction may lie so far from the origin that rounding would hide its detail, so
        `context` is never rounded. A search gives the vector and its small residuals, which are.
        """
        if minus is not None and self.precision != "float32" and minus.size > context.size:
            kernel = self.from_context.variables["params"]["kernel"]
            rest = matmul(minus, kernel, self.precision, self.activations)
            embedded = self.from_context(context) - rest
        else:
            embedded = self.from_context(context if minus is None else context - minus)
        return self._term(embedded.astype(self.activations), fold)

    def combine(
        self, codeword: Float[Array, "... dim"], codeword_term: Term, context_term: Term
    ) -> Float[Array, "... dim"]:
        """The rest of the network. The arguments' leading axes broadcast."""
        v = codeword_term.embedded + context_term.embedded
        for block, (up, down) in enumerate(zip(self.up, self.down, strict=True)):
            if block == 0 and codeword_term.hidden is not None and context_term.hidden is not None:
                hidden = codeword_term.hidden + context_term.hidden
            else:
                hidden = up(v)
            v = v + down(nn.relu(hidden))
        if self.embed_dim != self.dim:
            v = self.project_out(v)
        return codeword + v if self.outer_residual else v

    def _term(self, embedded: Float[Array, "... embed"], fold: bool) -> Term:
        return Term(embedded, self.up[0](embedded) if fold and self.num_blocks else None)
