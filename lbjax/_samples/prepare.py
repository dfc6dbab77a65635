"""The one place where a sample is validated: errors when concrete, a status when traced."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import plan
from .._core.arguments import AnyArray, Numbers, as_vector, refuse, working_dtype
from .._core.bias import Bias, as_function, power_of
from .._core.derivatives import largest, least
from .._core.numerics import power_of_two_above
from .._core.status import ENABLE_FLOAT64, Status, flag, has_failed, is_traced, worst
from .sample import Sample, values_of

# Values must span this many units in the last place to survive being rounded.
_LEAST_SPAN = 2048
# JAX adopts a buffer that starts on a cache line. One on a huge page is also faster to first fill.
_CACHE_LINE, _HUGE_PAGE = 2**6, 2**21


def prepare(y: Numbers, bias: Bias, counts: Numbers | None) -> Sample:
    power = power_of(bias)
    values = as_vector("y", y)
    if len(values) == 0:
        raise ValueError("y is empty: a density needs at least two different values")
    if len(values) == 1:
        raise ValueError("y has only one value: a density needs at least two different values")
    if counts is not None:
        counts = as_vector("counts", counts, len(values))
    check = _check_traced if is_traced(values, counts) else _check_concrete
    sample = check(values, counts, power or 0)
    if power is None:
        weights, status = _weights(_bias_at_values(sample, bias, len(values)), sample)
        sample = dataclasses.replace(sample, weights=weights, status=status)
    total, status = _normalise(sample)
    return dataclasses.replace(sample, total=total, status=status)


def padded_length(size: int) -> int:
    """One of a few lengths, so that samples of different sizes share compiled code."""
    ceiling = max(power_of_two_above(size), plan.SHORTEST_PADDED)
    step = ceiling if ceiling <= plan.PIECE else max(ceiling // 16, plan.PIECE)
    return -(-size // step) * step


def _check_concrete(values: np.ndarray, counts: np.ndarray | None, power: int) -> Sample:
    dtype, length = working_dtype(values), padded_length(len(values))
    visible: AnyArray = True
    if counts is not None:
        whole = np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
        advice = "pass sampling weights as bias=1 / weights"
        refuse(~whole, counts, "counts", "negative, fractional or not finite", advice)
        if (total := counts.sum(dtype=float)) < 2:
            raise ValueError(f"the counts add up to {total:g}: a density needs at least two values")
        visible = counts > 0
        # A visible value stands in for hidden ones until the range is known.
        values = np.where(visible, values, values[np.argmax(visible)])
    entries, low, high = _padded_copy(values, dtype, length)
    limits = np.finfo(dtype)
    magnitude = max(abs(low), abs(high))
    if not (
        magnitude < float(limits.max) / 4
        and high - low > max(_LEAST_SPAN * float(limits.eps) * magnitude, float(limits.tiny))
        and (power == 0 or low >= limits.tiny)
    ):
        _explain_fault(values, visible, entries[: len(values)], power)
    if counts is not None:
        entries[: len(values)][~visible] = np.inf
        counts = np.pad(counts.astype(dtype), (0, length - len(values)))
    arrays = jax.device_put((entries, None, counts))
    return Sample(*arrays, *map(dtype.type, (low, high, 1)), np.int32(0), power)  # type: ignore


def _padded_copy(
    values: np.ndarray, dtype: np.dtype, length: int
) -> tuple[np.ndarray, float, float]:
    """A private copy that JAX can adopt as it is, and its range, found while it is in cache."""
    alignment = _HUGE_PAGE if length * dtype.itemsize >= _HUGE_PAGE else _CACHE_LINE
    memory = np.empty(length * dtype.itemsize + alignment, np.uint8)
    start = -memory.ctypes.data % alignment
    entries = memory[start : start + length * dtype.itemsize].view(dtype)
    entries[len(values) :] = np.inf
    extremes = []
    with np.errstate(over="ignore"):
        for begin in range(0, len(values), 4 * plan.PIECE):
            block = entries[begin : min(begin + 4 * plan.PIECE, len(values))]
            block[:] = values[begin : begin + len(block)]
            extremes += [block.min(), block.max()]
    return entries, float(np.min(extremes)), float(np.max(extremes))


def _explain_fault(values: np.ndarray, visible: AnyArray, rounded: np.ndarray, power: int) -> None:
    """Raise for values whose range looked wrong, unless they are close together but exact."""
    refuse(visible & ~np.isfinite(values), values, "y", "NaN or infinite", "remove them first")
    if power:
        advice = "length, area and volume bias can only sample positive values"
        refuse(visible & (values <= 0), values, "y", "zero or negative", advice)
    if values.min() == values.max():
        raise ValueError(f"all values of y are equal ({values[0]}), so they have no density")
    limits = np.finfo(rounded.dtype)
    beyond = (np.abs(rounded) >= limits.max / 4) | (bool(power) & (rounded < limits.tiny))
    refuse(visible & beyond, values, "y", f"beyond the range of {rounded.dtype}", ENABLE_FLOAT64)
    if np.any(rounded != values) or np.ptp(rounded) <= limits.tiny:
        raise ValueError(
            f"{rounded.dtype} cannot tell the values of y apart, from {values.min()} to "
            f"{values.max()}: {ENABLE_FLOAT64}"
        )


@functools.partial(jax.jit, static_argnames="power")
def _check_traced(values: Array, counts: Array | None, power: int) -> Sample:
    values = values.astype(working_dtype(values))
    visible, status = jnp.ones(len(values), bool), jnp.int32(0)
    if counts is not None:
        counts = counts.astype(values.dtype)
        whole = jnp.isfinite(counts) & (counts >= 0) & (counts == jnp.floor(counts))
        status = worst(
            flag(~whole.all(), Status.BAD_COUNTS), flag(counts.sum() < 2, Status.TOO_FEW)
        )
        visible = counts > 0
    entries = jnp.where(visible, values, jnp.inf)
    low, high = least(entries), largest(jnp.where(visible, values, -jnp.inf))
    status = worst(
        status,
        flag(jnp.any(visible & ~jnp.isfinite(values)), Status.NOT_FINITE),
        flag((low <= 0) & bool(power), Status.NOT_POSITIVE),
        flag(low == high, Status.ALL_EQUAL),
    )
    # A failed sample is swapped for a harmless one. Its NaNs would reach shared gradients, and
    # could send the whole batch down a slow path.
    failed = has_failed(status)
    entries = jnp.where(failed, jnp.linspace(1, 2, len(values), dtype=values.dtype), entries)
    low, high = jnp.where(failed, 1, low), jnp.where(failed, 2, high)
    counts = None if counts is None else jnp.where(failed, 1, counts)
    return Sample(entries, None, counts, low, high, jnp.ones_like(low), status, power)


def _bias_at_values(sample: Sample, bias: Bias, size: int) -> AnyArray:
    if callable(bias):
        omega: AnyArray = as_function(bias, "")(values_of(sample))
    else:
        omega = as_vector("bias", bias, size)  # type: ignore[arg-type]
    if is_traced(omega, sample.entries):
        return jnp.pad(omega, (0, sample.length - len(omega)))
    omega, visible = np.asarray(omega)[:size], np.asarray(sample.entries)[:size] < np.inf
    refuse(visible & ~((omega > 0) & np.isfinite(omega)), omega, "the bias", "≤ 0 or not finite")
    # Rescaled before rounding, since the scale of ω means nothing.
    relative = np.ones(sample.length, sample.dtype)
    with np.errstate(over="ignore"):
        np.divide(omega, omega[visible].min(), out=relative[:size], where=visible, dtype=float)
    return np.minimum(relative, np.finfo(sample.dtype).max, out=relative)


@jax.jit
def _weights(omega: Array, sample: Sample) -> tuple[Array, Array]:
    bad = jnp.any(sample.visible & ~((omega > 0) & jnp.isfinite(omega)))
    omega = jnp.where(sample.visible & ~bad, omega, 1)
    smallest = lax.stop_gradient(jnp.where(sample.visible, omega, jnp.inf).min())
    weights = jnp.where(sample.visible, 1 / (omega / smallest), 0).astype(sample.dtype)
    return weights, worst(sample.status, flag(bad, Status.BAD_BIAS))


@jax.jit
def _normalise(sample: Sample) -> tuple[Array, Array]:
    total = sample.masses.sum()
    return total, worst(sample.status, flag(total < 2, Status.DOMINATED))
