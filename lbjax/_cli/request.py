"""What is asked of a file: its columns, and the answers that take the place of guesses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .text import folded, remark


class NoSuchColumnError(ValueError):
    pass


class Wanted(NamedTuple):
    column: str | None  # a name or a number from 1. None is the only numeric one left, or `every`
    kind: str = "number"  # or "label", "event", or for classes "amount", "edge" or "sign"
    every: bool = False
    role: str = ""  # what the caller wants it for


class Overrides(NamedTuple):
    """Each is the command's flag of that name."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: int | None = None
    header: int | None = None
    last_line: int | None = None
    missing: Sequence[str] | None = None
    visible: bool | None = None
    no_totals: bool = False


class Column(NamedTuple):
    place: int  # from 0
    name: str
    kind: str
    by_name: bool
    units: str = ""  # the heading's second row

    @property
    def numeric(self) -> bool:
        return self.kind not in ("label", "event", "sign")


# The columns; the rows' positions and then each column's cells; and the rows of each summary label.
Found = tuple[list[Column], list[np.ndarray], dict[str, list[int]]]


def find_columns(
    wanted: Sequence[Wanted], header: list[str] | None, width: int, numeric: Callable[[], list[int]]
) -> list[Column]:
    names = [name.strip() for name in header or []]
    known = ", ".join(map(repr, names)) if names else f"1 to {width}, as it has no header"

    def place_of(column: str) -> int:
        matches = [k for k, name in enumerate(names) if name == column.strip()]
        matches = matches or [k for k, name in enumerate(names) if folded(name) == folded(column)]
        if len(matches) > 1:
            numbers = " and ".join(str(k + 1) for k in matches)
            raise ValueError(f"columns {numbers} are all called {column!r}: give one's number")
        if not matches and not (column.strip().isdecimal() and 1 <= int(column) <= width):
            raise NoSuchColumnError(f"it has no column {column!r}: its columns are {known}")
        return matches[0] if matches else int(column) - 1

    named, found = {w.column: place_of(w.column) for w in wanted if w.column is not None}, []
    for column, kind, every, _ in wanted:
        places = [named[column]] if column is not None else numeric() if width > 1 else [0]
        places = [k for k in places if column is not None or k not in named.values()]
        if not places or (len(places) > 1 and not every):
            also = ", or all with --each-column" * (kind == "amount")
            raise ValueError(f"choose a column with --column{also}: its columns are {known}")
        others = [n for k, n in enumerate(names) if n and k not in (*places, *named.values())]
        if every and others:
            remark(f"left out {str(others)[1:-1]}, as mostly not numbers (--column names samples)")
        for k in places:
            name = names[k].strip(" #") if names else ""
            found.append(Column(k, name or f"column {k + 1}", kind, name == column))
    return found
