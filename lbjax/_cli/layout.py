"""Working out a table's separator, header and decimal marks from its first rows."""

import collections
import contextlib
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .columns import CellError, fitting_marks, is_missing, is_units, looks_numeric
from .request import Overrides
from .text import ONE_COLUMN, folded, read_rows, remark

# In order of preference where they explain a file equally well.
_SEPARATORS = ("\t", ";", "|", ",", " ", ONE_COLUMN)
_PREVIEW_ROWS, _PREVIEW_CELLS = 1000, 2**16


class Layout(NamedTuple):
    separator: str = ""
    rows: Sequence[list[str]] = ()  # the first ones of the file
    header: int | None = None
    start: int = 0  # the number of rows before the data
    width: int = 1
    certain: bool = False  # whether nothing above the data can be data

    @property
    def names(self) -> list[str] | None:
        return None if self.header is None else self.rows[self.header][: self.width]

    @property
    def body(self) -> list[list[str]]:
        return list(filter(filled_width, self.rows[self.start :]))

    def numeric_columns(self) -> list[int]:
        columns = itertools.zip_longest(*self.body, fillvalue="")
        filled = ([c for c in column if not is_missing(c)] for column in columns)
        shares = (sum(map(looks_numeric, cells)) / max(len(cells), 1) for cells in filled)
        return [k for k, share in zip(range(self.width), shares, strict=False) if share >= 0.5]


def filled_width(row: list[str]) -> int:
    return next((k for k in range(len(row), 0, -1) if row[k - 1].strip()), 0)


def has_number(row: list[str]) -> bool:
    return any(map(looks_numeric, row))


def text_layout(data: bytes, column: str | None, given: Overrides) -> Layout:
    candidates = [given.separator] if given.separator else _SEPARATORS
    layouts = [find_layout(read_rows(data, sep), column, given, sep) for sep in candidates]
    # A separator that splits nothing is the single column again.
    splitting = [one for one in layouts[:-1] if any(len(row) > 1 for row in one.body or one.rows)]
    best = max([*splitting, layouts[-1]], key=lambda layout: _merit(layout, column))
    lines = [",".join(row) for row in best.body]
    in_doubt = not given.separator and best.names is None and best.separator == "," and lines
    if in_doubt and all(re.fullmatch(r"[+-]?\d+(,\d+)?", line) for line in lines):
        if given.decimal is None:
            problem = f"{lines[0]!r} could be two columns or one with decimal commas"
            raise ValueError(f"{problem}: give --separator , or --decimal ,")
        return layouts[-1] if given.decimal == "," else best
    return best


def _merit(layout: Layout, column: str | None) -> tuple[bool | float, ...]:
    width, numeric = layout.width, len(layout.numeric_columns())
    fitting = [filled_width(row) <= width <= len(row) for row in layout.body if has_number(row)]
    regularity = round(sum(fitting) / max(len(fitting), 1), 1)
    named = (
        folded(column) in map(folded, layout.names or [])
        if column
        else layout.certain and width > 1
    )
    return numeric > 0, named, regularity, layout.names is not None, numeric == width


