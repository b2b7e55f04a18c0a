"""What it costs to find a vector's list among very many, and how near the shortcuts come.

The centroids are training vectors, so there must be as many of those as lists. The model is preset
S before any update, which encodes as quickly as a trained one. The index's sample and the vectors
that get lists are the database's, which should be other vectors. Times are those of the processor.

Example:
    python experiments/studies/finding_lists.py --train_data=data/sift/base.npy \\
        --database=data/sift/learn.npy
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.host.groups import Groups
from qinco2_jax.learning import kmeans, start
from qinco2_jax.search.build.residual import Compiled
from qinco2_jax.training import streamed

_EFFORT, _ADDED, _COMPARED, _SAMPLE = 0.1, 32_768, 4096, 100_000
_ROWS_PER_CENTROID = 32
_FINDERS: dict[str, streamed.FinderOf] = {"exact": Compiled, "groups": Groups}


def microseconds(function: Callable[[np.ndarray], Any], x: np.ndarray) -> float:
    """For each row, after a call that compiles."""
    function(x)
    began = time.process_time()
    function(x)
    return 1e6 * (time.process_time() - began) / len(x)


def run(study: Study) -> None:
    study.resize_small(database_rows=_ADDED + _SAMPLE)
    rows = study.database.read(0, _ADDED + _SAMPLE)
    x, sample = np.split(rows, [min(_ADDED, len(rows) // 2)])
    mean, scale = jax.device_get(start.normalization(x))

    def finding(num_lists: int) -> Row:
        if len(centroids := (study.sample(num_lists) - mean) / scale) < num_lists:
            raise qj.InputError(f"{num_lists:,} lists need as many training vectors.")
        config = qj.ModelConfig.preset("S", num_lists=num_lists, **study.size.network)
        points = (x - mean) / scale
        residuals = points - centroids[Groups(centroids)(points)]
        params = jax.device_get(start.first_params(jax.random.key(0), config, residuals))
        model = qj.Model(config, mean, scale, params | {"first_codebook": centroids})
        index = qj.Index.from_model(model, sample, effort=_EFFORT, progress=False)
        encode = functools.partial(qj.encode_dataset, model, effort=_EFFORT, progress=False)
        row = {"add_us": microseconds(functools.partial(index.add, progress=False), x)}
        row["encode_us"] = microseconds(encode, x[:_COMPARED])

        coarse, offsets = index._view.tables.decoders.coarse, x[:_COMPARED] - mean
        labels = {name: of(coarse.centroids)(offsets) for name, of in _FINDERS.items()}
        labels["add"] = coarse.assign(offsets)
        errors = {n: streamed.errors(offsets, coarse.centroids, own) for n, own in labels.items()}
        for name in ("add", "groups"):
            row[f"nearest_by_{name}"] = float(np.mean(errors[name] <= errors["exact"]))
            row[f"further_by_{name}"] = float(errors[name].mean() / errors["exact"].mean() - 1)
        return row

    def clustering(num_lists: int, search: str) -> Row:
        points = study.sample(_ROWS_PER_CENTROID * num_lists)
        first = points[np.random.default_rng(0).choice(len(points), num_lists, replace=False)]
        held = streamed.OnHost(_FINDERS[search], points)
        relocating = kmeans.RELOCATING_ROUNDS
        centroids = kmeans.lloyd(held, first, kmeans.ITERATIONS, relocating_rounds=relocating)[0]
        return {"mse": measuring.mse(x, centroids[Compiled(centroids)(x)])}

    sizes = study.choose([1024, 65_536, 2**20], [1024, 65_536], [300])
    found = [study.measure(finding, num_lists=size)[0] for size in sizes]
    size = study.choose([16_384], smoke=[16])[0]
    fits = [study.measure(clustering, num_lists=size, search=s)[0] for s in _FINDERS]
    tables = report.table(found, *found[0]), report.table(fits, *fits[0])
    report.write_tables(study.path(".md"), *tables)


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
