"""The beam search, for one normalised vector (the paper's section 3.2).

Each step extends the hypotheses x̂ of the beam:

1. a cheap score ranks every (hypothesis, codeword) pair, and a few pairs become candidates;
2. the network computes x̂ + f(c | x̂) for each candidate;
3. the candidates nearest to the vector are the next beam.

The paper takes the A best codewords of every hypothesis. A joint step takes the best pairs
overall instead, and so spends nothing on hypotheses that have fallen behind.

Without a network f(c | x̂) is c. The cheap score is then exact, and the candidates are the beam.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import model as model_lib
from qinco2_jax.codec.model import Model, Params
from qinco2_jax.codec.network import CodebookNetwork, Term, matmul
from qinco2_jax.codec.plan import StepPlan, folds
from qinco2_jax.codec.sharding import gathered_like, top_positions

# The network repairs more of a large error than its pre-selector foresees, so a hypothesis's own
# error counts a little less across hypotheses. On SIFT this is worth 0.14% of the MSE.
_ERROR_WEIGHT = 0.9
_GROUP = 16


class Beam(NamedTuple):
    """The hypotheses so far, best first."""

    reconstructions: Float[Array, "beam dim"]
    errors: Float[Array, " beam"]
    codes: Int[Array, "beam width"]


class Scorer(NamedTuple):
    """A step's weights for f or g, with the terms that are the same for every vector."""

    codebook: Float[Array, "size dim"]
    weights: Params | None
    terms: Term | None


