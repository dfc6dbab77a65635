"""Reading the chosen columns of a file: every row that is data, or none."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .columns import CellError
from .formats import check_size, format_of
from .grid import read_grid
from .request import Overrides, Wanted
from .text import counted, folded, remark
from .totals import check_no_totals

_ONLY_FOR = dict.fromkeys(("sheet", "visible"), "workbook")
_ONLY_FOR |= dict.fromkeys(("skip", "header", "last_line"), "text table or workbook")


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    kinds: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray  # of each row in the file, from 1
    unit: str = "line"
    headings: Sequence[str] = ()  # the names with their units
    roles: Sequence[str] = ("",)  # of each `Wanted`

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        """For each column and row, whether the cell is missing."""
        return np.array([c == "" if c.dtype == object else np.isnan(c) for c in self.columns])


def read_table(data: bytes, wanted: Sequence[Wanted], **overrides: Any) -> Table:
    check_size(len(data))
    kind, given = format_of(data), Overrides(**overrides)
    unit, skip = "line" if kind == "text" else "row", given.skip or 0
    for flag, formats in _ONLY_FOR.items():
        if kind not in formats and getattr(given, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} is for a {formats}, and this is not one")
    try:
        read = read_grid
        if kind == "parquet":
            from .parquet import read_parquet as read  # whose library is optional
        columns, (rows, *found), labelled = read(data, wanted, given)
        names, kinds = [c.name for c in columns], [c.kind for c in columns]
        headings = [f"{c.name} {c.units}".strip() for c in columns]
        table = Table(
            names, kinds, found, skip + 1 + rows, unit, headings, [w.role for w in wanted]
        )
        if not given.no_totals and columns[0].kind == "number":
            check_no_totals(rows, found[0], table.gaps.sum(axis=0) == 0, labelled)
    except CellError as error:
        raise ValueError(f"{unit} {skip + error.index + 1}: {error}") from None
    for name, kind, cells in zip(names, kinds, found, strict=True):
        if kind == "label":
            _tell_of_like_labels(name, cells)
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    if len(breaks) == 1 and len(rows) - breaks[0] <= min(breaks[0] / 3, 10) and not given.last_line:
        line = table.lines[breaks[0] - 1]
        remark(
            f"read what follows the break after {unit} {line} as data (--last-line {line} does not)"
        )
    return table


def _tell_of_like_labels(name: str, cells: np.ndarray) -> None:
    """A slip in typing would quietly split a plot or a species."""
    seen: dict[str, str] = {}
    alike = [
        f"{first!r} and {label!r}"
        for label in dict.fromkeys(cells)
        if (first := seen.setdefault(folded(label).rstrip("."), label)) != label and first
    ]
    if alike:
        more = f" (and {counted(len(alike) - 1, 'more such pair')})" * (len(alike) > 1)
        remark(f"took {alike[0]} in {name!r} for two labels{more}: if not, correct one")
