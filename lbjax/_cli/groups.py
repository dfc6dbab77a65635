"""From the file to a fit for each group of its rows."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import ColumnError, refuse
from .._files.table import Table
from .._files.text import counted, remark
from .._files.totals import SUMMARY
from .._fitting.fit import fit
from .._input.labels import as_labels
from .class_checks import check_names, tell_of_unlisted_sizes
from .classes import as_classes
from .flags import COLUMNS
from .sizes import Sizes, fit_sizes
from .terminal import as_bias, bias_name

_CENSORING = re.compile(r"cnsr|(?<!un)(?<!li)(?<!not.)cens(?!us)", re.I)


class Group(NamedTuple):
    label: str
    values: np.ndarray  # or the amounts of classes
    design: dict[str, Any]  # keywords of `fit`, or the edges of classes
    lines: np.ndarray  # of the file
    fit: Any = None
    sizes: Sizes | None = None  # of classes, once they are fitted


def split(table: Table, arguments: argparse.Namespace) -> list[Group]:
    """Rows with a gap are left out, and a group that has no other rows is kept."""
    values, *others = table.columns
    labels = others.pop() if arguments.by else None
    kept = _complete_rows(table, arguments)
    if arguments.edges:
        first = table.kinds.index("edge")
        edges = slice(first, first + table.kinds.count("edge"))
        signs = table.columns[edges.stop : 2 * edges.stop - first]
        design = {"edges": np.stack(table.columns[edges], axis=1), "signs": np.stack(signs, axis=1)}
        check_names(table.headings[:first], table.headings[edges], arguments)
        if first > 1 and arguments.by:
            raise ValueError("give samples side by side or one under another with --by, not both")
        if first > 1:
            if len(set(table.names[:first])) < first:
                raise ValueError("two columns of amounts have one name: give each sample its own")
            samples = zip(table.names[:first], table.columns, strict=False)
            return [Group(name, amounts, design, table.lines) for name, amounts in samples]
    else:
        design = {flag: others.pop(0) for flag in COLUMNS if getattr(arguments, flag)}
        if others:
            design["cluster"] = as_labels("cluster", np.stack(others, axis=1), len(values))
        design = _with_events(design, kept, table, arguments)

    def group(label: str, rows: Any) -> Group:
        own = {name: column[rows] for name, column in design.items()}
        return Group(label, values[rows], own, table.lines[rows])

    if labels is None:
        return [group(table.names[0], slice(None) if kept.all() else kept)]
    if not kept.any():
        raise ValueError("no row has all of the named columns")
    numbers = as_labels("group", labels, len(labels))
    members = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
    groups = (group(labels[rows[0]], rows[kept[rows]]) for rows in members if labels[rows[0]])
    # A row of totals that was skipped for a gap is no group.
    groups = (g for g in groups if len(g.values) or not SUMMARY.fullmatch(g.label))
    found = sorted(groups, key=lambda group: _natural_order(group.label))
    if arguments.edges and not arguments.cumulative and design["edges"].shape[1] == 1:
        tell_of_unlisted_sizes({g.label: g.design["edges"][:, 0] for g in found})
    return found


def _complete_rows(table: Table, arguments: argparse.Namespace) -> np.ndarray:
    """Each of the others is counted once, under the first column that it misses."""
    kept = np.ones(len(table.lines), bool)
    for k, (name, gaps) in enumerate(zip(table.names, table.gaps, strict=True)):
        is_label = table.kinds[k] == "label"
        if (arguments.edges and not is_label) or not (count := int(np.sum(gaps & kept))):
            continue
        first = f"the first on {table.unit} {table.lines[np.argmax(gaps & kept)]}"
        if is_label and arguments.edges:
            raise ValueError(
                f"{counted(count, 'row')} of classes with no label in {name!r}, {first}"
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
    name, codes = table.names[1 + list(design).index(flag)], design.pop(flag)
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


def _natural_order(label: str) -> list[Any]:
    """So that plot 2 comes before plot 10."""
    return [
        int(part) if k % 2 else part
        for k, part in enumerate(re.split(r"([0-9]{1,18})", label.casefold()))
    ]


def fitted(group: Group, table: Table, arguments: argparse.Namespace) -> Group:
    """Raises with lines of the file in place of positions."""
    bias, support = as_bias(bias_name(arguments)), arguments.support
    if arguments.by and not len(group.values):
        raise ValueError("every one of its rows has a missing cell")
    try:
        if arguments.edges:
            name = table.headings[0 if arguments.by else table.names.index(group.label)]
            sizes = fit_sizes(
                *as_classes(
                    group.design["edges"], group.design["signs"], group.values, name, arguments
                ),
                arguments,
            )
            return group._replace(fit=sizes.fits[arguments.basis], sizes=sizes)
        if callable(bias):
            refuse(
                group.values <= 0,
                group.values,
                "y",
                "zero or negative",
                "a power needs positive values",
            )
            support = support or (0, np.inf)
        design: Any = group.design | {"bias": bias, "start": arguments.start}
        options = {key: getattr(arguments, key) for key in ("kernel", "boundary", "scale")}
        result = fit(group.values, arguments.bandwidth, support=support, **options, **design)
        return group._replace(fit=result, design=design)
    except ColumnError as error:
        named = {"y": table.names[0]} | {flag: getattr(arguments, flag) for flag in COLUMNS}
        named["event"] = arguments.event or arguments.censored
        column = repr(named[error.column]) if error.column in named else error.column
        # Running totals give one class more than they have rows, and a file may have none.
        line = group.lines[: error.row + 1].max(initial=0)
        raise ValueError(error.worded(column, f"on {table.unit} {line}")) from None
