"""Very many random codes in very many lists: what it takes to build, merge, map and search them.

Some real vectors hide among the codes, and each is then searched for. The centroids are training
vectors with noise, so that there can be more of them than of those. Faiss's IVF-PQ gets the same
centroids and graph. The metric is L2. After a kill, the same command resumes, and at its end it
deletes the indexes.

Example:
    python experiments/studies/scale.py --database=data/sift/base.npy --vectors=100000000
"""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import jax
import numpy as np

import qinco2_jax as qj
from common import report, runner, stages
from common.runner import Row, Study
from common.stages import watched
from qinco2_jax import limits
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host.groups import Groups
from qinco2_jax.learning import start

_SAMPLE, _HIDDEN, _REMOVALS, _PROBES = 100_000, 4000, 1000, 64
_NOISE = 0.25  # of the data's deviation
_FAISS_VECTORS, _FAISS_BLOCK = 10**8, 10**7


class Plan(NamedTuple):
    """The index's shape. Its ids run from `first_id` on."""

    num_lists: int
    vectors: int
    shards: int
    first_id: int


def _define_flags(values: Flags) -> None:
    define(values, "num_lists", int, None, "By default 2^20.")
    define(values, "vectors", int, None, "By default a billion; with --size=small, a tenth.")
    define(values, "shards", int, None, "By default one for each 25 million vectors.")
    define(values, "first_id", int, None, "By default half of the ids lie below 2^32.")


