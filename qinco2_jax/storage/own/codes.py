"""Code files: a plain `codes.npy`, and `codes.npy.json`, which says what made it.

Shard 2 of 8 of `codes.npy` is `codes-00002-of-00008.npy`, with a record of its own.
"""

import contextlib
import re
from pathlib import Path
from typing import Any

from qinco2_jax.codec.checks import check_code_shape
from qinco2_jax.codec.model import Model, fingerprint
from qinco2_jax.errors import Damaged, InputError, passing_over_bad_input, warn
from qinco2_jax.storage import atomic, buckets, places
from qinco2_jax.storage.foreign.shards import find_files
from qinco2_jax.storage.foreign.vectors import Vectors
from qinco2_jax.storage.own import manifest

_SHARD_NAME = re.compile(r"(.*)-(\d{5,})-of-(\d{5,})(\.[^.]*)?")


def record_path(path: Path) -> Path:
    """Where a code file's record is."""
    return path.with_name(f"{path.name}.json")


def partial_path(path: Path) -> Path:
    """Where a code file grows until it is whole."""
    return atomic.growing(path, f".{path.name}.qinco2-partial")


def shard_path(path: Path, shard: int, num_shards: int) -> Path:
    """The file of one shard of `path`."""
    return path if num_shards == 1 else path.with_stem(f"{path.stem}-{shard:05}-of-{num_shards:05}")


def publish(name: Path, path: Path, origin: dict[str, Any]) -> None:
    """Renames finished codes to `path`, and records their `origin`.

    Two files cannot be renamed at once. So the record first describes both the old codes and the
    new, and a reader takes whichever entry has the checksum of the file that it finds.
    """
    entries = [origin | {"crc32": manifest.file_checksum(name)}]
    if places.exists(path):
        with passing_over_bad_input():  # the old codes are unreadable already
            entries.append(read_origin(path) or {"crc32": manifest.file_checksum(path)})
    manifest.write(record_path(path), "codes", {"files": entries})
    atomic.publish(name, path)
    if len(entries) > 1:
        with contextlib.suppress(OSError):  # the record is right even with the old entry in it
            manifest.write(record_path(path), "codes", {"files": entries[:1]})


def read_origin(path: Path) -> dict[str, Any] | None:
    """What made a code file, refusing one that has changed since. None for bare codes."""
    if not places.exists(record_path(path)):
        return None
    checksum = manifest.file_checksum(path)
    for entry in manifest.read(record_path(path), "codes")["files"]:
        if entry["crc32"] == checksum:
            return entry if "model" in entry else None
    raise Damaged(
        f"{path} is damaged: its checksum is not the one in {record_path(path).name}. "
        "Encode again or, if you changed the codes on purpose, delete that record."
    )


def open_codes(path: atomic.PathLike, model: Model) -> Vectors:
    """Opens a code file or all its shards, refusing another model's and an incomplete set."""
    files, name = _find_codes(path)
    origins, expected = [read_origin(file) for file in files], fingerprint(model)
    for file, origin in zip(files, origins, strict=True):
        if origin and origin["model"] != expected:
            raise InputError(
                f"{file} was made by another model ({origin['model'][:12]}, "
                f"not {expected[:12]}). Use the model that encoded it."
            )
    _check_shards(files, origins)
    codes = Vectors(str(path), files, name, "codes")
    check_code_shape(codes, model.config, codes.source)
    if codes.shape[1] < model.config.code_width and None in origins:
        warn(
            f"{path} has {codes.shape[1]} columns, and this model's codes have "
            f"{model.config.code_width}. Taking them as the first steps."
        )
    return codes


def _find_codes(path: atomic.PathLike) -> tuple[list[Path], str | None]:
    whole = buckets.locate(path).absolute()
    if places.is_folder(whole):
        return find_files(path)
    name = rf"{re.escape(whole.stem)}-\d+-of-\d+{re.escape(whole.suffix)}"
    neighbors = places.members(whole.parent)
    shards = sorted(file for file in neighbors if re.fullmatch(name, file.name))
    if shards and places.exists(whole):
        raise InputError(
            f"{path} exists both whole and in shards. Remove the older, "
            f"or name the shards as '{whole.stem}-*{whole.suffix}'."
        )
    if shards:
        return shards, None
    has_partial_shards = any(re.match(rf"\.{name}\.qinco2-", file.name) for file in neighbors)
    if not places.exists(whole) and (has_partial_shards or places.exists(partial_path(whole))):
        raise InputError(f"{path} is unfinished. Run its encode command again to resume.")
    return find_files(path)


def _check_shards(files: list[Path], origins: list[dict[str, Any] | None]) -> None:
    jobs: dict[Path, dict[str, Any]] = {}
    present = set(files)
    for file, origin in zip(files, origins, strict=True):
        match = _SHARD_NAME.fullmatch(file.name)
        if not match or (origin and origin["num_shards"] == 1 and len(files) == 1):
            if origin and origin["num_shards"] > 1:
                raise InputError(
                    f"{file} is one of {origin['num_shards']} shards: keep their names."
                )
            continue
        whole, num_shards = file.with_name(match[1] + (match[4] or "")), int(match[3])
        if origin and (origin["shard"], origin["num_shards"]) != (int(match[2]), num_shards):
            raise InputError(f"{file} holds shard {origin['shard']}, not the one in its name.")
        job = {"num_shards": num_shards, "is_bare": not origin} | (
            origin["input"] if origin else {}
        )
        if whole not in jobs:
            _check_all_present(whole, num_shards, present)
        known = jobs.setdefault(whole, {})  # an earlier release recorded less of the input
        if any(known.setdefault(name, value) != value for name, value in job.items()):
            raise InputError(
                f"{file} comes from another input or shard count than the shards before it. "
                "Remove the older shards."
            )


def _check_all_present(whole: Path, num_shards: int, present: set[Path]) -> None:
    for shard in range(num_shards):
        file = shard_path(whole, shard, num_shards)
        if num_shards > 1 and file not in present:
            fault = "unfinished" if places.exists(partial_path(file)) else "missing"
            raise InputError(
                f"Shard {shard} of {num_shards} is {fault}: {file}. Give all the shards, "
                f"after encoding with --shard={shard} --num_shards={num_shards}."
            )
