"""The one way in. `checked` checks every sample in compiled code, whether it is concrete or traced.

The host does only what that code cannot. Before it, it rounds NumPy's columns to the working
precision and pads them. After a failure, it words the error.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core import plan
from .._core.arguments import AnyArray, working_dtype
from .._core.compiling import runs_now
from .._core.extremes import ranges_and_tallies
from .._core.padding import padded, padded_length
from .._core.status import Status, flag, has_failed, is_traced, on_host, worst
from .._samples.sample import HIDDEN, Sample
from .columns import Columns
from .rules import BIAS_RULE, HIDING, explain, is_beyond_range, rules_for, visible_rows

# If we round the values, their range must be this many rounding errors wide, or many would merge.
LEAST_SPAN = 2048
# JAX may have rounded its own arrays before we saw them. A range narrower than this shows that.
_LEAST_SPAN_ON_DEVICE = 8
# Only ratios matter in these columns, so one beyond float32's range can be divided by an extreme.
_SCALE_FREE = {"the bias": np.min, "weights": np.max}
# The columns that a `Sample` keeps, and its names for them.
_FIELDS = {"y": "recorded", "weights": "weights", "counts": "counts", "cluster": "clusters"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unchecked:
    """The user's columns, padded and in the working precision."""

    columns: Columns
    size: ArrayLike  # the rows from here on are padding
    least_span: float  # in rounding errors: values with a narrower range are refused
    expansion: ArrayLike  # what weight / bias was divided by, to fit the working precision
    # Whether it is known that no row is hidden and that a fault will raise.
    plain: bool = dataclasses.field(metadata={"static": True})


def unchecked_from(given: Columns, length: int) -> Unchecked:
    size, columns, divisors = len(given["y"]), {}, {}
    for name in given:
        columns[name], divisors[name] = _as_working_column(name, given, length)
    plain = runs_now() and all(
        isinstance(column := columns[name], np.ndarray) and column[:size].min() != 0
        for name in columns.keys() & HIDING
    )
    with np.errstate(over="ignore", under="ignore"):
        ratio = divisors.get("weights", 1) / divisors.get("the bias", 1)
        expansion = columns["y"].dtype.type(ratio)
    least_span = _least_span(given["y"], columns["y"])
    # A CPU reads NumPy's columns where they lie, so there they are handed over during the check.
    columns = columns if jax.default_backend() == "cpu" else on_device(columns)
    return Unchecked(columns, np.int32(size), least_span, expansion, plain)


def on_device(columns: Columns) -> Columns:
    return columns | jax.device_put({k: c for k, c in columns.items() if isinstance(c, np.ndarray)})


def with_rows(sample: Sample, columns: Columns) -> Sample:
    rows: dict[str, Any] = {field: columns.get(name) for name, field in _FIELDS.items()}
    return dataclasses.replace(sample, **rows)


def raise_if_failed(status: Array, given: Columns, positive: bool) -> None:
    if not is_traced(status) and (known := Status(int(*on_host(status)))).failed:
        if is_traced(*given.values()):  # as under `grad`, where the status is known but no row is
            raise ValueError(known.message)
        size = len(given["y"])  # beyond which a bias function's values are padding
        explain(known, {name: on_host(c)[0][:size] for name, c in given.items()}, positive)


def _as_working_column(name: str, given: Columns, length: int) -> tuple[AnyArray, float]:
    """The column, padded and rounded but never to 0 or ∞, and the number it was divided by."""
    column = given[name]
    dtype: Any = np.dtype(np.int32) if name == "cluster" else working_dtype(given["y"])
    with contextlib.suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        return padded(column, length, _fill(name), dtype), 1.0
    known = {key: other for key, other in given.items() if isinstance(other, np.ndarray)}
    usable = column[visible_rows(known) & (column > 0) & (column < np.inf)]
    divisor = float(_SCALE_FREE[name](usable)) if name in _SCALE_FREE and len(usable) else 1.0
    with np.errstate(all="ignore"):
        held = np.clip(np.abs(column) / divisor, np.finfo(dtype).tiny, np.finfo(dtype).max)
        column = np.where(np.isfinite(column), np.sign(column) * held, column)
    return padded(column, length, _fill(name), dtype), divisor


