"""What surrounds a table's data: Markdown, a row of units, and notes below.

A row is passed over only if it cannot be data. Its line stays, blank, so that others keep theirs.
"""

import csv
import re

from .layout import Layout
from .numbers import COULD_BE_A_VALUE, is_missing
from .text import read_rows

_FENCE = rb"(?:```|~~~)[^\r\n]*"
_RULE = rb"\|?(?: *:?-{2,}:? *\|)+(?: *:?-{2,}:? *)?|\|(?: *:?-+:? *\|){2,}"
_MARKDOWN = re.compile(rb"^[ \t]*(?:%s|%s)[ \t]*(?=\r?$)" % (_FENCE, _RULE), re.M)
_NOTE = re.compile(
    r"[#*†]|(notes?|sources?|remarks?|comments?|key|legend|data)\b[^:]{0,20}:|notes?$", re.I
)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|std\.? ?dev\.?):?", re.I)
_TAIL = 2**16


def without_markdown(data: bytes) -> tuple[bytes, list[str]]:
    head = data[:_TAIL]
    if not (b"```" in head or b"~~~" in head or re.search(rb"\| *:?-|-:? *\|", head)):
        return data, []
    data, count = _MARKDOWN.subn(b"", data)
    return data, [f"passed over {lines(count)} of Markdown"] * bool(count)


def lines(count: int) -> str:
    return "1 line" if count == 1 else f"{count} lines"


def without_notes(data: bytes, layout: Layout, wanted: list[int]) -> tuple[bytes, list[str]]:
    """`wanted` are the columns that must hold numbers."""
    tail = data[-_TAIL:].splitlines(keepends=True)[(len(data) > _TAIL) :]
    if len(data) <= _TAIL:
        tail = tail[layout.start :]
    rows = [_cells(line, layout.separator) for line in tail[-200:]]
    first = None
    for k in range(len(rows) - 1, 0, -1):
        filled = [cell for cell in rows[k] if cell]
        cells = [rows[k][column] for column in wanted if column < len(rows[k])]
        text = " ".join(filled)
        marked = bool(
            filled and _NOTE.match(text) and not re.match(r"#[A-Z/]+[0!?]*$|#\d", filled[0])
        )
        summary = any(map(_SUMMARY.fullmatch, cells))
        if not (marked or summary) and any(map(COULD_BE_A_VALUE.fullmatch, cells)):
            break
        prose = len(text.split()) > 1 and (len(filled) == 1 or len(rows[k]) != layout.width)
        apart = not any(rows[k - 1]) and not all(map(is_missing, cells or ["x"]))
        if filled and (marked or summary or prose or apart or not cells):
            first = k - len(rows)
    if first is None or (notes := b"".join(tail[first:])).count(b'"') % 2:
        return data, []
    count = sum(map(any, rows[first:]))
    beginning = " ".join(filter(None, rows[first]))[:40]
    kept = re.sub(rb"(?:\r?\n[\s,;|]*)+$", b"\n", data[: -len(notes)][-_TAIL:])
    return data[: -len(notes)][:-_TAIL] + kept, [
        f"passed over {lines(count)} of notes below the table, from {beginning!r}"
    ]


def summary_word(data: bytes, layout: Layout) -> str | None:
    """The word, such as "Mean", that begins a last row which would otherwise be read as data."""
    rows = [_cells(line, layout.separator) for line in data[-4096:].splitlines()[-8:]]
    firsts = [next(filter(None, row), "") for row in rows]
    labels = {row[0].strip() for row in layout.body[:-8] if row}
    return next(
        (cell for cell in firsts[1:] if _SUMMARY.fullmatch(cell) and cell not in labels), None
    )


def _cells(line: bytes, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(read_rows(line, separator), [])]
    except csv.Error:
        return [line.decode(errors="replace").strip()]
