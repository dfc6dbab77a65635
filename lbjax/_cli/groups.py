"""From the file to a fit for each group of its rows."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import ColumnError, refuse
from .._fitting.fit import fit
from .._input.labels import as_labels
from .class_checks import check_names, tell_of_unlisted_sizes
from .classes import as_classes
from .flags import COLUMNS
from .printing import as_bias, bias_name
from .rows import Rows, Subgroups, complete_rows, used_rows
from .sizes import Sizes, fit_sizes
from .table import Table
from .totals import SUMMARY


class Group(NamedTuple):
    label: str
    rows: Rows
    members: Any = None  # its own rows, as places among all that are used
    fit: Any = None
    sizes: Sizes | None = None  # of classes, once they are fitted


def split(table: Table, arguments: argparse.Namespace) -> tuple[Rows, list[Group]]:
    """All the rows that are used, and their groups. A group that has no such row is kept."""
    if arguments.edges:
        kept, first = complete_rows(table, arguments), table.kinds.index("edge")
        edges = slice(first, first + table.kinds.count("edge"))
        signs = table.columns[edges.stop : 2 * edges.stop - first]
        design = {"edges": np.stack(table.columns[edges], axis=1), "signs": np.stack(signs, axis=1)}
        used = Rows(table.columns[0], design, table.lines, {})
        check_names(table.headings[:first], table.headings[edges], arguments)
        if first > 1 and arguments.by:
            raise ValueError("give samples side by side or one under another with --by, not both")
        if first > 1:
            if len(set(table.names[:first])) < first:
                raise ValueError("two columns of amounts have one name: give each sample its own")
            samples = zip(table.names[:first], table.columns, strict=False)
            return used, [Group(name, used._replace(values=amounts)) for name, amounts in samples]
    else:
        used, kept = used_rows(table, arguments)
    if not arguments.by:
        return used, [Group(table.names[0], used)]
    if not kept.any():
        raise ValueError("no row has all of the named columns")
    labels, places = table.columns[-1], np.cumsum(kept) - 1
    numbers, found = as_labels("group", labels, len(labels)), []
    rows_of = used.at if arguments.edges else Subgroups(used).of
    for rows in np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]):
        label, members = labels[rows[0]], places[rows[kept[rows]]]
        # A row of totals that was skipped for a gap is no group.
        if label and (len(members) or not SUMMARY.fullmatch(label)):
            found.append(Group(label, rows_of(members), members))
    found.sort(key=lambda group: _natural_order(group.label))
    if arguments.edges and not arguments.cumulative and design["edges"].shape[1] == 1:
        tell_of_unlisted_sizes({g.label: g.rows.design["edges"][:, 0] for g in found})
    return used, found


def _natural_order(label: str) -> list[Any]:
    """So that plot 2 comes before plot 10."""
    return [
        int(part) if k % 2 else part
        for k, part in enumerate(re.split(r"([0-9]{1,18})", label.casefold()))
    ]


def design_of(rows: Rows, arguments: argparse.Namespace) -> dict[str, Any]:
    return rows.design | {"bias": as_bias(bias_name(arguments)), "start": arguments.start}


def fitted(group: Group, table: Table, arguments: argparse.Namespace) -> Group:
    """Raises with lines of the file in place of positions."""
    rows = group.rows
    if arguments.by and not len(group.members):
        raise ValueError("every one of its rows has a missing cell")
    if arguments.by and not rows.seen.any():
        raise ValueError("every one of its rows has a weight or count of 0")
    try:
        if arguments.edges:
            name = table.headings[0 if arguments.by else table.names.index(group.label)]
            classes = as_classes(
                rows.design["edges"], rows.design["signs"], rows.values, name, arguments
            )
            sizes = fit_sizes(*classes, arguments)
            return group._replace(fit=sizes.fits[arguments.basis], sizes=sizes)
        design = design_of(rows, arguments)
        if callable(design["bias"]):
            unusable, advice = (rows.values <= 0) & (rows.seen > 0), "a power needs positive values"
            refuse(unusable, rows.values, "y", "zero or negative", advice)
        options = {
            key: getattr(arguments, key) for key in ("kernel", "support", "boundary", "scale")
        }
        result = fit(rows.values, arguments.bandwidth, **options, **design)
        return group._replace(fit=result, rows=rows._replace(design=design))
    except ColumnError as error:
        named = {"y": table.names[0]} | {flag: getattr(arguments, flag) for flag in COLUMNS}
        named["event"] = arguments.event or arguments.censored
        column = repr(named[error.column]) if error.column in named else error.column
        # Running totals give one class more than they have rows, and a file may have none.
        line = rows.lines[min(error.row, len(rows.lines) - 1)] if len(rows.lines) else 0
        raise ValueError(error.worded(column, f"on {table.unit} {line}")) from None
