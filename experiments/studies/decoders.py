"""The approximate decoders' recall, alone and with the network re-ranking 10, and the pairs chosen.

Example:
    python experiments/studies/decoders.py --dataset=bigann1m --data_dir=data
"""

from typing import Any

import numpy as np

import qinco2_jax as qj
from common import report, runner
from common.runner import Row, Study
from qinco2_jax.cli import options
from qinco2_jax.evaluation import exact
from qinco2_jax.host import metrics
from qinco2_jax.host.rows import as_rows

DECODERS: dict[str, tuple[Any, Row]] = {
    "additive, least squares (AQ)": (qj.AdditiveDecoder, {}),
    "additive, a step at a time (RQ)": (qj.AdditiveDecoder, {"method": "residual"}),
    "consecutive pairs": (qj.PairwiseDecoder, {"pairs": "consecutive"}),
    "greedy pairs, plain means": (qj.PairwiseDecoder, {"shrinkage": 0}),
    "greedy pairs": (qj.PairwiseDecoder, {}),
}


def run(study: Study) -> None:
    study.resize_small(database_rows=100_000, query_rows=None, faiss_rows=400_000)

    def compare(bytes: int) -> list[Row]:
        model, task = given or study.model(num_steps=bytes), study.task
        sample_codes = qj.encode_dataset(model, study.sample(study.size.faiss_rows), effort=0.1)
        targets = qj.decode_dataset(model, sample_codes)
        codes = qj.encode_dataset(model, study.database, effort=1 if study.is_full else 0.25)
        decoded = qj.decode_dataset(model, codes)
        queries = metrics.unit_length(task.queries) if task.metric == "cosine" else task.queries

        def recalls(approximations: np.ndarray) -> Row:
            found = exact.nearest(queries, as_rows(approximations).blocks(), 10, task.metric)
            best = metrics.costs(queries, decoded[found], task.metric).argmin(axis=1)
            reranked = task.recalls(np.take_along_axis(found, best[:, None], 1), [1])
            return task.recalls(found, [1]) | {"recall_after_reranking_10": reranked["recall_at_1"]}

        rows = [{"decoder": "the network"} | recalls(decoded)]
        for name, (kind, settings) in DECODERS.items():
            decoder = kind.fit(
                sample_codes, targets, codebook_size=model.config.codebook_size, **settings
            )
            rows.append({"decoder": name} | recalls(decoder.decode(codes)))
        steps = zip([None, *decoder.pairs.tolist()], decoder.errors.tolist(), strict=True)
        return rows + [{"pair": pair or "additive", "mse": error} for pair, error in steps]

    given = study.given_model
    if given and given.config.num_lists:
        raise qj.InputError("This study takes a model without IVF.")
    for size in [given.config.num_steps] if given else study.choose(full=[8, 16], small=[8]):
        study.measure(compare, bytes=size)
    recalls = ("recall_at_1", "recall_after_reranking_10")
    decoders = [row for row in study.rows if "decoder" in row]
    report.bars(study.path(".png"), decoders, "decoder", recalls, "bytes")
    report.write_tables(
        study.path(".md"),
        report.table(decoders, "bytes", "decoder", *recalls),
        report.table([row for row in study.rows if "pair" in row], "bytes", "pair", "mse"),
    )


COMMAND = runner.command(__file__, __doc__, run, options.define_model)

if __name__ == "__main__":
    COMMAND.main()
