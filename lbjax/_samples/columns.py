"""A design's columns, and the rules that their rows must keep, written once for NumPy and JAX."""

import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import AnyArray, Numbers, as_vector, refuse
from .._core.bias import power_of
from .._core.compiling import compiled
from .._core.status import Status
from .._input.columns import as_labels
from .._input.design import Design, bias_of
from .ranks import SAME, ranks

Columns: TypeAlias = dict[str, AnyArray]


class Rule(NamedTuple):
    column: str
    kept: Callable[[ModuleType, AnyArray, Columns], AnyArray]
    status: Status
    fault: str
    advice: str = ""
    only_with: str = "y"


def _is_whole(xp: ModuleType, numbers: AnyArray) -> AnyArray:
    if not jnp.issubdtype(numbers.dtype, jnp.floating):
        return True
    return (numbers == xp.floor(numbers)) & xp.isfinite(numbers)


# A row with a 0 in one of these is hidden, and no other rule applies to it.
HIDING = ("counts", "weights", "counted", "at risk")
RULES = (
    Rule(
        "counts",
        lambda xp, counts, _: (counts >= 0) & _is_whole(xp, counts),
        Status.BAD_COUNTS,
        "negative, fractional or not finite",
        "pass survey weights, masses or per cent as weights=, together with any bias that applies",
    ),
    Rule(
        "weights",
        lambda xp, weights, _: (weights >= 0) & (weights < xp.inf),
        Status.BAD_WEIGHTS,
        "negative or not finite",
    ),
    Rule(
        "cluster",
        lambda xp, labels, _: labels >= 0,
        Status.BAD_CLUSTERS,
        "missing or not whole",
        "give every row a label",
    ),
    Rule(
        "event",
        lambda xp, events, _: (events == 0) | (events == 1),
        Status.BAD_EVENTS,
        "not 0 or 1",
        "give 1 or True where a duration ended, and from R's 1/2 coding subtract 1",
    ),
    Rule(
        "entry",
        lambda xp, entries, _: (entries >= 0) & (entries < xp.inf),
        Status.BAD_DURATIONS,
        "negative or not finite",
        "give the time from onset to entry",
    ),
    Rule(
        "y",
        lambda xp, exits, columns: ~(exits < columns["entry"] * (1 - SAME)),
        Status.BAD_DURATIONS,
        "an exit before its entry",
        "measure both from the onset",
        only_with="entry",
    ),
    Rule(
        "y", lambda xp, exits, _: ~(exits < 0), Status.BAD_DURATIONS, "negative", only_with="event"
    ),
    Rule(
        "the bias",
        lambda xp, omega, _: (omega > 0) & (omega < xp.inf),
        Status.BAD_BIAS,
        "≤ 0 or not finite",
        "if it is 1 / w, pass weights=w, which may be 0",
    ),
)


def read_columns(y: Numbers, design: Design) -> Columns:
    values = as_vector("y", y)
    if len(values) < 2:
        fault = "has only one value" if len(values) else "is empty"
        raise ValueError(f"y {fault}: a density needs at least two different values")
    columns, bias = {"y": values}, bias_of(design)
    if power_of(bias) is None and not callable(bias):
        columns["the bias"] = as_vector("bias", bias, len(values))  # type: ignore[arg-type]
    for name in ("counts", "weights", "event", "entry"):
        if (column := design.get(name)) is not None:
            columns[name] = as_vector(name, column, len(values))  # type: ignore[arg-type]
    if "counts" in columns and columns["counts"].dtype == bool:
        columns["counted"] = columns.pop("counts")  # a mask, which leaves the sample without counts
    if (labels := design.get("cluster")) is not None:
        labels = as_labels(labels, len(values))
        columns["cluster"] = labels if isinstance(labels, np.ndarray) else _numbered(labels)
    return columns


@compiled()
def _numbered(labels: Array) -> Array:
    labels = lax.stop_gradient(labels)
    return jnp.where(_is_whole(jnp, labels), ranks(labels), -1)


def visible_rows(columns: Columns) -> AnyArray:
    """A mask, or `True` if no column can hide a row."""
    shown = [columns[name] > 0 for name in HIDING if name in columns]
    return functools.reduce(operator.and_, shown) if shown else True


def broken_rules(xp: ModuleType, columns: Columns, visible: AnyArray) -> Iterator[tuple[Rule, Any]]:
    """Each rule that applies, and the rows that break it."""
    for rule in RULES:
        if rule.column in columns and rule.only_with in columns:
            broken = ~rule.kept(xp, columns[rule.column], columns)
            yield rule, broken if rule.column in HIDING or visible is True else broken & visible


def refuse_broken(columns: Columns, visible: AnyArray) -> None:
    for rule, broken in broken_rules(np, columns, visible):
        column = columns[rule.column]
        shown = np.full(len(column), None) if rule.column == "cluster" else column
        refuse(broken, shown, rule.column, rule.fault, rule.advice)
    if "cluster" in columns and np.any(visible) and one_cluster(np, columns["cluster"], visible):
        raise ValueError(
            "cluster has only one label, and errors need at least two clusters: leave it out"
        )


def one_cluster(xp: ModuleType, labels: AnyArray, visible: AnyArray) -> AnyArray:
    return xp.where(visible, labels, len(labels)).min() >= xp.where(visible, labels, -1).max()
