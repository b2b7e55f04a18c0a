"""What the network costs and buys in an index, at each code size, beside the additive preset.

Example:
    python experiments/studies/code_sizes.py --size=small --metric=cosine \\
        --database=data/minilm/base.npy --queries=data/minilm/query.npy

Both train for as long as `Index.build` does, on all of the data. Each is trained once, at the
smallest size, and the larger ones add product codes to that. The recall is 10@10, with
every list scanned and, if there is a network, its re-ranking.
"""

import dataclasses
import functools

import numpy as np

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.codec.model import network_only
from qinco2_jax.search.score import coarse
from qinco2_jax.training import completion, data
from qinco2_jax.training.recipe import resolve


def matching_bytes(recall: float, curve: list[Row]) -> float | None:
    """The size at which a curve has this recall, if it reaches it. Recall goes by log(bytes)."""
    sizes, recalls = zip(*sorted((row["bytes"], row["recall"]) for row in curve), strict=True)
    if not recalls[0] <= recall <= recalls[-1]:
        return None
    return float(np.exp(np.interp(recall, recalls, np.log(sizes))))


def run(study: Study) -> None:
    study.resize_small(database_rows=100_000, query_rows=None, samples=None)
    values, rows, task = study.values, study.train_data, study.task
    sizes = study.choose([int(size) for size in values.bytes.split(",")])
    num_lists = coarse.choose_num_lists(len(study.database), len(rows))
    truth = functools.cache(
        lambda: qj.exact_neighbors(task.queries, task.database, 10, task.metric)[1]
    )

    def trained(preset: str, size: int) -> qj.Model:
        config = qj.ModelConfig.preset(
            preset,
            num_steps=sizes[0],
            network_steps=sizes[0],
            num_lists=num_lists,
            **study.size.network,
        )
        training = qj.TrainConfig(max_samples=study.size.samples)
        folder = study.folder / "models" / study.key(config, training, ignoring=("effort",))
        make = functools.partial(
            qj.train, rows, config, training, metric=study.metric, progress=False
        )
        seconds[preset] = runner.built_once(folder, make, qj.save)
        model = qj.load(folder)
        if size == sizes[0]:
            return model
        config = dataclasses.replace(config, num_steps=size, network_steps=sizes[0])
        split = data.Split(
            rows, 0, *data.hold_out(rows, resolve(training, config, rows.shape), False)
        )
        return completion.with_product(network_only(model), config, split, is_final=True)

    def contestant(preset: str, bytes: int) -> Row:
        model = trained(preset, bytes)
        index = qj.Index.from_model(model, study.database, effort=values.effort, progress=False)
        adding = measuring.timed(lambda: index.add(study.database, progress=False))[0]
        widest: Row = {
            "nprobe": num_lists,
            "aq_shortlist": 200,
            "pair_shortlist": 200 * model.config.has_network,
        }
        index.search(task.queries)  # compiles
        searching, found = measuring.timed(lambda: index.search(task.queries)[1])
        return {
            "recall": measuring.recall(index.search(task.queries, **widest)[1], truth()),
            "recall_by_default": measuring.recall(found, truth()),
            "qps": len(found) / searching,
            "train_seconds": seconds[preset],
            "add_us": 1e6 * adding / len(index),
        }

    seconds: dict[str, float] = {}
    # The additive curve goes on to a size that matches the network's largest.
    more = study.choose([sizes[-1] * 5 // 4]) if len(sizes) > 1 else []
    additive = [study.measure(contestant, preset="additive", bytes=n)[0] for n in (*sizes, *more)]
    network = [study.measure(contestant, preset=values.preset, bytes=n)[0] for n in sizes]
    network = [
        row | {"additive_bytes_to_match": matching_bytes(row["recall"], additive)}
        for row in network
    ]
    columns = (
        "recall",
        "recall_by_default",
        "qps",
        "train_seconds",
        "add_us",
        "additive_bytes_to_match",
    )
    table = sorted(additive + network, key=lambda row: row["bytes"])
    report.write_tables(study.path(".md"), report.table(table, "bytes", "preset", *columns))


def _define_flags(values: Flags) -> None:
    define(values, "bytes", str, "8,16,32,64", "The sizes. The first is that of the trained steps.")
    define(values, "preset", str, "XS", "The network.")
    define(values, "effort", float, 0.12, "How hard both search when they encode.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
