"""What the studies share: flags, data, trained models, and results that survive a restart."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import qinco2_jax as qj
from common.measuring import mse, timed, timed_warm
from qinco2_jax import limits
from qinco2_jax.cli import options
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.evaluation import baselines
from qinco2_jax.evaluation import scores as scores_lib
from qinco2_jax.host import metrics
from qinco2_jax.host.rows import Rows
from qinco2_jax.storage import atomic
from qinco2_jax.training import data

Row = dict[str, Any]


def paper_search(a: int = 16, b: int = 32) -> Row:
    """The paper's search, with A candidates for each of B hypotheses."""
    return {"num_candidates": a, "beam_size": b}


@dataclasses.dataclass(frozen=True)
class Size:
    """How much of everything a study uses. None means all, or the recipe's own."""

    samples: int | None = None  # that a model trains on
    faiss_rows: int = 1_000_000  # that Faiss trains on
    database_rows: int | None = None
    query_rows: int | None = None
    timed_rows: int = 10_000  # behind an MSE that is plotted against time
    network: dict[str, int] = dataclasses.field(default_factory=dict)  # overrides the presets


SIZES = {
    "full": Size(),
    "small": Size(200_000, 30_000, 10_000, 5_000, 1_024),
    "smoke": Size(256, 600, 200, 20, 32, {"embed_dim": 8, "hidden_dim": 8, "codebook_size": 16}),
}
DEFAULT_TRAINING: Row = dict.fromkeys(("max_samples", "epoch_size", "validation_size"))
_SOURCES = (".py", ".c", ".h")
_DATA_FLAGS: tuple[str, ...]
_DATA_FLAGS = ("dataset", "queries", "ground_truth", "metric", "model", "num_lists", "faiss_rows")
_DATA_FLAGS += ("effort", "precision", "k", "opq_rounds")


class Study:
    """One run of a study. Models are shared by all studies with the same --output."""

    def __init__(self, name: str, values: Flags) -> None:
        limits.check_choice("size", values.size, tuple(SIZES))
        self.name, self.values, self.size = name, values, SIZES[values.size]
        self.is_full = values.size == "full"
        self.folder = atomic.check_output(values.output, folder=True)
        self.rows: list[Row] = []

    def choose(
        self, full: list[Any], small: list[Any] | None = None, smoke: list[Any] | None = None
    ) -> list[Any]:
        """The list of settings for this size. By default the smoke test takes the first entry."""
        small = small or full
        return {"full": full, "small": small, "smoke": smoke or small[:1]}[self.values.size]

    def resize_small(self, **fields: int | None) -> None:
        """Fits the small size to what this study can afford. Call it before reading data."""
        if self.values.size == "small":
            self.size = dataclasses.replace(self.size, **fields)  # type: ignore[arg-type]

    @functools.cached_property
    def metric(self) -> str:
        """That of the search and the recall."""
        return metrics.choose_metric(self.values.metric, options.open_part(self.values, "database"))

    @functools.cached_property
    def train_data(self) -> Rows:
        """The training vectors, unread."""
        vectors = options.find_part(self.values, "train_data", "train")
        vectors = options.open_part(self.values, "database") if vectors is None else vectors
        return metrics.for_metric(vectors, self.metric)

    @functools.cached_property
    def database(self) -> Rows:
        """The vectors to compress, unread."""
        vectors = options.open_part(self.values, "database")
        vectors = vectors.head(self.size.database_rows or len(vectors))
        return metrics.for_metric(vectors, self.metric)

    @functools.cached_property
    def task(self) -> scores_lib.Task:
        """The queries and their true neighbours."""
        whole, queries, truth = options.open_benchmark(self.values)
        if queries is None:
            raise qj.InputError("Give --queries, or --dataset.")
        count = self.size.query_rows or len(queries)
        applies = truth is not None and len(whole) == len(self.database)
        truth = truth.head(count) if truth is not None and applies else None
        return scores_lib.Task(self.database, queries.head(count), truth, self.metric)

    @functools.cached_property
    def given_model(self) -> qj.Model | None:
        """--model, in a study that has that flag."""
        return qj.load(self.values.model) if "model" in self.values and self.values.model else None

    def sample(self, count: int) -> np.ndarray:
        """Training vectors from all over the set."""
        return self.train_data.pick_evenly(count)

    def model(self, preset: str = "S", train: Row | None = None, **fields: Any) -> qj.Model:
        """Trains a model, or resumes or loads it. `train=DEFAULT_TRAINING` is a user's run."""
        return qj.train(self.train_data, *self._run(preset, train, fields), progress=self.is_full)

    def timed_model(
        self, preset: str = "S", train: Row | None = None, **fields: Any
    ) -> tuple[float, qj.Model]:
        """`model`, after the seconds in its run's log, which add up all parts of a resumed run."""
        model = self.model(preset, train, **fields)
        *_, workdir = self._run(preset, train, fields)
        last_epoch = (workdir / "metrics.jsonl").read_text().splitlines()[-1]
        return json.loads(last_epoch)["seconds"], model

    def _run(
        self, preset: str, train: Row | None, fields: Row
    ) -> tuple[qj.ModelConfig, qj.TrainConfig, Path]:
        """The configs and the workdir of a model's run."""
        config = qj.ModelConfig.preset(preset, **fields | self.size.network)
        defaults: Row = {"max_samples": self.size.samples}
        if not self.is_full:  # validation would cost more than these short runs
            defaults |= {"epoch_size": self.size.samples, "validation_size": 512}
        train_config = qj.TrainConfig(**defaults | (train or {}))
        workdir = self.folder / "models" / _key(self._train_id, config, train_config)
        return config, train_config, workdir

    def remembered(self, function: Callable[..., Row | list[Row]], **setting: Any) -> list[Row]:
        """`function(**setting)`, unless an earlier run has the result. Each row has the setting."""
        key = self.key(function.__name__, setting)
        path = self.folder / "results" / f"{key}.json"
        if not path.exists():
            result = function(**setting)
            rows = result if isinstance(result, list) else [result]
            options.write_json(path, [setting | row for row in rows])
        return json.loads(path.read_text())

    def measure(
        self, function: Callable[..., Row | list[Row]], show: bool = True, **setting: Any
    ) -> list[Row]:
        """`remembered`, for rows that belong in the study's report."""
        rows = self.remembered(function, **setting)
        print(
            *rows[-3:] if show else [f"Measured {function.__name__} {setting}."],
            sep="\n",
            flush=True,
        )
        self.rows += rows
        return list(rows)

    def key(self, *parts: Any, ignoring: tuple[str, ...] = ()) -> str:
        """A name for what depends on `parts`, on the data, and on the flags but those ignored."""
        flags, *rest = self._inputs
        return _key({n: v for n, v in flags.items() if n not in ignoring}, rest, self.name, parts)

    def scores(self, model: qj.Model, **search: Any) -> Row:
        """MSE and recalls on the database."""
        return scores_lib.score_model(model, self.database, self.task, **search)

    def scores_of(self, reconstructions: Iterable[np.ndarray]) -> Row:
        """MSE and recalls of the database's reconstructions, given in blocks."""
        return scores_lib.score(self.database, reconstructions, self.task)

    def faiss_codec(self, method: str, num_steps: int, rows: int | None = None) -> Any:
        """A trained "Faiss OPQ", "Faiss RQ" or "Faiss LSQ"."""
        name, rows = method.removeprefix("Faiss "), rows or self.size.faiss_rows
        path = self.folder / "models" / f"{_key(self._train_id, name, num_steps, rows)}.faiss"
        if not path.exists():
            codec = baselines.train_codec(name, num_steps, self.sample(rows))
            with atomic.open_atomic(path) as file:
                file.write(faiss.serialize_index(codec).tobytes())
        return baselines.at_its_fastest(faiss.read_index(str(path)))

    def speed_and_error(self, model: qj.Model, **search: Any) -> Row:
        """Encoding time and MSE on the first rows of the database."""
        x = self.database.read(0, self.size.timed_rows)
        seconds, codes = timed_warm(lambda: qj.encode_dataset(model, x, progress=False, **search))
        return {"encode_us": 1e6 * seconds / len(x), "mse": mse(x, qj.decode_dataset(model, codes))}

    def path(self, suffix: str) -> Path:
        """Where this study's table, plot or JSON goes."""
        return self.folder / f"{self.name}{suffix}"

    @functools.cached_property
    def _train_id(self) -> Row:
        return data.identify(self.train_data)

    @functools.cached_property
    def _inputs(self) -> Any:
        """All that a result depends on, besides its setting."""
        flags = {name: self.values[name].value for name in _DATA_FLAGS if name in self.values}
        flags = {name: value for name, value in flags.items() if value is not None}
        if self.given_model:  # by its weights, since it may have been trained further
            flags["model"] = fingerprint(self.given_model)
        return flags, self.size, self._train_id, data.identify(self.database)


