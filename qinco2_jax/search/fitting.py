"""Fitting an index's tables to a sample, at a size that suits the index."""

import dataclasses

import faiss
import jax
import numpy as np

from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.host import batches, metrics
from qinco2_jax.host.rows import Rows
from qinco2_jax.search import calibration
from qinco2_jax.search import tables as tables_lib
from qinco2_jax.search.additive import AdditiveDecoder, fit_with_lists
from qinco2_jax.search.coarse import Coarse
from qinco2_jax.search.pairwise import MAX_TABLE_BYTES, PairwiseDecoder
from qinco2_jax.search.settings import Settings
from qinco2_jax.search.tables import Tables
from qinco2_jax.training import kmeans
from qinco2_jax.training.budget import rows_to_encode

_SAMPLE_ROWS, _PAIRWISE_SAMPLE_ROWS = 100_000, 1_000_000  # pairs have 256 times the cells
_MAX_SAMPLE_VALUES = 2**27
_SAMPLE_EFFORT = 0.1  # the decoders learn what codes decode to, so the codes need not be the best
_LEAST_ROWS = 8192  # under a time budget
_ROWS_PER_LIST = 64
_MAX_CENTROID_CODES = 5  # the paper's
_MAX_NORM_CODES = 4
_NEGLIGIBLE = 0.05  # of a vector's squared error: what rounding a norm or a table may add
# Pairs buy about a point of recall when the network is skipped. One more byte for each vector buys
# about two, so they may take no more than that byte would, and fewer than four are no use.
_PAIR_BYTES_PER_VECTOR, _FEWEST_PAIRS = 1, 4


def pairwise_bytes(model: Model, expected_size: int, pairwise: bool | None) -> int:
    """What the pairwise decoder may take, or 0 to go without."""
    if pairwise is not None:
        return MAX_TABLE_BYTES * pairwise
    budget = min(_PAIR_BYTES_PER_VECTOR * expected_size, MAX_TABLE_BYTES)
    return budget if budget >= _FEWEST_PAIRS * _bytes_per_pair(model, 256) else 0


