"""From cells to numbers, with either decimal mark, and to events and labels."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\x1a"}
# Fewer words mean that for a label: "None" may name a treatment.
_NO_LABEL = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>", "\x1a")
UNCALCULATED = "#formula with no saved result"
ERROR = re.compile(rf"#((REF|VALUE|NUM|NULL|DIV/0|SPILL|CALC)!|NAME\?)|{UNCALCULATED}")
_EVENTS = {"true": "1", "t": "1", "yes": "1", "y": "1", "false": "0", "f": "0", "no": "0", "n": "0"}
_SIGNS = {"<": -1.0, "≤": -1.0, ">": 1.0, "≥": 1.0}
_OTHER_MARK = {".": ",", ",": "."}
_NUMERIC = re.compile(r"[+\-−]?(\d[\d.,'’\u00a0\u202f]*(?<!,)|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
COULD_BE_A_VALUE = re.compile(r"[<>~≈≤≥±+\-−(]?\s*[.,]?\d[\d.,]*\s*\S{0,6}")
_UNIT = re.compile(
    r"([kdcmµμun]?[mglst]|in|inch(es)?|ft|feet|ha|ac|acres?|lbs?|microns?|%|wt|vol|pct|percent|"
    r"min|h|hrs?|d|wk|mo|yrs?|a|(day|week|month|year|hour|meter|metre|gram|tree|stem|count|unit)s?|"
    r"n|no|per|#|-|–|1)(\^?-?[123]|[²³])?",
    re.I,
)


def _number_pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}'’ \u00a0\u202f]\d{{3}})+"
    digits = rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[+\-−]?{digits}(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_TO_PYTHON = {m: str.maketrans(m + "−", ".-", _OTHER_MARK[m] + "'’ \u00a0\u202f") for m in ".,"}


class Number(str):
    """A cell that a workbook holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class CellError(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell.strip()) is not None


def is_units(row: list[str], numeric: list[int]) -> bool:
    """Whether the row under the header gives units, for the columns that hold numbers."""

    def is_unit(cell: str) -> bool:
        bracketed = cell[:1] + cell[-1:] in ("()", "[]") and not looks_numeric(cell[1:-1])
        return bracketed or all(map(_UNIT.fullmatch, re.findall(r"[^/·*. ]+", cell)))

    cells = [row[k].strip() for k in numeric if k < len(row) and not is_missing(row[k])]
    # Dashes alone may be missing values, unless they fill the row.
    dashes = set(cells) <= {"-", "–"} and not all(is_unit(cell.strip()) for cell in row)
    values = any(COULD_BE_A_VALUE.fullmatch(cell) and "/" not in cell for cell in cells)
    return any(map(is_unit, cells)) and not (dashes or values or any(map(looks_numeric, row)))


def fitting_marks(cell: str) -> str:
    """The decimal marks under which a cell of text is a number, if it has one."""
    marked = ("." in cell or "," in cell) and not isinstance(cell, Number)
    return "".join(m for m in ".," if _NUMBER[m].fullmatch(cell.strip())) if marked else ""


def convert(
    cells: Sequence[str], kind: str, mark: str, grouping: bool, missing: Sequence[str] | None
) -> np.ndarray:
    """Gaps become NaN, or empty labels. Without `grouping`, the other mark is an error."""
    if missing:
        cells = ["" if cell.strip() in missing else cell for cell in cells]
    if kind == "label":
        return _labels(cells, _NO_LABEL if missing is None else ())
    if kind == "sign":  # of an edge such as "<40" or "45+"
        return np.array([_SIGNS.get(c[:1], 1.0 * c.endswith("+")) for c in map(str.strip, cells)])
    cells = [_edge(cell) for cell in cells] if kind == "edge" else cells
    found = _events(cells) if kind == "event" else _numbers(cells, mark, grouping)
    codes = [float(word) for word in missing or () if re.fullmatch(r"[+-]?\d+\.?\d*", word)]
    return np.where(np.isin(found, codes), np.nan, found) if codes else found


def _labels(cells: Sequence[str], missing: Sequence[str]) -> np.ndarray:
    labels = {c: " ".join(unicodedata.normalize("NFC", c).split()) for c in dict.fromkeys(cells)}
    if error := next(filter(ERROR.fullmatch, labels), None):
        problem = f"{error!r} is an error and no label: mend it, or give it to --missing"
        raise CellError(cells.index(error), problem)
    return np.array(["" if labels[cell] in missing else labels[cell] for cell in cells], object)


def _numbers(cells: Sequence[str], mark: str, grouping: bool) -> np.ndarray:
    text = "\n".join(cells)
    if not text.encode().translate(None, b"0123456789eE+-\n " + mark.encode()):
        plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in plain])
    return np.array([_number(k, cell, mark, grouping) for k, cell in enumerate(cells)])


def _number(index: int, cell: str, mark: str, grouping: bool) -> float:
    if isinstance(cell, Number):
        return float(cell)
    if _NUMBER[mark].fullmatch(cell := cell.strip()) and (
        grouping or _OTHER_MARK[mark] not in cell
    ):
        return float(cell.translate(_TO_PYTHON[mark]))
    if is_missing(cell):
        return math.nan
    if _NUMBER[_OTHER_MARK[mark]].fullmatch(cell):
        advice = "use one mark throughout, and name it with --decimal if the other groups digits"
        raise CellError(index, f"{cell!r} does not fit the decimal mark {mark!r}: {advice}")
    is_answer = cell.casefold() in _EVENTS
    advice = f": for the share of such answers, give --mean-of NAME={cell}" * is_answer
    raise CellError(index, f"{cell[:40]!r} is not a number{advice}")


def _events(cells: Sequence[str]) -> np.ndarray:
    """1, 0 or NaN. Other numbers are kept, for a message that sees the whole column."""
    words = [_EVENTS.get(cell.strip().casefold(), cell.replace(",", ".")) for cell in cells]
    try:
        return _numbers(words, ".", False)
    except CellError as error:
        problem = f"{cells[error.index][:40]!r} is not an event: write 1/0, TRUE/FALSE or yes/no"
        raise CellError(error.index, problem) from None


def _edge(cell: str) -> str:
    """A class's edge as a number, without its sign of order. The pan has none."""
    text = cell.strip().casefold()
    if text in ("pan", "bottom", "base", "inf", "+inf", "infinity", "∞"):
        return Number("-inf" if text[0] in "pb" else "inf")
    return cell if isinstance(cell, Number) else text.lstrip("<≤>≥= ").rstrip("+")
