"""`DeviceIndex` beside a jitted brute force over the decoded vectors, on batches of queries.

Example:
    python experiments/studies/device_search.py --database=base.npy --queries=query.npy
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.host import metrics

_K, _BATCH, _ROUNDS = 10, 1024, 5
_BLOCKS = (64, 256, _BATCH)  # the brute force gets its fastest number of queries at a time


@functools.partial(jax.jit, static_argnames="block")
def brute_force(vectors: jax.Array, biases: jax.Array, queries: jax.Array, block: int) -> jax.Array:
    """The rows with the highest `query · vector - bias`."""

    def best(query: jax.Array) -> jax.Array:
        return jax.lax.top_k(jnp.matmul(vectors, query, precision="highest") - biases, _K)[1]

    return jax.lax.map(best, queries, batch_size=block)


def run(study: Study) -> None:
    study.resize_small(database_rows=100_000, query_rows=4096)
    values, x = study.values, study.database
    queries = options.open_part(values, "queries").read(0, study.size.query_rows)

    def compared(preset: str, num_steps: int) -> list[Row]:
        model = study.given_model or study.model(preset, num_steps=num_steps)
        truth = qj.exact_neighbors(queries, x, _K, study.metric)[1]
        codes = qj.encode_dataset(model, x, effort=values.effort)
        decoded = qj.decode_dataset(model, codes)
        decoded = metrics.unit_length(decoded) if study.metric == "cosine" else decoded
        biases = np.square(decoded).sum(axis=1) / 2 * (study.metric == "l2")
        arrays, index = (
            jax.device_put((decoded, biases)),
            qj.DeviceIndex.build(model, codes, study.metric),
        )
        calls = {
            f"brute force, {b}": functools.partial(brute_force, *arrays, block=b) for b in _BLOCKS
        }
        calls["DeviceIndex"] = functools.partial(lambda some: index.search(some, _K)[1])
        batch = jnp.asarray(queries[:_BATCH])
        times = measuring.race(
            {name: measuring.on(batch, call) for name, call in calls.items()}, _ROUNDS
        )
        peer, rows = min(list(calls)[:-1], key=times.__getitem__), []
        for name, held in ((peer, arrays), ("DeviceIndex", jax.tree.leaves(index))):
            parts = (np.resize(queries[s:], batch.shape) for s in range(0, len(queries), _BATCH))
            found = np.concatenate([calls[name](part) for part in parts])[: len(queries)]
            rows.append({
                "method": name.partition(",")[0],
                "megabytes": sum(array.nbytes for array in held) / 1e6,
                "recall_at_1": measuring.recall(found[:, :1], truth[:, :1]),
                "recall": measuring.recall(found, truth),
                "qps": 1e6 / times[name],
            })  # fmt: skip
        return rows

    rows = study.measure(compared, preset=values.preset, num_steps=values.num_steps)
    table = report.table(rows, "method", "megabytes", "recall_at_1", "recall", "qps")
    report.write_tables(study.path(".md"), table)


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "preset", str, "S", "Without --model: the one to train.")
    define(values, "num_steps", int, 8, "Without --model: its bytes.")
    define(values, "effort", float, 0.1, "That of encoding.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