def fit(
    model: Model,
    vectors: Rows,
    metric: str,
    num_lists: int,
    pair_bytes: int,
    progress: bool,
    max_seconds: float | None,
) -> tuple[Tables, Settings]:
    """Tables for data like `vectors`, and the settings that suit it."""
    config, rng = model.config, np.random.default_rng(0)
    wanted = _PAIRWISE_SAMPLE_ROWS if pair_bytes else max(_SAMPLE_ROWS, 32 * num_lists)
    wanted = rows_to_encode(model, wanted, max(_LEAST_ROWS, 4 * num_lists), max_seconds)
    count = min(len(vectors), max(min(wanted, _MAX_SAMPLE_VALUES // model.dim), num_lists))
    if count < (needed := 2 if config.num_lists else max(2, num_lists)):
        raise InputError(f"The sample has {count:,} vectors, and at least {needed:,} are needed.")
    sample = metrics.for_metric(vectors, metric, model).pick_evenly(count)
    codes = batches.encode_dataset(model, sample, progress=progress, effort=_SAMPLE_EFFORT)
    decoded = batches.decode_dataset(model, codes, progress=progress)
    mean, errors = np.asarray(model.mean), _squares(sample - decoded)
    negligible = _NEGLIGIBLE * float(np.median(errors[_distinct(codes)]))
    if config.num_lists:
        coarse = Coarse.build(tables_lib.own_centroids(model), metric == "ip")
    else:
        points = sample[:: count // (_ROWS_PER_LIST * num_lists) or 1] - mean
        coarse = Coarse.build(_kmeans(points, num_lists, rng), metric == "ip")
    lists, steps = tables_lib.split_codes(model, coarse, codes, decoded)

    # The approximate decoders stand in for the network alone: product codes are additive already.
    network_steps, targets = steps[:, : config.num_network_steps], decoded - mean
    if config.product_steps:
        prefixes = codes[:, : config.network_width]
        targets = batches.decode_dataset(model, prefixes, progress=progress) - mean
    if config.num_lists:
        targets -= coarse.centroids[lists]
    size = config.codebook_size
    additive, offsets = fit_with_lists(network_steps, size, lists, num_lists, targets)
    additive = AdditiveDecoder(_shortened(additive.codebooks, negligible))
    offsets = _shortened(offsets, negligible)
    tables = Tables(model, metric, coarse, additive, np.empty((0, 0)), offsets)
    norms = _norm_levels(tables.norm_terms(lists, steps), np.inf if metric == "ip" else negligible)
    tables = dataclasses.replace(tables, norms=norms)
    if pair_bytes:
        targets -= offsets[lists]
        tables = _with_pairs(tables, lists, network_steps, targets, pair_bytes, rng)
    del targets
    entries, some = tables.entries(lists, steps), slice(None, None, count // 4096 + 1)
    errors = _squares(sample[some] - tables.approximate(lists[some], entries[some]))
    tables = dataclasses.replace(tables, usual_error=float(np.quantile(errors, 0.99)))
    return tables, calibration.calibrate(tables, sample, decoded, lists, entries)


def _with_pairs(
    tables: Tables,
    lists: np.ndarray,
    steps: np.ndarray,
    targets: np.ndarray,
    max_bytes: int,
    rng: np.random.Generator,
) -> Tables:
    size = tables.model.config.codebook_size
    centroid_codes = _quantize_centroids(tables.coarse.centroids, size, rng)
    centroid_codes = centroid_codes.astype(tables_lib.entry_dtype(tables.model))
    num_pairs = 2 * steps.shape[1]  # the paper's
    if max_bytes < MAX_TABLE_BYTES:
        num_pairs = min(num_pairs, max(1, max_bytes // _bytes_per_pair(tables.model, size)))
    pairwise = PairwiseDecoder.fit(
        np.hstack([steps, centroid_codes[lists]]),
        targets,
        codebook_size=size,
        num_pairs=num_pairs,
        additive=tables.additive,
        max_bytes=max_bytes,
    )
    return dataclasses.replace(tables, pairwise=pairwise, centroid_codes=centroid_codes)


def _bytes_per_pair(model: Model, size: int) -> int:
    return size**2 * (model.dim + 4)


def _shortened(table: np.ndarray, negligible: float) -> np.ndarray:
    """With 11 bits of each value, as a file stores in 16, unless that would show."""
    unit = np.float32(2.0 ** tables_lib.float16_exponent(table))
    rounded = (table / unit).astype(np.float16).astype(np.float32) * unit
    added = np.square(rounded - table).sum(axis=-1).mean(axis=-1).sum()
    return rounded if added < _NEGLIGIBLE * negligible else table


def _norm_levels(terms: np.ndarray, negligible: float) -> np.ndarray:
    """One code is enough unless a column dwarfs the rest, or the codes are nearly exact."""
    half, codes = tables_lib.ZERO_VECTOR // 2, list[np.ndarray]()
    terms = np.unique(terms)  # or a repeated vector would take half the levels
    while not codes or (len(codes) < _MAX_NORM_CODES and np.quantile(abs(terms), 0.9) > negligible):
        # Half of the levels by quantile, for the bulk, and half evenly, for the tails.
        bulk = np.quantile(terms, (np.arange(half) + 0.5) / half)
        tails = np.linspace(terms.min(), terms.max(), tables_lib.ZERO_VECTOR - half)
        codes.append(np.sort(np.concatenate([bulk, tails])).astype(np.float32))
        terms = terms - codes[-1][tables_lib.nearest_level(codes[-1], terms)]
    return np.stack(codes)


def _kmeans(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    unit = np.abs(points).max() or np.float32(1)
    return np.asarray(kmeans.kmeans(jax.device_put(points / unit), size, rng)[0]) * unit


def _quantize_centroids(centroids: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """A list number is too large to pair with a code, so a few RQ codes stand in for it."""
    if len(centroids) <= size:
        return np.arange(len(centroids))[:, None]
    columns, residuals = [], centroids
    for _ in range(min(_MAX_CENTROID_CODES, max(1, len(centroids).bit_length() // 4))):
        codebook = _kmeans(residuals[:: len(centroids) // (128 * size) or 1], size, rng)
        columns.append(faiss.knn(residuals, codebook, 1)[1][:, 0])
        residuals = residuals - codebook[columns[-1]]
    return np.column_stack(columns)


def _distinct(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes.astype(np.int64) @ 1_000_003 ** np.arange(codes.shape[1]), True)[1]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows)