class BeamSearch:
    """A model made ready for one search plan. Build it once, and `vmap` it over vectors."""

    def __init__(self, model: Model, plans: tuple[StepPlan, ...], precision: str) -> None:
        self._network = model_lib.network(model.config, model.dim, precision)
        self._preselector = model_lib.preselector(model.config, model.dim, precision)
        self._first_codebook = jnp.asarray(model.params["first_codebook"])
        self._plans, self._precision = plans, precision
        if not plans:
            return
        steps = jax.tree.map(lambda leaf: jnp.asarray(leaf[: len(plans)]), model.params["steps"])
        network = _scorer(self._network, steps["codebook"], steps.get("network"), folds(plans))
        preselector = None if model.config.has_network else network
        self._error_weight = _ERROR_WEIGHT if model.config.has_network else 1.0
        if "preselector_codebook" in steps:
            weights = steps.get("preselector_network")
            preselector = _scorer(self._preselector, steps["preselector_codebook"], weights, True)
        self._scorers = network, preselector

    def __call__(self, x: Float[Array, " dim"]) -> Beam:
        """The best hypotheses found for `x`."""
        beam_size = self._plans[0].beam_in if self._plans else 1
        first = _largest(closeness(x[None], self._first_codebook)[0], beam_size)
        codes = jnp.broadcast_to(first[:, None], (beam_size, 1 + len(self._plans)))
        reconstructions = take(self._first_codebook, first)
        beam = Beam(reconstructions, _squares(x - reconstructions), codes)
        start = 0
        # Steps with the same plan compile as one loop, so compile time does not grow with M.
        for plan, group in itertools.groupby(self._plans):
            extend, count = functools.partial(self._extend, x, plan), len(list(group))
            if count == 1:  # the beam may change its size here, which a loop forbids
                beam = extend(start, beam)
            else:
                beam = jax.lax.fori_loop(start, start + count, extend, beam)
            start += count
        return beam

    def _extend(self, x: Float[Array, " dim"], plan: StepPlan, step: Any, beam: Beam) -> Beam:
        network, preselector = jax.tree.map(lambda leaf: leaf[step], self._scorers)
        with jax.named_scope("preselect"):
            parents, codes = self._preselect(x, plan, beam, preselector, len(network.codebook))
        with jax.named_scope("network"):
            candidates = _reconstruct(self._network, network, beam, parents, codes)
        with jax.named_scope("select"):
            errors = _squares(x - candidates).ravel()
            best = _largest(-errors, plan.beam_out)
            parents, codes = (take(a.ravel(), best) for a in jnp.broadcast_arrays(parents, codes))
            is_column = jnp.arange(beam.codes.shape[1]) == step + 1
            history = jnp.where(is_column, codes[:, None], take(beam.codes, parents))
            return Beam(take(candidates.reshape(-1, len(x)), best), take(errors, best), history)

    def _preselect(
        self, x: Float[Array, " dim"], plan: StepPlan, beam: Beam, scorer: Scorer | None, size: int
    ) -> tuple[Int[Array, "..."], Int[Array, "..."]]:
        """The candidates' hypotheses and codewords, as two arrays that broadcast."""
        parents = jnp.arange(plan.beam_in, dtype=jnp.int32)[:, None]
        codes = jnp.arange(size, dtype=jnp.int32)[None]
        if scorer is None or plan.candidates == plan.beam_in * size:
            return parents, codes
        if scorer.weights is None:
            residuals = x - beam.reconstructions
            scores = matmul(residuals, 2 * scorer.codebook.T, self._precision)
            scores -= _squares(scorer.codebook) + self._error_weight * beam.errors[:, None]
        else:
            guesses = _reconstruct(self._preselector, scorer, beam, parents, codes)
            scores = -_squares(x - guesses)
        if plan.joint:
            pairs = _largest(scores.ravel(), plan.candidates)
            return jax.lax.div(pairs, jnp.int32(size)), jax.lax.rem(pairs, jnp.int32(size))
        return parents, _largest(scores, plan.candidates // plan.beam_in)


def closeness(
    points: Float[Array, "rows dim"], codebook: Float[Array, "size dim"], whole: bool = False
) -> Float[Array, "rows size"]:
    """2 p·c - |c|², which ranks a point's codewords as their distances do.

    `whole` also subtracts |p|², which makes it the negative squared distance. The norms ride along
    as two more columns, which saves a pass over the result.
    """
    left = jnp.hstack([points, _squares(points)[:, None], jnp.ones_like(points[:, :1])])
    weights = jnp.full_like(codebook[:, :1], -float(whole))
    right = jnp.hstack([2 * codebook, weights, -_squares(codebook)[:, None]])
    return jnp.matmul(left, right.T, precision="highest")


def _squares(rows: Array) -> Array:
    return jnp.sum(jnp.square(rows), axis=-1)


def _scorer(
    module: CodebookNetwork, codebooks: Array, weights: Params | None, fold: bool
) -> Scorer:
    if weights is None:
        return Scorer(codebooks, None, None)

    def terms(codebook: Array, params: Params) -> Any:
        return module.apply({"params": params}, codebook, fold, method="codeword_term")

    return Scorer(codebooks, weights, jax.vmap(terms)(codebooks, weights))


def _reconstruct(
    module: CodebookNetwork, scorer: Scorer, beam: Beam, parents: Array, codes: Array
) -> Float[Array, "... dim"]:
    """x̂ + f(c | x̂) for each (parent, code) pair."""
    if scorer.weights is None or scorer.terms is None:
        return take(beam.reconstructions, parents) + take(scorer.codebook, codes)
    bound = module.bind({"params": scorer.weights})
    contexts = bound.context_term(beam.reconstructions, fold=scorer.terms.hidden is not None)
    codeword, codeword_term = take((scorer.codebook, scorer.terms), codes)
    previous, context_term = take((beam.reconstructions, contexts), parents)
    return previous + bound.combine(codeword, codeword_term, context_term)


def _largest(values: Array, count: int) -> Array:
    """Positions of the `count` largest values along the last axis, largest first."""
    if values.ndim > 1 or len(values) % _GROUP or len(values) < 4 * _GROUP * count:
        return top_positions(values, count)
    # They all lie in the `count` groups with the largest maxima. A CPU runs top_k on one core and
    # the maxima on all, which takes a tenth off the default search.
    groups = values.reshape(-1, _GROUP)
    kept = top_positions(groups.max(axis=1), count)
    # Fused with the ravel, the gather would go one number at a time.
    best = top_positions(jax.lax.optimization_barrier(take(groups, kept)).ravel(), count)
    return take(kept, best // _GROUP) * _GROUP + best % _GROUP


def take(tree: Any, rows: Array) -> Any:
    """`leaf[rows]` of every leaf, for rows that are known to be in range."""

    def of_leaf(leaf: Array) -> Array:
        return leaf.at[rows].get(
            mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=gathered_like(rows)
        )

    return jax.tree.map(of_leaf, tree)