def error(model: qj.Model, x: np.ndarray, **search: Any) -> float:
    """The model's MSE on these vectors."""
    return mse(x, qj.decode_dataset(model, qj.encode_dataset(model, x, **search)))


def faiss_error(codec: Any, x: np.ndarray) -> float:
    """The same for one of Faiss's quantizers."""
    return mse(x, codec.sa_decode(codec.sa_encode(x)))


def _key(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def built_once(path: Path, make: Callable[[], Any], save: Callable[[Any, Path], None]) -> float:
    """Saves what `make` gives, unless an earlier run has. It returns how long `make` took."""
    record = Path(f"{path}.json")
    if not record.exists():
        seconds, result = timed(make)
        save(result, path)
        options.write_json(record, seconds)
    return json.loads(record.read_text())


def code_digest(skipping: str = "") -> str:
    """Changes with the package's source, but for the folders of this name."""
    files = sorted(f for f in Path(qj.__file__).parent.rglob("*") if f.suffix in _SOURCES)
    return _key([file.read_bytes() for file in files if file.parent.name != skipping])


def command(
    file: str,
    description: str | None,
    run: Callable[[Study], None],
    define_more: Callable[[Flags], None] = lambda values: None,
) -> Command:
    """The program for the study in `file`."""

    def define_flags(values: Flags) -> None:
        define(values, "size", str, "full", "full, small (for two CPU cores) or smoke (a test).")
        define(values, "output", str, "runs/studies", "The folder for models and results.")
        define_more(values)
        define(values, "train_data", str, None, "The training vectors. By default, the database.")
        define(values, "database", str, None, "The vectors to compress.")
        options.define_queries(values)
        options.define_metric(values)
        options.define_dataset(values)

    def run_study(values: Flags) -> None:
        study = Study(Path(file).stem, values)
        run(study)
        options.write_json(study.path(".json"), study.rows)

    return Command(description, define_flags, run_study)
