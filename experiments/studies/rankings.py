"""The calibrated ranking beside the decoded one, on the same codes, under each metric.

Example:
    python experiments/studies/rankings.py --database=data/e5/base.npy \\
        --queries=data/e5/query.npy --metrics=cosine,l2,ip --bytes=32

The index chooses its calibration on rows of the database, and never sees the queries.
"""

import functools

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.search.build import recipe
from qinco2_jax.search.score.ranking import RANKINGS


def run(study: Study) -> None:
    study.resize_small(database_rows=None, query_rows=None, samples=None)
    values, database, queries = study.values, study.database, study.task.queries

    @functools.cache
    def model() -> qj.Model:
        if study.given_model:
            return study.given_model
        config = values.preset and qj.ModelConfig.preset(values.preset, **study.size.network)
        training = qj.TrainConfig(max_samples=study.size.samples)
        given = recipe.Training("size", values.bytes, None, config, training)
        configs = recipe.choose_config(study.train_data.shape, given, len(database)), training
        workdir = study.folder / "models" / study.key(configs)
        return qj.train(study.train_data, *configs, workdir, progress=False)

    def ranked(metric: str, ranking: str, bytes: int, preset: str | None) -> Row:
        index = qj.Index.from_model(model(), database, metric, ranking=ranking, progress=False)
        index.add(database, effort=values.effort, progress=False)
        index.search(queries)  # compiles
        seconds, found = measuring.timed(lambda: index.search(queries)[1])
        truth = qj.exact_neighbors(queries, database, 10, metric)[1]
        return {
            "recall_at_1": measuring.recall(found[:, :1], truth[:, :1]),
            "recall": measuring.recall(found, truth),
            "qps": len(queries) / seconds,
            "bytes_with_id": index.memory_usage()["vectors"] // len(index),
            "shallow_MB": index.memory_usage()["shallow"] / 1e6,
            "for_network": index.settings["pair_shortlist"],
        }

    for metric in study.choose(values.metrics.split(",")):
        for ranking in RANKINGS:
            study.measure(
                ranked, metric=metric, ranking=ranking, bytes=values.bytes, preset=values.preset
            )
    columns = ("recall_at_1", "recall", "qps", "bytes_with_id", "shallow_MB", "for_network")
    report.write_tables(study.path(".md"), report.table(study.rows, "metric", "ranking", *columns))


def _define_flags(values: Flags) -> None:
    options.define_model(values)
    define(values, "bytes", int, 8, "The code size, if there is no --model.")
    define(values, "preset", str, None, "And the preset. By default, that of `Index.build`.")
    define(values, "metrics", str, "l2,cosine,ip", "Those to search by.")
    define(values, "effort", float, 0.06, "How hard encoding searches.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
