"""Fitting an index's decoders, and the levels of its columns, to a sample."""

import dataclasses

import faiss
import jax
import numpy as np

from qinco2_jax.arrays import spread
from qinco2_jax.codec.model import Model
from qinco2_jax.decoders import distilling
from qinco2_jax.decoders.additive import AdditiveDecoder, fit_with_lists
from qinco2_jax.decoders.pairwise import MAX_TABLE_BYTES, PairwiseDecoder
from qinco2_jax.decoders.shallow import ShallowDecoder
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, parallel
from qinco2_jax.host.weights import Weights
from qinco2_jax.learning import kmeans
from qinco2_jax.search.build.residual import quickest_finder
from qinco2_jax.search.build.sample import Sample
from qinco2_jax.search.build.sparse import FEWEST_ROWS_PER_LIST
from qinco2_jax.search.native.header import C
from qinco2_jax.search.native.library import Form
from qinco2_jax.search.score import decoders as decoders_lib
from qinco2_jax.search.score import floats
from qinco2_jax.search.score.block import Entries
from qinco2_jax.search.score.coarse import Coarse
from qinco2_jax.search.score.columns import NO_LEVELS, Coded, Columns, Formula, nearest_level
from qinco2_jax.search.score.decoders import Decoders
from qinco2_jax.search.score.metric import Metric, Vectors
from qinco2_jax.search.score.ranking import dots, squares
from qinco2_jax.training import streamed

_MAX_CENTROID_CODES = 5  # as in the paper
_MAX_NORM_CODES = 4
_LEVEL_ROWS = 32_768
_HEADROOM = 0.1  # of the sample's range, on each side: later vectors go a little beyond it
_HIDDEN = 0.6  # a norm's rounding may be this share of the noise, which adds 2% to the noise
_CENTROID_ROUNDING = 0.3  # the same share for the centroids' rounding, which adds 4%
_REACH = 8  # a list is far if its base is so many times as long as a typical row's offset from it
_TABLE_ROUNDING = 0.05  # the share of the negligible error that rounding a table may add
# Pairs buy about a point of recall when the network is skipped. One more byte for each vector buys
# about two, so they may take no more than that byte would, and fewer than four are no use.
_PAIR_BYTES_PER_VECTOR, _FEWEST_PAIRS = 1, 4


def pairwise_bytes(model: Model, expected_size: int, pairwise: bool | None) -> int:
    """Returns how many bytes the pairwise decoder may take, or 0 if there is to be none."""
    if pairwise and not model.config.has_network:
        raise InputError("A model without a network leaves nothing to correct: leave out pairwise.")
    if pairwise is not None or not model.config.has_network:
        return MAX_TABLE_BYTES * bool(pairwise)
    budget = min(_PAIR_BYTES_PER_VECTOR * expected_size, MAX_TABLE_BYTES)
    return budget if budget >= _FEWEST_PAIRS * _bytes_per_pair(model, 256) else 0


def fit_decoders(
    weights: Weights,
    coarse: Coarse | None,
    sample: Sample,
    metric: Metric,
    num_lists: int,
    pair_bytes: int,
) -> Decoders:
    """Fits the lists if there are none, the additive decoder, and perhaps the pairwise one."""
    model, config, mean, rng = weights.model, weights.config, weights.mean, np.random.default_rng(0)
    if coarse is None:
        rows = spread(len(sample.vectors), kmeans.ROWS_PER_LIST * num_lists)
        coarse = Coarse.build(
            _kmeans(sample.vectors[rows] - mean, num_lists, rng), metric.is_product
        )
    own = decoders_lib.own_additive(weights)
    if not config.has_network:
        return Decoders(weights, coarse, own)
    codes, targets = sample.enough_codes(model)
    lists, steps = decoders_lib.split_codes(weights, coarse, codes, targets)
    # The approximate decoders stand in for the network alone: product codes are additive already.
    steps = steps[:, : config.num_network_steps]
    if config.product_steps:
        targets = batches.decode_dataset(model, codes[:, : config.network_width], progress=False)
    targets = targets - mean
    if config.num_lists:
        targets -= coarse.centroids[lists]
    # Only what the network adds to its codewords is fitted. A fit is exact to a share of its
    # targets' size, and among far clusters that share of whole vectors exceeds a code's error.
    added = targets - parallel.by_parts(own.decode, steps)
    negligible, size = sample.negligible(), config.codebook_size
    # A list's offset would memorise so few rows, and the scan would seem better than it is.
    if config.num_lists and len(sample.codes) < FEWEST_ROWS_PER_LIST * num_lists:
        fitted, offsets = AdditiveDecoder.fit(steps, added, codebook_size=size), None
    else:
        fitted, offsets = fit_with_lists(steps, size, lists, num_lists, added)
        offsets = shortened(offsets, negligible)
    del added
    additive = AdditiveDecoder(shortened(own.codebooks + fitted.codebooks, negligible))
    decoders = Decoders(weights, coarse, additive, offsets)
    if not pair_bytes:
        return decoders
    if offsets is not None:
        targets -= offsets[lists]
    centroid_codes = _quantize_centroids(coarse.centroids, config.codebook_size, rng)
    num_pairs = 2 * steps.shape[1]  # the paper's
    if pair_bytes < MAX_TABLE_BYTES:
        affordable = pair_bytes // _bytes_per_pair(model, config.codebook_size)
        num_pairs = min(num_pairs, max(1, affordable))
    pairwise = PairwiseDecoder.fit(
        np.hstack([steps, centroid_codes[lists]]),
        targets,
        codebook_size=config.codebook_size,
        num_pairs=num_pairs,
        additive=additive,
        max_bytes=pair_bytes,
    )
    return dataclasses.replace(decoders, pairwise=pairwise, centroid_codes=centroid_codes)


