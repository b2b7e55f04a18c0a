"""What a file is, by its first bytes, so that one given in the wrong place is named."""

import re
from pathlib import Path
from typing import NamedTuple

from qinco2_jax.errors import InputError, reading
from qinco2_jax.storage import places


class _Kind(NamedTuple):
    start: bytes  # a regular expression
    name: str
    advice: str


_KINDS = {
    "index": _Kind(
        rb"PK.{28}index\.json",
        "a qinco2-jax index",
        "Open it with Index.load, or give it as --index. For its model, call "
        "qinco2_jax.save(index.model, path).",
    ),
    "faiss": _Kind(
        rb"I[BHLMNPRlvwx]\w\w...\0",  # four letters, and then the dimension
        "a Faiss index",
        "Its codes cannot be converted. Build an index from the vectors, with Index.build. If it "
        "keeps them whole, faiss.read_index(path).reconstruct_n() gives them back.",
    ),
    "vectors": _Kind(
        rb"\x93NUMPY|\x89HDF|PAR1|ARROW1",
        "a file of vectors or codes",
        "Open it with open_vectors, and then train a model or build an index from it.",
    ),
    "model": _Kind(
        rb"....\0\0\0\0\{",
        "a safetensors file, such as a saved model",
        "Open a model with qinco2_jax.load, or give it as --model. Index.from_model then makes "
        "an index for it.",
    ),
}


def kind_of(path: Path) -> str | None:
    """Returns a key of `_KINDS`, or None for a folder, no file, or a file of any other kind."""
    if not (found := places.status(path)) or found.kind != "file":
        return None
    with reading(path, "file"), path.open("rb") as file:
        start = file.read(64)
    return next((key for key, kind in _KINDS.items() if re.match(kind.start, start, re.S)), None)


def refuse_others(path: Path, wanted: str, name: str) -> None:
    """Refuses a file that is known to be of another kind than `wanted`, which is called `name`."""
    if (key := kind_of(path)) and key != wanted:
        raise InputError(f"{path} is {_KINDS[key].name}, not {name}. {_KINDS[key].advice}")
