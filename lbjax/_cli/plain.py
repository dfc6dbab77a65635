"""The fast path, for as long as a table has plain numbers: no quotes, gaps or odd rows."""

import warnings

import numpy as np

from .layout import Layout
from .text import after_lines
from .totals import summary_labels

_CHUNK = 2**17


def read_plain(
    data: bytes, layout: Layout, places: list[int], mark: str | None
) -> tuple[list[list[np.ndarray]], int, int]:
    """Blocks of positions and columns, and the row and byte at which to go on with more care."""
    parts, offset, position = [], layout.start, after_lines(data, layout.start)
    # With the last column read too, no row can be short, so the separators show any long one.
    columns, dtype = [*places, layout.width - 1], "f8," * len(places) + "U1"
    sep, last = layout.separator, len(data) - 2 * _CHUNK  # notes may follow
    while mark and sep not in (" ", mark) and position < last:
        chunk = data[position : max(data.find(b"\n", position + _CHUNK), 0)]
        rows = chunk.decode().replace(mark, ".").split("\n")
        rest = (undigited := chunk.translate(None, b"0123456789")).decode()
        try:
            with warnings.catch_warnings(action="error"):
                part = np.loadtxt(rows, dtype, None, sep, usecols=columns, ndmin=1)
        except (ValueError, TypeError, Warning):
            break
        found = [part[f"f{k}"] for k in range(len(places))]
        odd = '"' in rest or (mark == "," and "." in rest) or not np.isfinite(found).all()
        odd |= len(part) != len(rows) or rest.count(sep) != len(rows) * (layout.width - 1)
        lines = set(rest.split("\n")) if undigited.translate(None, b"\r\n\t ,;|.+-e") else ()
        if odd or summary_labels(sep.join(lines).split(sep)):
            break
        parts.append([np.arange(offset, offset := offset + len(rows)), *found])
        position += len(chunk) + 1
    return parts, offset, position
