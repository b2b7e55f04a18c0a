"""Joins indexes in bounded memory. All must be copies of one empty index, with different ids.

Example:
    qinco2 merge --indexes='part-*.index' --output=base.index
"""

from pathlib import Path

from qinco2_jax.cli.command import Command, Flags, define
from qinco2_jax.search.index import Index
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.shards import find_files
from qinco2_jax.storage.own import codes

_AT_ONCE = 20


def _define_flags(values: Flags) -> None:
    define(values, "indexes", str, None, "Files or globs, with commas between them.")
    define(values, "output", str, None, "The index file.")


def _run(values: Flags) -> None:
    paths = [path for name in values.indexes.split(",") for path in find_files(name.strip())[0]]
    codes.check_complete(paths)
    output = atomic.check_output(values.output, paths, kind="index")
    count = _merge(paths, output)
    print(f"Wrote {count:,} vectors from {len(paths):,} indexes to {output}.")


def _merge(paths: list[Path], output: Path) -> int:
    """Each mapped index holds its file open, so very many indexes are first merged in groups."""
    if len(paths) <= _AT_ONCE:
        index = Index.load(paths[0], mmap=True)
        index.merge(*paths[1:])
        index.save(output)
        return len(index)
    groups = [paths[start : start + _AT_ONCE] for start in range(0, len(paths), _AT_ONCE)]
    with atomic.temporary(output) as folder:
        folder.mkdir(0o700)
        # The names are for an error, such as an id that two groups share.
        joined = [folder / f"{n} from {group[0].stem[:80]} on" for n, group in enumerate(groups)]
        for group, path in zip(groups, joined, strict=True):
            _merge(group, path)
        return _merge(joined, output)


COMMAND = Command(__doc__, _define_flags, _run, required=("indexes", "output"))
