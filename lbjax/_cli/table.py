"""Finding the table among a file's titles, units, notes and totals.

Every row that could be data is read, or the reading stops with a message that names the row.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .columns import (
    SPREADSHEET_ERROR,
    Column,
    RowError,
    Wanted,
    convert,
    find_columns,
    folded,
    is_missing,
    is_number,
    learn_format,
)
from .flags import Flags
from .formats import (
    PREVIEW,
    Row,
    Sheet,
    filled_width,
    has_number,
    read_parquet,
    text_rows,
    usual_width,
)
from .printing import counted, remark

_BLOCK = 512  # rows, few enough to be freed before the garbage collector looks at them
_LIKE_A_VALUE = re.compile(r"[<>~≈≤≥±+\-−(]?\s*[.,]?\d[\d.,]*\s*\S{0,6}")
_NOTE = re.compile(r"[#*†] |```|[^\W\d]+:")
_UNIT = (
    r"([kdcmµμun]?[mglst]|in|inch(es)?|ft|feet|ha|ac|acres?|lbs?|microns?|%|wt|vol|pct|percent|min"
    r"|h|hrs?|d|wk|mo|yrs?|a|(day|week|month|year|hour|meter|metre|gram|tree|stem|count|unit)s?"
    r"|n|no|per|#|1)(\^?-?[123]|[²³])?"
)
_UNITS = re.compile(rf"[(\[].*[)\]]|{_UNIT}([/·*. ]+{_UNIT})*\.?", re.I)
_TOTAL = r"(sub|grand ?)?tota(ls?|le|al|ux)|(zwischen)?summe|gesamt|итого|всего|[合小总][計计]"
_MEAN = r"mean|average|avg|mittelwert|moyenne|promedio|среднее|平均"
# What each label may stand for. An empty one may be a sum or a mean.
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    f"{_TOTAL}|sum|^$": np.sum,
    f"{_MEAN}|^$": np.mean,
    "median": np.median,
    "std|sd": lambda values: np.std(values, ddof=int(len(values) > 1)),
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "count|(?-i:^n$)": len,
}
_SUMMARY_WORD = re.compile(rf"\b({'|'.join(_STATISTICS)})\b|^(notes?|sources?):", re.I)
TOTAL_LABEL = re.compile(rf"\W*({_TOTAL})\W*", re.I)
_FOOTER_LABEL = re.compile(rf"\W*({_MEAN}|sum|median|std\.? ?dev)\W*|(notes?|sources?):.*", re.I)
_FOOT = 8  # Summaries begin fewer than this many rows from the end of a table.
_BY_FORMULA = "="  # the label of a row whose formula sums up its own column
_WITHOUT_DIGITS = str.maketrans("_", " ", "0123456789")


class Table(NamedTuple):
    columns: list[Column]  # The values come first.
    lines: np.ndarray  # of each row in the file, from 1
    unit: str = "line"

    def having(self, role: str) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def first(self, rows: np.ndarray) -> str:
        return f"the first on {self.unit} {self.lines[rows.argmax()]}"


def read_table(data: bytes, wanted: Sequence[Wanted], flags: Flags) -> Table:
    kind = {b"PK\x03\x04": "workbook", b"PAR1": "Parquet"}.get(data[:4], "text")
    if kind != "workbook" and (flags.sheet or flags.visible):
        raise ValueError("--sheet and --visible are for a workbook, and this is not one")
    if kind == "Parquet" and (flags.skip, flags.header, flags.last_line) != (None,) * 3:
        raise ValueError("--skip, --header and --last-line do not apply to Parquet")
    unit, first_line = "line" if kind == "text" else "row", 1 + (flags.skip or 0)
    summaries: dict[str, list[int]] = collections.defaultdict(list)
    try:
        if kind == "Parquet":
            columns = read_parquet(data, wanted, flags)
            places = np.arange(len(columns[0].cells))
            for labels in (column.cells for column in columns if column.kind == "label"):
                _note_summaries(labels, places, summaries)
        else:
            columns, places = _read_rows(data, kind, wanted, flags, summaries)
        if not (flags.no_totals or flags.edges):
            _refuse_summaries(columns, places, summaries)
    except RowError as error:
        raise ValueError(f"{unit} {first_line + error.row}: {error}") from None
    # A few rows under the table's only blank line may be notes that have numbers.
    above = np.flatnonzero(np.diff(places) > 1) + 1
    if len(above) == 1 and len(places) - above[0] <= min(above[0] / 3, 10) and not flags.last_line:
        last = first_line + places[above[0] - 1]
        remark(f"read the rows below the break after {unit} {last} (--last-line {last} does not)")
    return Table(columns, first_line + places, unit)


def _read_rows(
    data: bytes, kind: str, wanted: Sequence[Wanted], flags: Flags, summaries: dict[str, list[int]]
) -> tuple[list[Column], np.ndarray]:
    """The columns of a text table or a sheet, and the places of their rows."""
    # A short number counts columns, and a long one is a name, such as a year.
    names = {folded(part.name) for each in wanted for part in (each, *each.parts) if part.name}
    names = {name for name in names if not re.fullmatch(r"\d{0,3}", name)}
    sheet = Sheet(data, names, flags) if kind == "workbook" else None
    rows, separator = (iter(sheet.rows), "") if sheet else text_rows(data, names, flags)
    head = list(itertools.islice(rows, PREVIEW))
    columns, header, start = _read_heading(head, wanted, names, flags)
    for column in (column for column in columns if column.kind != "label"):
        learn_format(column, head[start:], column.place, separator, flags)
    if sheet:
        by_formula = [sheet.check_formulas(column, start) for column in columns]
        summaries[_BY_FORMULA] += by_formula[0]
        sheet.fill_merged(columns, start)
        sheet.settle_hidden(start)
    numeric = [column.place for column in columns if column.kind != "label"]
    labels, parts = [k for k in range(len(header)) if k not in numeric], []
    for block in _before_the_notes(itertools.chain(head[start:], rows), header, numeric, flags):
        places, cells = _transposed(block, start, header)
        start += len(block)
        if not len(places):
            continue
        if "" in cells[0]:  # A row of totals often has no label at all.
            summaries[""] += [k for k, cell in zip(places, cells[0], strict=True) if not cell]
        for k in labels:
            _note_summaries(cells[k], places, summaries)
        try:
            parts.append([places, *(convert(cells[c.place], c, flags) for c in columns)])
        except RowError as error:
            raise RowError(places[error.row], str(error)) from None
    if not parts:
        raise ValueError("it has no rows of data")
    places, *converted = map(np.concatenate, zip(*parts, strict=True))
    for column, whole in zip(columns, converted, strict=True):
        column.cells = whole
    return columns, places


def _numeric_places(rows: list[Row]) -> list[int]:
    """The columns in which at least half of the filled cells are numbers."""
    columns = itertools.zip_longest(*filter(has_number, rows), fillvalue="")
    kinds = ([is_number(cell) for cell in column if not is_missing(cell)] for column in columns)
    return [k for k, numbers in enumerate(kinds) if 2 * sum(numbers) >= max(len(numbers), 1)]


def _named_header(rows: list[Row], names: set[str]) -> int | None:
    """The last row with a name before the first number under one. A title may have it too."""
    candidates: list[int] = []
    places: list[int] = []
    for k, row in enumerate(rows):
        under = [row[place] for place in places if place < len(row)]
        if has_number(under):
            return candidates[-1]
        # A row of data with a missing value may have a name as its label.
        is_gap = under and all(map(is_missing, under)) and len(row) == len(rows[candidates[-1]])
        if not is_gap and (found := [p for p, cell in enumerate(row) if folded(cell) in names]):
            candidates, places = [*candidates, k], found
    return candidates[0] if candidates else None


def _header_and_start(rows: list[Row], names: set[str], flags: Flags) -> tuple[int | None, int]:
    """The place of the header, if there is one, and of the row that follows it."""
    if not (filled := [k for k, row in enumerate(rows) if filled_width(row)]):
        raise ValueError("it has no rows of data")
    if flags.header == 0:
        return None, filled[0]
    end = len(rows) if flags.skip is None else filled[0] + 1
    header, width = _named_header(rows[:end], names), usual_width(rows)
    if header is None and flags.header:
        header = next((k for k in filled if k < end and filled_width(rows[k]) >= width), filled[0])
    if header is not None:
        return header, header + 1
    numeric = _numeric_places([row for row in rows if len(row) == width])
    wide = [k for k in filled if k < end and len(rows[k]) >= width]
    worded = {k for k in wide for p in numeric if not (is_number(c := rows[k][p]) or is_missing(c))}
    data = [k for k in wide if k not in worded]
    first = next((k for k in data if has_number(rows[k])), end)
    # The header is the top of the last run of rows with words over the columns of numbers.
    words = {k for k in worded if k < first and filled_width(rows[k]) > numeric[-1]}
    top = max((k for k in words if k - 1 not in words), default=None if numeric else filled[0])
    return top, min(data, default=filled[0]) if top is None else top + 1


def _read_heading(
    rows: list[Row], wanted: Sequence[Wanted], names: set[str], flags: Flags
) -> tuple[list[Column], Row, int]:
    """The wanted columns, the header, which may be blank, and the place of the first data."""
    top, start = _header_and_start(rows, names, flags)
    header = [""] * usual_width(rows) if top is None else rows[top]
    if not (body := [k for k in range(start, len(rows)) if filled_width(rows[k])]):
        raise ValueError("it has no rows of data")
    numeric = _numeric_places(rows[start:])
    columns = find_columns(wanted, header, numeric, flags)
    if flags.header is None and flags.skip is None and names.isdisjoint(map(folded, header)):
        # A faulty first row of data must not pass for a title or a header.
        for k, row in enumerate(rows[:start]):
            cell = "".join(row[columns[0].place :][:1]).strip()
            if _could_be_a_value(cell):
                advice = "name the column, or give --skip and --header"
                raise RowError(k, f"{cell[:40]!r} could be data or a heading: {advice}")
    if titles := sum(filled_width(row) > 0 for row in rows[: start if top is None else top]):
        remark(f"passed over {counted(titles, 'line')} above the table (--skip sets how many)")
    if top is None:
        if flags.header is None:
            remark("found no header, so the first row is data (--header 1 reads it as names)")
        return columns, header, start
    second = [cell.strip() for cell in rows[body[0]]]
    numeric += [column.place for column in columns if column.kind != "label"]
    if flags.header == 2 or (flags.header is None and _is_units(second, numeric)):
        units = " ".join(filter(None, second))[:40]
        remark(f"passed over the row of units {units!r} (--header 1 reads it as data)")
        return columns, header, body[0] + 1
    # A name that is merged over several columns has their own names, such as years, below it.
    filled = [(bool(name.strip()), bool(cell)) for name, cell in zip(header, second, strict=False)]
    under_merged = (False, True) in filled[1:] and (True, False) in filled
    cell = "".join(second[columns[0].place :][:1])
    if flags.header is None and (under_merged or not (has_number(second) or is_missing(cell))):
        advice = "give --header 1 if it is data, and otherwise --header 2 or --skip"
        raise RowError(body[0], f"{cell[:40]!r} could be data or part of the heading: {advice}")
    return columns, header, start


def _could_be_a_value(cell: str) -> bool:
    return bool(_LIKE_A_VALUE.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def _is_units(row: Row, numeric: list[int]) -> bool:
    """Whether the row has units over the numbers, or is the rule under a header in Markdown."""
    cells = [row[k] for k in numeric if k < len(row)]
    units = [c for c in cells if _UNITS.fullmatch(c) and not is_number(c.strip("([<>])"))]
    values = has_number(row) or any(_could_be_a_value(c) for c in cells if c not in units)
    return (bool(units) and not values) or all(re.fullmatch(":?-+:?|", c) for c in row)


def _before_the_notes(
    rows: Iterator[Row], header: Row, numeric: list[int], flags: Flags
) -> Iterator[list[Row]]:
    """Blocks of rows. Those that cannot be data are held back until one follows that could be."""

    def could_be_data(row: Row) -> bool:
        cells = (row[k].strip() for k in numeric if k < len(row))
        return has_number(row) or any(map(_could_be_a_value, cells))

    held: list[Row] = []
    while block := list(itertools.islice(rows, _BLOCK)):
        if end := next((k for k in range(len(block), 0, -1) if could_be_data(block[k - 1])), 0):
            yield held + block[:end]
            held = []
        held += block[end:]
    filled = [k for k, row in enumerate(held) if filled_width(row)]
    for count, k in enumerate([] if flags.last_line else filled):
        text = " ".join(cells := list(filter(str.strip, held[k])))
        # A label beside a missing value may show one of these signs of a note, but seldom two.
        signs = len(cells) == 1, len(text.split()) > 3, k > 0 and not filled_width(held[k - 1])
        if sum(signs) > 1 or _NOTE.match(text) or len(held[k]) < filled_width(header):
            notes = f"{counted(len(filled) - count, 'line')} of notes, from {text[:40]!r}"
            remark(f"passed over {notes} (--last-line sets the last row)")
            filled = filled[:count]
            break
    yield held[: filled[-1] + 1 if filled else 0]


def _transposed(block: list[Row], start: int, header: Row) -> tuple[np.ndarray, list[Any]]:
    """The places of the rows that are not blank, and their cells by column."""
    width = len(header)
    with contextlib.suppress(ValueError):  # Rows of several lengths are looked at one by one.
        cells = list(zip(*block, strict=True))
        if len(cells) == width and all(map(str.strip, cells[0])):
            return np.arange(start, start + len(block)), cells
    kept, least = {}, filled_width(header) or width
    for k, row in enumerate(block, start):
        # A row of the wrong length has its cells under the wrong names, unless the rest is empty.
        if (filled := filled_width(row)) > width or (filled and len(row) < least):
            advice = "mend it, or give --skip or --last-line if it is no part of the table"
            raise RowError(k, f"it has {len(row)} cells where the table has {width}: {advice}")
        if filled or width == 1:  # In a single column, a blank line is a missing value.
            kept[k] = row[:width] + [""] * (width - len(row))
    return np.array(list(kept)), list(zip(*kept.values(), strict=True))


def _note_summaries(cells: Any, places: np.ndarray, summaries: dict[str, list[int]]) -> None:
    """Add the rows of each label with a word such as "total". Without digits, few cells differ."""
    if not "".join(cells).encode().translate(None, b"0123456789.,-"):
        return
    labels = "\x1f".join(cells).translate(_WITHOUT_DIGITS).split("\x1f")
    if found := set(filter(_SUMMARY_WORD.search, set(labels))):
        for place, label in zip(places, labels, strict=False):
            if label in found:
                summaries[label].append(place)


def _refuse_summaries(
    columns: list[Column], places: np.ndarray, summaries: dict[str, list[int]]
) -> None:
    """A row is refused only for its label or its formula, and never for its value alone."""
    values, used = columns[0].cells, ~np.any([c.gaps for c in columns if not c.is_other], axis=0)
    if not (seen := ~columns[0].gaps).all():
        values, used, places = values[seen], used[seen], places[seen]
    marked = {label: np.flatnonzero(np.isin(places, at)) for label, at in summaries.items()}
    ends = np.unique(np.concatenate([[-1], *marked.values()]))

    def equals(row: int, figure: float) -> bool:
        decimals = len(f"{values[row]:.9f}".rstrip("0").split(".")[1])
        return abs(values[row] - figure) <= 0.51 * 10.0**-decimals

    def are_statistics(rows: np.ndarray, label: str) -> bool:
        """Whether each value is what the label says of the rows since the last such label."""
        named = [f for words, f in _STATISTICS.items() if re.search(words, label, re.I)]
        starts = ends[np.searchsorted(ends, rows) - 1] + 1
        # The last row may follow such a label at once, as the figure of the whole table.
        runs = [(a, b) for a, b in zip(starts, rows, strict=True) if not a == b == len(values) - 1]
        fitting = (a < b and any(equals(b, f(values[a:b])) for f in named) for a, b in runs)
        return any(b - a > 1 for a, b in runs) and all(fitting)

    def advice(row: int) -> str:
        cut = ", or give --last-line" if row > len(values) - _FOOT else ""
        return f"remove such rows{cut}, or if they are data give --no-totals"

    for label, rows in marked.items():
        # A word such as "Average" or "Max" may also name a group, a person or a place. A group's
        # label comes in runs of rows, and a summary lies at the foot and has the right figure.
        total = label == _BY_FORMULA or (TOTAL_LABEL.fullmatch(label) and 1 not in np.diff(rows))
        footer = _FOOTER_LABEL.fullmatch(label) and rows.tolist() == [len(values) - 1]
        tested = rows if label else rows[np.diff(rows, prepend=-2) > 1]  # A spread may follow.
        fits = np.any(tested > len(values) - _FOOT) and are_statistics(tested, label)
        if (total or footer or fits) and used[rows].any():
            row, *more = rows[used[rows]]
            others = f", and so may {counted(len(more), 'more row')}" * bool(more)
            problem = f"{values[row]:g} may be a total or a summary{others}"
            raise RowError(places[row], f"{problem}: {advice(row)}")
    for row in (0, len(values) - 1) if len(values) > 10 else ():
        if used[row] and values[row] and equals(row, values.sum() - values[row]):
            doubt = f"read {values[row]:g} as data, though it is the sum of the others"
            remark(f"{doubt}: {advice(row)}")
