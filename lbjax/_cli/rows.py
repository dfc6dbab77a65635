"""Which rows of a file are used, and what a subgroup keeps of the others."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np

from .._core.text import first_few
from .._input.labels import as_labels, within_strata
from .._input.rules import LABELS
from .flags import COLUMNS, OTHER_COLUMNS
from .table import Table
from .text import counted, remark

_CENSORING = re.compile(r"cnsr|(?<!un)(?<!li)(?<!not.)cens(?!us)", re.I)


class Rows(NamedTuple):
    values: np.ndarray  # or the amounts of classes
    design: dict[str, Any]  # keywords of `fit`, or the edges of classes
    lines: np.ndarray  # of the file
    others: dict[tuple[str, str], np.ndarray]  # by the method of `Fit` that takes them, and name
    units: np.ndarray | None = None  # a number for each cluster, or if there are none each stratum

    def at(self, rows: Any) -> "Rows":
        design = {name: column[rows] for name, column in self.design.items()}
        others = {name: column[rows] for name, column in self.others.items()}
        units = None if self.units is None else self.units[rows]
        return Rows(self.values[rows], design, self.lines[rows], others, units)

    @property
    def drawn(self) -> np.ndarray:
        """How many draws each row stands for, empty ones too."""
        return self.design.get("counts", np.ones(len(self.values)))

    @property
    def seen(self) -> np.ndarray:
        """How many observations."""
        return self.drawn * (self.design.get("weights", 1) != 0) * self.design.get("_among", True)


class Subgroups:
    """A subgroup is its own rows, and a few empty ones that stand for the units that they miss.

    That gives the errors that all the other rows would with a weight of 0. Each stratum that the
    group lies in needs one such row. The others add no variance, so one row serves for them all.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, self.drawn = rows, rows.drawn
        self.clusters = rows.units if "cluster" in rows.design else None
        self.strata = np.zeros(len(rows.values), int)
        if "strata" in rows.design:
            self.strata = as_labels("strata", rows.design["strata"], len(self.strata))
        drawn = np.flatnonzero(self.drawn > 0)
        self.labels, first, self.sizes = self._units_by_stratum(drawn)
        self.stand_ins, self.total = drawn[first], self.sizes.sum()
        self.unused_label = np.max(rows.design.get("cluster", 0), initial=0) + 1

    def _units_by_stratum(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The strata of some drawn rows, the first of those in each, and the units in each."""
        labels, first, places = np.unique(self.strata[rows], True, True)
        if self.clusters is None:
            return labels, first, np.bincount(places, self.drawn[rows])
        distinct = np.unique(self.clusters[rows], return_index=True)[1]
        return labels, first, np.bincount(places[distinct]).astype(float)

    def of(self, members: np.ndarray) -> Rows:
        labels, _, own = self._units_by_stratum(members[self.drawn[members] > 0])
        places = np.searchsorted(self.labels, labels)
        another = np.setdiff1d(np.arange(len(places) + 1), places)[0]
        lacking = np.r_[self.sizes[places] - own, self.total - self.sizes[places].sum()]
        extra, lacking = self.stand_ins[np.r_[places, another][lacking > 0]], lacking[lacking > 0]
        rows = self.rows.at(np.r_[members, extra])
        rows.design["_among"] = among = np.arange(len(rows.values)) < len(members)
        if self.clusters is None:
            rows.design["counts"] = np.r_[self.drawn[members], lacking]
        else:
            rows.design["cluster"] = np.where(among, rows.design["cluster"], self.unused_label)
            rows.design["_copies"] = np.r_[np.ones(len(members)), lacking]
        return rows


def used_rows(table: Table, arguments: argparse.Namespace) -> tuple[Rows, np.ndarray]:
    """Those with no gap, and those with a weight of 0. Also gives a mask of them."""
    roles = list(zip(table.roles, table.columns, strict=True))
    design = {role: column for role, column in roles if role in COLUMNS}
    kept = complete_rows(table, arguments, empty := design.get("weights", 1) == 0)
    if "counts" in design:  # whoever counted nothing at a plot has still visited it
        counts = design["counts"]
        design["counts"] = np.where(empty & ((counts == 0) | np.isnan(counts)), 1, counts)
    design = _with_events(design, kept & ~np.asarray(empty), table, arguments)
    units, size = None, len(kept)
    for flag in reversed(LABELS):
        if parts := [column for role, column in roles if role == flag]:
            labels = np.stack(parts, axis=1)
            numbers = as_labels(flag, labels, size)
            design[flag] = labels if flag == "strata" else numbers  # an error may name a stratum
            units = numbers if units is None else within_strata(numbers, units)
    rows = Rows(table.columns[0], design, table.lines, {}, units)
    rows = rows._replace(others=_other_columns(table, kept & (rows.seen != 0)))
    rows = rows.at(slice(None) if kept.all() else kept)
    if rows.units is not None and {"cluster", "counts"} <= design.keys():
        _tell_of_uncounted(np.setdiff1d(rows.units, rows.units[rows.drawn != 0]))
    return rows, kept


def _tell_of_uncounted(clusters: np.ndarray) -> None:
    if len(clusters):
        remark(
            f"left out {counted(len(clusters), 'cluster')} with only counts of 0: if they are "
            "empty plots, give them a weight of 0, or give the counts as --weights"
        )


def _other_columns(table: Table, needed: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    found = {}
    for role, name, column, gaps in zip(
        table.roles, table.names, table.columns, table.gaps, strict=True
    ):
        method, equals, label = role.partition("=")
        if method not in OTHER_COLUMNS:
            continue
        if count := int(np.sum(gaps & needed)):
            raise ValueError(
                f"{name!r} is missing in {counted(count, 'row')}, the first on {table.unit} "
                f"{table.lines[np.argmax(gaps & needed)]}: fill them in, since leaving them out "
                "would change the other figures"
            )
        if equals and label not in column:
            listed = first_few(sorted(set(column) - {""}))
            raise ValueError(f"no row has {label!r} in {name!r}: its labels are {listed}")
        found[method, name + equals + label] = column == label if equals else column
    return found


def complete_rows(table: Table, arguments: argparse.Namespace, empty: Any = False) -> np.ndarray:
    """Each of the others is counted once, under the first column that it misses.

    An `empty` row needs only the cells that place it in the design.
    """
    kept = np.ones(len(table.lines), bool)
    for k, (name, gaps) in enumerate(zip(table.names, table.gaps, strict=True)):
        is_label, role = table.kinds[k] == "label", "" if arguments.edges else table.roles[k]
        gaps = gaps & (role in LABELS or ~np.asarray(empty)) & (not role.startswith(OTHER_COLUMNS))
        if (arguments.edges and not is_label) or not (count := int(np.sum(gaps & kept))):
            continue
        first = f"the first on {table.unit} {table.lines[np.argmax(gaps & kept)]}"
        if is_label and arguments.edges:
            raise ValueError(
                f"{counted(count, 'row')} of classes with no label in {name!r}, {first}"
            )
        if arguments.total_of:
            raise ValueError(
                f"{name!r} is missing in {counted(count, 'row')}, {first}, and a total cannot "
                "leave any out: fill them in. An empty plot needs only its labels and a weight of 0"
            )
        if is_label:
            what = f"{counted(count, 'row')} with no label in {name!r}, {first}"
            what += " (--missing sets which words mean none)"
        elif len(table.columns) == 1:
            what = counted(count, "empty or NA cell")
        else:
            what = f"{counted(count, 'row')} with an empty or NA cell in {name!r}, {first}"
        remark(f"skipped {what}")
        kept &= ~gaps
    return kept


def _with_events(
    design: dict[str, Any], kept: np.ndarray, table: Table, arguments: argparse.Namespace
) -> dict[str, Any]:
    """With 1 for an event, from a column of events or of censorings."""
    flag = "censored" if arguments.censored else "event"
    if flag not in design:
        return design
    name, codes = table.names[table.roles.index(flag)], design.pop(flag)
    if arguments.censored and ((codes[kept] < 0) | (codes[kept] % 1 != 0)).any():
        raise ValueError(f"the column {name!r} must hold 0 for an event, and 1 or more if censored")
    if codes[kept].min(initial=1) >= 1 and codes[kept].max(initial=0) == 2:
        raise ValueError(
            f"the column {name!r} holds 1 and 2. In R's coding 2 is an event, but others use it "
            "the other way: recode it as 1 for an event and 0 if censored, and name it with --event"
        )
    if arguments.event and _CENSORING.search(name):
        remark(
            f"1 in {name!r} was taken as an event: if it means censored, name it with --censored"
        )
    # Every code above 0 is a reason for censoring, as in the CDISC standard.
    return design | {"event": 1.0 * (codes == 0) if arguments.censored else codes}
