"""The half of `qinco2 search` that searches a code file, on all the devices of a job."""

import time

import jax
import numpy as np

from qinco2_jax import hardware, limits
from qinco2_jax.cli import runtime
from qinco2_jax.cli.command import Flags
from qinco2_jax.codec.checks import check_vector_shape
from qinco2_jax.host.device_index import DeviceIndex
from qinco2_jax.host.metrics import choose_metric
from qinco2_jax.host.progress import counting_rows
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage.own import codes, models
from qinco2_jax.training import hosts

_BATCH_QUERIES = 1024


def search(values: Flags, queries: Rows) -> tuple[list[np.ndarray] | None, float]:
    """The distances and rows, which only the leading process gets, and the seconds taken."""
    k = limits.check_int("k", values.k, 1, limits.MAX_NEIGHBORS)
    limits.check_int("k times the number of queries", k * len(queries), 0, limits.MAX_RESULTS)
    runtime.join_cluster(values)
    with hardware.targeting(hosts.common_chip()):
        return _search(values, queries, k)


def _search(values: Flags, queries: Rows, k: int) -> tuple[list[np.ndarray] | None, float]:
    model = hosts.to_host(models.load(values.model))
    check_vector_shape(queries, model.dim, queries.source)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",)) if jax.device_count() > 1 else None
    opened = codes.open_codes(values.codes, model)
    metric = choose_metric(values.metric, opened if opened.metric else queries, model)
    index = DeviceIndex.build(model, opened, metric, mesh=mesh)
    size, began = max(1, min(_BATCH_QUERIES, len(queries))), time.perf_counter()
    distances, rows = np.empty((len(queries), k), np.float32), np.empty((len(queries), k), np.int64)
    with counting_rows(len(queries), "Searching", hosts.is_leader()) as count:
        for start in range(0, len(queries), size):
            some = queries.read(start, start + size)
            found = index.search(np.resize(some, (size, model.dim)), k, shortlist=values.shortlist)
            place = slice(start, start + size)
            distances[place], rows[place] = (part[: len(some)] for part in hosts.to_host(found))
            count(len(some))
    return [distances, rows] if hosts.is_leader() else None, time.perf_counter() - began
