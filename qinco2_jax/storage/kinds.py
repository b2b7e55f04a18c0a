"""What a file is, by its first bytes, so that it is neither read nor replaced as something else."""

import re
from pathlib import Path
from typing import NamedTuple

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import places


class _Kind(NamedTuple):
    start: bytes  # a regular expression
    name: str
    advice: str = "Give another file."
    suffixes: str = ""  # those of `FORMATS` that suit it


_OPEN_VECTORS = "Open it with open_vectors, and then train a model or build an index from it."
_KINDS = {
    "index": _Kind(
        rb"PK.{28}index\.json",
        "a qinco2-jax index",
        "Open it with Index.load, or give it as --index. For its model, call "
        "qinco2_jax.save(index.model, path).",
        ".index .bin .zip",
    ),
    "faiss": _Kind(
        rb"I[BHLMNPRlvwx]\w\w...\0",  # four letters, and then the dimension
        "a Faiss index",
        "Its codes cannot be converted. Build an index from the vectors, with Index.build. If it "
        "keeps them whole, faiss.read_index(path).reconstruct_n() gives them back.",
    ),
    "model file": _Kind(
        rb'....\0\0\0\0\{.*"qinco2-jax model"\s*:\s*"',
        "a saved model",
        "Open it with qinco2_jax.load, or give it as --model. Index.from_model then makes an "
        "index for it.",
        ".safetensors",
    ),
    "official": _Kind(
        rb"PK.{28}archive/data\.pkl.{1,99}epoch..N.{5}optimizer..N.{5}scheduler..N.{5}logger..N",
        "a model in the official format",
        "Open it with qinco2_jax.load, or give it as --model.",
        ".pt .pth",
    ),
    "pointer": _Kind(
        rb"version https://git-lfs", "a Git LFS pointer", "Run `git lfs pull` to fetch the file."
    ),
    "codes": _Kind(rb"\x93NUMPY....[^\n]*# \{", "the output of encode", _OPEN_VECTORS, ".npy"),
    "decoded": _Kind(rb"\x93NUMPY....\{'shape'", "the output of decode", _OPEN_VECTORS, ".npy"),
    "results": _Kind(rb"PK.{28}(limits|distances)\.npy", "the output of search", suffixes=".npz"),
    "scores": _Kind(rb'\{\s*"mse"', "the output of evaluate", suffixes=".json"),
    "comparison": _Kind(
        rb'\xef\xbb\xbf"workdir",[^\n]*"validation_mse"', "the table of compare", suffixes=".csv"
    ),
    "curves": _Kind(rb"\x89PNG.{0,64}Software\0qinco2 compare", "the plot of compare"),
    "program": _Kind(rb".{16,4096}ML\xefR.StableHLO", "the output of export"),
    "record": _Kind(rb'\{\s*"format": "qinco2-jax ', "a record of a qinco2-jax folder"),
    "vectors": _Kind(
        rb'\x93NUMPY|\x89HDF|PAR1|ARROW1|....\0\0\0\0\{"', "a file of vectors", _OPEN_VECTORS
    ),
}
FOLDERS = ("model", "checkpoint", "run")  # each is known by its record, such as model.json
# A name with one of these suffixes promises that format.
FORMATS = re.compile(
    r"\.(pth?|onnx|np[yz]|faiss|index|bin|h(df)?5|keras|tflite|pb|gguf|msgpack|pkl|pickle|joblib"
    r"|safetensors|parquet|arrow|feather|[bfi]vecs|(f|f16|i|i8|u8)bin|[ct]sv|jsonl?|zip|tar|t?gz)"
)
ARRAYS = re.compile(r"arrays-[0-9a-f]{8}")  # the folder of a model's or a checkpoint's weights
# Hidden files, a scheduler's logs, and what a killed first save leaves.
_INCIDENTAL = re.compile(rf"\..*|.*\.(log|out|err)|{ARRAYS.pattern}", re.S)


def kind_of(path: Path) -> str | None:
    """Returns a key of `_KINDS`, or None for a folder, no file, or a file of any other kind."""
    if not (found := places.status(path)) or found.kind != "file":
        return None
    with reading(path, "file"), path.open("rb") as file:
        start = file.read(2**16)
    return next((key for key, kind in _KINDS.items() if re.match(kind.start, start, re.S)), None)


def is_vacant(folder: Path) -> bool:
    """Whether a folder is absent, or holds nothing of its own."""
    return all(_INCIDENTAL.fullmatch(path.name) for path in places.members(folder))


def refuse_others(path: Path, wanted: str, name: str) -> None:
    """Refuses a file that is known to be of another kind than `wanted`, which is called `name`."""
    if (key := kind_of(path)) and key != wanted:
        raise InputError(f"{path} is {_KINDS[key].name}, not {name}. {_KINDS[key].advice}")


def refuse_pointer(path: Path) -> None:
    """Refuses what Git LFS leaves in the place of a file that it has not fetched."""
    if kind_of(path) == "pointer":
        refuse_others(path, "", "the file itself")


def check_replaceable(path: Path, kind: str | None) -> None:
    """Refuses a place that holds something of another kind."""
    found = None
    if kind in FOLDERS:
        if not is_vacant(path) and _held(path / f"{kind}.json") != "record":
            found = "a folder with other contents"
    elif (status := places.status(path)) and status.st_size and (old := _held(path)) != kind:
        found = _KINDS[old].name if old else "a file with other contents"
    if found:
        raise InputError(f"{path} is {found}. It is not replaced. Choose another name.")


def check_suffix(path: Path, kind: str) -> None:
    """Refuses a name that promises another format than that of `kind`."""
    own, suffix = _KINDS[kind].suffixes.split() if kind in _KINDS else [], path.suffix.lower()
    # Readers go by the suffix of NumPy's files, so those must have it.
    if suffix not in own and (FORMATS.fullmatch(suffix) or own in ([".npy"], [".npz"])):
        right = own[0] if own else ".safetensors for one file, or no suffix for a folder"
        raise InputError(f"{path} is not named for the format that this writes. Use {right}.")


def old_record(path: Path) -> Path:
    """Where a code file of version 1 has its record."""
    return path.with_name(f"{path.name}.json")


def _held(path: Path) -> str | None:
    """`kind_of`, but what lies beside them shows codes of version 1, and a damaged record."""
    kind = kind_of(path)
    if not kind and path.stem in FOLDERS and path.suffix == ".json" and places.exists(path):
        has_arrays = any(ARRAYS.fullmatch(other.name) for other in places.members(path.parent))
        return "record" if has_arrays else None
    return "codes" if kind == "vectors" and kind_of(old_record(path)) == "record" else kind