def _least_span(values: AnyArray, rounded: AnyArray) -> float:
    if not isinstance(values, np.ndarray):
        return float(_LEAST_SPAN_ON_DEVICE)
    # The first few values usually settle it.
    exact = values.dtype == rounded.dtype or all(
        np.array_equal(values[:count], rounded[:count], equal_nan=True)
        for count in (min(len(values), 64), len(values))
    )
    return 0.0 if exact else float(LEAST_SPAN)


def checked(unchecked: Unchecked, power: int, positive: bool) -> tuple[Sample, Columns]:
    """A sample with no rows or masses yet, and the columns again if they had to be changed.

    `positive` says that the values must be, as they must under a named bias.
    """
    columns, values = unchecked.columns, unchecked.columns["y"]
    given = jnp.arange(len(values), dtype=jnp.int32) < unchecked.size
    visible = given if unchecked.plain else given & visible_rows(columns)
    # The bias is left to `checked_bias`, as a function's values must be.
    rules = [rule for rule in rules_for(columns, positive) if rule is not BIAS_RULE]
    rows = {name: given if name in HIDING else visible for name in columns}
    by_row = [
        flag(rows[rule.column] & ~rule.is_kept(columns[rule.column], columns), rule.status)
        for rule in rules
        if not rule.only_bounds
    ]
    bounded = {r.column: (columns[r.column], rows[r.column]) for r in rules if r.only_bounds}
    seen = jnp.where(visible, jnp.minimum(columns.get("counts", 1), 2), 0)
    ranges, fault, count = ranges_and_tallies(bounded, worst(0, *by_row), seen)
    for rule in (rule for rule in rules if rule.only_bounds):
        fault = worst(fault, flag(~rule.is_kept(ranges[rule.column], {}).all(), rule.status))
    (low, high), limits = ranges["y"], jnp.finfo(values.dtype)
    rounding = limits.eps * jnp.maximum(-low, high)
    merged = high - low <= jnp.maximum(unchecked.least_span * rounding, 4 * limits.tiny)
    beyond = is_beyond_range(ranges["y"], values.dtype, positive).any()
    status = worst(
        fault,
        flag(count < 2, Status.TOO_FEW),
        flag(low == high, Status.ALL_EQUAL),
        flag(merged | beyond, Status.NEEDS_FLOAT64),
    )
    if (labels := columns.get("cluster")) is not None:
        alone = visible.any() & jnp.all(labels == labels[visible.argmax()], where=visible)
        status = worst(status, flag(alone, Status.BAD_CLUSTERS))
    low, high = jnp.where(has_failed(status), np.array([2, 3], values.dtype), ranges["y"])
    numbers: Any = low, high, jnp.ones_like(low), status, power, unchecked.expansion
    sample = Sample(None, None, None, *numbers)  # type: ignore[arg-type]
    return sample, {} if unchecked.plain else _made_harmless(columns, status)


def checked_bias(omega: Array, visible: Array) -> tuple[Array, Array, Array]:
    """ω with 1 in hidden rows, or in all if it is unusable; its least value; and a status."""
    ends = ranges_and_tallies({"ω": (lax.stop_gradient(omega), visible)}, 0, 0)[0]["ω"]
    usable = BIAS_RULE.is_kept(ends, {}).all()
    omega = jnp.where(visible, jnp.where(usable, omega, 1), 1)
    return omega, jnp.where(usable, ends[0], 1), flag(~usable, BIAS_RULE.status)


def _made_harmless(columns: Columns, status: Array) -> Columns:
    """With plain numbers in hidden rows, and a failed sample swapped for values from 2 to 3.

    Its NaNs would reach gradients that it shares with its batch, or send it down a slow path.
    """
    rows = jnp.arange(len(columns["y"]), dtype=jnp.int32)
    visible = (columns["y"] < jnp.inf) & visible_rows(columns)
    if_failed = {"y": 2 + rows.astype(columns["y"].dtype) / (len(rows) - 1), "cluster": rows}
    # A long sample is read in whole pieces. Padding it now saves a second copy.
    length = padded_length(len(rows)) if len(rows) > plan.PIECE else len(rows)

    def harmless(name: str) -> Array:
        column = jnp.where(visible, columns[name], _fill(name))
        column = jnp.where(has_failed(status), if_failed.get(name, 1), column)
        return padded(column, length, _fill(name))

    return {name: harmless(name) for name in columns}


def _fill(column: str) -> float:
    """What a hidden row holds."""
    return HIDDEN[_FIELDS[column]] if column in _FIELDS else 1
