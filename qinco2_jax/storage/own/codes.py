"""Code files: a `.npy` whose header ends in a comment, which says what made the codes.

Shard 2 of 8 of `codes.npy` is `codes-00002-of-00008.npy`. In version 1 a file's record lay beside
it, as `codes.npy.json`.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from qinco2_jax import origins
from qinco2_jax.codec.checks import check_codes
from qinco2_jax.errors import Damaged, InputError, reading, warn
from qinco2_jax.origins import Origin
from qinco2_jax.storage import atomic, buckets, kinds, places
from qinco2_jax.storage.foreign.shards import find_files
from qinco2_jax.storage.foreign.vectors import Vectors
from qinco2_jax.storage.own import manifest

if TYPE_CHECKING:  # a merge checks its shards here, and needs no JAX
    from qinco2_jax.codec.model import Model

_SHARD_NAME = re.compile(r"(.*)-(\d{5,})-of-(\d{5,})(\.[^.]*)?")


def partial_path(path: Path) -> Path:
    """Where the work on a file grows until it is whole."""
    return atomic.growing(path, f".{path.name}.qinco2-partial")


def shard_path(path: Path, shard: int, num_shards: int) -> Path:
    """The file of one shard of `path`."""
    name = f"{path.stem}-{shard:05}-of-{num_shards:05}{path.suffix}"
    return path if num_shards == 1 else path.with_name(name)


def shards_of(whole: Path) -> dict[Path, int]:
    """This file's shards, finished or not, each with the number of shards that its name gives."""
    name = rf"{re.escape(whole.stem)}-\d+-of-(\d+){re.escape(whole.suffix)}"
    pattern, neighbors = rf"{name}|\.{name}\.qinco2-.*", sorted(places.members(whole.parent))
    return {f: int(n[1] or n[2]) for f in neighbors if (n := re.fullmatch(pattern, f.name))}


def read_origin(path: Path) -> Origin:
    """What made a code file, refusing one that has changed since. It is empty for bare codes."""
    if kinds.kind_of(path) == "codes":
        with reading(path, "code file"), path.open("rb") as file:
            header = file.read(int.from_bytes(file.read(10)[8:], "little"))
        entries = [manifest.loads(header.partition(b"#")[2], "codes", path)]
        start, remedy = 10 + len(header), "save them with numpy.save"
    elif places.exists(record := kinds.old_record(path)):
        entries = manifest.read(record, "codes")["files"]  # two, if a write was cut off
        start, remedy = 0, f"delete {record.name}"
    else:
        return {}
    checksum = manifest.file_checksum(path, start)
    for entry in entries:
        if entry.pop("crc32") == checksum:
            return entry
    raise Damaged(
        f"{path} is damaged: it does not have its recorded checksum. Encode again or, if you "
        f"changed the codes on purpose, {remedy}."
    )


def open_codes(path: atomic.PathLike, model: "Model") -> Vectors:
    """Opens a code file or all its shards, refusing another model's and an incomplete set.

    The result knows what made it, so a call that gets it with another model refuses it too.
    """
    files, name = _find_codes(path)
    check_complete(files)
    codes = Vectors(str(path), files, name, "codes")
    found = {file: read_origin(file) for file in codes.files}  # verified, and of any version
    codes.made_by = tuple(found.items())
    if any(origin.get("metric") == "cosine" for origin in found.values()):
        codes.metric = "cosine"
    check_codes(codes, model, codes.source)
    _check_one_job(found)
    if codes.shape[1] < model.config.code_width and not all(found.values()):
        warn(
            f"{path} has {codes.shape[1]} columns, and this model's codes have "
            f"{model.config.code_width}. Taking them as the first steps."
        )
    return codes


def check_complete(files: list[Path]) -> None:
    """Refuses the shards of a job in which a task has not finished."""
    present = set(files)
    for whole, num_shards in {job[:2] for file in files if (job := _job_of(file))}:
        for shard in range(num_shards if num_shards > 1 else 0):
            if (file := shard_path(whole, shard, num_shards)) not in present:
                fault = "unfinished" if places.exists(partial_path(file)) else "missing"
                raise InputError(
                    f"Shard {shard} of {num_shards} is {fault}: {file}. Give all the shards, "
                    f"after running with --shard={shard} --num_shards={num_shards}."
                )


def _job_of(file: Path) -> tuple[Path, int, int] | None:
    """The whole file, the number of shards and this one's number, if a name is a shard's."""
    match = _SHARD_NAME.fullmatch(file.name)
    return match and (file.with_name(match[1] + (match[4] or "")), int(match[3]), int(match[2]))


def _check_one_job(found: dict[Path, Origin]) -> None:
    first: dict[Path, Origin] = {}
    for file, origin in found.items():
        whole, num_shards, shard = _job_of(file) or (file, 1, 0)
        named = {"num_shards": num_shards, "shard": shard}
        origins.check(origin, named, f"{file} is another shard", "Keep the shards' names.")
        job = origin | named | {"shard": None, "options": None, "has a record": bool(origin)}
        fault = f"{file} comes from another input or job than the shards before it"
        origins.check(first.setdefault(whole, job), job, fault, "Remove the older shards.")


def _find_codes(path: atomic.PathLike) -> tuple[list[Path], str | None]:
    whole = buckets.locate(path).absolute()
    if places.is_folder(whole):
        return find_files(path)
    begun = shards_of(whole)
    shards = [file for file in begun if file.name.startswith(f"{whole.stem}-")]
    if shards and places.exists(whole):
        raise InputError(
            f"{path} exists both whole and in shards. Remove the older, "
            f"or name the shards as '{whole.stem}-*{whole.suffix}'."
        )
    if shards:
        return shards, None
    if not places.exists(whole) and (begun or places.exists(partial_path(whole))):
        raise InputError(f"{path} is unfinished. Run its encode command again to resume.")
    return find_files(path)
