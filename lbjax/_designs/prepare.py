"""From a design's keywords to a `Sample` and its support.

In the paper's design, with weights and counts, each mass is ∝ weight × count / ω(value).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.compiling import compiled, is_traced
from .._engine.host import (
    AnyArray,
    Numbers,
    as_interval,
    known,
    on_host,
    padded,
    padded_length,
    refuse,
)
from .._engine.numerics import ranges_and_tallies
from .._engine.status import Status, flag, has_failed, worst
from .._samples.sample import Sample
from .._samples.support import LINEAR, Boundaries, Scale, Support
from . import durations
from .checks import BIAS_RULE, checked, raise_if_failed
from .columns import Columns, read_columns
from .keywords import TIMES, Bias, Design, as_function, bias_of, given, power_of


def prepare(y: Numbers, design: Design, positive: bool = False) -> Sample:
    """The checked sample, with the masses that undo its design. `positive` demands y > 0."""
    return from_columns(read_columns(y, design), design, positive)


def from_columns(
    columns: Columns, design: Design, positive: bool = False, shared_start: Array | None = None
) -> Sample:
    """A start that is shared with another group is kept as it is, and any other may be moved."""
    if not given(design, *TIMES):
        return weighted_sample(columns, bias_of(design), positive)[0]
    design = design if shared_start is None else design | {"start": shared_start}
    if not (length_biased := durations.is_length_biased(design)):
        if "entry" in columns:
            durations.warn_of_rows_never_at_risk(columns)
        columns = durations.with_rows_at_risk(columns, design)
    sample, times = _with_times(columns, positive or length_biased)
    return durations.with_durations(sample, times, design, may_move=shared_start is None)


def sound_start(columns: Columns, design: Design) -> Array | None:
    """The first start that serves a product-limit estimate with entries, or else `None`."""
    if not given(design, "entry") or durations.is_length_biased(design):
        return None
    # Rows that end before a given start still show that the group had entered by then.
    at_risk = durations.with_rows_at_risk(columns, design | {"start": None})
    sample, times = _with_times(at_risk, False)
    return durations.first_sound_start(sample, times, durations.given_start(design, sample.dtype))


def _with_times(columns: Columns, positive: bool) -> tuple[Sample, Columns]:
    sample, times = weighted_sample(columns, None, positive)
    # A traced sample is padded now, since its response will have arrays as long as it is.
    length = padded_length(sample.length)
    if length > sample.length:
        times = {name: padded(column, length, 1) for name, column in times.items()}
    return sample.padded(), times


def weighted_sample(given: Columns, bias: Bias, positive: bool) -> tuple[Sample, Columns]:
    """The checked sample with masses ∝ weight × count / ω, and its columns of times and events."""
    power = power_of(bias) or 0
    positive = positive or power > 0
    sample, columns = checked(given, power, positive)
    weights, omega = columns.pop("weights", None), columns.pop("the bias", None)
    if callable(bias):
        omega = as_function(bias, "")(_values(sample))
    fields, bias_status = _masses(sample, weights, omega)
    if callable(bias):
        raise_if_failed(bias_status, {"the bias": omega} | given, positive)
    return sample._replace(**fields), columns


_values = compiled()(lambda sample: sample.values)


@compiled()
def _masses(sample: Sample, weights: Array | None, omega: Array | None) -> tuple[Any, Array]:
    """The fields of the sample that change, since others would be copied, and a status for ω.

    Every factor is divided by its largest value first, so that no product overflows.
    """
    visible, relative, bias_status, largest = sample.visible, None, jnp.int32(0), []
    if omega is not None:
        ends = ranges_and_tallies({"ω": (lax.stop_gradient(omega), visible)}, 0, 0)[0]["ω"]
        bias_status, largest = BIAS_RULE.status_of(ends), [1 / ends[0]]
        usable = (bias_status == 0) & _can_divide_by(largest[0])
        omega = jnp.where(visible, jnp.where(usable, omega, 1), 1) / jnp.where(usable, ends[0], 1)
        relative = jnp.where(visible, 1 / omega, 0)

    def over_largest(factors: Array) -> Array:
        largest.append(top := lax.stop_gradient(factors.max()))
        usable = _can_divide_by(top)
        return jnp.where(usable, factors, visible) / jnp.where(usable, top, 1)

    if weights is not None:
        of_bias = sample.relative_masses if sample.power else relative
        relative = over_largest(weights)
        relative = relative if of_bias is None else over_largest(relative * of_bias)
    total = sample.repeated(sample._replace(weights=relative).relative_masses).sum()
    status = worst(
        sample.status,
        bias_status,
        flag(total < 2, Status.DOMINATED),  # the largest mass is 1 / total
        *(flag(~_can_divide_by(top), Status.NEEDS_FLOAT64) for top in largest),
    )
    expansion = sample.expansion / lax.stop_gradient(sample.low) ** sample.power
    expansion = math.prod(
        (jnp.where(has_failed(status), 1, top) for top in largest), start=expansion
    )
    fields = {"weights": relative, "total": total, "expansion": expansion, "status": status}
    return fields, bias_status


def _can_divide_by(largest: Array) -> Array:
    """Whether it has a reciprocal, and factors that have underflowed beside it are negligible."""
    tiny = float(jnp.finfo(largest.dtype).tiny)
    return (largest >= 1e7 * tiny) & (largest <= 1 / tiny)


def resolve_support(
    support: Numbers | None,
    sample: Sample,
    design: Design,
    scale: Scale = LINEAR,
    correct_at_zero: bool = False,
) -> tuple[Support, Sample]:
    """The support, and the sample with a failed status if it does not lie within it.

    By default it starts at 0, unless a value is negative.

    A lower bound at which ω vanishes is not corrected, unless `correct_at_zero`: few values fall
    near it and their masses are huge, so a correction there costs more variance than it saves.
    """
    bias = bias_of(design)
    positive = power_of(bias) or not scale.linear or sample.window is not None
    if support is None and not positive:
        zero = sample.dtype.type(0)
        boundary = zero if correct_at_zero else _boundary_unless_bias_vanishes(zero, bias)
        low, boundary = _unless_negative(sample.low, (zero, boundary))
        return Support(low, sample.dtype.type(np.inf), Boundaries(boundary)), sample
    low, high = _bounds((0.0, math.inf) if support is None else support, sample)
    if is_traced(low, high, sample.low, sample.status):
        outside = ~((low <= sample.low) & (sample.high <= high))
        sample = sample.failed_if(outside, Status.OUTSIDE_SUPPORT)
    elif low > known(sample.low, low) or high < known(sample.high, high):
        recorded = jax.device_get(sample.recorded)
        outside = (recorded < low) | ((recorded > high) & (recorded < np.inf))
        refuse(outside, recorded, "y", f"outside the support ({low:g}, {high:g})")
    low_boundary = _boundary(low) if correct_at_zero else _boundary_unless_bias_vanishes(low, bias)
    if not scale.linear and known(low, 1) <= 0:
        low_boundary = None
    if sample.window is not None:
        return _within_view(low, high, sample.window, correct_at_zero), sample
    return Support(low, high, Boundaries(low_boundary, _boundary(high))), sample


def _unless_negative(least: Array, bounds: Any) -> Any:
    if is_traced(least, *bounds):
        return jax.tree.map(lambda bound: jnp.where(least >= 0, bound, -jnp.inf), bounds)
    negative, none = on_host(least)[0] < 0, least.dtype.type(-np.inf)
    return jax.tree.map(lambda bound: none if negative else bound, bounds)


@compiled("correct_at_zero")
def _within_view(
    low: Array, high: Array, window: tuple[Array, Array], correct_at_zero: bool
) -> Support:
    """Put boundaries at the first and last time under observation, unless given the whole line."""
    plain = (low == -jnp.inf) & (high == jnp.inf)
    starts, ends = ~plain & (window[0] >= low), ~plain & (window[1] <= high)
    low, high = jnp.where(starts, window[0], low), jnp.where(ends, window[1], high)
    return Support(
        low, high, Boundaries(jnp.where(starts | (low > 0) | correct_at_zero, low, -jnp.inf), high)
    )


def _bounds(support: Numbers, sample: Sample) -> tuple[AnyArray, AnyArray]:
    if isinstance(support, tuple | list) and len(support) == 2 and is_traced(*support):
        # Bound by bound, so that a concrete infinite one is still known to be no boundary.
        low, high = (
            b.astype(sample.dtype) if is_traced(b) else sample.dtype.type(b) for b in support
        )
        return low, high
    low, high = as_interval("support", support, sample.dtype)
    return low, high


def _boundary(bound: AnyArray) -> Array | None:
    return bound if np.isfinite(known(bound, 0)) else None


def _boundary_unless_bias_vanishes(low: AnyArray, bias: Bias) -> Array | None:
    if _boundary(low) is None or bias is None:
        return _boundary(low)
    if callable(bias):
        try:
            with np.errstate(all="ignore"):
                return _boundary_if_positive(as_function(bias, "")(jnp.asarray(low)), low)
        except ValueError:  # as from a table of the bias that does not reach the bound
            return None
    vanishes = low <= 0 if isinstance(bias, str) else low == 0
    if isinstance(vanishes, Array):
        return jnp.where(vanishes, -jnp.inf, low)
    return None if vanishes else low


@compiled()
def _boundary_if_positive(omega: Array, low: Array) -> Array:
    """An array even if it is concrete, so that a `Fit` is alike under `jit`."""
    return jnp.where(omega > 0, low, -jnp.inf)
