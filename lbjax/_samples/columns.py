"""A design's columns, and the rules that their rows must keep, written once for NumPy and JAX."""

import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._core.arguments import AnyArray, Numbers, as_vector, refuse
from .._core.bias import power_of
from .._core.status import Status
from .design import Design, bias_of

Columns: TypeAlias = dict[str, AnyArray]


class Rule(NamedTuple):
    column: str
    kept: Callable[[ModuleType, AnyArray, Columns], AnyArray]
    status: Status
    fault: str
    advice: str = ""


def _is_whole(xp: ModuleType, numbers: AnyArray) -> AnyArray:
    if not jnp.issubdtype(numbers.dtype, jnp.floating):
        return True
    return (numbers == xp.floor(numbers)) & xp.isfinite(numbers)


# A row with a 0 in one of these is hidden, and no other rule applies to it.
HIDING = ("counts",)
RULES = (
    Rule(
        "counts",
        lambda xp, counts, _: (counts >= 0) & _is_whole(xp, counts),
        Status.BAD_COUNTS,
        "negative, fractional or not finite",
        "pass sampling weights as bias=1 / weights",
    ),
    Rule(
        "the bias",
        lambda xp, omega, _: (omega > 0) & (omega < xp.inf),
        Status.BAD_BIAS,
        "≤ 0 or not finite",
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
    for name in HIDING:
        if (column := design.get(name)) is not None:
            columns[name] = as_vector(name, column, len(values))  # type: ignore[arg-type]
    return columns


def visible_rows(columns: Columns) -> AnyArray:
    """A mask, or `True` if no column can hide a row."""
    shown = [columns[name] > 0 for name in HIDING if name in columns]
    return functools.reduce(operator.and_, shown) if shown else True


def broken_rules(xp: ModuleType, columns: Columns, visible: AnyArray) -> Iterator[tuple[Rule, Any]]:
    """Each rule that applies, and the rows that break it."""
    for rule in RULES:
        if rule.column in columns:
            broken = ~rule.kept(xp, columns[rule.column], columns)
            yield rule, broken if rule.column in HIDING or visible is True else broken & visible


def refuse_broken(columns: Columns, visible: AnyArray) -> None:
    for rule, broken in broken_rules(np, columns, visible):
        refuse(broken, columns[rule.column], rule.column, rule.fault, rule.advice)
