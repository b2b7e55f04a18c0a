"""Vectors that a table's cell holds as the bytes of float32 values, or as those in base64."""

import base64
import re

import numpy as np

_BASE64 = re.compile(r"[A-Za-z0-9+/_-]{20,}={0,2}")
_FEWEST_VALUES = 4
_SMALLEST, _LARGEST = 1e-15, 1e9  # the bytes of anything else soon leave this range


def unpack(cell: str | bytes | None) -> np.ndarray | None:
    """The cell's values, if it has the form of packed ones."""
    if isinstance(cell, bytes) and _BASE64.fullmatch(text := cell.decode("latin-1")):
        cell = text
    if isinstance(cell, str):
        if not _BASE64.fullmatch(cell := cell.strip()) or len(cell.rstrip("=")) % 4 == 1:
            return None
        cell = base64.urlsafe_b64decode(cell + "==")
    return np.frombuffer(cell, "<f4") if cell and len(cell) % 4 == 0 else None


def length(cell: str | bytes) -> int:
    """How many values the cell holds, or 0 if its bytes are more likely something else."""
    values = unpack(cell)
    if values is None or len(values) < _FEWEST_VALUES or values.tobytes().isascii():
        return 0
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[values != 0])
        if not len(sizes) or not ((sizes > _SMALLEST) & (sizes < _LARGEST)).all():
            return 0
        # Two 16-bit values also make a likely float32. But the halves of a real one are unalike.
        as_bfloat16 = (values.view("<u2").astype(np.uint32) << 16).view(np.float32)
        for halves in (values.view("<f2"), as_bfloat16):
            low, high = np.abs(halves.reshape(-1, 2).astype(np.float64)).max(axis=0)
            if high / 8 < low < 8 * high and values.view("<u2")[::2].max() % 0x2000:
                return 0
    return len(values)
