"""From the `support` that a user declared to the bounds of the estimate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import AnyArray, Numbers, as_interval, refuse
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled
from .._core.status import Status, is_traced, on_host
from .._samples.sample import Sample
from .._samples.scale import LINEAR, Scale
from .._samples.support import Support, Walls
from .design import Design, bias_of


def resolve_support(
    support: Numbers | None,
    sample: Sample,
    design: Design,
    scale: Scale = LINEAR,
    wall_at_zero: bool = False,
) -> tuple[Support, Sample]:
    """The support, and the sample with a failed status if it does not lie within it.

    By default it starts at 0, unless a value is negative.

    A lower bound at which ω vanishes is no wall unless `wall_at_zero` is set: few values fall
    near it and their masses are huge, so a correction there costs more variance than it saves.
    """
    bias = bias_of(design)
    positive = power_of(bias) or not scale.linear or sample.window is not None
    if support is None and not positive:
        zero = sample.dtype.type(0)
        wall = zero if wall_at_zero else _wall_unless_bias_vanishes(zero, bias)
        low, wall = _unless_negative(sample.low, (zero, wall))
        return Support(low, sample.dtype.type(np.inf), Walls(wall)), sample
    low, high = _bounds((0.0, math.inf) if support is None else support, sample)
    if is_traced(low, high, sample.low, sample.status):
        outside = ~((low <= sample.low) & (sample.high <= high))
        sample = sample.failed_if(outside, Status.OUTSIDE_SUPPORT)
    elif low > (ends := on_host(sample.low, sample.high))[0] or high < ends[1]:
        recorded = jax.device_get(sample.recorded)
        outside = (recorded < low) | ((recorded > high) & (recorded < np.inf))
        refuse(outside, recorded, "y", f"outside the support ({low:g}, {high:g})")
    low_wall = _wall(low) if wall_at_zero else _wall_unless_bias_vanishes(low, bias)
    if not scale.linear and not is_traced(low) and low <= 0:
        low_wall = None
    if sample.window is not None:
        return _within_view(low, high, sample.window, wall_at_zero), sample
    return Support(low, high, Walls(low_wall, _wall(high))), sample


def _unless_negative(least: Array, bounds: Any) -> Any:
    if is_traced(least, *bounds):
        return jax.tree.map(lambda bound: jnp.where(least >= 0, bound, -jnp.inf), bounds)
    negative, none = on_host(least)[0] < 0, least.dtype.type(-np.inf)
    return jax.tree.map(lambda bound: none if negative else bound, bounds)


@compiled("wall_at_zero")
def _within_view(
    low: Array, high: Array, window: tuple[Array, Array], wall_at_zero: bool
) -> Support:
    """Put walls at the first and last time under observation, unless given the whole line."""
    plain = (low == -jnp.inf) & (high == jnp.inf)
    starts, ends = ~plain & (window[0] >= low), ~plain & (window[1] <= high)
    low, high = jnp.where(starts, window[0], low), jnp.where(ends, window[1], high)
    return Support(
        low, high, Walls(jnp.where(starts | (low > 0) | wall_at_zero, low, -jnp.inf), high)
    )


def _bounds(support: Numbers, sample: Sample) -> tuple[AnyArray, AnyArray]:
    if isinstance(support, tuple | list) and len(support) == 2 and is_traced(*support):
        # Bound by bound, so that a concrete infinite one is still known to be no wall.
        low, high = (
            b.astype(sample.dtype) if is_traced(b) else sample.dtype.type(b) for b in support
        )
        return low, high
    low, high = as_interval("support", support, sample.dtype)
    return low, high


def _wall(bound: AnyArray) -> Array | None:
    return bound if is_traced(bound) or np.isfinite(bound) else None


def _wall_unless_bias_vanishes(low: AnyArray, bias: Bias) -> Array | None:
    if _wall(low) is None or bias is None:
        return _wall(low)
    if callable(bias):
        try:
            with np.errstate(all="ignore"):
                return _wall_if_positive(as_function(bias, "")(jnp.asarray(low)), low)
        except ValueError:  # as from a table of the bias that does not reach the bound
            return None
    vanishes = low <= 0 if isinstance(bias, str) else low == 0
    if isinstance(vanishes, Array):
        return jnp.where(vanishes, -jnp.inf, low)
    return None if vanishes else low


@compiled()
def _wall_if_positive(omega: Array, low: Array) -> Array:
    """An array even if it is concrete, so that a `Fit` is alike under `jit`."""
    return jnp.where(omega > 0, low, -jnp.inf)
