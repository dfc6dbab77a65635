"""The first theorem's mean and variance at a point, for a model or for a bootstrap."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._budget import within_budget
from .._core import kernels
from .._core.arguments import Numbers
from .._core.bias import Bias, as_function
from .._core.compiling import compiled
from .._core.kernels import Kernel
from .._core.numerics import Elementwise, gauss_legendre
from .._core.status import is_traced, report
from .._designs.prepare import prepare
from .._formulas.bootstrap_target import build_target
from .._formulas.estimators import jones
from .._formulas.pilot import build_pilot, checked_pilot
from .._input.design import Design
from .._samples.support import Walls
from ..models._model import Model, typical_value
from ._integrals import diverges_at, integral

_WINDOW_CELLS = 128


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


_jones = compiled("kernel")(jones)


def bootstrap_world(
    y: Numbers, scheme: str, g: Numbers | None, design: Design, kernel: Kernel
) -> tuple[World, Array, Array]:
    """The world of a resampling, with its sample size and a status."""
    bandwidth, sample = checked_pilot(g, prepare(y, design))
    report(sample.status)
    pilot, omega = build_pilot(sample, design, kernel, scheme, bandwidth)
    target = build_target(sample, pilot, omega, Walls(), pilot.bandwidth)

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
    reach = kernels.reach(kernel) * h
    start, end = (jnp.clip(x + side * reach, world.low, world.high) for side in (-1, 1))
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
    reach = kernels.reach(kernel) * h
    reaching = jnp.abs(x - world.low) < reach, jnp.abs(x - world.high) < reach
    if world.has_pole_at and (is_traced(*reaching) or (reaching[0] | reaching[1]).any()):
        at_low, at_high = world.has_pole_at()
        second = jnp.where(reaching[0] & at_low | reaching[1] & at_high, jnp.inf, second)
    if not self_normalised:
        return (second - centre**2) / n
    cross = _smoothed(world, gamma, x, h, kernel)
    return (second - 2 * centre * cross + centre**2 * world.total_inflation()) / n


def mse(world: World, x: Array, h: Array, n: Array, kernel: Kernel, self_normalised: bool) -> Array:
    squared_bias = (mean(world, x, h, kernel) - world.density(x)) ** 2
    return squared_bias + variance(world, x, h, n, kernel, self_normalised)
