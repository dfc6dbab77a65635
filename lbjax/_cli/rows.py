"""From the flags to the rows that are used, and to their groups."""

import dataclasses
import itertools
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._designs.columns import as_labels, within_strata
from .._engine.status import first_few
from .columns import OTHER_COLUMNS, Column, Wanted, folded
from .flags import Flags
from .formats import MOST_BYTES, check_size
from .printing import counted, remark
from .table import TOTAL_LABEL, Table, read_table

_CENSORING = re.compile(r"cnsr|(?<!un)(?<!li)(?<!not.)cens(?!us)", re.I)
_MOST_UNLABELLED = 0.1  # the share of the rows that may lack a label by mere accident


class Rows(NamedTuple):
    values: np.ndarray  # or the amounts of classes
    design: Any  # keywords of `fit`, or the edges of classes
    lines: np.ndarray  # of the file
    others: dict[tuple[str, str], np.ndarray]  # by the method of `Fit` that takes them, and name
    units: Any = None  # a number for each cluster, or if there are none each stratum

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


@dataclasses.dataclass
class Group:
    label: str
    rows: Rows
    members: Any  # its own rows, as places among all that are used
    fit: Any = None
    sizes: Any = None  # what `classes.fit_sizes` gives


def read(flags: Flags) -> Table:
    try:
        with sys.stdin.buffer if flags.file == "-" else Path(flags.file).open("rb") as file:
            pieces = iter(lambda: file.read(2**24), b"")  # A pipe may never end.
            data = b"".join(itertools.islice(pieces, 1 + MOST_BYTES // 2**24))
        check_size(len(data))
        return read_table(data, wanted_columns(flags), flags)
    except ValueError as error:
        source = "standard input" if flags.file == "-" else flags.file
        raise ValueError(f"{source}: {error}") from None
    except ModuleNotFoundError as error:
        package = str(error.name).split(".")[0]
        raise ImportError(f"this file needs {package}: pip install {package}") from None


def wanted_columns(flags: Flags) -> list[Wanted]:
    def several(word: str | None, role: str, kind: str) -> Wanted:
        parts = [Wanted(name, role, kind) for name in word.split(",")] if word else []
        return Wanted(word, role, kind, parts)

    if flags.edges:
        wanted = [several(flags.counts or flags.column, "values", "number")]
        wanted.append(several(flags.edges, "edges", "edge"))
    else:
        wanted = [Wanted(flags.column)]
        for role in ("counts", "weights", "event", "censored", "entry"):
            kind = "event" if role in ("event", "censored") else "number"
            wanted += [Wanted(name, role, kind)] if (name := getattr(flags, role)) else []
    for role in ("cluster", "strata"):
        wanted += [several(word, role, "label") for word in getattr(flags, role)]
    for role in OTHER_COLUMNS:
        for word in getattr(flags, role):
            name, equals, label = word.partition("=")
            share = [Wanted(name, f"{role}={label.strip()}", "label")] if equals else []
            wanted.append(Wanted(word, role, "number", share))
    return wanted + ([Wanted(flags.by, "by", "label")] if flags.by else [])


def split(table: Table, flags: Flags) -> tuple[Rows, list[Group]]:
    """All the rows that are used, and their groups. A group that has no such row is kept."""
    for column in table.columns:
        if column.kind == "label":
            _tell_of_like_labels(column)
    used, kept = (_rows_of_classes if flags.edges else _rows_of_values)(table, flags)
    if not flags.by:
        first, *more = table.having("values")  # Only classes may have samples side by side.
        samples = {first.name: used} | {c.name: used._replace(values=c.cells) for c in more}
        return used, [Group(name, rows, slice(None)) for name, rows in samples.items()]
    if not kept.any():
        raise ValueError("no row has all of the named columns")
    labels, places = table.having("by")[0].cells, np.cumsum(kept) - 1
    numbers, groups = as_labels("group", labels, len(labels)), []
    rows_of = used.at if flags.edges else Subgroups(used).of
    for rows in np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]):
        label, members = labels[rows[0]], places[rows[kept[rows]]]
        # A row of totals that was skipped for a missing cell is no group.
        if label and (len(members) or not TOTAL_LABEL.fullmatch(label)):
            groups.append(Group(label, rows_of(members), members))
    return used, sorted(groups, key=_natural_order)


