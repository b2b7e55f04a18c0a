"""Builds a benchmark set from public packages: SIFT descriptors, or embeddings of definitions.

Example:
    python experiments/studies/make_data.py --images=/usr/share --output=data/sift
    python experiments/studies/make_data.py --encoder=all-MiniLM-L6-v2 --output=data/minilm

The photographs are those of Debian's wallpaper packages, and the definitions are Princeton
WordNet's, from wordnet-base. Each keeps its own licence. The script needs the `data` extra.
"""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

import qinco2_jax as qj
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import import_extra
from qinco2_jax.search import exact
from qinco2_jax.storage import atomic

# Rows of the queries, the database and the training set. Embeddings train on their database.
SIFT_ROWS = (10_000, 2_000_000, 410_000)
GLOSS_ROWS = (2_000, 50_000, 0)

_CONTRAST = 0.004  # a tenth of OpenCV's default, which finds few points in a smooth photograph
_MAX_POINTS = 150_000  # of one photograph, so that none dominates
_RESOLUTION = re.compile(r"(/contents/images.*|_\d+x\d+)?\.jpe?g$", re.I)


def photographs(folder: Path) -> list[Path]:
    """The JPEG files below a folder; of a picture that comes in several sizes, the largest."""
    roots = [path for name in ("backgrounds", "wallpapers") if (path := folder / name).is_dir()]
    files = [p for root in roots or [folder] for p in root.rglob("*.[jJ][pP]*[gG]")]
    files = [p for p in files if p.is_file() and not p.is_symlink() and p.stem != "screenshot"]
    by_size = sorted(files, key=lambda path: (path.stat().st_size, path))
    return sorted({_RESOLUTION.sub("", str(path)): path for path in by_size}.values())


def sift_descriptors(files: Iterable[Path]) -> np.ndarray:
    """The distinct descriptors of all the files, as bytes."""
    cv2 = import_extra("cv2", "data")
    sift, found = cv2.SIFT_create(_MAX_POINTS, contrastThreshold=_CONTRAST), []
    for file in tqdm(files, "SIFT", delay=2):
        image = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        if image is None:
            raise qj.InputError(f"{file} is not a JPEG file that OpenCV can read.")
        if (descriptors := sift.detectAndCompute(image, None)[1]) is not None:
            found.append(descriptors.astype(np.uint8))
    rows = np.concatenate([np.empty((0, 128), np.uint8), *found])
    return np.unique(rows.view("V128")).view(np.uint8).reshape(-1, 128)


def definitions(folder: Path) -> list[str]:
    """WordNet's distinct definitions, without their examples."""
    lines = [line for file in folder.glob("data.*") for line in file.read_text().splitlines()]
    glosses = (line.partition(" | ")[2] for line in lines if not line.startswith(" "))
    return sorted({gloss.partition('; "')[0].strip() for gloss in glosses} - {""})


def write_table(path: Path, ids: np.ndarray, texts: np.ndarray, vectors: np.ndarray) -> None:
    """The embeddings as users have theirs: a table with the columns id, text and embedding."""
    arrow, parquet = (import_extra(name, "data") for name in ("pyarrow", "pyarrow.parquet"))
    values = vectors.astype(np.float32).ravel()
    embeddings = arrow.FixedSizeListArray.from_arrays(values, vectors.shape[1])
    with atomic.open_atomic(path) as file:
        parquet.write_table(arrow.table({"id": ids, "text": texts, "embedding": embeddings}), file)
    print(f"Wrote {len(ids):,} rows to {path}.")


def _define_flags(values: Flags) -> None:
    define(values, "output", str, None, "The folder for base, query, learn and groundtruth.npy.")
    define(values, "images", str, None, "For SIFT: a folder of JPEG files, or Debian's /usr/share.")
    define(values, "encoder", str, None, "For embeddings: a sentence-transformers name or folder.")
    define(values, "wordnet", str, "/usr/share/wordnet", "The folder with WordNet's data.* files.")
    define(values, "query_rows", int, None, "By default 10,000 for SIFT, and 2,000 for embeddings.")
    define(values, "database_rows", int, None, "By default 2 million, and 50,000.")
    define(values, "train_rows", int, None, "By default 410,000, and none.")


def _run(values: Flags) -> None:
    if bool(values.images) == bool(values.encoder):
        raise qj.InputError("Give either --images or --encoder.")
    folder = atomic.check_output(values.output, folder=True)
    given = values.query_rows, values.database_rows, values.train_rows
    defaults = SIFT_ROWS if values.images else GLOSS_ROWS
    ends = np.cumsum([d if n is None else n for n, d in zip(given, defaults, strict=True)])
    if values.images:
        items = sift_descriptors(photographs(Path(values.images)))
    else:
        items = np.array(definitions(Path(values.wordnet)), object)
    if len(items) < ends[-1]:
        raise qj.InputError(
            f"{values.images or values.wordnet} gives {len(items):,} of the {ends[-1]:,} rows "
            "that were asked for. Install more packages, or lower --database_rows."
        )
    chosen = np.random.default_rng(0).permutation(len(items))[: ends[-1]]
    rows = items[chosen]
    if values.encoder:
        model = import_extra("sentence_transformers", "data").SentenceTransformer(values.encoder)
        rows = model.encode(list(rows), normalize_embeddings=True, show_progress_bar=True)
        rows = rows.astype(np.float16)
    query, base, learn = np.split(rows, ends[:2])
    if values.encoder:
        ids = chosen[ends[0] : ends[1]]
        write_table(folder / "base.parquet", ids, items[ids], base)
    blocks = (base[s : s + 2**16].astype(np.float32) for s in range(0, len(base), 2**16))
    truth = exact.nearest(query.astype(np.float32), blocks, 10, "l2" if values.images else "cosine")
    parts = {"query": query, "base": base, "learn": learn, "groundtruth": truth.astype(np.int32)}
    for name, array in parts.items():
        if len(array):
            with atomic.open_atomic(folder / f"{name}.npy") as file:
                np.save(file, array)
            print(f"Wrote {len(array):,} rows to {folder / name}.npy.")


COMMAND = Command(__doc__, _define_flags, _run, required=("output",))

if __name__ == "__main__":
    COMMAND.main()