def find_layout(
    source: Iterable[list[str]], column: str | None, given: Overrides, separator: str = ""
) -> Layout:
    rows: list[list[str]] = []
    # Either this is not the separator, or reading the whole file will name the faulty line.
    with contextlib.suppress(CellError):
        rows.extend(itertools.islice(source, _PREVIEW_ROWS))
    filled = [k for k, row in enumerate(rows) if filled_width(row)]
    numeric = [k for k in filled if has_number(rows[k])]
    widths = collections.Counter(len(rows[k]) for k in numeric or filled)
    width = widths.most_common(1)[0][0] if widths else 1
    if given.header == 0 or not filled:
        return Layout(separator, rows, None, filled[0] if filled else 0, width, True)
    header = _named(rows[: None if given.skip is None else filled[0] + 1], column)
    if header is None and given.header:
        full = (k for k in filled if given.skip is not None or filled_width(rows[k]) >= width)
        header = next(full, filled[0])
    if header is None and given.skip is None:
        header = _after_summary(rows, filled)
    if header is not None:
        return Layout(separator, rows, header, header + 1, len(rows[header]), True)

    first = next((k for k in numeric if len(rows[k]) == width), len(rows))
    columns = Layout(separator, rows, None, first, width, False).numeric_columns()

    def is_data(row: list[str]) -> bool:
        cells = (row[k] for k in columns)
        return len(row) == width and all(looks_numeric(c) or is_missing(c) for c in cells)

    start = next((k for k in numeric if is_data(rows[k])), first)
    while start and (is_data(rows[start - 1]) or not filled_width(rows[start - 1])):
        start -= 1
    if start > 1 and filled_width(rows[start - 2]) == width and is_units(rows[start - 1], columns):
        start -= 1
    if given.skip is not None:
        start = min(start, filled[0] + 1)
    if start and filled_width(rows[start - 1]) <= width <= len(rows[start - 1]):
        return Layout(separator, rows, start - 1, start, width, False)
    start = next((k for k in filled if k >= start), start) if given.skip is None else filled[0]
    return Layout(separator, rows, None, start, width, False)


def _named(rows: list[list[str]], column: str | None) -> int | None:
    """The header that has the name. A title, a summary or a label may have it too."""
    below: dict[int, int] = {}  # how many rows of data each has
    name, header = folded(column or ""), None
    for k, row in enumerate(rows if name else []):
        if header is not None and has_number(row) and filled_width(row) <= filled_width(header):
            below[next(reversed(below))] += not has_number(header) or has_number(row[:1])
        elif name in map(folded, row):
            header, below[k] = row, 0
    if not below:
        return None
    best = max(reversed(below), key=below.__getitem__)
    # An earlier table of the same width, or a long one, must not pass for a title.
    width = filled_width(rows[best])
    return next(
        (k for k in below if below[k] >= (1 if filled_width(rows[k]) == width else 10)), best
    )


def _after_summary(rows: list[list[str]], filled: list[int]) -> int | None:
    """The header of a table that an instrument printed under lines of names and values."""
    kinds = [list(map(looks_numeric, rows[k][: filled_width(rows[k])])) for k in filled]
    start = next((k for k, kind in enumerate(kinds) if kind[0]), 0)
    if not any(map(any, kinds[:start])) or kinds[start : start + 3] != [kinds[start]] * 3:
        return None
    words = [False] * len(kinds[start])
    header = start - 1 - (len(words) > 1 and kinds[start - 2] == words)  # over a row of units
    named = not any(map(is_missing, rows[filled[header]][: len(words)]))
    return (
        filled[header] if named and kinds[header] == words and not any(kinds[start - 1]) else None
    )


def decimal_mark(cells: Iterable[str], layout: Layout, given: str | None) -> tuple[str, bool]:
    """A column's decimal mark, and whether the other mark is known to group digits.

    It is a point if the first cells are whole numbers. A comma further down is then reported.
    """
    if given:
        return given, True
    doubtful: dict[str, tuple[int, str]] = {}
    first = list(itertools.islice(cells, _PREVIEW_CELLS))
    for k, (cell, marks) in enumerate(zip(first, map(fitting_marks, first), strict=True)):
        if len(marks) == 1:
            return marks, any("." in c and "," in c for c in first)
        if marks:
            doubtful.setdefault("," if "," in cell else ".", (k, cell))
    for mark, (k, cell) in doubtful.items():
        elsewhere = {fitting_marks(c) for row in layout.body for c in row} & {".", ","}
        customary = len(elsewhere) != 1 and (mark == "." or layout.separator == ";")
        problem = f"in {cell!r} the {mark!r} could be a decimal mark or group thousands"
        if len(doubtful) > 1 or not (elsewhere == {mark} or customary):
            raise CellError(layout.start + k, f"{problem}: name the decimal mark with --decimal")
        if any(re.fullmatch(r"\s*[1-9]\d\d\s*", c) for c in first):  # as in 987 beside 1.230
            remark(f"{problem}: took it as a decimal mark (--decimal names it)")
    return next(iter(doubtful), "."), False
