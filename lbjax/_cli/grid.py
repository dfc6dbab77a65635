"""Reading the wanted columns of a text table or a sheet, in blocks of rows."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .columns import CellError, convert
from .formats import check_size, format_of
from .layout import Layout, decimal_mark, filled_width, find_layout, text_layout
from .margins import before_the_notes, past_the_heading
from .plain import read_plain
from .request import Found, Overrides, Wanted, find_columns
from .text import after_lines, as_utf8, read_rows
from .totals import BY_FORMULA, note_labels


def read_grid(data: bytes, wanted: Sequence[Wanted], given: Overrides) -> Found:
    named = next((w.column for w in wanted if w.column and not w.column.strip().isdecimal()), None)
    source: Callable[[], Iterator[list[str]]]
    if is_workbook := format_of(data) == "workbook":
        from .workbook import open_sheet  # whose library is optional

        sheet = open_sheet(data, named, given)
        data, source = b"", sheet.rows
        layout = find_layout(source(), named, given)
    else:
        data = as_utf8(data, named, given.encoding)
        end = given.last_line and after_lines(data, given.last_line)
        data = data[after_lines(data, given.skip or 0) : end]
        check_size(rows=data.count(b"\n") or data.count(b"\r"))
        layout = text_layout(data, named, given)
        source = functools.partial(read_rows, data, layout.separator)
    if not layout.body:
        collections.deque(source(), 0)  # which raises if a quote is the cause
        raise ValueError("it has no rows of data")
    columns = find_columns(wanted, layout.names, layout.width, layout.numeric_columns)
    layout, units = past_the_heading(layout, columns, given)
    columns = [c._replace(units="".join(units[c.place :][:1]).strip()) for c in columns]
    labelled: dict[str, list[int]] = collections.defaultdict(list)
    if is_workbook:
        sheet.prepare(columns, layout.start)
        labelled[BY_FORMULA] = sheet.summaries(columns[0])

    def cells_of(place: int) -> Iterator[str]:
        rows = itertools.islice(source(), layout.start, None)
        return (row[place] if place < len(row) else "" for row in rows)

    marks = [
        decimal_mark(cells_of(c.place) if c.numeric else [], layout, given.decimal) for c in columns
    ]
    plain = all(c.kind == "number" for c in columns) and len({mark for mark, _ in marks}) == 1
    mark = marks[0][0] if plain and not given.missing else None
    parts, offset, position = read_plain(data, layout, [c.place for c in columns], mark)
    rest = read_rows(data[position:], layout.separator, offset) if data else sheet.rows(offset)
    for block in before_the_notes(rest, layout, columns, data, given):
        numbers, rows = _whole_rows(block, offset, layout)
        note_labels(labelled, numbers, rows)
        parts.append([np.array(numbers, int)])
        try:
            for column, reading in zip(columns, marks, strict=True):
                cells = [row[column.place] for row in rows]
                parts[-1].append(convert(cells, column.kind, *reading, given.missing))
        except CellError as error:
            raise CellError(numbers[error.index], str(error)) from None
        offset += len(block)
    return columns, [np.concatenate(part) for part in zip(*parts, strict=True)], labelled


def _whole_rows(
    block: list[list[str]], offset: int, layout: Layout
) -> tuple[Sequence[int], list[list[str]]]:
    """The rows that are not blank, and their positions. In a single column a blank is a gap."""
    width = layout.width
    if set(map(len, block)) == {width} and all(row[0].strip() for row in block):
        return range(offset, offset + len(block)), block
    kept, least = {}, filled_width(layout.names) if layout.names else width
    for k, row in enumerate(block, offset):
        # A row of the wrong length has its cells under the wrong names, unless the rest is empty.
        if (filled := filled_width(row)) > width or (filled and len(row) < least):
            raise CellError(k, f"it has {len(row)} cells where the table has {width}")
        if filled or width == 1:
            kept[k] = row + [""] * (width - len(row))
    return list(kept), list(kept.values())
