"""Finding rows that may sum up other rows, by their labels and by arithmetic."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .columns import CellError

_TOTAL = r"(sub|grand ?)?tota(ls?|le|al|ux)|(zwischen)?summe|gesamt|итого|всего|[合小总][計计]"
_MEAN = r"mean|average|avg|mittelwert|moyenne|promedio|среднее|平均"
SUMMARY = re.compile(rf"\W*({_TOTAL}|{_MEAN}|sum|median|std\.? ?dev)\W*", re.I)
# Labels with these words may name a place or a person, so they count only if the figure fits.
_FIGURES: dict[str, Any] = {
    f"{_TOTAL}|sum": np.sum,
    f"{_TOTAL}|{_MEAN}": np.mean,
    "std|sd": lambda values: np.std(values, ddof=1),
    "variance": lambda values: np.var(values, ddof=1),
    "count|(?-i:^n$)": len,
} | {"median": np.median, "min(imum)?": np.min, "max(imum)?": np.max, "range": np.ptp}
_PERHAPS = re.compile(rf"\b({'|'.join(_FIGURES)})\b|^(notes?|sources?):", re.I)
BY_FORMULA = "="  # stands for a label, where a cell's formula sums up its own column
_DIGITS = str.maketrans("_", " ", "0123456789")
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
    if (gaps := np.isnan(values)).any():
        places, values, used = places[~gaps], values[~gaps], used[~gaps]
    marked = {}
    for label, lines in labelled.items():
        at = np.searchsorted(places, lines)
        marked[label] = [k for k, line in zip(at, lines, strict=True) if line in places[k : k + 1]]
    last, gapped = len(values) - 1, marked.get("", [])
    # A few rows with gaps that close the table may be a mean, a spread and so on.
    foot = gapped[0] if gapped and last + 1 - gapped[0] == len(gapped) < 7 else last
    ends = np.unique([-1, last + 1, *(k for label in marked if label for k in marked[label])])

    def block_of(row: int, own: list[int]) -> np.ndarray:
        """The values since the last label, or if the first row has it, until the next."""
        others = np.append(ends, own[:21])
        start, end = others[others < row].max() + 1, others[others > row].min()
        return values[start:row] if own[0] else values[row + 1 : end]

    def sums_up(row: int, label: str, block: np.ndarray) -> bool:
        named = [figure for words, figure in _FIGURES.items() if re.search(words, label, re.I)]
        figures: Any = named or [np.sum, np.mean][: 1 + bool(row == foot and values[row] % 1)]
        rounding = 0.51 * 10.0 ** -len(f"{values[row]:.9f}".rstrip("0").split(".")[1])
        return len(block) > 1 and any(abs(values[row] - f(block)) <= rounding for f in figures)

    found = marked.pop(BY_FORMULA, []) + _unlabelled(values)
    found += [last - row for row in _unlabelled(values[::-1])]
    found += [foot] if foot < last and sums_up(foot, "", values[:foot]) else []
    for label, rows in marked.items():
        blocks = {row: block_of(row, rows) for row in rows[:20]}
        # A label that many rows have, or that near neighbours share, names a group.
        common = len(rows) > 1 + len(values) / 4 or np.sum(np.diff(rows) < 3) > 1
        large = SUMMARY.fullmatch(label) or any(
            values[k] > max(b, default=np.inf) for k, b in blocks.items()
        )
        total = re.search(rf"\b({_TOTAL})\b", label, re.I) and large and not common
        lone = len(rows) == 1 and (SUMMARY.fullmatch(label) or (":" in label and rows == [last]))
        fitting = sum(sums_up(row, label, block) for row, block in blocks.items())
        found += rows if total or lone or fitting > 0.7 * len(blocks) else []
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
    unrounded = len(values) > 3 and values[-1] != values[-1].round(4)
    return [len(values) - 1] if unrounded and np.isclose(values[-1], values.mean(), 1e-9, 0) else []


def _sums(values: np.ndarray) -> list[int]:
    above = np.cumsum(np.abs(values[:-1]))[1:]
    above = above[: np.searchsorted(above, 2 * values.max(initial=0))]  # later sums exceed them all
    return (2 + np.flatnonzero(np.abs(values[2:][: len(above)] - above) < 1e-3 * above)).tolist()
