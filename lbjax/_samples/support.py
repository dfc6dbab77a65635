"""Where the density lives, and at which of its bounds it may jump."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import AnyArray, Numbers, as_interval, refuse
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled
from .._core.status import Status, flag, is_traced, on_host, worst
from .._input.design import Design, bias_of
from .sample import Sample
from .scale import LINEAR, Scale

_OUT_OF_REACH = 1e4


class Walls(NamedTuple):
    """Bounds at which the density may jump, which estimators and selectors correct for.

    A wall is `None` when it is known before tracing to be absent, so that it costs nothing, and
    infinite when that only turns out at run time.
    """

    low: Array | None = None
    high: Array | None = None

    def present(self) -> list[tuple[int, Array]]:
        """Each wall, with the sign of the direction from it into the support."""
        return [(sign, wall) for sign, wall in zip((1, -1), self, strict=True) if wall is not None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Support:
    low: Array
    high: Array
    walls: Walls

    def on(self, scale: Scale) -> "Support":
        return jax.tree.map(scale.forward, self)


def bandwidths_inside(bound: Array | None, sign: int, x: Array, h: Array) -> Array:
    """How many bandwidths x lies inside a bound, which may be absent or infinite."""
    if bound is None:
        return jnp.full_like(x, _OUT_OF_REACH)
    real = jnp.isfinite(bound)
    distance = jnp.clip(sign * (x - jnp.where(real, bound, 0)), 0, _OUT_OF_REACH * h)
    return jnp.where(real, distance / h, _OUT_OF_REACH)


def resolve_support(
    support: Numbers | None,
    sample: Sample,
    design: Design,
    scale: Scale = LINEAR,
    wall_at_zero: bool = False,
) -> tuple[Support, Sample]:
    """The support, and the sample with a failed status if it does not lie within it.

    A lower bound at which ω vanishes is no wall unless `wall_at_zero` is set: few values fall
    near it and their masses are huge, so a correction there costs more variance than it saves.
    """
    bias = bias_of(design)
    sizes = power_of(bias) or not scale.linear or sample.window is not None
    if support is None:
        support = (0.0 if sizes else -math.inf, math.inf)
    low, high = _bounds(support, sample)
    if is_traced(low, high, sample.entries):
        outside = ~((low <= sample.low) & (sample.high <= high))
        status = worst(sample.status, flag(outside, Status.OUTSIDE_SUPPORT))
        sample = dataclasses.replace(sample, status=status)
    elif low > (ends := on_host(sample.low, sample.high))[0] or high < ends[1]:
        entries = jax.device_get(sample.entries)
        outside = (entries < low) | ((entries > high) & (entries < np.inf))
        refuse(outside, entries, "y", f"outside the support ({low:g}, {high:g})")
    low_wall = _wall(low) if wall_at_zero else _wall_unless_bias_vanishes(low, bias)
    if not scale.linear and not is_traced(low) and low <= 0:
        low_wall = None
    if sample.window is not None:
        return _within_view(low, high, sample.window, wall_at_zero), sample
    return Support(low, high, Walls(low_wall, _wall(high))), sample


@compiled("wall_at_zero")
def _within_view(
    low: Array, high: Array, window: tuple[Array, Array], wall_at_zero: bool
) -> Support:
    """Where a design's view ends, the estimate jumps, unless the whole line was asked for."""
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
        vanishes = ~(lax.stop_gradient(as_function(bias, "")(jnp.asarray(low))) > 0)
    else:
        vanishes = low <= 0 if isinstance(bias, str) else low == 0
    if isinstance(vanishes, Array):  # concrete too, for one structure in and out of `jit`
        return jnp.where(vanishes, -jnp.inf, low)
    return None if vanishes else low
