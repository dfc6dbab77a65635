"""Checking a sample's columns. One compiled program does it, whether they are concrete or traced.

The host does only what that program cannot. Before it, it rounds NumPy's columns to the working
precision and pads them. After a failure, it words the error.

Each `Rule` uses only what NumPy's arrays and JAX's both have. So the compiled check
and the host, which looks for the row at fault after a failure, read the same table.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._engine import plan
from .._engine.compiling import compiled, is_accelerator, is_traced
from .._engine.host import (
    AnyArray,
    ColumnError,
    LoneClusterError,
    known,
    on_host,
    padded,
    padded_length,
    refuse,
    shared_length,
    working_dtype,
)
from .._engine.numerics import ranges_and_tallies
from .._engine.status import ENABLE_FLOAT64, Status, flag, has_failed, worst
from .._samples.ranks import SAME
from .._samples.sample import HIDDEN, Sample
from .columns import EMPTYING, HIDING, LABELS, Columns, drawn_rows, visible_rows

# If we round the values, their range must be this many rounding errors wide, or many would merge.
LEAST_SPAN = 2048
# `jit` may have rounded its arguments before we saw them. A range narrower than this shows that.
_LEAST_TRACED_SPAN = 8
# Only ratios matter in these columns, so one beyond float32's range can be divided by an extreme.
_SCALE_FREE = {"the bias": np.min, "weights": np.max}
_FIELDS = {"y": "recorded", "cluster": "clusters"}  # of `Sample`, where a column has another name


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


_RULES = (
    Rule(
        "counts",
        # With `counts >= 0` as a third test, the whole check takes half as long again.
        lambda counts, _: (abs(counts).round() == counts) & (counts < np.inf),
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
# A bias function is called only on values that have passed, so this rule is applied again later.
BIAS_RULE = Rule(
    "the bias",
    lambda omega, _: (omega > 0) & (omega < np.inf),
    Status.BAD_BIAS,
    "≤ 0 or not finite",
    "if it is 1 / w, pass weights=w, which may be 0",
    only_bounds=True,
)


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


def checked(given: Columns, power: int, positive: bool) -> tuple[Sample, Columns]:
    """The sample, whose masses are still to be set, and its other columns at the same length.

    `positive` says that the values must be, as they must under a named bias.
    """
    size, in_numpy = len(given["y"]), all(isinstance(c, np.ndarray) for c in given.values())
    # Concrete columns are padded to one of a few lengths, so that many sizes share programs.
    kept_length = size if is_traced(given) else padded_length(size)
    check_length = shared_length(size) if in_numpy else kept_length
    columns, divisors = {}, {}
    for name in given:
        columns[name], divisors[name] = _as_working_column(name, given, check_length)
    least_span, tiny = _least_span(given, columns["y"]), np.finfo(columns["y"].dtype).tiny
    may_hide = any(  # XLA takes any number below `tiny` for 0
        not isinstance(column := columns[name], np.ndarray) or column[:size].min() < tiny
        for name in columns.keys() & HIDING
    )
    # NumPy's columns are checked at once even inside `jit`, so that a fault in them raises.
    with jax.core.eval_context() if in_numpy else contextlib.nullcontext():
        if is_accelerator():  # a CPU can start on NumPy's own arrays
            columns = _on_device(columns, check_length)
        low, high, status = _check(columns, np.int32(size), least_span, positive, may_hide)
        if not (must_sanitise := may_hide or is_traced(status)) and columns.keys() & EMPTYING:
            none = np.zeros(0, low.dtype if "counts" in columns else bool)
            columns["empty"] = padded(none, kept_length, 0)
        columns = _on_device(columns, kept_length)
    raise_if_failed(status, given, positive)
    if must_sanitise:
        columns = _sanitised(columns, status, np.int32(size))
    with np.errstate(over="ignore", under="ignore"):
        expansion = low.dtype.type(divisors.get("weights", 1) / divisors.get("the bias", 1))
    names = "y", "counts", "cluster", "strata", "empty", "copies"
    rows: Any = {_FIELDS.get(name, name): columns.pop(name, None) for name in names}
    whole = {"total": low.dtype.type(1), "expansion": expansion, "given": np.int32(size)}
    sample = Sample(**rows, **whole, weights=None, low=low, high=high, status=status, power=power)
    return sample, columns


def _on_device(columns: Columns, length: int) -> Columns:
    return columns | jax.device_put({k: c[:length] for k, c in columns.items() if not is_traced(c)})


def raise_if_failed(status: Array, given: Columns, positive: bool) -> None:
    if (code := Status(int(known(status, Status.OK)))).failed:
        if is_traced(given):  # Under `grad` the status is known, but the rows are not.
            raise ValueError(code.message)
        size = len(given["y"])  # beyond which a bias function's values are padding
        with np.errstate(over="ignore"):
            explain(code, {name: on_host(c)[0][:size] for name, c in given.items()}, positive)


def _as_working_column(name: str, given: Columns, length: int) -> tuple[AnyArray, float]:
    """The column, padded and in the working precision, and the number that it was divided by."""
    extreme = _SCALE_FREE.get(name) if isinstance(column := given[name], np.ndarray) else None
    dtype: Any = np.dtype(np.int32) if name in LABELS else working_dtype(given["y"])
    with contextlib.suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        rounded = padded(column, length, _fill(name), dtype)
        # Some rows are enough to show the scale. An extreme that they miss is refused later.
        some = slice(0, len(column), 1 + len(column) // 2**12)
        if not extreme or 1e-19 < extreme(rounded[some]) < 1e19:
            return rounded, 1.0
    # Some numbers are too large or too small. Rescale them if we may, and round none to 0 or ∞.
    column, limits = column.astype(float), np.finfo(dtype)
    usable = column[_known_to_show(given) & (column > 0) & (column < np.inf)]
    divisor = float(extreme(usable)) if extreme and len(usable) else 1.0
    with np.errstate(all="ignore"):
        held = np.clip(np.abs(column) / divisor, limits.tiny, limits.max)
        column = np.where(np.isfinite(column), np.sign(column) * held, column)
    return padded(column, length, _fill(name), dtype), divisor


def _known_to_show(given: Columns, count: int | None = None) -> AnyArray:
    """Which of the first `count` rows are not hidden by a concrete column."""
    return visible_rows({k: c[:count] for k, c in given.items() if isinstance(c, np.ndarray)})


def _least_span(given: Columns, rounded: AnyArray) -> ArrayLike:
    """How many rounding errors wide the range of y must be: none, if rounding changed nothing."""
    if not isinstance(values := given["y"], np.ndarray):
        if not jnp.issubdtype(values.dtype, jnp.integer):
            return float(_LEAST_TRACED_SPAN)
        changed = (rounded.astype(values.dtype) != values) & visible_rows(given)
        return jnp.where(changed.any(), float(LEAST_SPAN), 0.0)
    for count in (min(len(values), 64), len(values)) if values.dtype != rounded.dtype else ():
        before, after = values[:count], rounded[:count]  # the first few usually settle it
        if np.any((before < after) | (before > after), where=_known_to_show(given, count)):
            return float(LEAST_SPAN)
    return 0.0


@compiled("positive", "may_hide")
def _check(
    columns: Columns, size: ArrayLike, least_span: ArrayLike, positive: bool, may_hide: bool
) -> tuple[Array, Array, Array]:
    """The range of the values, and the status. Rows from `size` on are padding."""
    values, limits = columns["y"], jnp.finfo(columns["y"].dtype)
    given = jnp.arange(len(values), dtype=jnp.int32) < size
    visible = given & visible_rows(columns) if may_hide else given
    drawn = given & drawn_rows(columns)
    rules, faults, bounded = rules_for(columns, positive), [], {}
    for rule in rules:
        column, rows = columns[rule.column], rule.rows(given, drawn, visible)
        if rule.only_bounds:
            bounded[rule.column] = column, rows
        else:
            faults.append(flag(rows & ~rule.is_kept(column, columns), rule.status))
    seen = jnp.where(visible, jnp.where(columns.get("counts", 1) > 1, 2, 1), 0)  # 2 is enough
    ranges, fault, count = ranges_and_tallies(bounded, worst(0, *faults), seen)
    low, high = ranges["y"]
    rounding = limits.eps * jnp.maximum(-low, high)
    merged = high - low <= jnp.maximum(least_span * rounding, 4 * limits.tiny)
    beyond = is_beyond_range(ranges["y"], values.dtype, positive).any()
    status = worst(
        fault,
        *(rule.status_of(ranges[rule.column]) for rule in rules if rule.only_bounds),
        flag(count < 2, Status.TOO_FEW),
        flag(low == high, Status.ALL_EQUAL),
        flag(merged | beyond, Status.NEEDS_FLOAT64),
    )
    if (labels := columns.get("cluster")) is not None:
        alone = visible.any() & jnp.all(labels == labels[visible.argmax()], where=visible)
        status = worst(status, flag(alone, Status.BAD_CLUSTERS))
    if "strata" in columns:
        status = worst(status, flag(lone_rows(columns, drawn).any(), Status.BAD_STRATA))
    failed = has_failed(status)
    return jnp.where(failed, 2, low), jnp.where(failed, 3, high), status


@compiled()
def _sanitised(columns: Columns, status: Array, size: ArrayLike) -> Columns:
    """Put finite numbers in hidden rows, and replace a failed sample by values from 2 to 3.

    Its NaNs would reach gradients that it shares with its batch, or send it down a slow path.
    """
    # A long sample is read in whole pieces, and padding it now saves a second copy. Padding must
    # come first: XLA does not vectorise a loop that ends with it.
    if (length := len(columns["y"])) > plan.PIECE:
        columns = {k: padded(c, padded_length(length), _fill(k)) for k, c in columns.items()}
    rows = jnp.arange(len(columns["y"]), dtype=jnp.int32)
    visible = (columns["y"] < jnp.inf) & visible_rows(columns)
    drawn = (rows < size) & drawn_rows(columns)
    if_failed = {"y": 2 + rows.astype(columns["y"].dtype) / (len(rows) - 1), "cluster": rows}

    def sanitised(name: str) -> Array:
        kept = drawn if name in (*LABELS, "copies") else visible
        column = jnp.where(kept, columns[name], _fill(name))
        return jnp.where(has_failed(status), if_failed.get(name, 1), column)

    result = {name: sanitised(name) for name in columns}
    if columns.keys() & EMPTYING:
        empty = drawn & ~visible & ~has_failed(status)
        result["empty"] = jnp.where(empty, columns["counts"], 0) if "counts" in columns else empty
    return result


def _fill(column: str) -> float:
    """What a hidden row holds."""
    return HIDDEN.get(_FIELDS.get(column, column), 1)
