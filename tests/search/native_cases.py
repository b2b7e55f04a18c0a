"""Holds the compiled library against plain NumPy. It imports no JAX, so sanitizers can run it.

Run as a program, it checks every instruction set of the library that its argument names.
"""

import dataclasses
import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose, assert_raises_regex

from qinco2_jax.search.native import compiler

if __name__ == "__main__":
    compiler.library_path = lambda: Path(sys.argv[1])

import qinco2_jax as qj
from qinco2_jax.host.weights import Weights
from qinco2_jax.search.native import library
from qinco2_jax.search.native.header import C
from qinco2_jax.search.query.originals import Originals
from qinco2_jax.search.query.plan import Plan, Stage
from qinco2_jax.search.query.routes import By
from qinco2_jax.search.query.searcher import Searcher
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.score.columns import NO_LEVELS, Columns, Formula
from qinco2_jax.search.score.decoders import Decoders, own_additive, own_centroids
from qinco2_jax.search.score.encoder import Nearest
from qinco2_jax.search.score.metric import metric_for
from qinco2_jax.search.score.ranking import Calibration
from qinco2_jax.search.score.refinement import Refinement
from qinco2_jax.search.store.settings import Knobs, Measured, Settings
from qinco2_jax.search.store.tables import Tables


class Case(NamedTuple):
    dim: int
    additive: int  # codes, and then product codes
    product: int
    size: int  # of a codebook
    lists: int
    rows: int
    metric: str = "l2"
    columns: tuple[int, int] = (1, 1)  # of scales and of norms; a calibrated ranking has a norm
    bits: int = 0
    reach: float | None = None


CASES = [
    Case(1, 1, 0, 2, 1, 1),
    Case(37, 8, 0, 256, 3, 1000),
    Case(33, 8, 0, 256, 2, 700, "cosine", (1, 0), 3),
    Case(64, 9, 12, 100, 65, 4099, "ip", (0, 1), 8),
    Case(17, 3, 2, 300, 7, 333, "cosine", (1, 3), 1),
    Case(24, 10, 3, 17, 1, 2049),
    Case(5, 0, 1, 16, 1, 31),
    Case(35, 0, 6, 16, 130, 3000, "cosine", bits=2),
    Case(70, 0, 35, 9, 4, 1025, "ip", bits=4),
    Case(300, 0, 600, 16, 2, 96),
    Case(64, 0, 3072, 16, 1, 200),
    Case(20, 0, 9, 16, 2, 401, bits=2, reach=4.5),
]


