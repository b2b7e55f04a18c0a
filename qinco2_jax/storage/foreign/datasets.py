"""The paper's data sets, under the local names that the official implementation uses."""

import dataclasses
from pathlib import Path

from qinco2_jax import limits
from qinco2_jax.errors import InputError, warn
from qinco2_jax.storage import atomic, places
from qinco2_jax.storage.foreign.vectors import Vectors, open_vectors

PARTS = ("train", "database", "queries", "ground_truth")

_FEWEST_TRAINING_ROWS = 10_000_000
_META = "https://dl.fbaipublicfiles.com/QINCo/datasets/"
_TEXMEX = "ftp://ftp.irisa.fr/local/texmex/corpus/"
_YANDEX = "https://storage.yandexcloud.net/yandex-research/ann-datasets/DEEP/"


@dataclasses.dataclass(frozen=True)
class Source:
    """One file of a data set.

    Attributes:
        name: Its path below the data folder.
        url: Where it comes from. A `.gz` is unpacked.
        rows: The rows that it must have. A database uses no more than these.
        member: The file's name inside the tar archive at `url`.
        other_name: Another local file that serves as well.
    """

    name: str
    url: str
    rows: int | None = None
    member: str | None = None
    other_name: str | None = None


def _bigann(learn: str, base: str, rows: int, truth: Source) -> tuple[Source, ...]:
    return (
        Source("bigann/bigann_learn.bvecs", learn, 100_000_000 if rows > 10**6 else None),
        Source("bigann/bigann_base.bvecs", base, rows),
        Source("bigann/bigann_query.bvecs", f"{_TEXMEX}bigann_query.bvecs.gz"),
        truth,
    )


def _deep(name: str, url: str, rows: int | None, other_name: str) -> Source:
    return Source(f"deep1b/{name}", url, rows, other_name=f"deep1b/{other_name}")


def _at_meta(name: str) -> Source:
    return Source(name, _META + name)


def _npy_set(local: str, remote: str, train: str) -> tuple[Source, ...]:
    names = {train: None, "database1M": 10**6, "queries": None, "ground_truth1M": None}
    return tuple(
        Source(f"{local}/{n}.npy", f"{_META}{remote}/{n}.npy", rows) for n, rows in names.items()
    )


_DEEP_QUERIES = _deep(
    "query.public.10K.fbin", f"{_YANDEX}query.public.10K.fbin", None, "deep1B_queries.fvecs"
)
DATASETS: dict[str, tuple[Source, ...]] = {
    "bigann1m": _bigann(
        f"{_META}bigann/bigann_learn_10M10k.bvecs",
        f"{_META}bigann/bigann1M.bvecs",
        10**6,
        _at_meta("bigann/gnd/idx_1M.ivecs"),
    ),
    "bigann1b": _bigann(
        f"{_TEXMEX}bigann_learn.bvecs.gz",
        f"{_TEXMEX}bigann_base.bvecs.gz",
        10**9,
        Source(
            "bigann/gnd/idx_1000M.ivecs",
            f"{_TEXMEX}bigann_gnd.tar.gz",
            member="gnd/idx_1000M.ivecs",
        ),
    ),
    "deep1m": (
        _deep("learn.fvecs", f"{_META}deep1b/learn10M10k.fvecs", None, "learn.350M.fbin"),
        _deep("base.fvecs", f"{_META}deep1b/base1M.fvecs", 10**6, "base.1B.fbin"),
        _DEEP_QUERIES,
        _at_meta("deep1b/deep1M_groundtruth.ivecs"),
    ),
    "deep1b": (
        _deep("learn.350M.fbin", f"{_YANDEX}learn.350M.fbin", 350_000_000, "learn.fvecs"),
        _deep("base.1B.fbin", f"{_YANDEX}base.1B.fbin", 10**9, "base.fvecs"),
        _DEEP_QUERIES,
        _at_meta("deep1b/deep1B_groundtruth.ivecs"),
    ),
    "contriever1m": _npy_set("contriever", "ContrieverEmb", "training_set"),
    "fb_ssnpp1m": _npy_set("fb_ssnpp", "FB_ssnpp", "training_set10010k"),
}


def source_of(dataset: str, part: str) -> Source:
    """The file that holds one part of a named data set."""
    name = dataset.lower().replace("-", "_")
    name = f"{name}1m" if f"{name}1m" in DATASETS else name
    limits.check_choice("dataset", name, tuple(DATASETS))
    limits.check_choice("part", part, PARTS)
    return DATASETS[name][PARTS.index(part)]


def local_file(source: Source, data_dir: atomic.PathLike) -> Path | None:
    """The source's file in `data_dir`, if it is there."""
    paths = (atomic.resolve(data_dir) / name for name in (source.name, source.other_name) if name)
    return next((path for path in paths if places.exists(path)), None)


def open_dataset(dataset: str, part: str, data_dir: atomic.PathLike) -> Vectors:
    """Opens one part of a named data set. A 1M database is the first million rows of its file."""
    source = source_of(dataset, part)
    remedy = (
        f"It comes from {source.url}; fetch it with "
        f"`qinco2 download --dataset={dataset} --data_dir={data_dir} --parts={part}`."
    )
    path = local_file(source, data_dir)
    if path is None:
        raise InputError(f"{atomic.resolve(data_dir) / source.name} is missing. {remedy}")
    vectors = open_vectors(path)
    if source.rows and len(vectors) < source.rows:
        raise InputError(
            f"{path} has {len(vectors):,} of the {source.rows:,} rows needed. {remedy}"
        )
    if part == "train" and len(vectors) < _FEWEST_TRAINING_ROWS:
        warn(
            f"{path} has {len(vectors):,} rows, and the paper trains on at least "
            f"{_FEWEST_TRAINING_ROWS:,}. Remove it if it was cut short. {remedy}"
        )
    return vectors.head(source.rows) if part == "database" and source.rows else vectors
