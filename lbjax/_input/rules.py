"""The rules that a sample's columns must keep, and the words for a broken one.

Rules use only operators and methods that NumPy's arrays and JAX's both have. So the compiled check
and the host, which looks for the row at fault after a failure, read the same table.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import AnyArray, ColumnError, LoneClusterError, refuse, working_dtype
from .._core.status import ENABLE_FLOAT64, Status, flag, on_host
from .._samples.ranks import SAME

Columns: TypeAlias = dict[str, AnyArray]


class Rule(NamedTuple):
    column: str
    is_kept: Callable[[AnyArray, Columns], AnyArray]  # for each row, given it and all the columns
    status: Status
    fault: str
    advice: str = ""
    only_with: str = "y"  # another column, without which the rule does not apply
    only_bounds: bool = False  # whether it is enough to try the least and the greatest value

    def rows(self, given: AnyArray, drawn: AnyArray, visible: AnyArray) -> AnyArray:
        """Those to which the rule applies."""
        return given if self.column in HIDING else drawn if self.column == "strata" else visible

    def status_of(self, ends: Array) -> Array:
        return flag(~self.is_kept(ends, {}).all(), self.status)


# A row with a 0 in one of these columns is hidden, and the other columns' rules do not apply to it.
# After a 0 in the first kind the row was never drawn. After one in the second, it was drawn but is
# no part of the population, and its cluster still counts.
REMOVING, EMPTYING = ("counts", "counted"), ("weights", "at risk", "among")
HIDING = REMOVING + EMPTYING
LABELS = ("cluster", "strata")
_RULES = (
    Rule(
        "counts",
        lambda counts, _: (counts >= 0) & (counts < np.inf) & (counts.round() == counts),
        Status.BAD_COUNTS,
        "negative, fractional or not finite",
        "pass survey weights, masses or per cent as weights=, together with any bias that applies",
    ),
    Rule("counts", lambda counts, _: counts < 1e30, Status.BAD_COUNTS, "too large to add up"),
    Rule(
        "weights",
        lambda weights, _: (weights >= 0) & (weights < np.inf),
        Status.BAD_WEIGHTS,
        "negative or not finite",
        only_bounds=True,
    ),
    Rule(
        "cluster",
        lambda labels, _: labels >= 0,
        Status.BAD_CLUSTERS,
        "missing or not whole",
        "give every row a label",
    ),
    Rule(
        "strata",
        lambda labels, _: labels >= 0,
        Status.BAD_STRATA,
        "missing or not whole",
        "give every row a label, also those with a weight of 0",
    ),
    Rule(
        "event",
        lambda events, _: (events == 0) | (events == 1),
        Status.BAD_EVENTS,
        "not 0 or 1",
        "give 1 or True where a duration ended, and from R's 1/2 coding subtract 1",
    ),
    Rule(
        "entry",
        lambda entries, _: (entries >= 0) & (entries < np.inf),
        Status.BAD_DURATIONS,
        "negative or not finite",
        "give the time from onset to entry",
    ),
    Rule(
        "y",
        lambda exits, columns: ~(exits < columns["entry"] * (1 - SAME)),
        Status.BAD_DURATIONS,
        "an exit before its entry",
        "measure both from the onset",
        only_with="entry",
    ),
    Rule("y", lambda exits, _: ~(exits < 0), Status.BAD_DURATIONS, "negative", only_with="event"),
    Rule(
        "y",
        lambda y, _: abs(y) < np.inf,
        Status.NOT_FINITE,
        "NaN or infinite",
        "remove them first",
        only_bounds=True,
    ),
)
_POSITIVE = Rule(
    "y",
    lambda y, _: y > 0,
    Status.NOT_POSITIVE,
    "zero or negative",
    "length, area and volume bias, and the log scale, need positive values",
    only_bounds=True,
)
# A bias function is called only on values that have passed, so `weighed` applies this rule again.
BIAS_RULE = Rule(
    "the bias",
    lambda omega, _: (omega > 0) & (omega < np.inf),
    Status.BAD_BIAS,
    "≤ 0 or not finite",
    "if it is 1 / w, pass weights=w, which may be 0",
    only_bounds=True,
)


def visible_rows(columns: Columns) -> AnyArray:
    """A mask, or `True` if no column can hide a row."""
    shown = [columns[name] > 0 for name in HIDING if name in columns]
    return functools.reduce(operator.and_, shown, True)


def drawn_rows(columns: Columns) -> AnyArray:
    """The same for the rows that belong to the design. An empty row needs a label to do so."""
    kept = [columns[name] > 0 for name in REMOVING if name in columns]
    return functools.reduce(operator.and_, kept, columns.get("cluster", 0) >= 0)


def lone_rows(columns: Columns, drawn: Array) -> Array:
    """Those in a stratum with one cluster. With no labels, each observation is a cluster."""
    length = len(columns["strata"])
    strata = jnp.where(drawn, columns["strata"], length)
    clusters = jnp.asarray(columns.get("cluster", jnp.arange(length)), jnp.int32)
    differs = clusters < jnp.zeros(length + 1, jnp.int32).at[strata].max(clusters)[strata]
    differs |= columns.get("copies" if "cluster" in columns else "counts", 1) > 1
    return drawn & ~jnp.zeros(length + 1, bool).at[strata].max(differs)[strata]


def rules_for(columns: Columns, positive: bool) -> list[Rule]:
    rules = (*_RULES, *[_POSITIVE] * positive, BIAS_RULE)
    return [rule for rule in rules if rule.column in columns and rule.only_with in columns]


def explain(status: Status, columns: Columns, positive: bool) -> NoReturn:
    """Raise the error for a failed status, from the columns as they were given."""
    visible, values = np.broadcast_to(visible_rows(columns), columns["y"].shape), columns["y"]
    drawn = np.broadcast_to(drawn_rows(columns), values.shape)
    for rule in rules_for(columns, positive):
        broken = ~rule.is_kept(columns[rule.column], columns) & rule.rows(True, drawn, visible)
        # Labels have been replaced by numbers, which would mean nothing to the user.
        shown = np.full(len(values), None) if rule.column in LABELS else columns[rule.column]
        refuse(broken, shown, rule.column, rule.fault, rule.advice)
    if status == Status.BAD_STRATA:
        lone = on_host(lone_rows(columns, jnp.asarray(drawn)))[0]
        raise LoneClusterError(len(np.unique(columns["strata"][lone])), int(lone.argmax()))
    if status == Status.BAD_CLUSTERS:
        raise ValueError(
            "cluster has only one label among the rows with mass, and errors need at least two "
            "clusters: leave it out"
        )
    if status == Status.TOO_FEW:
        if (total := columns.get("counts", visible).sum(dtype=float, where=visible)) >= 2:
            raise ValueError(Status.NEEDS_FLOAT64.message)  # weights so small that they became 0
        if "among" in columns and total == 1:
            raise ColumnError("{column} has only one value: a density needs at least two values")
        fault = "counts add up to" if "counts" in columns else "rows that can be used number"
        raise ValueError(f"the {fault} {total:g}: a density needs at least two values")
    low, high, dtype = values[visible].min(), values[visible].max(), working_dtype(values)
    if low == high:
        raise ColumnError(f"all values of {{column}} are equal ({low}), so they have no density")
    beyond = visible & is_beyond_range(values.astype(float), dtype, positive)
    refuse(beyond, values, "y", f"beyond the range of {dtype}", ENABLE_FLOAT64)
    if status in (Status.ALL_EQUAL, Status.NEEDS_FLOAT64):
        raise ValueError(
            f"{dtype} cannot tell the values of y apart, from {low} to {high}: {ENABLE_FLOAT64}"
        )
    raise ValueError(status.message)


def is_beyond_range(values: AnyArray, dtype: np.dtype, positive: bool) -> AnyArray:
    """Whether differences of such values could overflow, or a positive one could vanish."""
    limits = np.finfo(dtype)
    return (abs(values) >= float(limits.max) / 4) | (positive & (values <= float(limits.tiny)))