def fit_shallow(decoders: Decoders, sample: Sample) -> ShallowDecoder:
    """Fits the shallow decoder, and rounds its weights so that a file can store them in 16 bits."""
    config, coded = decoders.weights.config, sample.coded(decoders)
    codes = sample.codes[:, -config.num_steps :][:, : config.num_network_steps]
    inputs, targets = coded.bases + coded.additive, coded.decoded - coded.additive
    fitted = distilling.fit(codes, config.codebook_size, inputs, targets)
    return ShallowDecoder(*map(floats.rounded, dataclasses.astuple(fitted)))


def fit_columns(formula: Formula, decoders: Decoders, sample: Sample, noise: float) -> Columns:
    """Fits the levels of the scale and the norm columns to a sample.

    It adds norm columns until their rounding is small beside `noise` or beside a code's error.
    """
    metric, negligible = formula.metric, sample.negligible()
    rows, scale_levels = spread(len(sample.codes), _LEVEL_ROWS), NO_LEVELS
    parts = sample.by_parts(lambda part: part.coded(decoders), rows)
    cores = parallel.num_cores() * (len(parts) > 1)
    if formula.scales(parts[0]) is not None:
        scales = np.concatenate([*parallel.map_ahead(formula.scales, parts, cores)])
        is_zero = metric.zero_rows(sample.vectors)[rows]
        scale_levels = np.maximum(_levels(scales if is_zero.all() else scales[~is_zero]), 0)[None]
    if not formula.has_norms:
        return Columns(formula, scale_levels, NO_LEVELS)

    def norms_of(coded: Coded) -> np.ndarray:
        if (own := formula.scales(coded)) is None:
            return formula.norms(coded, np.ones(len(coded.bases), np.float32))
        return formula.norms(coded, scale_levels[0, nearest_level(scale_levels[0], own)])

    norms = np.unique(np.concatenate([*parallel.map_ahead(norms_of, parts, cores)]))
    levels = list[np.ndarray]()
    negligible = max(metric.as_cost(negligible), _HIDDEN * noise)
    while not levels or (
        len(levels) < _MAX_NORM_CODES and np.quantile(abs(norms), 0.9) > negligible
    ):
        levels.append(_levels(norms))
        norms = norms - levels[-1][nearest_level(levels[-1], norms)]
    return Columns(formula, scale_levels, np.stack(levels))


def with_reach(formula: Formula, decoders: Decoders, sample: Sample) -> Formula:
    """Returns the formula for 4-bit codes, with a `reach` if some lists lie far from the mean."""
    reach = _REACH * float(np.median(squares(sample.coded(decoders).additive))) ** 0.5
    far = dataclasses.replace(formula, reach=reach)
    return far if formula.form == Form.DISTANCE and far.is_far(decoders.bases).any() else formula


def can_round_centroids(decoders: Decoders, sample: Sample) -> bool:
    """Whether centroids and queries in bytes change a cost by much less than the codes do."""
    coded = sample.coded(decoders)
    assert coded.originals is not None
    points = sample.vectors - decoders.mean
    short = [
        whole * step[:, None] for whole, step in map(floats.in_seven_bits, (points, coded.bases))
    ]
    rounding = np.square(dots(*short) - dots(points, coded.bases), dtype=np.float64).mean()
    errors = squares(coded.originals - coded.additive).astype(np.float64)
    noise = np.median(squares(coded.originals) * errors) / points.shape[1]
    return bool(rounding < _CENTROID_ROUNDING**2 * noise)


def shortened(table: np.ndarray, negligible: float) -> np.ndarray:
    """Rounds a table so that a file can store it in 16 bits, unless that adds too much error."""
    rounded = floats.rounded(table)
    added = np.square(rounded - table).sum(axis=-1).mean(axis=-1).sum()
    return rounded if added < _TABLE_ROUNDING * negligible else table


def _levels(values: np.ndarray) -> np.ndarray:
    """Returns 255 levels: half at quantiles, for the bulk, and half evenly, for the tails."""
    values, half = np.unique(values), C.ZERO_VECTOR // 2  # a repeated value would take many levels
    bulk, room = np.quantile(values, (np.arange(half) + 0.5) / half), _HEADROOM * np.ptp(values)
    tails = np.linspace(values[0] - room, values[-1] + room, C.ZERO_VECTOR - half)
    return np.sort(np.concatenate([bulk, tails])).astype(np.float32)


def _bytes_per_pair(model: Model, size: int) -> int:
    return size**2 * (model.dim + 4)


def _kmeans(points: Vectors, size: int, rng: np.random.Generator) -> Vectors:
    unit = np.abs(points).max() or np.float32(1)
    where = jax.local_devices(), quickest_finder()
    return streamed.streamed(points / unit, None, size, np.arange(1), rng, *where)[0] * unit


def _quantize_centroids(centroids: Vectors, size: int, rng: np.random.Generator) -> Entries:
    """A list number is too large to pair with a code, so a few RQ codes stand in for it."""
    columns, residuals = [], centroids
    for _ in range(min(_MAX_CENTROID_CODES, max(1, len(centroids).bit_length() // 4))):
        if len(centroids) <= size:
            columns = [np.arange(len(centroids))]
            break
        codebook = _kmeans(residuals[spread(len(centroids), 128 * size)], size, rng)
        columns.append(faiss.knn(residuals, codebook, 1)[1][:, 0])
        residuals = residuals - codebook[columns[-1]]
    return np.column_stack(columns).astype(np.min_scalar_type(size - 1))
