"""Reading the chosen columns, in blocks of rows."""

import csv
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .formats import as_text
from .layout import Layout, decimal_mark, filled_width, find_layout
from .margins import lines, summary_word, without_markdown, without_notes
from .numbers import CellError, as_edge, as_label, is_units, looks_numeric, parse, parse_events
from .plain import read_plain
from .text import folded, read_rows

# Small enough that a block's rows are freed before the garbage collector looks at them.
_BLOCK = 512
# With fewer values, the last may equal the sum of the others by chance.
_FEWEST_SUMMED = 10


class NoSuchColumnError(ValueError):
    pass


class Wanted(NamedTuple):
    column: str | None  # a name, a number from 1, or None for the only numeric one left
    kind: str = "number"  # or "label", "event" or "edge"


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    columns: list[np.ndarray]  # without the rows that miss any of them, edges aside
    skipped: int
    line_of: Callable[[int], int]  # from a position in the columns
    remarks: list[str]  # what was passed over


def read_table(
    data: bytes,
    wanted: Sequence[Wanted],
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    named = next((w.column for w in wanted if w.column and not w.column.strip().isdecimal()), None)
    data, known_separator, remarks = as_text(data, named, sheet)
    data, of_markdown = without_markdown(data)
    layout = find_layout(data, named, known_separator or separator, decimal)
    if not layout.body:
        raise ValueError("it has no rows of data")
    indices = _column_indices(layout, wanted)
    numeric = [k for k, w in zip(indices, wanted, strict=True) if w.kind in ("number", "edge")]
    of_margins, layout = _past_the_heading(layout, numeric)
    data, of_notes = without_notes(data, layout, numeric)

    def line_of_row(row: int) -> int:
        reader = read_rows(data, layout.separator)
        next(itertools.islice(reader, layout.start + row, layout.start + row), None)
        return reader.line_num + 1

    try:
        _check_nothing_precedes(layout, indices[0], wanted[0].column)
        columns = _read(data, layout, indices, [w.kind for w in wanted], decimal)
        gaps = [c == "" if c.dtype == object else np.isnan(c) for c in columns]
        missing = np.any([g for g, w in zip(gaps, wanted, strict=True) if w.kind != "edge"], axis=0)
        present, skipped = None, 0
        if missing.any():
            present = np.flatnonzero(~missing)
            skipped = int(missing.sum()) - _blank_lines(data, layout, len(wanted) > 1)
            columns = [column[present] for column in columns]
        last_row = len(missing) - 1 if present is None else int(present.max(initial=0))
        if all(w.kind != "edge" for w in wanted):
            _check_no_total_follows(columns[0], last_row)
        if word := summary_word(data, layout):
            raise CellError(
                last_row, f"the row {word!r} at the end looks like a summary: remove it"
            )
    except CellError as error:
        raise ValueError(f"line {line_of_row(error.index)}: {error}") from None
    return Table(
        [
            (layout.names[k].strip(" #") if layout.names else "") or f"column {k + 1}"
            for k in indices
        ],
        columns,
        skipped,
        lambda k: line_of_row(k if present is None else int(present[k])),
        remarks + of_markdown + of_margins + of_notes,
    )


def _past_the_heading(layout: Layout, numeric: list[int]) -> tuple[list[str], Layout]:
    above = sum(filled_width(row) > 0 for row in layout.before) - (layout.names is not None)
    remarks = [f"passed over {lines(above)} above the table"] * (above > 0)
    rest = layout._replace(body=layout.body[1:])
    if layout.names and rest.body and is_units(layout.body[0], numeric, rest.numeric_columns()):
        units = " ".join(filter(None, map(str.strip, layout.body[0])))
        remarks.append(f"passed over the row of units {units[:40]!r}")
        return remarks, rest._replace(start=layout.first_filled + 1, named=True)
    return remarks, layout


def _read(
    data: bytes, layout: Layout, indices: list[int], kinds: list[str], decimal: str | None
) -> list[np.ndarray]:
    def blocks(index: int, kind: str) -> Iterator[tuple[int, list[str]]]:
        for offset, rows in _rows(data, layout):
            yield offset, [as_edge(row[index]) if kind == "edge" else row[index] for row in rows]

    marks = {
        index: (decimal, True) if decimal else decimal_mark(blocks(index, kind), layout)
        for index, kind in zip(indices, kinds, strict=True)
        if kind in ("number", "edge")
    }
    if set(kinds) == {"number"} and len(used := {mark for mark, _ in marks.values()}) == 1:
        plain = read_plain(data, layout, indices, used.pop())
        if plain is not None:
            return plain

    def parsed(cells: list[str], index: int, kind: str) -> np.ndarray:
        if kind == "label":
            return np.array([as_label(cell) for cell in cells], object)
        if kind == "event":
            return parse_events(cells)
        return parse([as_edge(c) for c in cells] if kind == "edge" else cells, *marks[index])

    found = []
    for offset, rows in _rows(data, layout):
        try:
            found.append(
                [
                    parsed([row[k] for row in rows], k, kind)
                    for k, kind in zip(indices, kinds, strict=True)
                ]
            )
        except CellError as error:
            raise CellError(offset + error.index, str(error)) from None
    if not found:
        raise ValueError("it has no rows of data")
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _blank_lines(data: bytes, layout: Layout, whole_rows: bool) -> int:
    """Lines that are no cell at all. In a single column only those after the last cell are."""
    rows = itertools.islice(read_rows(data, layout.separator), layout.start, None)
    blank = np.fromiter(map(operator.not_, map(filled_width, rows) if whole_rows else rows), bool)
    return int(blank.sum() if layout.width > 1 else np.argmin(blank[::-1]))


def _column_indices(layout: Layout, wanted: Sequence[Wanted]) -> list[int]:
    taken = [_column_index(layout, w.column, []) for w in wanted if w.column is not None]
    return [_column_index(layout, w.column, taken) for w in wanted]


def _column_index(layout: Layout, column: str | None, taken: list[int]) -> int:
    names = [name.strip() for name in layout.names or []]
    known = ", ".join(map(repr, names)) if names else f"1 to {layout.width}, as it has no header"
    if column is None:
        numeric = (
            [k for k in layout.numeric_columns() if k not in taken] if layout.width > 1 else [0]
        )
        if len(numeric) != 1:
            raise ValueError(f"choose a column with --column: its columns are {known}")
        return numeric[0]
    matches = [k for k, name in enumerate(names) if name == column.strip()]
    matches = matches or [k for k, name in enumerate(names) if folded(name) == folded(column)]
    if len(matches) > 1:
        numbers = " and ".join(str(k + 1) for k in matches)
        raise ValueError(f"columns {numbers} are all called {column!r}: give one's number")
    if matches:
        return matches[0]
    if column.strip().isdecimal() and 1 <= int(column) <= layout.width:
        return int(column) - 1
    raise NoSuchColumnError(f"it has no column {column!r}: its columns are {known}")


def _check_nothing_precedes(layout: Layout, index: int, column: str | None) -> None:
    """A faulty first row must not pass for a title or a header."""
    if layout.named:
        return
    full = [
        k
        for k, row in enumerate(layout.before)
        if filled_width(row) == layout.width and not row[0].startswith(("# ", "sep="))
    ]
    for k, row in enumerate(layout.before):
        cell = row[index].strip() if index < len(row) else ""
        if k == layout.start - 1 and cell == column:
            continue
        under_a_header = k in full and k - 1 in full
        if looks_numeric(cell) or under_a_header or (k in full and cell[:1].isdigit()):
            problem = f"{cell[:40]!r} could be data or a heading"
            raise CellError(k - layout.start, f"{problem}: name the column, or correct the line")


def _check_no_total_follows(values: np.ndarray, last_row: int) -> None:
    if (
        len(values) > _FEWEST_SUMMED
        and values[-1] > 0
        and np.isclose(values[-1], values[:-1].sum())
    ):
        raise CellError(last_row, f"{values[-1]:g} is the total of the values above it: remove it")


def _rows(data: bytes, layout: Layout) -> Iterator[tuple[int, list[list[str]]]]:
    """Blocks of rows of the table's width, with the number of rows before each."""
    rows, offset = itertools.islice(read_rows(data, layout.separator), layout.start, None), 0
    while True:
        block: list[list[str]] = []
        try:
            block.extend(itertools.islice(rows, _BLOCK))
        except csv.Error as error:
            raise CellError(offset + len(block), f"a quote is out of place ({error})") from None
        if not block:
            return
        if set(map(len, block)) == {layout.width}:
            yield offset, block
        else:
            yield offset, [_full(offset + k, row, layout) for k, row in enumerate(block)]
        offset += len(block)


def _full(position: int, row: list[str], layout: Layout) -> list[str]:
    """A row of the wrong length has its cells under the wrong names, unless the rest is empty."""
    filled = filled_width(row)
    if filled == 0 or row == ["\x1a"]:
        return [""] * layout.width
    if filled > layout.width or len(row) < filled_width(layout.names or ["x"] * layout.width):
        raise CellError(position, f"it has {len(row)} cells where the table has {layout.width}")
    return row + [""] * (layout.width - len(row))
