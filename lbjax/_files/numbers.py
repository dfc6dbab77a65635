"""From cells of text to numbers, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\x1a"}
_EVENTS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(
    ("false", "f", "no", "n"), "0"
)
_OTHER_MARK = {".": ",", ",": "."}
_LOOKS_NUMERIC = re.compile(
    r"[+\-−]?(\d[\d.,'’\u00a0\u202f]*(?<!,)|[.,]\d+)([eE][+-]?\d+)?", re.ASCII
)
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


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
_TO_PYTHON = {
    mark: str.maketrans(mark + "−", ".-", other + "'’ \u00a0\u202f")
    for mark, other in _OTHER_MARK.items()
}


class CellError(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def as_label(cell: str) -> str:
    """Empty if missing. Fewer words mean that than for a number: "None" may name a treatment."""
    label = " ".join(unicodedata.normalize("NFC", cell).split())
    return (
        "" if label in ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>", "\x1a") else label
    )


def looks_numeric(cell: str) -> bool:
    return _LOOKS_NUMERIC.fullmatch(cell.strip()) is not None


def is_units(row: list[str], wanted: list[int], numeric: list[int]) -> bool:
    """Whether the row under the header gives units, for the columns that hold numbers."""

    def is_unit(cell: str) -> bool:
        bracketed = cell[0] + cell[-1] in ("()", "[]") and not looks_numeric(cell[1:-1])
        return bracketed or all(
            _UNIT.fullmatch(part) for part in re.split(r"[/·*. ]+", cell) if part
        )

    cells = {
        k: row[k].strip() for k in {*numeric, *wanted} if k < len(row) and not is_missing(row[k])
    }
    # Dashes alone may be missing values, unless they fill the row.
    dashes = set(cells.values()) <= {"-", "–"} and not all(
        is_unit(c.strip()) for c in row if c.strip()
    )
    if dashes or any(map(looks_numeric, row)):
        return False
    if any(COULD_BE_A_VALUE.fullmatch(cell) and "/" not in cell for cell in cells.values()):
        return False
    return any(map(is_unit, cells.values()))


def proven_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number under only one of the two."""
    fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]
    return fits[0] if len(fits) == 1 else None


def could_be_thousands(cell: str, mark: str) -> bool:
    return mark in cell and all(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def parse(cells: Sequence[str], mark: str, grouping: bool) -> np.ndarray:
    """NaN for missing cells. Without `grouping`, the other mark is not taken to group digits."""
    text = "\n".join(cells)
    if not text.encode().translate(None, b"0123456789eE+-\n " + mark.encode()):
        try:
            plain = cells if mark == "." else text.replace(",", ".").split("\n")
            if len(plain) == len(cells):
                return np.array([float(cell or "nan") for cell in plain])
        except ValueError:
            pass
    return np.array([_parse_one(k, cell.strip(), mark, grouping) for k, cell in enumerate(cells)])


def _parse_one(index: int, cell: str, mark: str, grouping: bool) -> float:
    if _NUMBER[mark].fullmatch(cell) and (grouping or _OTHER_MARK[mark] not in cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if is_missing(cell):
        return math.nan
    if _NUMBER[_OTHER_MARK[mark]].fullmatch(cell):
        advice = "use one mark throughout, and name it with --decimal if the other groups digits"
        raise CellError(index, f"{cell!r} does not fit the decimal mark {mark!r}: {advice}")
    raise CellError(index, f"{cell[:40]!r} is not a number")


def parse_events(cells: Sequence[str]) -> np.ndarray:
    """1, 0 or NaN. Other numbers are kept, for a message that sees the whole column."""
    words = [_EVENTS.get(cell.strip().casefold(), cell.replace(",", ".")) for cell in cells]
    try:
        return parse(words, ".", False)
    except CellError as error:
        problem = f"{cells[error.index][:40]!r} is not an event: write 1/0, TRUE/FALSE or yes/no"
        raise CellError(error.index, problem) from None


def as_edge(cell: str) -> str:
    """A class's edge as a plain number: "pan" and "<40" begin at 0, and "60+" at 60."""
    text = cell.strip().casefold()
    if text in ("pan", "bottom", "base") or text.startswith(("<", "≤")):
        return "0"
    return "1e999" if text in ("inf", "+inf", "infinity", "∞") else text.lstrip(">≥ ").rstrip("+")