def _plan(values: Flags) -> Plan:
    vectors = values.vectors or {"full": 10**9, "small": 10**8, "smoke": 50_000}[values.size]
    plan = Plan(2**20, vectors, -(-vectors // 25_000_000), max(0, 2**32 - vectors // 2))
    plan = Plan(64, vectors, 10, 0) if values.size == "smoke" else plan
    given = {name: values[name].value for name in Plan._fields if values[name].value is not None}
    return plan._replace(
        **{n: limits.check_int(n, v, int(n != "first_id")) for n, v in given.items()}
    )


def noisy_model(config: qj.ModelConfig, sample: np.ndarray) -> qj.Model:
    """An untrained model. Half of the sample gives its centroids, and the rest its codebooks."""
    mean, scale = jax.device_get(start.normalization(sample))
    points, rng = (sample - mean) / scale, np.random.default_rng(0)
    centroids = _NOISE * rng.standard_normal((config.num_lists, len(mean)), np.float32)
    centroids += points[::2][rng.integers(len(points[::2]), size=len(centroids))]
    rest = points[1::2][: start.enough_rows(config)]
    params = start.first_params(
        jax.random.key(0), config, rest - centroids[Groups(centroids)(rest)]
    )
    return qj.Model(config, mean, scale, jax.device_get(params) | {"first_codebook": centroids})


def searched(step: str, size: int, search: Callable[[], Any], ids: np.ndarray) -> Row:
    """The row of a search for the hidden vectors, with the share that come first."""
    row, (_, found) = watched(f"{len(ids):,} queries, {step}", size, search)
    is_found = found[:, 0] == ids
    sides = {"recall_below_2^32": ids < 2**32, "recall_above_2^32": ids >= 2**32}
    return row | {name: float(is_found[own].mean()) for name, own in sides.items() if own.any()}


def life(path: Path, size: int, queries: np.ndarray, ids: np.ndarray) -> list[Row]:
    """What a server does with a file: maps it, searches it, and removes from it."""
    row, index = watched("mapped load", size, lambda: qj.Index.load(path, mmap=True))
    return [
        row | {"file_MB": path.stat().st_size / 1e6},
        searched("default", size, lambda: index.search(queries), ids),
        searched("default, again", size, lambda: index.search(queries), ids),
        searched(f"nprobe={_PROBES}", size, lambda: index.search(queries, nprobe=_PROBES), ids),
        watched("first removal", size, lambda: index.remove(ids[0]))[0],
        watched("more, one at a time", size, lambda: [*map(index.remove, ids[1:][:_REMOVALS])])[0],
    ]


class Run:
    """The steps, each of which leaves a file for the next."""

    def __init__(self, study: Study, plan: Plan) -> None:
        self.study, self.plan, self.folder = study, plan, study.folder / f"scale-{study.key(plan)}"
        self.hidden = study.database.pick_evenly(min(_HIDDEN, plan.vectors // 10))
        self.ids = plan.first_id + np.arange(len(self.hidden)) * plan.vectors // len(self.hidden)
        self.empty, self.whole, *self.parts = (
            self.folder / f"{name}.index" for name in ("empty", "whole", *range(plan.shards))
        )

    def make_empty(self, plan: Plan) -> Row:
        sample = self.study.sample(_SAMPLE)
        fields = {"num_lists": plan.num_lists, "network_steps": 8} | self.study.size.network
        model = noisy_model(qj.ModelConfig.preset("additive", **fields), sample)

        def make() -> None:
            qj.Index.from_model(model, sample, expected_size=plan.vectors).save(self.empty)

        self.folder.mkdir(parents=True, exist_ok=True)
        return watched("from_model and save", len(sample), make)[0]

    def _share(self, shard: int) -> tuple[range, np.ndarray]:
        """A shard's ids, and which of the hidden vectors have one of them."""
        _, vectors, shards, first = self.plan
        own = range(first + vectors * shard // shards, first + vectors * (shard + 1) // shards)
        return own, (own.start <= self.ids) & (self.ids < own.stop)

    def fill(self, plan: Plan, shard: int) -> Row:
        (own, is_own), rng = self._share(shard), np.random.default_rng(shard)

        def make() -> None:
            index = qj.Index.load(self.empty)
            ids = np.delete(np.arange(own.start, own.stop), self.ids[is_own] - own.start)
            config = index.model.config
            codes = rng.integers(
                config.codebook_size, size=(len(ids), config.code_width), dtype="i4"
            )
            codes[:, 0] = rng.integers(plan.num_lists, size=len(ids), dtype="i4")
            index.add_codes(codes, ids)
            index.add(self.hidden[is_own], self.ids[is_own])
            index.save(self.parts[shard])

        return watched(f"shard {shard}: load, add_codes, add and save", len(own), make)[0]

    def merge(self, plan: Plan) -> Row:
        def make() -> None:
            index = qj.Index.load(self.parts[0], mmap=True)
            index.merge(*self.parts[1:])
            index.save(self.whole)

        return watched("merge and save", plan.vectors, make)[0]

    def serve_shard(self, plan: Plan) -> list[Row]:
        own, is_own = self._share(0)
        return life(self.parts[0], len(own), self.hidden[is_own], self.ids[is_own])

    def serve(self, plan: Plan) -> list[Row]:
        return life(self.whole, plan.vectors, self.hidden, self.ids)

    def faiss_ivf_pq(self, plan: Plan) -> list[Row]:
        decoders = qj.Index.load(self.empty)._view.tables.decoders
        coarse, mean, dim = decoders.coarse, decoders.mean, self.hidden.shape[1]
        del decoders
        lists = coarse.graph or faiss.IndexFlatL2(dim)
        if coarse.graph:
            lists.hnsw.efSearch = 2 * _PROBES
        else:
            lists.add(coarse.centroids)
        index, size = (
            faiss.IndexIVFPQ(lists, dim, plan.num_lists, 8, 8),
            min(plan.vectors, _FAISS_VECTORS),
        )
        index.train(self.study.sample(16_384) - mean)
        index.nprobe, hidden, rng = _PROBES, self.hidden - mean, np.random.default_rng(0)

        def fill() -> None:
            for first in range(len(hidden), size, _FAISS_BLOCK):
                count, width = min(_FAISS_BLOCK, size - first), index.coarse_code_size()
                numbers = rng.integers(plan.num_lists, size=(count, 1), dtype="<u4").view("u1")
                codes = np.hstack(
                    [numbers[:, :width], rng.integers(256, size=(count, 8), dtype="u1")]
                )
                index.add_sa_codes(codes, plan.first_id + plan.vectors + first + np.arange(count))
            index.add_with_ids(hidden, self.ids)

        filling = watched("Faiss: adding codes, in memory", size, fill)[0]
        return [
            filling,
            searched(f"Faiss, nprobe={_PROBES}", size, lambda: index.search(hidden, 10), self.ids),
        ]


def run(study: Study) -> None:
    steps = Run(study, plan := _plan(study.values))
    study.measure(steps.make_empty, plan=plan)
    for shard in range(plan.shards):
        study.measure(steps.fill, plan=plan, shard=shard)
    for step in steps.merge, steps.serve_shard, steps.serve, steps.faiss_ivf_pq:
        study.measure(step, plan=plan)
    shutil.rmtree(steps.folder, ignore_errors=True)
    recalls = "recall_below_2^32", "recall_above_2^32"
    report.write_tables(study.path(".md"), report.table(study.rows, *stages.COLUMNS, *recalls))


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
