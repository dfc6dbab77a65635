"""The fast path for a table of plain numbers, with no quotes, gaps or rows of the wrong length."""

import warnings

import numpy as np

from .layout import Layout
from .text import read_rows

_CHUNK = 2**20


def read_plain(
    data: bytes, layout: Layout, indices: list[int], mark: str
) -> list[np.ndarray] | None:
    """The columns, or `None` for the careful reader to take over."""
    position, separator = 0, layout.separator.encode()
    for _ in range(layout.start):
        position = data.find(b"\n", position) + 1
    if len(data) < _CHUNK or layout.separator in (" ", mark) or data.find(b'"', position) >= 0:
        return None
    if len(list(read_rows(data[:position], layout.separator))) != layout.start:
        return None
    # With the last column read too, no row can be short, so the separators show any long one.
    columns = [*indices, *[layout.width - 1] * (layout.width - 1 not in indices)]
    dtype = [(f"c{k}", "f8" if k < len(indices) else "U1") for k in range(len(columns))]
    parts = []
    while position < len(data):
        end = data.find(b"\n", position + _CHUNK) + 1 or len(data)
        chunk, position = data[position:end], end
        if mark == "," and b"." in chunk:
            return None
        rows = (chunk.replace(b",", b".") if mark == "," else chunk).decode("latin-1").split("\n")
        count = len(rows) - (not rows[-1])
        try:
            with warnings.catch_warnings(action="ignore"):
                part = np.loadtxt(rows, dtype, None, layout.separator, usecols=columns, ndmin=1)
        except (ValueError, TypeError):
            return None
        separators = np.count_nonzero(np.frombuffer(chunk, np.uint8) == separator[0])
        if len(part) != count or separators != count * (layout.width - 1):
            return None
        parts.append(part)
    found = [np.concatenate([part[f"c{k}"] for part in parts]) for k in range(len(indices))]
    return found if all(np.isfinite(column).all() for column in found) else None
