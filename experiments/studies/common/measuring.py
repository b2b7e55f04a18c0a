"""Clocks and scores for the studies. They need no Faiss."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qinco2_jax.arrays import is_among

Contestant = tuple[Callable[[], Any], int]  # a call, and the rows that it handles


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed_warm(function: Callable[[], Any]) -> tuple[float, Any]:
    """`timed` for the faster of two calls, after one that compiles."""
    function()
    return min(timed(function), timed(function), key=lambda result: result[0])


def decoding_us(decode: Callable[[np.ndarray], Any], codes: np.ndarray) -> float:
    """Microseconds to decode a vector. Decoding is quick, so it is timed on 16 copies of each."""
    many = np.tile(codes, (16, 1))
    return 1e6 * timed_warm(lambda: decode(many))[0] / len(many)


def race(contestants: dict[str, Contestant], rounds: int) -> dict[str, float]:
    """Median microseconds a row, after one round to warm up."""
    times = [
        [timed(call)[0] / rows for call, rows in contestants.values()] for _ in range(rounds + 1)
    ]
    return dict(zip(contestants, (1e6 * np.median(times[1:], axis=0)).tolist(), strict=True))


def on(rows: Any, function: Callable[..., Any], *first: Any) -> Contestant:
    """`function(*first, rows)`."""
    return functools.partial(function, *first, rows), len(rows)


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    """The share of each query's true ids that were found."""
    return float(is_among(truth, found).mean())


def mse(x: np.ndarray, decoded: Any) -> float:
    """Summed over dimensions and averaged over vectors."""
    return float(np.square(x - np.asarray(decoded), dtype=np.float64).sum(axis=1).mean())
