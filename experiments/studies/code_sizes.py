"""MSE and recall against bytes, beside Faiss's OPQ, RQ and RaBitQ, with their times.

Example:
    python experiments/studies/code_sizes.py --metric=cosine --train_data=base.npy \\
        --database=query.npy --queries=base.npy

Every contestant trains on all of --train_data, and codes --database, which none has seen. Our
models have default settings. All long codes would train the same network, so the study trains it
once, for --trained_bytes, and fits only the product codes of the other sizes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import faiss

import qinco2_jax as qj
import report
import runner
from qinco2_jax.cli.command import Flags, define
from qinco2_jax.search import baselines
from qinco2_jax.training import completion, data
from qinco2_jax.training.recipe import resolve
from runner import Row, Study

OURS = "QINCo2"


class Sizes:
    """Each method measures one contestant at one size."""

    def __init__(self, study: Study) -> None:
        self.study, self.x = study, study.database.read()
        self.training = {} if study.values.size == "smoke" else runner.DEFAULT_TRAINING
        self.trained = [int(size) for size in study.values.trained_bytes.split(",")]

    @functools.cache  # noqa: B019
    def model(self, size: int) -> qj.Model:
        if size <= 16 or size in self.trained:
            return self.study.model(train=self.training, num_steps=size)
        source, rows = self.model(self.trained[-1]), self.study.train_data
        config = dataclasses.replace(source.config, num_steps=size)
        recipe = resolve(qj.TrainConfig(), config, rows.shape)
        split = data.Split(rows, recipe.seed, *data.hold_out(rows, recipe, with_twins=True))
        return completion.with_product(source, config, split, is_final=True)

    def ours(self, method: str, bytes: int) -> Row:
        seconds, model = runner.timed(lambda: self.model(bytes))
        is_whole = bytes <= 16 or bytes in self.trained
        times = {"train_seconds" if is_whole else "product_fit_seconds": seconds}
        return times | self.study.scores(model)

    def our_speeds(self, sizes: list[int]) -> list[Row]:
        """The sizes take turns, since a shared machine's speed drifts."""
        encode = functools.partial(qj.encode_dataset, progress=False)
        times = runner.race(
            {str(s): runner.on(self.x[:512], encode, self.model(s)) for s in sizes}, 3
        )
        return [{"bytes": int(size), "encode_us": us} for size, us in times.items()]

    def codec(self, method: str, bytes: int, rounds: int | None) -> Row:
        sample, name = self.study.train_data.read(), method.removeprefix("Faiss ")
        seconds, codec = runner.timed(lambda: baselines.train_codec(name, bytes, sample, rounds))
        scores = self.study.scores_of([codec.sa_decode(codec.sa_encode(self.x))])
        return {"train_seconds": seconds, "encode_us": self._time(codec.sa_encode)} | scores

    def rabitq(self, method: str, bits: int) -> Row:
        """By its own estimator: Faiss decodes only its first bit."""
        index = faiss.index_factory(self.x.shape[1], f"RR,RaBitQ{bits if bits > 1 else ''}")
        seconds, _ = runner.timed(lambda: index.train(self.study.train_data.read()))
        index.add(self.x)
        recalls = self.study.task.recalls(index.search(self.study.task.queries, 10)[1], (1, 10))
        times = {"train_seconds": seconds, "encode_us": self._time(index.sa_encode)}
        return {"bytes": index.sa_code_size()} | times | recalls

    def _time(self, encode: Callable[[Any], Any]) -> float:
        return runner.race({"": runner.on(self.x, encode)}, 1)[""]


def run(study: Study) -> None:
    study.resize_small(database_rows=None)
    bench, values = Sizes(study), study.values
    sizes = study.choose([int(size) for size in values.bytes.split(",")])
    ours = {
        size: study.measure(bench.ours, method=OURS, bytes=size)[0]
        for size in sorted({*sizes, *bench.trained}, key=lambda size: size not in bench.trained)
    }
    for row in study.measure(bench.our_speeds, sizes=sorted(ours)):
        ours[row["bytes"]]["encode_us"] = row["encode_us"]
    rows = list(ours.values())
    for bits in study.choose([1, 2, 3, 4]):
        rows += study.measure(bench.rabitq, method="Faiss RaBitQ", bits=bits)
    for method, given in study.choose(
        [("Faiss OPQ", values.opq_bytes), ("Faiss RQ", values.rq_bytes)]
    ):
        for size in (
            map(int, filter(None, given.split(","))) if given is not None else sorted(sizes)
        ):
            rows += study.measure(bench.codec, method=method, bytes=size, rounds=values.opq_rounds)
    rows.sort(key=lambda row: row["bytes"])
    columns = ("mse", "recall_at_1", "train_seconds", "product_fit_seconds", "encode_us")
    report.write_tables(study.path(".md"), report.table(rows, "bytes", "method", *columns))
    points = [
        row | {"panel": report.LABELS[name], "value": factor * row[name]}
        for name, factor in (("mse", 1), ("recall_at_1", 100))
        for row in rows
        if name in row
    ]
    report.plot(study.path(".png"), points, "bytes", "value", "method", "panel", log="x")


def _define_flags(values: Flags) -> None:
    define(values, "bytes", str, "24,8,32,64,96,192", "Our sizes.")
    define(values, "trained_bytes", str, "96", "The long codes that are trained from the start.")
    define(values, "opq_bytes", str, None, "OPQ's sizes, as 8,32. By default, ours.")
    define(values, "rq_bytes", str, None, "RQ's sizes. By default, ours, which takes hours.")
    define(values, "opq_rounds", int, None, "OPQ's rounds of training. Faiss's default is 50.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
