"""What a disk or a bucket says about one name."""

from typing import Literal, NamedTuple

Stamp = tuple[int | str, ...]


class Status(NamedTuple):
    """One name's entry. Code that has a `Path` can read `st_size` from either kind of `stat`.

    Attributes:
        kind: A device or a pipe is "other".
        st_size: A file's length in bytes.
        st_mtime_ns: When it was last written.
        version: Differs between a file and its replacement: an inode, an ETag or a generation.
    """

    kind: Literal["file", "folder", "other"]
    st_size: int = 0
    st_mtime_ns: int = 0
    version: str = ""
