"""Searches in t = log h: a scan, a refinement by optax, and a gradient through both.

Loops cannot be differentiated in reverse, so they run without derivatives, and the answer gets
those of the implicit function theorem.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.budget import map_over
from .._engine.numerics import (
    Elementwise,
    bisect,
    derivative,
    dot,
    implicit_root,
    repeat,
    repeat_while,
)
from .._engine.status import Status, flag, worst

_SCAN_POINTS = 48
_ZOOMED_VALLEYS, _ZOOM_POINTS = 3, 17
_MOST_STEPS = 24
_TOLERANCE = 2e-5
_MOST_POLISH = 0.02
_STENCIL = np.linspace(-0.2, 0.2, 5)


class Solution(NamedTuple):
    log_bandwidth: Array
    status: Array


def minimise(
    criterion: Elementwise,
    low: Array,
    high: Array,
    *,
    scan_density: float = 1,
    zoom: bool = False,
    polish: Elementwise | None = None,
    noisy: bool = False,
) -> Solution:
    """The global minimum of a function of one number on [low, high].

    Args:
        scan_density: How many times denser than usual the scan is.
        zoom: Whether the best valleys are scanned again, for a criterion with many small ones.
        polish: A more exact criterion, for the last step.
        noisy: Whether derivatives at a point say little about the criterion's shape.
    """
    value, slope = _frozen(criterion), _frozen(derivative(criterion, 1))
    left, right = lax.stop_gradient((low, high))
    points = jnp.linspace(left, right, round(_SCAN_POINTS * scan_density))
    step, values = points[1] - points[0], _scan(criterion, points)
    depths, curvatures = _valleys(values)
    best = jnp.argmin(depths)
    start, curvature = points[best], curvatures[best] / step**2
    if zoom:
        offsets = jnp.linspace(-step, step, _ZOOM_POINTS)
        near = points[lax.top_k(-depths, _ZOOMED_VALLEYS)[1], None] + offsets
        points = jnp.clip(near.ravel(), left, right)
        step, values = offsets[1] - offsets[0], _scan(criterion, points)
        start = points[jnp.argmin(values)]
    bracket = jnp.maximum(start - step, left), jnp.minimum(start + step, right)
    refined = _refine(lambda t: slope(t) / jnp.where(curvature > 0, curvature, 1), start, *bracket)
    # Slopes locate a flat minimum far better than values, which may tie to within rounding.
    rounding = 2 * jnp.finfo(values.dtype).eps * jnp.abs(values.min())
    found = jnp.where(
        value(refined) <= values.min() + rounding, refined, points[jnp.argmin(values)]
    )

    slope = derivative(_local_cubic(criterion, found) if noisy else polish or criterion, 1)
    polished = found
    if not zoom:
        polished = repeat(1 + (polish is not None), functools.partial(_newton_step, slope), found)
    return _within_bounds(found, implicit_root(slope, polished), low, high)


def _local_cubic(criterion: Elementwise, centre: Array) -> Elementwise:
    fitting = np.linalg.pinv(np.vander(_STENCIL, 4)).astype(centre.dtype)
    coefficients = dot(fitting, map_over(criterion, centre + _STENCIL.astype(centre.dtype)))
    return lambda t: jnp.polyval(coefficients, t - centre)


def largest_root(rising: Elementwise, low: Array, high: Array, polish: Elementwise) -> Solution:
    """The last point of [low, high] at which a function rises through 0."""
    left, right = lax.stop_gradient((low, high))
    points = jnp.linspace(left, right, _SCAN_POINTS // 2)
    last = jnp.max(jnp.where(_scan(rising, points) < 0, jnp.arange(len(points)), -1))
    before, after = jnp.maximum(last, 0), jnp.minimum(last + 1, len(points) - 1)
    found = bisect(lambda t: _frozen(rising)(t) < 0, points[before], points[after], 14)
    return _within_bounds(found, implicit_root(polish, _newton_step(polish, found)), low, high)


def _frozen(function: Elementwise) -> Elementwise:
    return lambda t: lax.stop_gradient(function(t))


def _scan(function: Elementwise, points: Array) -> Array:
    return lax.stop_gradient(map_over(_frozen(function), points))


def _valleys(values: Array) -> tuple[Array, Array]:
    """The depth of a parabola through each local minimum, inf elsewhere, and its curvature."""
    padded = jnp.pad(values, 1, mode="reflect")
    before, after = padded[:-2], padded[2:]
    curvature = before - 2 * values + after
    depth = values - (after - before) ** 2 / (8 * jnp.where(curvature > 0, curvature, 1))
    return jnp.where((values <= before) & (values <= after), depth, jnp.inf), curvature


def _refine(slope: Elementwise, start: Array, low: Array, high: Array) -> Array:
    """L-BFGS, with bisection on the slope's sign wherever it would leave the bracket."""
    import optax  # a third of a second that fits without a minimiser need not pay

    solver = optax.lbfgs(memory_size=1, linesearch=None)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, t, low, high, memory = state
        gradient = slope(t)
        low, high = jnp.where(gradient < 0, t, low), jnp.where(gradient < 0, high, t)
        update, updated_memory = solver.update(gradient, memory, t)
        proposal = optax.apply_updates(t, update)
        proposal = jnp.where((low <= proposal) & (proposal <= high), proposal, (low + high) / 2)
        memory = optax.tree.cast_like(updated_memory, memory)
        return steps + 1, jnp.abs(proposal - t), proposal, low, high, memory

    def going(state: tuple[Any, ...]) -> Array:
        return (state[0] < _MOST_STEPS) & (state[1] > _TOLERANCE)

    state = jnp.int32(0), jnp.ones_like(start), start, low, high, solver.init(start)
    return repeat_while(going, advance, state, stride=6)[2]


def _newton_step(increasing: Elementwise, t: Array) -> Array:
    """Towards a root, if the step is a small one."""
    residual, slope = lax.stop_gradient(jax.jvp(increasing, (t,), (jnp.ones_like(t),)))
    return jnp.where(jnp.abs(residual) < _MOST_POLISH * slope, t - residual / slope, t)


def _within_bounds(found: Array, polished: Array, low: Array, high: Array) -> Solution:
    at_low = jnp.minimum(found, polished) <= low + _TOLERANCE
    at_high = jnp.maximum(found, polished) >= high - _TOLERANCE
    return Solution(
        jnp.where(at_low, low, jnp.where(at_high, high, polished)),
        worst(flag(at_low, Status.AT_LOWER_BOUND), flag(at_high, Status.AT_UPPER_BOUND)),
    )
