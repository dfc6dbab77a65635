"""What surrounds a table's data: titles, a row of units, and notes below.

A row is passed over only if it cannot be data, whatever it begins with.
"""

import itertools
import re
from collections.abc import Iterator

from .columns import COULD_BE_A_VALUE, ERROR, CellError, is_missing, is_units, looks_numeric
from .layout import Layout, filled_width, has_number
from .request import Column, Overrides
from .text import counted, remark
from .totals import SUMMARY

# Small enough that a block's rows are freed before the garbage collector looks at them.
_BLOCK = 512
_Row = list[str]
_NOTE = re.compile(
    r"[#*†](.* |$)|(notes?|sources?|remarks?|comments?|key|legend|data)\b[^:]{0,20}:|notes?$", re.I
)


def past_the_heading(
    layout: Layout, columns: list[Column], given: Overrides
) -> tuple[Layout, _Row]:
    """The layout from the first row of data on, and the row of units, which may be empty."""
    top = layout.start if layout.header is None else layout.header
    if above := sum(map(bool, map(filled_width, layout.rows[:top]))):
        remark(f"passed over {counted(above, 'line')} above the table (--skip sets how many)")
    first = next((k for k, row in enumerate(layout.rows) if k > top and filled_width(row)), top)
    rest = layout._replace(start=first + 1)
    numeric = [*rest.numeric_columns(), *(c.place for c in columns if c.kind != "label")]
    guessed = layout.names and rest.body and is_units(layout.rows[first], numeric)
    if given.header == 2 or (given.header is None and guessed):
        units = " ".join(" ".join(layout.rows[first]).split())
        remark(f"passed over the row of units {units[:40]!r} (--header 1 reads it as data)")
        return rest, layout.rows[first]
    if given.header is None and _under_a_merged_name(layout.rows[first], rest):
        problem = "it could be data or the heading's second row: give --header 1 or --header 2"
        raise CellError(first, problem)
    if layout.header is None and given.header is None:
        remark("found no header, so the first row is data (--header 1 reads it as names)")
    # A faulty first row must not pass for a title or a header.
    was_full = False
    for k, row in enumerate([] if layout.certain else layout.rows[: layout.start]):
        full = filled_width(row) == layout.width and not row[0].startswith(("# ", "sep="))
        cell = "".join(row[columns[0].place :][:1]).strip()
        named = k == layout.header and columns[0].by_name
        if not named and (
            looks_numeric(cell) or (full and (was_full or re.match(r"[<>~≈≤≥]?\d", cell)))
        ):
            advice = "name the column, or give --skip and --header"
            raise CellError(k, f"{cell[:40]!r} could be data or a heading: {advice}")
        was_full = full
    return layout, []


def _under_a_merged_name(row: _Row, rest: Layout) -> bool:
    """Whether the row fills a gap between names, and is alone in having a gap under another."""
    cells = [
        (name.strip(), cell.strip()) for name, cell in zip(rest.names or [], row, strict=False)
    ]
    gaps = [k for k, (name, cell) in enumerate(cells) if name and not cell]
    return any(cell and not name for name, cell in cells[1:]) and any(
        all("".join(other[k : k + 1]).strip() for other in rest.body[:10]) for k in gaps
    )


def before_the_notes(
    rows: Iterator[_Row], layout: Layout, columns: list[Column], data: bytes, given: Overrides
) -> Iterator[list[_Row]]:
    """Blocks of rows. Those that cannot be data are held back until one follows that could be."""
    numeric, tail = [c.place for c in columns if c.numeric], data[-(2**16) :]
    held: list[_Row] = []
    while block := list(itertools.islice(rows, _BLOCK)):
        ends = range(len(block), 0, -1)
        if end := next((k for k in ends if _could_be_data(block[k - 1], layout, numeric, tail)), 0):
            yield held + block[:end]
            held = []
        held += block[end:]
    for k, row in enumerate([] if given.last_line else held):
        # A label beside a gap may look like a note, but a note is not repeated.
        alone = row not in held[k + 1 : k + 2] and row not in held[max(k - 1, 0) : k]
        if alone and _is_note(row, k > 0 and not filled_width(held[k - 1]), layout, numeric):
            count = counted(sum(map(bool, map(filled_width, held[k:]))), "line")
            text, held = " ".join(filter(None, row))[:40], held[:k]
            remark(f"passed over {count} of notes, from {text!r} (--last-line sets the last row)")
            break
    yield held[: max((k + 1 for k, row in enumerate(held) if filled_width(row)), default=0)]


def _could_be_data(row: _Row, layout: Layout, numeric: list[int], tail: bytes) -> bool:
    cells, first = [row[k].strip() for k in numeric if k < len(row)], "".join(row[:1]).strip()
    whole = filled_width(layout.names or []) <= len(row) and filled_width(row) <= layout.width
    valued = any(COULD_BE_A_VALUE.fullmatch(cell) or ERROR.fullmatch(cell) for cell in cells)
    if _NOTE.match(first):
        # A sentence has a space after each comma, where this table's rows have none.
        above, sentence, _ = tail.rpartition(", ".join(row).encode())
        return whole and valued and not (row[1:] and sentence and re.search(rb",\S", above))
    valued |= looks_numeric(first) or (whole and has_number(row))
    return valued and not any(map(SUMMARY.fullmatch, cells))


def _is_note(row: _Row, apart: bool, layout: Layout, numeric: list[int]) -> bool:
    """Otherwise it is a row with a gap, or with a fault."""
    filled, cells = list(filter(str.strip, row)), [row[k] for k in numeric if k < len(row)]
    text, is_gap = " ".join(filled), bool(cells) and all(map(is_missing, cells))
    # Two words beside a gap are more likely a label.
    prose = len(text.split()) > 1 + is_gap and (len(filled) == 1 or len(row) != layout.width)
    marked = _NOTE.match(text) or any(map(SUMMARY.fullmatch, cells))
    apart &= not is_gap or (len(filled) == 1 and " " in text)
    return bool(filled and (marked or prose or apart or not cells))
