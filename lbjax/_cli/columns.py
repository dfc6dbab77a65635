"""Finding the columns that the flags name, and turning their cells into numbers or labels."""

import contextlib
import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .flags import Flags
from .printing import remark

_NO_NUMBER = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
# Fewer words mean that a label is missing, since "None" may name a treatment.
_NO_LABEL = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>")
OTHER_COLUMNS = "mean_of", "total_of"
UNCALCULATED = "#formula with no saved result"
SPREADSHEET_ERROR = re.compile(rf"#((REF|VALUE|NUM|NULL|DIV/0|SPILL|CALC)!|NAME\?)|{UNCALCULATED}")
_EVENTS = {"true": "1", "t": "1", "yes": "1", "y": "1", "false": "0", "f": "0", "no": "0", "n": "0"}
_OTHER_MARK = {".": ",", ",": "."}
# A number with the decimal mark {0}, in which {1}, a space or an apostrophe may group thousands.
_FORM = r"[+\-−]?(([1-9]\d?\d?([{1}'’\s]\d\d\d)+|\d+)([{0}]\d*)?|[{0}]\d+)([eE][+-]?\d+)?"
_NUMBER = {mark: re.compile(_FORM.format(mark, _OTHER_MARK[mark]) + r"(\s?%)?") for mark in ".,"}
# What was meant as a number, even if its marks fit neither form.
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d([\d.,'’]|[^\S\t](?=\d\d\d))*(?<!,)([eE][+-]?\d+)?(\s?%)?")


class Wanted(NamedTuple):
    name: str | None  # a name or a number from 1, or None for the numeric columns that are left
    role: str = "values"  # the flag that asked for it
    kind: str = "number"  # or "label", "event" or "edge"
    parts: Sequence["Wanted"] = ()  # what "a,b" or "a=b" means if no column has that whole name


@dataclasses.dataclass
class Column:
    name: str
    role: str = "values"
    kind: str = "number"
    place: int = 0
    mark: str = "."  # the decimal mark
    per_cent: bool = False  # whether its numbers end in %
    cells: Any = None

    @property
    def is_other(self) -> bool:
        """Whether only its mean or total is wanted, so that no row is skipped for a gap in it."""
        return self.role.startswith(OTHER_COLUMNS)

    @property
    def gaps(self) -> np.ndarray:
        return self.cells == "" if self.kind == "label" else np.isnan(self.cells)


class Number(str):
    """A cell that the file stores as a number, so that its decimal mark is not in doubt."""


class RowError(ValueError):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def folded(name: str) -> str:
    """A name without its case, its spacing and a leading comment mark."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("# ").split())


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _NO_NUMBER


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.strip()))


def learn_format(
    column: Column, rows: list[list[str]], place: int, separator: str, flags: Flags
) -> None:
    """Note how the column at `place` in these first rows writes its numbers."""
    column.mark = flags.decimal or _decimal_mark(rows, place, separator)
    signs = ["%" in row[place] for row in rows if place < len(row) and is_number(row[place])]
    column.per_cent = 2 * sum(signs) > len(signs)


def _decimal_mark(rows: list[list[str]], place: int, separator: str) -> str:
    """The mark of the first number that can have only one, in this column or else in any."""

    def first_mark(cells: Iterable[str]) -> str:
        fitting = ([m for m in ".," if _NUMBER[m].fullmatch(cell.strip())] for cell in cells)
        return next((marks[0] for marks in fitting if len(marks) == 1), "")

    rows = [["" if isinstance(cell, Number) else cell for cell in row] for row in rows]
    own = [row[place] for row in rows if place < len(row)]
    if mark := first_mark(own):
        return mark
    # Spreadsheets separate cells with semicolons where the comma is the decimal mark.
    usual = "," if separator == ";" and "," in "".join(own) else "."
    mark = first_mark(cell for row in rows for cell in row) or usual
    # A cell such as 1.230 is especially doubtful beside one such as 987.
    marked = [cell for cell in own if mark in cell]
    if marked and any(re.fullmatch(r"\s*\d\d\d\s*", cell) for cell in own):
        remark(f"took {marked[0]!r} as a decimal, and not as thousands (--decimal names the mark)")
    return mark


def find_columns(
    wanted: Sequence[Wanted], names: list[str], numeric: list[int], flags: Flags
) -> list[Column]:
    """`names` has one entry for each column, and `numeric` the places of those with numbers."""
    names = [name.strip() for name in names]
    known = ", ".join(map(repr, names)) if any(names) else f"1 to {len(names)}, as it has no header"

    def called(name: str) -> list[int]:
        exact = [k for k, other in enumerate(names) if other == name.strip()]
        return exact or [k for k, other in enumerate(names) if folded(other) == folded(name)]

    def place_of(name: str) -> int:
        if len(places := called(name)) > 1:
            numbers = " and ".join(str(k + 1) for k in places)
            raise ValueError(f"columns {numbers} are all called {name!r}: give one's number")
        if not places and not (name.strip().isdecimal() and 1 <= int(name) <= len(names)):
            advice = " (if they look wrong, give --skip, --separator or --encoding)"
            raise ValueError(f"it has no column {name!r}: its columns are {known}{advice}")
        return places[0] if places else int(name) - 1

    wanted = [p for w in wanted for p in (w.parts if w.parts and not called(w.name or "") else [w])]
    named = {w.name: [place_of(w.name)] for w in wanted if w.name}
    unnamed = [k for k in range(len(names)) if [k] not in named.values()]
    left = [k for k in unnamed if k in numeric or len(names) == 1]
    if not wanted[0].name and (not left or (len(left) > 1 and not flags.each_column)):
        also = ", or all with --each-column" if flags.edges else ""
        raise ValueError(f"choose a column with --column{also}: its columns are {known}")
    if flags.each_column and (words := [repr(names[k]) for k in unnamed if k not in left]):
        remark(f"left out {', '.join(words)}, as mostly not numbers (--column names samples)")
    return [
        Column(names[k].strip(" #") or f"column {k + 1}", w.role, w.kind, k)
        for w in wanted
        for k in named.get(w.name or "", left)
    ]


def convert(
    cells: Sequence[str], column: Column, flags: Flags, no_label: Sequence[str] = _NO_LABEL
) -> np.ndarray:
    """Missing cells become NaN, or empty labels. An edge becomes a pair of a size and a sign."""
    if flags.missing:
        cells = ["" if cell.strip() in flags.missing else cell for cell in cells]
    if column.kind == "label":
        return _labels(cells, no_label if flags.missing is None else ())
    if column.kind == "edge":
        sizes, signs = zip(*map(_edge, cells), strict=True)
        return np.column_stack([_numbers(sizes, column, flags), signs])
    if column.kind == "event":
        cells = [_EVENTS.get(cell.strip().casefold(), cell) for cell in cells]
    numbers = _numbers(cells, column, flags)
    # A code such as -999 may be spelt -999.0 in its cell.
    codes = [float(word) for word in flags.missing or () if re.fullmatch(r"[+-]?\d+\.?\d*", word)]
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def _labels(cells: Sequence[str], missing: Sequence[str]) -> np.ndarray:
    labels = {c: " ".join(unicodedata.normalize("NFC", c).split()) for c in dict.fromkeys(cells)}
    if error := next(filter(SPREADSHEET_ERROR.fullmatch, labels), None):
        problem = f"{error!r} is an error and no label: mend it, or give it to --missing"
        raise RowError(cells.index(error), problem)
    return np.array(["" if labels[cell] in missing else labels[cell] for cell in cells], object)


def _edge(cell: str) -> tuple[str, int]:
    """A class's edge, with -1 if it is written as "<40" and 1 if as ">45" or "45+"."""
    text = cell.strip().casefold()
    if text in ("pan", "bottom", "base"):
        return Number("-inf"), 0
    if text in ("inf", "+inf", "infinity", "∞"):
        return Number("inf"), 0
    sign = -1 if text.startswith(("<", "≤")) else int(text[:1] in (">", "≥") or text[-1:] == "+")
    return (text.lstrip("<≤>≥= ").rstrip("+") if sign else cell), sign


def _numbers(cells: Sequence[str], column: Column, flags: Flags) -> np.ndarray:
    text, mark = "".join(cells), column.mark
    # Python converts plain digits much faster than the patterns can.
    if not (column.per_cent or text.encode().translate(None, b"0123456789eE+- " + mark.encode())):
        with contextlib.suppress(ValueError):
            if mark == "," or "" in cells:
                return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
            return np.array(cells, float)
    return np.array([_number(row, cell, column, flags) for row, cell in enumerate(cells)])


def _number(row: int, cell: str, column: Column, flags: Flags) -> float:
    if ("%" in cell) != column.per_cent and is_number(cell):
        raise RowError(row, f"{cell!r}: only some of its column's numbers have a per cent sign")
    if isinstance(cell, Number):
        return float(cell)
    cell, mark = cell.strip(), column.mark
    # Among numbers such as 1,5, the cell 2.500 could be a slip and not a thousand times as much.
    unclear = _OTHER_MARK[mark] in cell and mark not in cell and not flags.decimal
    if _NUMBER[mark].fullmatch(cell) and not unclear:
        return float(re.sub(rf"[^\deE+\-{mark}]", "", cell.replace("−", "-")).replace(",", "."))
    if is_missing(cell):
        return math.nan
    if column.kind == "event":
        raise RowError(row, f"{cell[:40]!r} is not an event: write 1/0, TRUE/FALSE or yes/no")
    if is_number(cell):
        advice = "use one mark throughout, and name it with --decimal"
        raise RowError(row, f"{cell!r} does not fit the decimal mark {mark!r}: {advice}")
    advice = ""
    if column.kind == "edge" and re.search(r"\d\D+\d", cell):
        advice = ": put the two edges in columns of their own, and give --edges LOW,HIGH"
    elif column.kind == "edge":
        advice = ": if the row is no class, remove it or give --last-line"
    elif cell.casefold() in _EVENTS:
        advice = f": for the share of such answers, give --mean-of NAME={cell}"
    raise RowError(row, f"{cell[:40]!r} is not a number{advice}")
