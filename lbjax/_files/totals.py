"""Finding rows that may sum up other rows, by their labels and by arithmetic."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .numbers import CellError

_TOTAL = r"(sub|grand ?)?tota(ls?|le|al|ux)|(zwischen)?summe|gesamt|итого|всего|[合小总][計计]"
_MEAN = r"mean|average|avg|mittelwert|moyenne|promedio|среднее|平均"
SUMMARY = re.compile(rf"\W*({_TOTAL}|{_MEAN}|sum|median|std\.? ?dev)\W*", re.I)
# Labels with these words may name a place or a person, so they count only if the figure fits.
_WORDS = f"{_TOTAL}|sum", _MEAN, "median", "std|sd", "min(imum)?", "max(imum)?", "count"
_FIGURES: Any = np.sum, np.mean, np.median, lambda v: np.std(v, ddof=1), np.min, np.max, len
_PERHAPS = re.compile(rf"\b({'|'.join(_WORDS)})\b|^(notes?|sources?):", re.I)
_DIGITS = str.maketrans("", "", "0123456789")
_FEWEST = 10  # with fewer values, one may equal the sum of those above it by chance


def summary_labels(cells: Iterable[str]) -> set[str]:
    """Without their digits, since few cells differ in anything else."""
    words = set("\x1f".join(cells).translate(_DIGITS).split("\x1f"))
    return {word for word in words if len(word) < 80 and _PERHAPS.search(word)}


def note_labels(found: dict[str, list[int]], places: Sequence[int], rows: list[list[str]]) -> None:
    """Add the rows that have each summary label, and under "" those that have an empty cell."""
    labels = summary_labels(itertools.chain.from_iterable(rows))
    for k, row in zip(places, rows, strict=True):
        own = labels and labels.intersection(cell.translate(_DIGITS) for cell in row)
        for label in own or [""] * ("" in row):
            found[label].append(k)


def check_no_totals(
    places: np.ndarray, values: np.ndarray, used: np.ndarray, labelled: dict[str, list[int]]
) -> None:
    """`places` are the rows' positions in the file, and `used` marks those with no gap."""
    places, values, used = (column[~np.isnan(values)] for column in (places, values, used))
    order = np.full(1 + max([*places[-1:], *itertools.chain(*labelled.values())], default=0), -1)
    order[places] = np.arange(len(places))
    marked = {label: [k for k in order[rows] if k >= 0] for label, rows in labelled.items()}
    ends, last = np.unique([-1, len(values), *itertools.chain(*marked.values())]), len(values) - 1

    def sums_up(row: int, label: str, on_top: bool) -> bool:
        """Whether it is the label's figure for the rows since the last label, or until the next."""
        k = np.searchsorted(ends, row)
        block = values[row + 1 : ends[k + 1]] if on_top else values[ends[k - 1] + 1 : row]
        named = [f for w, f in zip(_WORDS, _FIGURES, strict=True) if re.search(w, label, re.I)]
        figures = named or _FIGURES[: 1 + bool(row == last and values[row] % 1)]
        rounding = 0.51 * 10.0 ** -len(f"{values[row]:.9f}".rstrip("0").split(".")[1])
        return len(block) > 1 and any(abs(values[row] - f(block)) <= rounding for f in figures)

    found = _unlabelled(values)
    for label, rows in marked.items():
        # A label that many rows have, or that near neighbours share, names a group.
        common = len(rows) > 1 + len(values) / 4 or np.sum(np.diff(rows) < 3) > 1
        total = re.search(rf"\b({_TOTAL})\b", label, re.I) and not common
        lone = len(rows) == 1 and (SUMMARY.fullmatch(label) or (":" in label and rows == [last]))
        fitting = sum(sums_up(k, label, not rows[0]) for k in rows[:20])
        found += rows if total or lone or fitting > 0.7 * len(rows[:20]) else []
    if (row := min((row for row in found if used[row]), default=None)) is not None:
        advice = "remove such rows, or give --last-line, or --no-totals if it is data"
        raise CellError(places[row], f"{values[row]:g} may be a total or a summary: {advice}")


def _unlabelled(values: np.ndarray) -> list[int]:
    """A sum of many rows, or the first of a run of sums, or a last mean with all its digits."""
    for row in _sums(values)[:8]:
        end, blocks = row, 1
        while blocks < 5 and (more := _sums(values[end + 1 :])):
            end, blocks = end + 1 + more[0], blocks + 1
        run = blocks == 5 or (blocks > 1 and end >= max(len(values) - 2, _FEWEST))
        if run or np.count_nonzero(values[:row]) >= _FEWEST:
            return [row]
    if np.count_nonzero(values) > _FEWEST and np.isclose(values[0], abs(values[1:]).sum(), 1e-5, 0):
        return [0]
    unrounded = len(values) > 3 and values[-1] != values[-1].round(4)
    return [len(values) - 1] if unrounded and np.isclose(values[-1], values.mean(), 1e-9, 0) else []


def _sums(values: np.ndarray) -> list[int]:
    above = np.cumsum(np.abs(values[:-1]))[1:]
    return (2 + np.flatnonzero(np.abs(values[2:] - above) < 1e-4 * above)).tolist()
