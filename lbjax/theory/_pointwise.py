"""The first theorem's mean and variance at a point, and integrals that tell if they diverge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._designs.keywords import Bias, Design, as_function
from .._designs.prepare import prepare
from .._engine.budget import within_budget
from .._engine.compiling import compiled
from .._engine.host import Numbers, as_interval, known, report
from .._engine.numerics import Elementwise, gauss_legendre, integrate
from .._engine.status import warn
from .._paper import kernels
from .._paper.bootstrap import build_pilot, build_target, checked_pilot
from .._paper.estimators import jones
from .._paper.kernels import Kernel
from .._samples.support import Boundaries
from ..models._model import Model, cell_rule, edges_of, typical_value

_WINDOW_CELLS = 128
_NEAREST = 1e-5
# A pole whose integral grows by less than this share for each decade cannot show in any sample.
_FAINTEST_POLE = 1e-9


class World(NamedTuple):
    """A true density and the way it is sampled: a model's, or a bootstrap's."""

    density: Elementwise
    inflation: Elementwise  # γ / f
    total_inflation: Callable[[], Array]  # ∫γ
    low: Array | float
    high: Array | float
    has_pole_at: Callable[[], tuple[Array, Array]] | None = None  # γ, at each end


def gamma_of(world: World) -> Elementwise:
    def gamma(x: Array) -> Array:
        density = world.density(x)
        return jnp.where(density > 0, density * world.inflation(x), 0)

    return gamma


def model_world(model: Model, bias: Bias) -> World:
    omega = as_function(bias, "the theory", typical_value(model))
    mean_bias = integral(model, lambda x: omega(x) * model.pdf(x), "ω f")
    world = World(
        model.pdf,
        lambda x: mean_bias / omega(x),
        lambda: integral(model, gamma_of(world), "f / ω"),
        *model.support,
        lambda: diverges_at(model, gamma_of(world), "f / ω"),
    )
    return world


_jones = compiled("kernel", terms=("sample", "x"))(jones)


def bootstrap_world(
    y: Numbers, scheme: str, g: Numbers | None, design: Design, kernel: Kernel
) -> tuple[World, Array, Array]:
    """The world of a resampling, with its sample size and a status."""
    bandwidth, sample = checked_pilot(g, prepare(y, design))
    report(sample.status)
    pilot, omega = build_pilot(sample, design, kernel, scheme, bandwidth)
    target = build_target(sample, pilot, omega, Boundaries(), pilot.bandwidth)

    def relative_bias(x: Array) -> Array:
        return omega(jnp.clip(x, pilot.low, pilot.high)) / pilot.least_bias

    def density(x: Array) -> Array:
        height = _jones(pilot.sample, x, pilot.bandwidth, kernel) / target.total
        inside = (pilot.low <= x) & (x <= pilot.high) & pilot.allows(1.01 * omega(x))
        return jnp.where(inside, height if pilot.corrects_bias else height / relative_bias(x), 0)

    def inflation(x: Array) -> Array:
        return target.mean_bias / relative_bias(x)

    world = World(density, inflation, lambda: target.inflation, pilot.low, pilot.high)
    return world, target.size, sample.status


@within_budget
def _smoothed(
    world: World, function: Elementwise, x: Array, h: Array, kernel: Kernel, power: int = 1
) -> Array:
    """∫ K_h(x − z)^power function(z) dz over the support."""
    x, h = jnp.broadcast_arrays(x, h)
    half_width = kernels.half_width(kernel) * h
    start, end = (jnp.clip(x + side * half_width, world.low, world.high) for side in (-1, 1))
    edges = jnp.linspace(start, end, _WINDOW_CELLS + 1, axis=-1)
    z, weights = gauss_legendre(edges[..., :-1], edges[..., 1:], 4)
    heights = kernel.pdf((x[..., None, None] - z) / h[..., None, None]) / h[..., None, None]
    return jnp.sum(jnp.where(weights > 0, weights * heights**power * function(z), 0), axis=(-2, -1))


def mean(world: World, x: Array, h: Array, kernel: Kernel) -> Array:
    return _smoothed(world, world.density, x, h, kernel)


def variance(
    world: World, x: Array, h: Array, n: Array, kernel: Kernel, self_normalised: bool
) -> Array:
    gamma, centre = gamma_of(world), mean(world, x, h, kernel)
    second = _smoothed(world, gamma, x, h, kernel, power=2)
    half_width = kernels.half_width(kernel) * h
    reaching = jnp.abs(x - world.low) < half_width, jnp.abs(x - world.high) < half_width
    if world.has_pole_at and np.any(known(reaching[0] | reaching[1], True)):
        at_low, at_high = world.has_pole_at()
        second = jnp.where(reaching[0] & at_low | reaching[1] & at_high, jnp.inf, second)
    if not self_normalised:
        return (second - centre**2) / n
    cross = _smoothed(world, gamma, x, h, kernel)
    return (second - 2 * centre * cross + centre**2 * world.total_inflation()) / n


def mse(world: World, x: Array, h: Array, n: Array, kernel: Kernel, self_normalised: bool) -> Array:
    squared_bias = (mean(world, x, h, kernel) - world.density(x)) ** 2
    return squared_bias + variance(world, x, h, n, kernel, self_normalised)


def integral(
    model: Model, function: Elementwise, name: str, interval: tuple[float, float] | None = None
) -> Array:
    """The integral over the support or a part of it, or `inf` with a warning."""
    body, tails = _body_and_tails(model, function, name, interval)
    return body + tails[0] + tails[1]


def diverges_at(model: Model, function: Elementwise, name: str) -> tuple[Array, Array]:
    """Whether the integral diverges at the lower and at the upper end of the support."""
    tails = _body_and_tails(model, function, name, None)[1]
    return jnp.isinf(tails[0]), jnp.isinf(tails[1])


def _body_and_tails(
    model: Model, function: Elementwise, name: str, interval: tuple[float, float] | None
) -> tuple[Array, list[Array]]:
    """Next to an end the integrand is taken for a power, fitted on the two decades before it."""
    edges = edges_of(model)
    low, high = model._edges[[0, -1]].tolist()
    if interval is not None:
        low, high = np.clip(as_interval("interval", interval, np.dtype(float)), low, high).tolist()
    scale = min(high - low, float(np.median(model._edges) - model._edges[0]))
    gaps = [
        max(_NEAREST * scale, 100 * float(jnp.finfo(edges.dtype).eps) * abs(end))
        if math.isclose(end, bound, abs_tol=1e-9 * scale)
        else 0.0
        for end, bound in zip((low, high), model.support, strict=True)
    ]
    points, weights = cell_rule(jnp.clip(edges, low + gaps[0], high - gaps[1]))
    body = jnp.sum(jnp.where(weights > 0, weights * function(points), 0))

    def tail(end: float, gap: float) -> Array:
        if gap == 0:
            return jnp.zeros_like(body)
        marks = jnp.asarray(end + gap * np.array([1.0, 10.0, 100.0]), edges.dtype)
        near, far = jnp.abs(integrate(function, marks[:-1], marks[1:]))
        ratio = near / jnp.where(far > 0, far, jnp.inf)
        steep = lax.stop_gradient(ratio > 0.9)
        diverges = steep & (near > _FAINTEST_POLE * body)
        if known(diverges, False):
            warn(f"the integral of {name} diverges at {end:g} for {model}: it is infinite")
        return jnp.where(diverges, jnp.inf, near * ratio / jnp.where(steep, 1, 1 - ratio))

    return body, [tail(low, gaps[0]), tail(high, -gaps[1])]
