"""From the file to a fit for each group of its rows."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import ColumnError, refuse
from .._files.table import NoSuchColumnError, Table, Wanted, read_table
from .._fitting.fit import fit, fit_classes
from .._input.columns import as_labels
from .classes import as_classes
from .flags import COLUMNS
from .terminal import as_bias


class Group(NamedTuple):
    label: str
    values: np.ndarray  # or the amounts of classes
    design: dict[str, Any]  # keywords of `fit`; or the edges of classes, and their size
    line_of: Callable[[int], int]
    fit: Any = None


def read(arguments: argparse.Namespace) -> Table:
    """The values, the columns of the design, the labels of clusters, and last those of groups."""
    piped = arguments.file == "-"
    data = sys.stdin.buffer.read() if piped else Path(arguments.file).read_bytes()
    options = arguments.separator, arguments.decimal, arguments.sheet
    try:
        try:
            table = read_table(data, _wanted(arguments, split=True), *options)
        except NoSuchColumnError as error:
            try:  # a name with a comma in it
                table = read_table(data, _wanted(arguments, split=False), *options)
            except ValueError:
                raise error from None
    except ValueError as error:
        raise ValueError(f"{'standard input' if piped else arguments.file}: {error}") from None
    for remark in table.remarks:
        warnings.warn(remark, stacklevel=1)
    if table.skipped and arguments.edges:
        raise ValueError(
            f"{table.skipped} of the classes have no amount: write 0 where there was none"
        )
    if table.skipped:
        plural = "s" * (table.skipped > 1)
        what = (
            f"empty or NA cell{plural}"
            if len(table.columns) == 1
            else f"row{plural} with an empty or NA cell"
        )
        warnings.warn(f"skipped {table.skipped} {what}", stacklevel=1)
    return table


def _wanted(arguments: argparse.Namespace, split: bool) -> list[Wanted]:
    def names(words: list[str]) -> list[str]:
        return [name for word in words for name in (word.split(",") if split else [word])]

    if arguments.edges:
        if arguments.column and arguments.counts and arguments.column != arguments.counts:
            raise ValueError("give the amounts of classes as --column or as --counts, not both")
        if len(edges := names([arguments.edges])) > 2:
            raise ValueError("--edges takes one column or two, as in LOW,HIGH")
        wanted = [
            Wanted(arguments.counts or arguments.column),
            *(Wanted(name, "edge") for name in edges),
        ]
    else:
        design = [
            Wanted(name, kind)
            for flag, kind in COLUMNS.items()
            if (name := getattr(arguments, flag))
        ]
        wanted = [
            Wanted(arguments.column),
            *design,
            *(Wanted(name, "label") for name in names(arguments.cluster or [])),
        ]
    return wanted + [Wanted(arguments.by, "label")] * bool(arguments.by)


def split(table: Table, arguments: argparse.Namespace) -> list[Group]:
    values, *others = table.columns
    labels = others.pop() if arguments.by else None
    if arguments.edges:
        design = {"edges": np.stack(others, axis=1)}
    else:
        design = {flag: others.pop(0) for flag in COLUMNS if getattr(arguments, flag)}
        if others:
            design["cluster"] = as_labels(np.stack(others, axis=1), len(values))
        if (
            "event" in design
            and design["event"].min(initial=1) >= 1
            and design["event"].max(initial=0) == 2
        ):
            raise ValueError(
                f"the column {arguments.event!r} holds 1 and 2. In R's coding 2 is an event, but "
                "others use it the other way: recode it as 1 for an event and 0 if censored"
            )
    if labels is None:
        return [Group(table.names[0], values, design, table.line_of)]
    if not len(labels):
        raise ValueError("no row has all of the named columns")
    numbers = as_labels(labels, len(labels))
    members = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])

    def group(rows: np.ndarray) -> Group:
        own = {name: column[rows] for name, column in design.items()}
        return Group(labels[rows[0]], values[rows], own, lambda k: table.line_of(int(rows[k])))

    return sorted(map(group, members), key=lambda group: _natural_order(group.label))


def _natural_order(label: str) -> list[Any]:
    """So that plot 2 comes before plot 10."""
    return [
        int(part) if k % 2 else part
        for k, part in enumerate(re.split(r"([0-9]{1,18})", label.casefold()))
    ]


def bias_name(arguments: argparse.Namespace) -> str | float:
    default = "none" if arguments.weights or arguments.entry else "length"
    return default if arguments.bias is None else arguments.bias


def fitted(group: Group, name: str, arguments: argparse.Namespace) -> Group:
    """Raises with lines of the file in place of positions."""
    bias, support = as_bias(bias_name(arguments)), arguments.support
    try:
        if arguments.edges:
            edges, amounts = as_classes(group.design["edges"], group.values, arguments)
            size = arguments.size
            if arguments.counts:
                refuse(
                    amounts != np.floor(amounts),
                    amounts,
                    "the counts",
                    "fractional",
                    "name them with --column",
                )
                low, high = support or (-np.inf, np.inf)
                size = amounts[(edges.max(axis=1) > low) & (edges.min(axis=1) < high)].sum() or None
            result = fit_classes(edges, amounts, bias=bias, size=size, support=support)
            return group._replace(fit=result, values=amounts, design={"size": size})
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
        named = {"y": name} | {flag: getattr(arguments, flag) for flag in COLUMNS}
        column = repr(named[error.column]) if error.column in named else error.column
        # Running totals give one class more than they have rows, and a group may have none.
        place = (
            f"on line {group.line_of(min(error.row, len(group.values) - 1))}"
            if len(group.values)
            else ""
        )
        raise ValueError(error.worded(column, place)) from None