def _natural_order(group: Group) -> list[Any]:
    """So that plot 2 comes before plot 10."""
    parts = re.split(r"([0-9]{1,18})", group.label.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _tell_of_like_labels(column: Column) -> None:
    """A slip in typing would quietly split a plot or a species."""
    seen: dict[str, str] = {}
    alike = [
        f"{first!r} and {label!r}"
        for label in dict.fromkeys(column.cells)
        if (first := seen.setdefault(folded(label).rstrip("."), label)) != label and first
    ]
    if alike:
        more = f" (and {counted(len(alike) - 1, 'more such pair')})" * (len(alike) > 1)
        remark(f"took {alike[0]} in {column.name!r} for two labels{more}: if not, correct one")


def _rows_of_classes(table: Table, flags: Flags) -> tuple[Rows, np.ndarray]:
    amounts, edges = table.having("values"), table.having("edges")
    if len(edges) > 2:
        raise ValueError("--edges takes one column or two, as in LOW,HIGH")
    if len(amounts) > 1 and flags.by:
        raise ValueError("give samples side by side or one under another with --by, not both")
    if len({column.name for column in amounts}) < len(amounts):
        raise ValueError("two columns of amounts have one name: give each sample its own")
    if flags.by and (gaps := table.having("by")[0].gaps).any():
        rows = counted(gaps.sum(), "row")
        raise ValueError(f"{rows} of classes with no label in {flags.by!r}, {table.first(gaps)}")
    sizes, signs = np.stack([column.cells for column in edges]).T
    design = {"edges": sizes, "signs": signs}
    return Rows(amounts[0].cells, design, table.lines, {}), np.ones(len(sizes), bool)


def _rows_of_values(table: Table, flags: Flags) -> tuple[Rows, np.ndarray]:
    """Those with no missing cell, and those with a weight of 0. Also gives a mask of them."""
    design = {c.role: c.cells for c in table.columns if c.role in ("counts", "weights", "entry")}
    empty = np.asarray(design.get("weights", 1) == 0)
    kept = _complete_rows(table, empty, flags)
    if "counts" in design:  # Whoever counted nothing at a plot has still visited it.
        counts = design["counts"]
        design["counts"] = np.where(empty & ((counts == 0) | np.isnan(counts)), 1, counts)
    for column in table.having("event") + table.having("censored"):
        design["event"] = _events(column, kept & ~empty)
    units = None
    for role in ("strata", "cluster"):
        if parts := table.having(role):
            labels = np.stack([column.cells for column in parts], axis=1)
            numbers = as_labels(role, labels, len(kept))
            design[role] = labels if role == "strata" else numbers  # An error may name a stratum.
            units = numbers if units is None else within_strata(numbers, units)
    rows = Rows(table.columns[0].cells, design, table.lines, {}, units)
    rows = rows._replace(others=_other_columns(table, kept & (rows.seen != 0)))
    rows = rows.at(slice(None) if kept.all() else kept)
    both = flags.cluster and flags.counts
    if both and len(uncounted := np.setdiff1d(rows.units, rows.units[rows.drawn != 0])):
        remark(
            f"left out {counted(len(uncounted), 'cluster')} with only counts of 0: if they are "
            "empty plots, give them a weight of 0, or give the counts as --weights"
        )
    return rows, kept


def _complete_rows(table: Table, empty: np.ndarray, flags: Flags) -> np.ndarray:
    """Each of the others is counted once, under the first column that it misses.

    An `empty` row needs only the cells that place it in the design.
    """
    kept = np.ones(len(table.lines), bool)
    for column in table.columns:
        gaps = column.gaps & kept & (column.role in ("cluster", "strata") or ~empty)
        if column.is_other or not gaps.any():
            continue
        rows, where = counted(gaps.sum(), "row"), f"{column.name!r}, {table.first(gaps)}"
        if flags.total_of:
            raise ValueError(
                f"a total cannot leave out {rows} with a missing cell in {where}: fill them in. "
                "An empty plot needs only its labels and a weight of 0"
            )
        if column.kind == "label" and not flags.skip_unlabelled and _heads_runs(column, gaps):
            raise ValueError(
                f"{rows} have no label in {where}. If each label also holds for the rows below "
                "it, fill it down. To skip those rows, give --skip-unlabelled"
            )
        if column.kind == "label":
            remark(f"skipped {rows} with no label in {where} (--missing sets the words for none)")
        elif len(table.columns) == 1:
            remark(f"skipped {counted(gaps.sum(), 'empty or NA cell')}")
        else:
            remark(f"skipped {rows} with an empty or NA cell in {where}")
        kept &= ~gaps
    return kept


def _heads_runs(column: Column, gaps: np.ndarray) -> bool:
    """Whether labels may stand only on the first row of each run, as merged cells do in a CSV."""
    repeated = (column.cells[1:] == column.cells[:-1]) & ~column.gaps[1:]
    many = gaps.sum() > max(1, _MOST_UNLABELLED * len(gaps))
    return bool(many and not (column.gaps[0] or repeated.any()))


def _other_columns(table: Table, needed: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    found = {}
    for column in (column for column in table.columns if column.is_other):
        (method, equals, label), name, cells = column.role.partition("="), column.name, column.cells
        if (gaps := column.gaps & needed).any():
            raise ValueError(
                f"{name!r} is missing in {counted(gaps.sum(), 'row')}, {table.first(gaps)}: fill "
                "them in, since leaving them out would change the other figures"
            )
        if equals and label not in cells:
            listed = first_few(sorted(set(cells) - {""}))
            raise ValueError(f"no row has {label!r} in {name!r}: its labels are {listed}")
        found[method, name + equals + label] = cells == label if equals else cells
    return found


def _events(column: Column, kept: np.ndarray) -> np.ndarray:
    """1 for an event, from a column of events or of censorings."""
    name, codes = column.name, column.cells[kept]
    if column.role == "censored" and ((codes < 0) | (codes % 1 != 0)).any():
        raise ValueError(f"the column {name!r} must hold 0 for an event, and 1 or more if censored")
    if codes.min(initial=1) >= 1 and codes.max(initial=0) == 2:
        raise ValueError(
            f"the column {name!r} holds 1 and 2. In R's coding 2 is an event, but others use it "
            "the other way: recode it as 1 for an event and 0 if censored, and name it with --event"
        )
    if column.role == "event" and _CENSORING.search(name):
        remark(f"1 in {name!r} was taken as an event: if it means censored, give --censored")
    # Every code above 0 is a reason for censoring, as in the CDISC standard.
    return 1.0 * (column.cells == 0) if column.role == "censored" else column.cells
