"""Builds a benchmark set from public packages: SIFT descriptors, embeddings, or speech.

Example:
    python experiments/studies/make_data.py --output=data/minilm
    python experiments/studies/make_data.py --encoder=e5-small-v2 --output=data/e5
    python experiments/studies/make_data.py --images=/usr/share --output=data/sift
    python experiments/studies/make_data.py --images=/usr/share --encoder=dinov2-small --output=dino
    python experiments/studies/make_data.py --speech=4000 --output=data/speech

The photographs are those of Debian's wallpaper packages, and the sentences those of its
dictionaries and manuals. Each keeps its own licence. The script needs the `data` extra. After a
kill, the same command goes on embedding where it stopped. Above about 2.5 million descriptors, it
also takes mirrored and stretched photographs, so one point may occur in several views.
"""

import itertools
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

import qinco2_jax as qj
from data_sources import embedding, latents, pictures, sentences, speech
from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.errors import import_extra
from qinco2_jax.evaluation import exact
from qinco2_jax.storage import atomic

# Rows of the queries, the database and the training set. Embeddings train on their database.
SIFT_ROWS = (10_000, 2_000_000, 410_000)
TEXT_ROWS = (2_000, 1_000_000, 0)
OTHER_TEXT_ROWS = (2_000, 100_000, 0)  # for encoders other than the default, which are slower
PICTURE_ROWS = (2_000, 30_000, 0)

_PARTS = "parts"  # the folder of an unfinished embedding
_CONTRAST = 0.004  # a tenth of OpenCV's default, which finds few points in a smooth photograph
_MAX_POINTS = 150_000  # of one photograph, so that none dominates
# SIFT gives other descriptors for a stretched or mirrored picture. The first view is the plain one.
_VIEWS = tuple(itertools.product((1, 2, 1 / 2, 4, 1 / 4), (False, True)))
_RESOLUTION = re.compile(r"(/contents/images.*|_\d+x\d+)?\.jpe?g$", re.I)


def photographs(folder: Path) -> list[Path]:
    """The JPEG files below a folder; of a picture that comes in several sizes, the largest."""
    roots = [path for name in ("backgrounds", "wallpapers") if (path := folder / name).is_dir()]
    files = [p for root in roots or [folder] for p in root.rglob("*.[jJ][pP]*[gG]")]
    files = [p for p in files if p.is_file() and not p.is_symlink() and p.stem != "screenshot"]
    by_size = sorted(files, key=lambda path: (path.stat().st_size, path))
    return sorted({_RESOLUTION.sub("", str(path)): path for path in by_size}.values())


def sift_descriptors(files: list[Path], count: int) -> np.ndarray:
    """Distinct descriptors as bytes, from as many views of all the files as `count` needs."""
    cv2 = import_extra("cv2", "data")
    sift = cv2.SIFT_create(_MAX_POINTS, contrastThreshold=_CONTRAST)
    rows = np.empty((0, 128), np.uint8)
    for aspect, is_mirrored in _VIEWS:
        found = [rows]
        for file in tqdm(files, "SIFT", delay=2):
            image = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
            if image is None:
                raise qj.InputError(f"{file} is not a JPEG file that OpenCV can read.")
            image = cv2.resize(image, None, fx=aspect**0.5, fy=aspect**-0.5)
            image = cv2.flip(image, 1) if is_mirrored else image
            if (descriptors := sift.detectAndCompute(image, None)[1]) is not None:
                found.append(descriptors.astype(np.uint8))
        rows = np.unique(np.concatenate(found).view("V128")).view(np.uint8).reshape(-1, 128)
        if len(rows) >= count:
            break
    return rows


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
    define(
        values, "images", str, None, "JPEG files, or Debian's /usr/share: for SIFT, or --encoder."
    )
    define(values, "encoder", str, None, "A name on Hugging Face; by default all-MiniLM-L6-v2.")
    define(values, "latents", str, None, "Instead, Fashion-MNIST's folder, for an autoencoder's.")
    define(values, "updates", int, 2500, "How long that autoencoder trains.")
    define(
        values, "speech", int, None, "Instead, frames of so many sentences, spoken by espeak-ng."
    )
    define(values, "texts", str, "/usr/share", "The folder in which the text packages lie.")
    define(values, "wordnet", str, None, "Instead, a folder with WordNet's data.* files alone.")
    define(values, "query_rows", int, None, "By default 10,000 for SIFT, and 2,000 for embeddings.")
    define(
        values, "database_rows", int, None, "By default 2 million, 1 million, or for e5 100,000."
    )
    define(values, "train_rows", int, None, "By default 410,000, and none.")


def _embedded(encoder: str, texts: np.ndarray, num_queries: int, folder: Path) -> np.ndarray:
    """The embeddings of the queries and then of the rest. It reports how long they took."""
    for_query, for_passage = embedding.prefixes(encoder)
    marked = [(for_query if i < num_queries else for_passage) + t for i, t in enumerate(texts)]
    rows, seconds = embedding.embed(encoder, marked, folder / _PARTS)
    cores = len(os.sched_getaffinity(0))
    with atomic.open_atomic(folder / "embedding.json") as file:
        file.write(json.dumps({"encoder": encoder, "seconds": seconds, "cores": cores}).encode())
    print(f"Embedding {len(rows):,} sentences took {seconds:,.0f} seconds, on {cores} core(s).")
    return rows


def _sentences(values: Flags) -> list[str]:
    if values.wordnet:
        return sentences.distinct(sorted(Path(values.wordnet).glob("data.*")))
    return sentences.distinct(sentences.files(Path(values.texts)))


def _run(values: Flags) -> None:
    folder = atomic.check_output(values.output, folder=True)
    if values.latents:
        return latents.write(values.latents, folder, values.updates)
    if values.speech:
        return speech.write(_sentences(values), folder, values.speech)
    encoder = values.encoder or embedding.DEFAULT_ENCODER
    given = values.query_rows, values.database_rows, values.train_rows
    if values.images:
        defaults = PICTURE_ROWS if values.encoder else SIFT_ROWS
    else:
        defaults = TEXT_ROWS if encoder == embedding.DEFAULT_ENCODER else OTHER_TEXT_ROWS
    ends = np.cumsum([d if n is None else n for n, d in zip(given, defaults, strict=True)])
    if values.images:
        files, remedy = photographs(Path(values.images)), "Install more wallpapers"
        if values.encoder:
            items = pictures.embed(encoder, files, ends[-1])
        else:
            items = sift_descriptors(files, ends[-1])
    else:
        items = np.array(_sentences(values), object)
        remedy = f"Install {' '.join(sentences.PACKAGES)}"
    if len(items) < ends[-1]:
        raise qj.InputError(
            f"{values.images or values.wordnet or values.texts} gives {len(items):,} of the "
            f"{ends[-1]:,} rows that were asked for. {remedy}, or lower --database_rows."
        )
    chosen = np.random.default_rng(0).permutation(len(items))[: ends[-1]]
    rows = items[chosen] if values.images else _embedded(encoder, items[chosen], ends[0], folder)
    query, base, learn = np.split(rows, ends[:2])
    if not values.images:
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
    shutil.rmtree(folder / _PARTS, ignore_errors=True)


COMMAND = Command(__doc__, _define_flags, _run, required=("output",))

if __name__ == "__main__":
    COMMAND.main()
