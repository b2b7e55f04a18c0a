"""The beam search, for one normalised vector x (the paper's section 3.2).

Each step extends the hypotheses x̂ of the beam:

1. a cheap score ranks every (hypothesis, codeword) pair, and a few pairs become candidates;
2. the network computes x̂ + f(c | x̂) for each candidate;
3. the candidates nearest to the vector are the next beam.

The paper takes the A best codewords of every hypothesis. A joint step takes the best pairs
overall instead, and so spends nothing on hypotheses that have fallen behind.

Without a network f(c | x̂) is c. The cheap score is then exact, and the candidates are the beam.
For many vectors, a CPU takes those scores from the tables of `tabled.py`.

The beam holds the residuals x - x̂, which are small, and so lose little when they are rounded.
The operations that differ between kinds of chip are those of the `Form`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qinco2_jax.codec import model as model_lib
from qinco2_jax.codec import tabled, tiling
from qinco2_jax.codec.forms import Form, gather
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


# One step: from a beam and the step's number, to the next beam and where that came from.
Extend = Callable[[Any, Any], tuple[Any, Choices]]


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
    """A model made ready for one search plan. Build it once, and `vmap` it over the vectors.

    `num_vectors` and `tables` change only how fast it is.
    """

    def __init__(
        self,
        model: Model,
        plans: tuple[StepPlan, ...],
        form: Form,
        num_vectors: int,
        tables: tabled.Tables | None,
    ) -> None:
        config, self._plans, self.form, self._tables = model.config, plans, form, tables
        self._has_lists = bool(config.num_lists)
        self._network = model_lib.network(config, model.dim, form)
        self._preselector = model_lib.preselector(config, model.dim, form)
        self._first_codebook = jnp.asarray(model.params["first_codebook"])
        self._first_codewords = Codewords.of(self._first_codebook, form.bulk_precision)
        self._error_weight = _ERROR_WEIGHT if config.has_network else 1.0
        if not plans:
            return
        steps = jax.tree.map(lambda leaf: jnp.asarray(leaf[: len(plans)]), model.params["steps"])
        network = Scorer(steps["codebook"], steps.get("network"), None)
        self._fold = form.may_fold and folds(plans)
        # A few vectors use only a few codewords, whose terms they then compute themselves.
        candidates = num_vectors * max(plan.candidates for plan in plans)
        if config.has_network and (candidates >= config.codebook_size or not form.is_sequential):
            network = _with_terms(self._network, network, self._fold)
        guesses = steps.get(
            "preselector_codebook", None if config.has_network else network.codebook
        )
        preselector: Scorer | Codewords | None = None
        if "preselector_network" in steps:
            preselector = Scorer(guesses, steps["preselector_network"], None)
            preselector = _with_terms(self._preselector, preselector, True)
        elif guesses is not None:
            preselector = Codewords.rounded(guesses, form.precision)
        self._scorers = network, preselector
        self._is_score_exact = not config.has_network and form.precision == "float32"
        if tables is not None:
            self._codebooks = tabled.codebooks(model.params, self._has_lists, len(plans))

    def __call__(
        self, x: Float[Array, " dim"], finalists: int, first: Array | None, steps: Array | None
    ) -> Found:
        """The best hypotheses found for `x`.

        Args:
            x: The vector.
            finalists: How many, if there are no plans to say that.
            first: The vector's list, of shape (1,), if that is known.
            steps: How many of the plans matter. It saves time only if `vmap` does not map it.
        """
        if first is None:
            count = self._plans[0].beam_in if self._plans else finalists
            first = self._first_codewords.apply(functools.partial(self._nearest, x, count))
        residuals = x - self.form.exact().take(self._first_codebook, first)
        history = [Choices(jnp.zeros_like(first)[None], first[None])]
        if self._tables is None:
            residuals, later = self._run(functools.partial(self._extend, x), residuals, steps)
            return Found(residuals, history + later)
        x = residuals[0] if self._has_lists else x
        beam = tabled.start(residuals, first, len(self._codebooks))
        beam, later = self._run(functools.partial(self._extend_by_tables, x), beam, steps)
        residuals = tabled.residuals(beam, x, self._codebooks, len(self._codebooks))
        return Found(residuals, history + later)

    def _run(self, by_plan: Any, beam: Any, steps: Array | None) -> tuple[Any, list[Choices]]:
        """The beam after all the plans, and their choices."""
        history, start = [], 0
        # Steps with the same plan compile as one loop, so compile time does not grow with M.
        for plan, group in itertools.groupby(self._plans):
            extend: Extend = functools.partial(by_plan, plan)
            extend = extend if steps is None else _skipping(extend, plan, steps)
            if (count := len(list(group))) == 1:  # the beam may change its size, as no loop may
                beam, choices = extend(beam, start)
                choices = jax.tree.map(lambda leaf: leaf[None], choices)
            else:
                numbers = jnp.arange(start, start + count, dtype=jnp.int32)
                beam, choices = jax.lax.scan(extend, beam, numbers, unroll=self.form.unroll)
            history.append(choices)
            start += count
        return beam, history

    def codes(
        self, found: Found, winner: Int[Array, ""], length: Int[Array, " 1"] | None
    ) -> Int[Array, " width"]:
        """The code of one hypothesis of the last beam, traced back through its parents.

        A code with a shorter `length` ends at that place of its own last beam, and then in zeros.
        """

        def back(place: Array, step: tuple[Choices, Array]) -> tuple[Array, Array]:
            choices, column = step
            parent, code = self.form.take(choices, place)
            if length is None:
                return parent, code
            is_used = column < length[0]
            return jnp.where(is_used, parent, place), jnp.where(is_used, code, 0)

        parts: list[Array] = []
        end = len(self._plans) + 1
        for choices in reversed(found.history):
            columns = jnp.arange(end - len(choices.codes), end, dtype=jnp.int32)
            winner, codes = jax.lax.scan(
                back, winner, (choices, columns), reverse=True, unroll=self.form.unroll
            )
            parts, end = [codes, *parts], end - len(codes)
        return jnp.concatenate(parts)

    def _nearest(self, x: Array, count: int, codewords: Codewords) -> Int[Array, " count"]:
        """The first beam. Many lists go a block at a time, so that a tile can have many vectors."""
        form, size, table = self.form, len(codewords.vectors), codewords[:2]
        block = max(count, tiling.codeword_block(size))
        if block == size:
            return form.best(codewords.closeness(x) - squares(x), count)

        def of_block(start: Array) -> tuple[Array, Array]:
            begin = jnp.minimum(start, size - block)  # the last block moves back inside the table
            vectors, norms = (jax.lax.dynamic_slice_in_dim(a, begin, block) for a in table)
            is_repeated = jnp.arange(block) < start - begin
            scores = Codewords(vectors, jnp.where(is_repeated, jnp.inf, norms)).closeness(x)
            best = form.best(scores, count)
            return gather(scores, best), begin + best

        scores, rows = jax.lax.map(of_block, jnp.arange(0, size, block, dtype=jnp.int32))
        return gather(rows.ravel(), form.best(scores.ravel(), count))

    def _extend_by_tables(
        self, x: Array, plan: StepPlan, beam: tabled.Beam, step: Any
    ) -> tuple[tabled.Beam, Choices]:
        assert self._tables is not None
        column = step + (not self._has_lists)
        beam = tabled.measured(beam, x, self._codebooks, column, self._tables.is_fine[column])
        scores = tabled.scores(self._tables, beam, x, self._codebooks, column).ravel()
        best = self.form.best(scores, plan.beam_out)
        pairs = _pairs_at(best, self._codebooks.shape[1])
        return tabled.extended(beam, -gather(scores, best), *pairs, column), pairs

    def _extend(
        self, x: Float[Array, " dim"], plan: StepPlan, residuals: Array, step: Any
    ) -> tuple[Float[Array, "beam dim"], Choices]:
        network, preselector = jax.tree.map(lambda leaf: leaf[step], self._scorers)
        with jax.named_scope("preselect"):
            pairs = self._preselect(x, plan, residuals, preselector, len(network.codebook))
        if self._is_score_exact and pairs.codes.ndim == 1:  # they are the beam, and in order
            pairs = Choices(*(field[: plan.beam_out] for field in pairs))
            return self._left_by(self._network, network, x, residuals, pairs), pairs
        with jax.named_scope("network"):
            candidates = self._left_by(self._network, network, x, residuals, pairs)
        with jax.named_scope("select"):
            candidates = candidates.reshape(-1, len(x))
            best = self.form.best(-squares(candidates), plan.beam_out)
            pairs = Choices(*(a.ravel() for a in jnp.broadcast_arrays(*pairs)))
            return self.form.take_finely(candidates, best), self.form.take(pairs, best)

    def _preselect(
        self, x: Array, plan: StepPlan, residuals: Array, scorer: Any, size: int
    ) -> Choices:
        """The candidates' hypotheses and codewords, as two arrays that broadcast."""
        parents = jnp.arange(plan.beam_in, dtype=jnp.int32)[:, None]
        every_pair = Choices(parents, jnp.arange(size, dtype=jnp.int32)[None])
        if scorer is None or plan.candidates == plan.beam_in * size:
            return every_pair
        if isinstance(scorer, Codewords):
            scores = scorer.closeness(residuals, self.form.score_precision)
            scores -= self._error_weight * squares(residuals)[:, None]
        else:
            scores = -squares(self._left_by(self._preselector, scorer, x, residuals, every_pair))
        if plan.joint:
            return _pairs_at(self.form.best(scores.ravel(), plan.candidates), size)
        return Choices(parents, self.form.best(scores, plan.candidates // plan.beam_in))

    def _left_by(
        self, module: Network, scorer: Scorer, x: Array, residuals: Array, pairs: Choices
    ) -> Float[Array, "... dim"]:
        """x - x̂ - f(c | x̂) for each pair of a hypothesis and a codeword."""
        form = self.form
        before = form.take_finely(residuals, pairs.parents)
        codeword = form.take_finely(scorer.codebook, pairs.codes)
        if scorer.weights is None:
            return before - codeword
        bound = module.bind({"params": scorer.weights})
        if scorer.terms is None:
            term = bound.codeword_term(codeword, self._fold)
        else:
            term = jax.tree.map(lambda table: form.take_finely(table, pairs.codes), scorer.terms)
        contexts = bound.context_term(x, term.hidden is not None, minus=residuals)
        return before - bound.combine(codeword, term, form.take(contexts, pairs.parents))


def _pairs_at(positions: Array, size: int) -> Choices:
    """The pairs at these positions of a raveled (beam, size) array."""
    unsigned = positions.astype(jnp.uint32), jnp.uint32(size)  # by shifts, which need no own kernel
    return Choices(*(part(*unsigned).astype(jnp.int32) for part in (jax.lax.div, jax.lax.rem)))


def _skipping(extend: Extend, plan: StepPlan, steps: Array) -> Extend:
    """`extend`, which gives an arbitrary beam from this number of steps on, and takes no time."""

    def skip(beam: Any, _: Any) -> tuple[Any, Choices]:
        zeros = jnp.zeros_like(jax.tree.leaves(beam)[0], jnp.int32, shape=plan.beam_out)
        return jax.tree.map(lambda leaf: gather(leaf, zeros), beam), Choices(zeros, zeros)

    return lambda beam, step: jax.lax.cond(step < steps, extend, skip, beam, step)


def _with_terms(module: Network, scorer: Scorer, fold: bool) -> Scorer:
    def terms(codebook: Array, params: Any) -> Any:
        return module.apply({"params": params}, codebook, fold, method="codeword_term")

    return scorer._replace(terms=jax.vmap(terms)(scorer.codebook, scorer.weights))
