"""Builds a search index. Without --model it trains one first.

Example:
    qinco2 build_index --database=base.npy --metric=cosine --output=base.index
"""

from typing import Any

from qinco2_jax.cli import command, options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec.checks import check_codes, check_vector_shape
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import InputError, warn
from qinco2_jax.evaluation import scores
from qinco2_jax.host import metrics
from qinco2_jax.search.index import Index
from qinco2_jax.search.store.ids import check_new
from qinco2_jax.storage.foreign.ids import read_ids
from qinco2_jax.storage.own import codes, models
from qinco2_jax.training.config import TrainConfig


def _define_flags(values: Flags) -> None:
    define(values, "database", str, None, "The vectors to add. By default ids are row numbers.")
    options.define_ids(values)
    define(values, "output", str, None, "The index file.")
    options.define_model(values)
    define(values, "train_data", str, None, "The sample to fit on. By default, the database.")
    options.define_metric(values)
    text = "size or speed. speed uses 4-bit codes, and --num_steps then counts bytes."
    define(values, "prefer", str, "size", text)
    define(values, "refine_bits", int, 0, "Adds 1, 2, 3, 4 or 8 bits a dimension, to re-rank by.")
    define(values, "expected_size", int, None, "How many vectors the index will hold in the end.")
    text = "calibrated estimates true distances. decoded gives those to the decoded vectors."
    define(values, "ranking", str, "calibrated", text)
    define(values, "pairwise", bool, None, "Fits the paper's pairwise decoder.")
    define(values, "empty", bool, False, "Stops after training, so that `add` can fill copies.")
    define(values, "codes", str, None, "Adds the --output of encode, instead of --database.")
    define(values, "effort", float, None, "How hard encoding searches. By default it is measured.")
    define(values, "target_recall", float, None, "Tunes the search to reach this R@1 on --queries.")
    options.define_queries(values)
    define(values, "workdir", str, None, "A folder in which a build without --model can resume.")
    options.define_training(values)
    values["preset"].help += (
        " By default additive from 256 dimensions, and XS below. Other flags for the architecture "
        "alone, or --recipe=paper, start from S."
    )
    values["num_steps"].help += (
        " By default that of a named preset, or else 32 from 256 dimensions and 8 below. "
        "With --prefer=speed it counts bytes: 64 from 256 dimensions, and up to 32 below."
    )
    values["num_lists"].help = "The inverted lists. By default from 2 √n to 6 √n, for n vectors."
    values["max_samples"].help += " By default six passes, but no more than 300,000 or 400 √n."
    options.define_dataset(values)


def _run(values: Flags) -> None:
    if values.codes and not values.model:
        raise InputError("--codes needs the --model that made them.")
    if values.empty and values.target_recall is not None:
        raise InputError("--target_recall needs vectors to tune on: leave out --empty.")
    unused = {"workdir": values.model}
    unused |= dict.fromkeys(("queries", "ground_truth"), values.target_recall is None)
    for name in (name for name, is_unused in unused.items() if is_unused and values[name].value):
        warn(f"--{name} has no effect with these flags. See --help.")
    model = models.load(values.model) if values.model else None
    encoded = codes.open_codes(values.codes, model) if model and values.codes else None
    rows = options.open_part(values, "database") if encoded is None else encoded
    sample = options.find_part(values, "train_data", "train")
    if sample is None:
        sample = options.open_part(values, "database")
    ids, id_files = read_ids(values.ids) if values.ids else (None, [])
    if ids is not None:
        check_new(ids, len(rows), None)  # before the training
    named = values.model, values.queries, values.ground_truth, values.database, *map(str, id_files)
    output = options.checked_output(values, "index", rows, sample, *named)
    metric = metrics.choose_metric(values.metric, rows if rows.metric else sample, model)
    if encoded is None:
        check_vector_shape(rows, model.dim if model else sample.shape[1], rows.source)
    else:
        check_codes(encoded, model, encoded.source, metric)  # before the fitting
    task = None
    if values.target_recall is not None:
        database, queries, given = options.open_benchmark(values)
        if queries is None:
            raise InputError("--target_recall needs --queries to tune on.")
        task = scores.Task(database, queries, given, metric)
    shared: dict[str, Any] = {"metric": metric, "num_lists": values.num_lists or None}
    names = "ranking", "pairwise", "expected_size", "refine_bits", "effort"
    shared |= {name: values[name].value for name in names}
    if values.expected_size is None:
        shared["expected_size"] = max(len(rows), 1)
    if values.empty:
        rows, ids = rows.head(0), None
    if model is None:
        index = Index.build(rows, ids=ids, sample=sample, **shared, **_training(values))
    else:
        _refuse_training_flags(values)
        index = Index.from_model(model, sample, **shared)
        if encoded is None:
            index.add(rows, ids)
        else:
            index.add_codes(rows, ids)
    index.save(output)  # before tuning, which may find the target out of reach
    text = "{vectors:,} vectors of {bytes_per_vector} bytes in {lists:,} lists"
    print(f"Wrote {text.format(**index.describe())} to {output}.")
    if task is not None:
        truth = task.truth if ids is None else ids[task.truth]
        index.tune(task.queries, truth, target_recall=values.target_recall)
        index.save(output)
        facts = index.describe()
        settings = options.in_words(facts["settings"])
        print(f"Its R@1 on the queries is now {facts['tuned']['recall']:.4g}, with {settings}.")


def _training(values: Flags) -> dict[str, Any]:
    """The arguments of `Index.build`, which chooses the architecture unless a flag describes it."""
    config, train_config = options.training_configs(values)
    described = command.given_fields(values, ModelConfig).keys() - {"num_steps", "num_lists"}
    is_given = described or values["preset"].present or train_config.recipe == "paper"
    return {
        "code_size": config.num_steps if values["num_steps"].present else None,
        "prefer": values.prefer,
        "config": config if is_given else None,
        "train_config": train_config,
        "workdir": values.workdir,
    }


def _refuse_training_flags(values: Flags) -> None:
    given = command.given_fields(values, ModelConfig) | command.given_fields(values, TrainConfig)
    given |= {
        name: True for name in ("prefer", "preset") if values[name].value != values[name].default
    }
    if unused := sorted(set(given) - {"num_lists"}):
        raise InputError(f"--{unused[0]} is for training, but --model is trained already.")


COMMAND = Command(__doc__, _define_flags, _run, required=("output",))
