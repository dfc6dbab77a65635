"""The one place where a sample is validated: errors when concrete, a status when traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import AnyArray, refuse, working_dtype
from .._core.compiling import compiled
from .._core.derivatives import largest, least
from .._core.status import ENABLE_FLOAT64, Status, flag, has_failed, is_traced, worst
from .columns import Columns, broken_rules, one_cluster, refuse_broken, visible_rows
from .copies import copy_and_range, rescaled, scaled_copy
from .sample import Sample, padded_length

# Values must span this many units in the last place to survive being rounded.
LEAST_SPAN = 2048
# Traced values were rounded before they came, and with so few left they must have been merged.
_LEAST_TRACED_SPAN = 8
# Columns whose scale means nothing to the masses, and the extreme that gives the largest mass.
_SCALE_FREE = {"the bias": np.min, "weights": np.max}


class Checked(NamedTuple):
    sample: Sample  # with the masses of a named bias, not yet normalised
    columns: Columns  # the others, as long as the sample, and harmless in hidden rows
    scales: dict[str, Any]  # what each column was divided by
    normalised: bool  # whether the largest weight and the least bias are known to be 1


def checked(columns: Columns, power: int, positive: bool) -> Checked:
    """`positive` says that the values must be, as they must under a named bias."""
    if all(isinstance(column, np.ndarray) for column in columns.values()):
        return _on_host(columns, power, positive)
    dtype, scales, ready = working_dtype(columns["y"]), {}, dict(columns)
    for name in _SCALE_FREE.keys() & columns.keys():
        if isinstance(column := columns[name], np.ndarray):
            usable = column[(column > 0) & (column < np.inf)]
            scales[name] = float(_SCALE_FREE[name](usable)) if len(usable) else 1.0
            ceiling = np.where(np.isfinite(column), np.finfo(dtype).max, np.inf)
            ready[name] = np.minimum(column / np.float64(scales[name]), ceiling)
    if isinstance(columns["y"], np.ndarray):
        _refuse_merged(columns["y"], dtype)
    sample, rest = _on_device(ready, power, positive)
    if not is_traced(sample.status):
        if has_failed(jax.device_get(sample.status)):
            _on_host(jax.device_get(columns), power, positive)  # only for its message
        sample, rest = _padded_on_device(sample, rest)
    return Checked(sample, rest, scales, False)


def _on_host(columns: Columns, power: int, positive: bool) -> Checked:
    values = columns["y"]
    dtype, length = working_dtype(values), padded_length(len(values))
    copies, scales = _if_plainly_valid(columns, dtype, length)
    visible: AnyArray = True
    if copies is None:
        visible = visible_rows(columns)
        refuse_broken(columns, visible)
    if visible is not True and not visible.all():
        counts: AnyArray = columns.get("counts", visible)
        if (total := counts.sum(dtype=float, where=visible)) < 2:
            fault = "counts add up to" if "counts" in columns else "rows that can be used number"
            raise ValueError(f"the {fault} {total:g}: a density needs at least two values")
        # A visible row stands in for hidden ones until the ranges are known.
        first = np.argmax(visible)
        columns = {name: np.where(visible, c, c[first]) for name, c in columns.items()}
        values = columns["y"]
    else:
        visible = True
    entries, low, high = copy_and_range(values, dtype, length)
    limits, magnitude = np.finfo(dtype), max(abs(low), abs(high))
    if not (
        magnitude < float(limits.max) / 4
        and high - low > max(LEAST_SPAN * float(limits.eps) * magnitude, float(limits.tiny))
        and (not positive or low >= limits.tiny)
    ):
        _explain_fault(values, visible, entries[: len(values)], positive)
    if copies is None:
        scales = {
            name: float(pick(columns[name]))
            for name, pick in _SCALE_FREE.items()
            if name in columns
        }
        copies = {
            name: scaled_copy(columns[name], _dtype_of(name, dtype), length, scales.get(name))
            for name in columns.keys() - {"y"}
        }
        if "the bias" in copies:
            rescaled(copies["the bias"], len(values), 1, invert=True)
    copies["y"] = entries
    if "the bias" in copies:
        copies["1 / bias"] = copies.pop("the bias")
    for name, copy in copies.items():
        copy[len(values) :] = hidden = _filling(name)
        if visible is not True:
            copy[: len(values)][~visible] = hidden
    copies = jax.device_put(copies)
    ends: tuple[Any, Any, Any] = dtype.type(low), dtype.type(high), np.int32(0)
    return Checked(
        Sample.of(copies.pop("y"), copies.pop("counts", None), *ends, power), copies, scales, True
    )


def _if_plainly_valid(
    columns: Columns, dtype: np.dtype, length: int
) -> tuple[Columns | None, dict[str, float]]:
    """Scaled copies of the other columns, if their ranges alone show that they keep the rules."""
    counts, copies, scales = columns.get("counts"), {}, {}
    if not columns.keys() <= {"y", "counts", *_SCALE_FREE}:
        return None, {}
    if counts is not None and counts.dtype.kind == "f" and np.any(counts != np.floor(counts)):
        return None, {}
    for name in columns.keys() - {"y"}:
        copies[name], *ends = copy_and_range(columns[name], dtype, length)
        if not 1e-15 < ends[0] <= ends[1] < 1e15:
            return None, {}
        if name in _SCALE_FREE:
            scales[name] = float(_SCALE_FREE[name](ends))
            copies[name] = rescaled(
                copies[name], len(columns[name]), scales[name], name == "the bias"
            )
    return copies, scales


def _dtype_of(column: str, dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if column == "cluster" else dtype


def _filling(column: str) -> float:
    return {"y": np.inf, "counts": 0, "weights": 0, "1 / bias": 0, "cluster": 0}.get(column, 1)


def _explain_fault(
    values: np.ndarray, visible: AnyArray, rounded: np.ndarray, positive: bool
) -> None:
    """Raise for values whose range looked wrong, unless they are close together but exact."""
    refuse(visible & ~np.isfinite(values), values, "y", "NaN or infinite", "remove them first")
    if positive:
        advice = "length, area and volume bias, and the log scale, need positive values"
        refuse(visible & (values <= 0), values, "y", "zero or negative", advice)
    if values.min() == values.max():
        raise ValueError(f"all values of y are equal ({values[0]}), so they have no density")
    limits = np.finfo(rounded.dtype)
    beyond = (np.abs(rounded) >= limits.max / 4) | (positive & (rounded < limits.tiny))
    refuse(visible & beyond, values, "y", f"beyond the range of {rounded.dtype}", ENABLE_FLOAT64)
    if np.any(rounded != values) or np.ptp(rounded) <= limits.tiny:
        raise _merged(values, rounded.dtype)


def _refuse_merged(values: np.ndarray, dtype: np.dtype) -> None:
    values = values[np.isfinite(values)].astype(float)
    if len(values) and 0 < np.ptp(values) < LEAST_SPAN * np.finfo(dtype).eps * abs(values[0]):
        with np.errstate(over="ignore"):
            if np.any(values.astype(dtype) != values):
                raise _merged(values, dtype)


def _merged(values: np.ndarray, dtype: np.dtype) -> ValueError:
    return ValueError(
        f"{dtype} cannot tell the values of y apart, from {values.min()} to {values.max()}: "
        f"{ENABLE_FLOAT64}"
    )


@compiled("power", "positive")
def _on_device(columns: Columns, power: int, positive: bool) -> tuple[Sample, Columns]:
    dtype = working_dtype(columns["y"])
    columns = {name: column.astype(_dtype_of(name, dtype)) for name, column in columns.items()}
    values = columns["y"]
    visible = jnp.broadcast_to(visible_rows(columns), values.shape)
    low = least(jnp.where(visible, values, jnp.inf))
    high = largest(jnp.where(visible, values, -jnp.inf))
    merged = high - low < _LEAST_TRACED_SPAN * jnp.finfo(dtype).eps * jnp.abs(low)
    status = worst(
        *(flag(rows.any(), rule.status) for rule, rows in broken_rules(jnp, columns, visible)),
        flag(jnp.sum(visible * columns.get("counts", 1)) < 2, Status.TOO_FEW),
        flag(jnp.any(visible & ~jnp.isfinite(values)), Status.NOT_FINITE),
        flag((low <= 0) & positive, Status.NOT_POSITIVE),
        flag(low == high, Status.ALL_EQUAL),
        flag(merged, Status.NEEDS_FLOAT64),
    )
    if "cluster" in columns:
        alone = visible.any() & one_cluster(jnp, columns["cluster"], visible)
        status = worst(status, flag(alone, Status.BAD_CLUSTERS))
    # A failed sample is swapped for a harmless one. Its NaNs would reach shared gradients, and
    # could send it down a slow path.
    failed, rows = has_failed(status), jnp.arange(len(values), dtype=jnp.int32)
    harmless = {"y": jnp.linspace(2, 3, len(values), dtype=dtype), "cluster": rows}
    columns = {
        name: jnp.where(failed, harmless.get(name, 1), jnp.where(visible, column, _filling(name)))
        for name, column in columns.items()
    }
    ends = jnp.where(failed, 2, low), jnp.where(failed, 3, high), status
    return Sample.of(columns.pop("y"), columns.pop("counts", None), *ends, power), columns


def padded(sample: Sample, columns: Columns) -> tuple[Sample, Columns]:
    extra = (0, padded_length(sample.length) - sample.length)
    if not extra[1]:
        return sample, columns
    longer = {k: jnp.pad(c, extra, constant_values=_filling(k)) for k, c in columns.items()}
    return sample.padded(), longer


_padded_on_device = compiled()(padded)
