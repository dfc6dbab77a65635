"""The one way in. A compiled program checks every sample, whether it is concrete or traced.

The host does only what that program cannot. Before it, it rounds NumPy's columns to the working
precision and pads them. After a failure, it words the error.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import plan
from .._core.arguments import AnyArray, working_dtype
from .._core.compiling import compiled
from .._core.extremes import ranges_and_tallies
from .._core.padding import padded, padded_length, shared_length
from .._core.platforms import is_accelerator
from .._core.status import Status, flag, has_failed, is_traced, on_host, worst
from .._samples.sample import HIDDEN, Sample
from .rules import (
    EMPTYING,
    HIDING,
    LABELS,
    Columns,
    drawn_rows,
    explain,
    is_beyond_range,
    lone_rows,
    rules_for,
    visible_rows,
)

# If we round the values, their range must be this many rounding errors wide, or many would merge.
LEAST_SPAN = 2048
# `jit` may have rounded its arguments before we saw them. A range narrower than this shows that.
_LEAST_TRACED_SPAN = 8
# Only ratios matter in these columns, so one beyond float32's range can be divided by an extreme.
_SCALE_FREE = {"the bias": np.min, "weights": np.max}
_FIELDS = {"y": "recorded", "cluster": "clusters"}  # of `Sample`, where a column has another name


def checked(given: Columns, power: int, positive: bool) -> tuple[Sample, Columns]:
    """The sample, whose masses are still to be set, and its other columns at the same length.

    `positive` says that the values must be, as they must under a named bias.
    """
    size, in_numpy = len(given["y"]), all(isinstance(c, np.ndarray) for c in given.values())
    kept_length = size if is_traced(*given.values()) else padded_length(size)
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
        columns = _on_device(columns, kept_length)
    raise_if_failed(status, given, positive)
    if is_traced(status) or may_hide:
        columns = _made_harmless(columns, status, np.int32(size))
    elif columns.keys() & EMPTYING:
        none = np.zeros(0, low.dtype if "counts" in columns else bool)
        columns["empty"] = jax.device_put(padded(none, kept_length, 0))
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
    if not is_traced(status) and (known := Status(int(*on_host(status)))).failed:
        if is_traced(*given.values()):  # as under `grad`, where the status is known but no row is
            raise ValueError(known.message)
        size = len(given["y"])  # beyond which a bias function's values are padding
        with np.errstate(over="ignore"):
            explain(known, {name: on_host(c)[0][:size] for name, c in given.items()}, positive)


def _as_working_column(name: str, given: Columns, length: int) -> tuple[AnyArray, float]:
    """The column, padded and in the working precision, and the number that it was divided by."""
    extreme = _SCALE_FREE.get(name) if isinstance(column := given[name], np.ndarray) else None
    dtype: Any = np.dtype(np.int32) if name in LABELS else working_dtype(given["y"])
    with contextlib.suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        rounded = padded(column, length, _fill(name), dtype)
        # Some rows are enough to show the scale. `weighed` refuses an extreme that they miss.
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
    """Which of the first so many rows no NumPy column hides."""
    return visible_rows({k: c[:count] for k, c in given.items() if isinstance(c, np.ndarray)})


def _least_span(given: Columns, rounded: AnyArray) -> ArrayLike:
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
    seen = jnp.where(visible, jnp.minimum(columns.get("counts", 1), 2), 0)  # 2 is enough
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
def _made_harmless(columns: Columns, status: Array, size: ArrayLike) -> Columns:
    """With plain numbers in hidden rows, and a failed sample swapped for values from 2 to 3.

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

    def harmless(name: str) -> Array:
        kept = drawn if name in (*LABELS, "copies") else visible
        column = jnp.where(kept, columns[name], _fill(name))
        return jnp.where(has_failed(status), if_failed.get(name, 1), column)

    result = {name: harmless(name) for name in columns}
    if columns.keys() & EMPTYING:
        empty = drawn & ~visible & ~has_failed(status)
        result["empty"] = jnp.where(empty, columns["counts"], 0) if "counts" in columns else empty
    return result


def _fill(column: str) -> float:
    """What a hidden row holds."""
    return HIDDEN.get(_FIELDS.get(column, column), 1)
