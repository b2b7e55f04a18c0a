"""The beam search, for one normalised vector x (the paper's section 3.2).

Each step extends the hypotheses x̂ of the beam:

1. a cheap score ranks every (hypothesis, codeword) pair, and a few pairs become candidates;
2. the network computes x̂ + f(c | x̂) for each candidate;
3. the candidates nearest to the vector are the next beam.

The paper takes the A best codewords of every hypothesis. A joint step takes the best pairs
overall instead, and so spends nothing on hypotheses that have fallen behind.

Without a network f(c | x̂) is c. The cheap score is then exact, and the candidates are the beam.

The beam holds the residuals x - x̂, which are small, and so lose little when they are rounded.
The operations that differ between kinds of chip are those of the `Form`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import model as model_lib
from qinco2_jax.codec.forms import Form
from qinco2_jax.codec.model import Model, Network, Params
from qinco2_jax.codec.nearness import Codewords, squares
from qinco2_jax.codec.network import Term
from qinco2_jax.codec.plan import StepPlan, folds

# The network repairs more of a large error than its pre-selector foresees, so a hypothesis's own
# error counts a little less across hypotheses. On SIFT this is worth 0.14% of the MSE.
_ERROR_WEIGHT = 0.9


class Choices(NamedTuple):
    """Where each hypothesis of a beam came from: its place in the beam before, and its codeword."""

    parents: Int[Array, "*steps beam"]
    codes: Int[Array, "*steps beam"]


class Found(NamedTuple):
    """The last beam, best first, and the choices of every step, in runs of equally wide steps."""

    residuals: Float[Array, "beam dim"]
    history: list[Choices]


class Scorer(NamedTuple):
    """A step's weights for f or g, with the terms that are the same for every vector."""

    codebook: Float[Array, "size dim"]
    weights: Params | None
    terms: Term | None