def made(case):
    """An index of random tables and codes, and the vectors that its rows stand for."""
    rng, dim, size = np.random.default_rng(case.rows), case.dim, case.size

    def normal(*shape, scale=1.0):
        values = (scale * rng.standard_normal(shape)).astype(np.float32)
        return floats.rounded(values) if case.rows % 2 else values

    steps, width = case.additive + case.product, -(-dim // max(case.product, 1))
    sizes = {"num_steps": steps, "network_steps": case.additive, "codebook_size": size}
    config = qj.ModelConfig.preset("additive", num_lists=case.lists, **sizes)
    params = {"first_codebook": normal(case.lists, dim)}
    params["steps"] = {"codebook": normal(case.additive, size, dim, scale=0.2)}
    axes = normal(case.product, width, dim, scale=dim**-0.5)
    params["product"] = {"axes": axes, "codebooks": normal(case.product, size, width, scale=0.5)}
    weights = Weights(config, normal(dim, scale=0.1), np.float32(1), params, None)
    metric = metric_for(case.metric, weights)
    decoders = Decoders(weights, Coarse(own_centroids(weights)), own_additive(weights))
    formula = Formula.of(metric, Calibration(1.0, 0.5) if case.columns[1] else None)
    formula = dataclasses.replace(formula, reach=case.reach)
    scales = np.sort(rng.uniform(0.5, 2, (case.columns[0], 255))).astype(np.float32)
    norms = np.sort(normal(case.columns[1], 255, scale=dim / 2))
    levels = (scales, norms) if case.additive else (NO_LEVELS, NO_LEVELS)
    refinement = (
        Refinement(case.bits, normal(dim, dim, scale=0.1 / dim) + np.eye(dim, dtype="f4"))
        if case.bits
        else None
    )
    tables = Tables(
        decoders,
        Columns(formula, *levels),
        refinement,
        0.2 * dim,
        None,
        case.lists > 2 and not case.additive,
    )
    codes = rng.integers([case.lists] + [size] * steps, size=(case.rows, 1 + steps))
    x = decoders.decode(codes[:, 0], codes[:, 1:]) + normal(case.rows, dim, scale=0.1)
    x[5::97] *= 30  # outliers
    block = tables.rows(codes, x, None)[0]._replace(ids=np.arange(case.rows))
    lists = tables.empty_lists()
    for part in np.split(np.arange(case.rows), [case.rows * 9 // 10]):
        lists = lists.added(lists.segments_of([block.take(part)]))
    return (
        qj.Index(
            tables, lists, Settings(Measured(Knobs(case.lists, 10**6, 0, exact_shortlist=160)))
        ),
        block,
        x,
        normal(27, dim),
    )


def plain_costs(tables, block, queries):
    """What the scan estimates, for every query and row."""
    decoders, metric, form = tables.decoders, tables.metric, tables.columns.formula.form
    scales, norms = (a.astype(float) for a in tables.columns.decode(block)[:2])
    bases, offsets = decoders.bases[block.lists] + decoders.mean, decoders.offsets(block.entries)
    if form == library.Form.COSINE:
        return 2 * metric.length**2 - 2 * scales * (queries @ (bases + offsets).T) + norms
    if form == library.Form.PRODUCT:
        return norms - queries @ (bases + scales[:, None] * offsets).T
    to_bases = np.square(queries[:, None].astype(float) - bases).sum(axis=2)
    own = decoders.bases[block.lists]
    moved = (own * offsets).sum(axis=1) * tables.columns.formula.is_far(own)
    return to_bases - 2 * scales * ((queries - decoders.mean) @ offsets.T - moved) + norms


def refined_costs(tables, block, queries):
    """The same, for refined rows: as if the codes were finer, and the term their scale or norm."""
    decoders, metric, form = tables.decoders, tables.metric, tables.columns.formula.form
    terms = np.ascontiguousarray(block.refinements[:, :4]).view("f4")[:, 0]
    offsets = decoders.offsets(block.entries) + tables.refinement.decode(block.refinements)
    bases = decoders.bases[block.lists] + decoders.mean
    if form == library.Form.COSINE:
        return 2 * metric.length**2 - 2 * terms * (queries @ (bases + offsets).T)
    if form == library.Form.PRODUCT:
        return terms - queries @ (bases + offsets).T
    to_bases = np.square(queries[:, None].astype(float) - bases).sum(axis=2)
    return to_bases - 2 * (queries - decoders.mean) @ offsets.T + terms


def assert_found(found, expected, allowed, tolerance):
    """The costs are those of the ids, and no allowed row is cheaper than the last."""
    costs, ids = found[:2]
    count = min(ids.shape[1], len(allowed))
    assert np.isin(ids[:, :count], allowed).all() and (ids[:, count:] == -1).all()
    assert (np.diff(np.sort(ids[:, :count])) > 0).all()
    best = allowed[np.argsort(expected[:, allowed])[:, :count]]
    tolerance = np.broadcast_to(tolerance, expected.shape)
    for rows in (ids[:, :count], best):
        values, slack = (np.take_along_axis(a, rows, 1) for a in (expected, tolerance))
        slack = slack if rows is not best else slack.max(axis=1, keepdims=True)
        assert (np.abs(costs[:, :count] - values) <= slack + 2e-4 * np.abs(values)).all()


def check(case):
    index, block, x, queries = made(case)
    index.remove(removed := np.arange(3, case.rows, 11))
    view, tables = index._view, index._view.tables
    queries, searcher = tables.metric.prepare(queries), Searcher(tables)
    searcher._verifier.verify = lambda *_: None  # these codes are not the vectors' own
    expected = plain_costs(tables, block, queries)
    exact = 1e-4 * np.abs(expected).min(axis=1).max() + 1e-4 * case.dim
    # Rounded centroids change a cost a little, and so may a table in bytes, by the row's scale.
    rounded = exact + 0.06 * np.abs(expected).mean(axis=1, keepdims=True) * tables.rounds_centroids
    spread = np.ptp(np.quantile(expected, [0.25, 0.75], axis=1), axis=0)[:, None]
    rounded = rounded + 0.1 * spread * tables.columns.decode(block)[0]
    for step, keep in itertools.product((1, 2, 9), (1, 13, 5000)):
        selected = view.select(None if step == 1 else np.arange(0, case.rows, step))
        allowed = np.setdiff1d(np.arange(0, case.rows, step), removed)
        for margin in (np.inf, 30.0):  # the second is wide enough to lose nothing
            plan = Plan(case.lists, keep, 1, tail_margin=margin)
            found = searcher(queries, selected, plan)
            assert_found(found, expected, allowed, exact if case.additive else rounded)
        assert_allclose(
            searcher(queries[-1:], selected, plan).costs[0], found.costs[-1], rtol=1e-4, atol=exact
        )
    if case.bits:
        refined, plain = (
            np.square(y - x).sum(axis=1) for y in (tables.reconstruct(block), tables.decode(block))
        )
        assert np.median(refined / plain) < 1.7 * 3**-case.bits
        found = searcher(queries, selected, plan._replace(stages=(Stage(By.REFINEMENT, 7),)))
        assert_found(found, refined_costs(tables, block, queries), allowed, exact)
    for originals in (
        x,
        x.astype("f2"),
        x.clip(-99, 99).astype("i1"),
        np.abs(x).clip(0, 255).astype("u1"),
    ):
        stage = Originals(np.pad(originals, [(0, 0), (0, 3)])[:, :-3], tables)
        found = searcher(queries, selected, plan._replace(stages=(Stage(By.ORIGINALS, 7),)), stage)
        vectors = tables.metric.scaled(originals.astype(np.float32))
        true = np.array(
            [tables.metric.costs(query[None] + 0 * vectors, vectors) for query in queries]
        )
        assert_found(found, true, allowed, exact)
    check_the_additive_decoder(tables.decoders.additive, block.entries)
    check_the_product_codes(tables.decoders.product, x[:150])
    check_the_order_of_lists(case, searcher, view, queries)
    check_damage(case, index, queries, x)


def check_the_additive_decoder(decoder, entries):
    columns, size, dim = decoder.codebooks.shape
    if not columns:
        return
    codes = entries[:, :columns].astype(int)
    plain = decoder.codebooks[np.arange(columns), codes].sum(axis=1)
    sums = library.add_rows(decoder.codebooks, codes, np.zeros_like(plain))
    assert_allclose(sums, plain, atol=1e-5 * np.abs(plain).max())
    for wrong in (-1, size):
        with assert_raises_regex(qj.InputError, "damaged"):
            library.add_rows(
                decoder.codebooks, np.full((1, columns), wrong), np.zeros((1, dim), "f4")
            )


def check_the_product_codes(product, x):
    if not product:
        return
    parts = (x.astype(float) @ product.axes.T).reshape(len(x), len(product), 1, -1)
    errors = np.square(parts - product.codebooks).sum(axis=3)
    chosen = np.take_along_axis(errors, product.encode(x)[..., None], 2)[..., 0]
    assert_allclose(chosen, errors.min(axis=2), rtol=1e-5, atol=1e-5)


def check_the_order_of_lists(case, searcher, view, queries):
    """One probe gives rows of the nearest list, or of one that rounding makes as near."""
    decoders, formula = view.tables.decoders, view.tables.columns.formula
    points = queries - decoders.mean * (formula.form == library.Form.DISTANCE)
    products = points @ decoders.coarse.centroids.T * (1 if case.metric == "ip" else 2)
    scores = formula.list_biases(decoders.coarse.centroids, decoders.mean) - products
    centroids = decoders.coarse.centroids
    asked = np.vstack(
        [centroids, points, (centroids + 1.001 * centroids[::-1]) / 2.001], dtype="f4"
    )
    distances = np.square(asked[:, None].astype(float) - centroids).sum(axis=2)
    chosen = distances[np.arange(len(asked)), Nearest(centroids)(asked)]
    assert_allclose(chosen, distances.min(axis=1), rtol=1e-5)
    found = searcher(queries, view.select(None), Plan(1, 1, 1))
    rows = view.select(None).take(found.keys[:, 0])
    is_near = scores[np.arange(len(queries)), rows.lists] <= scores.min(axis=1) + 0.1 * scores.std()
    assert (is_near | (rows.words & C.MARK > 0)).all()


def check_damage(case, index, queries, x):
    """Any bytes in the planes may give any results, but no stray read."""
    view, rng = index._view, np.random.default_rng(0)
    for plane in (p for segment in view.lists.segments for p in segment.planes.values()):
        plane.view(np.uint8)[:] = rng.integers(256, size=plane.view(np.uint8).shape)
    queries = np.vstack([queries, 1e30 * queries[:2], 1e-42 * queries[:1]])
    options = {"num_results": 3, "originals": library.RowMatrix.of(x)}
    scan = Plan(1, 9, 2, 3, True, 2.0)
    for more in (options, {"num_results": 3, "refines": bool(case.bits)}):
        keys = view.searcher._scanner(queries, view.select(None), scan, **more)[2]
        assert ((keys & (1 << C.ROW_BITS) - 1)[keys >= 0] < case.rows).all()


if __name__ == "__main__":
    for name, case in itertools.product(library.instruction_sets(), CASES):
        library.use_instruction_set(name)
        check(case)
    print("All agree.")