class BeamSearch:
    """A model made ready for one search plan. Build it once, and `vmap` it over vectors."""

    def __init__(self, model: Model, plans: tuple[StepPlan, ...], form: Form) -> None:
        config, self._plans, self._form = model.config, plans, form
        self._network = model_lib.network(config, model.dim, form)
        self._preselector = model_lib.preselector(config, model.dim, form)
        self._first_codebook = jnp.asarray(model.params["first_codebook"])
        self._first_codewords = Codewords.of(self._first_codebook, form.bulk_precision)
        self._error_weight = _ERROR_WEIGHT if config.has_network else 1.0
        if not plans:
            return
        steps = jax.tree.map(lambda leaf: jnp.asarray(leaf[: len(plans)]), model.params["steps"])
        fold = form.may_fold and folds(plans)
        network = _scorer(self._network, steps["codebook"], steps.get("network"), fold)
        guesses = steps.get(
            "preselector_codebook", None if config.has_network else network.codebook
        )
        preselector: Scorer | Codewords | None = None
        if "preselector_network" in steps:
            preselector = _scorer(self._preselector, guesses, steps["preselector_network"], True)
        elif guesses is not None:
            preselector = Codewords.rounded(guesses, form.precision)
        self._scorers = network, preselector

    def __call__(self, x: Float[Array, " dim"], finalists: int = 1) -> Found:
        """The best hypotheses found for `x`: as many as the plans leave, or else `finalists`."""
        count = self._plans[0].beam_in if self._plans else finalists
        first = self._first_codewords.apply(
            lambda codewords: self._form.best(codewords.closeness(x) - squares(x), count)
        )
        residuals = x - self._form.exact().take(self._first_codebook, first)
        history, start = [Choices(jnp.zeros_like(first)[None], first[None])], 0
        # Steps with the same plan compile as one loop, so compile time does not grow with M.
        for plan, group in itertools.groupby(self._plans):
            extend, count = functools.partial(self._extend, x, plan), len(list(group))
            if count == 1:  # the beam may change its size here, which a loop forbids
                residuals, choices = extend(residuals, start)
                choices = jax.tree.map(lambda leaf: leaf[None], choices)
            else:
                steps, unroll = start + jnp.arange(count), self._form.unroll
                residuals, choices = jax.lax.scan(extend, residuals, steps, unroll=unroll)
            history.append(choices)
            start += count
        return Found(residuals, history)

    def codes(
        self, found: Found, winner: Int[Array, ""], length: Int[Array, ""] | None = None
    ) -> Int[Array, " width"]:
        """The code of one hypothesis of the last beam, traced back through its parents.

        A code with a shorter `length` ends at that place of its own last beam, and then in zeros.
        """

        def back(place: Array, step: tuple[Choices, Array]) -> tuple[Array, Array]:
            choices, column = step
            parent, code = self._form.take(choices, place)
            if length is None:
                return parent, code
            return jnp.where(column < length, parent, place), jnp.where(column < length, code, 0)

        parts: list[Array] = []
        end = len(self._plans) + 1
        for choices in reversed(found.history):
            columns = jnp.arange(end - len(choices.codes), end, dtype=jnp.int32)
            winner, codes = jax.lax.scan(
                back, winner, (choices, columns), reverse=True, unroll=self._form.unroll
            )
            parts, end = [codes, *parts], end - len(codes)
        return jnp.concatenate(parts)

    def _extend(
        self, x: Float[Array, " dim"], plan: StepPlan, residuals: Array, step: Any
    ) -> tuple[Float[Array, "beam dim"], Choices]:
        network, preselector = jax.tree.map(lambda leaf: leaf[step], self._scorers)
        with jax.named_scope("preselect"):
            pairs = self._preselect(x, plan, residuals, preselector, len(network.codebook))
        with jax.named_scope("network"):
            candidates = self._left_by(self._network, network, x, residuals, pairs)
        with jax.named_scope("select"):
            candidates = candidates.reshape(-1, len(x))
            best = self._form.best(-squares(candidates), plan.beam_out)
            pairs = Choices(*(a.ravel() for a in jnp.broadcast_arrays(*pairs)))
            return self._form.take_finely(candidates, best), self._form.take(pairs, best)

    def _preselect(
        self, x: Array, plan: StepPlan, residuals: Array, scorer: Any, size: int
    ) -> Choices:
        """The candidates' hypotheses and codewords, as two arrays that broadcast."""
        parents = jnp.arange(plan.beam_in, dtype=jnp.int32)[:, None]
        every_pair = Choices(parents, jnp.arange(size, dtype=jnp.int32)[None])
        if scorer is None or plan.candidates == plan.beam_in * size:
            return every_pair
        if isinstance(scorer, Codewords):
            scores = scorer.closeness(residuals, self._form.score_precision)
            scores -= self._error_weight * squares(residuals)[:, None]
        else:
            scores = -squares(self._left_by(self._preselector, scorer, x, residuals, every_pair))
        if plan.joint:
            pairs = self._form.best(scores.ravel(), plan.candidates)
            return Choices(jax.lax.div(pairs, jnp.int32(size)), jax.lax.rem(pairs, jnp.int32(size)))
        return Choices(parents, self._form.best(scores, plan.candidates // plan.beam_in))

    def _left_by(
        self, module: Network, scorer: Scorer, x: Array, residuals: Array, pairs: Choices
    ) -> Float[Array, "... dim"]:
        """x - x̂ - f(c | x̂) for each pair of a hypothesis and a codeword."""
        form = self._form
        before = form.take_finely(residuals, pairs.parents)
        codeword = form.take_finely(scorer.codebook, pairs.codes)
        if scorer.weights is None or scorer.terms is None:
            return before - codeword
        bound = module.bind({"params": scorer.weights})
        contexts = bound.context_term(x, scorer.terms.hidden is not None, minus=residuals)
        terms = form.take(scorer.terms, pairs.codes), form.take(contexts, pairs.parents)
        return before - bound.combine(codeword, *terms)


def _scorer(module: Network, codebooks: Array, weights: Params | None, fold: bool) -> Scorer:
    if weights is None:
        return Scorer(codebooks, None, None)

    def terms(codebook: Array, params: Params) -> Any:
        return module.apply({"params": params}, codebook, fold, method="codeword_term")

    return Scorer(codebooks, weights, jax.vmap(terms)(codebooks, weights))
