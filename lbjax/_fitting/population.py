"""The fitted population in the data's own unit, from the distribution on its smoothing scale.

That distribution has a mass of 1. Here it is scaled to the share that the design could place.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .._core.derivatives import up_to_order
from .._distribution import grid as grids
from .._distribution.kde import Estimate
from . import distribution
from .distribution import WallTable

Tables: TypeAlias = tuple[WallTable, ...]


def pdf(estimate: Estimate, tables: Tables, x: Array) -> Array:
    z = estimate.scale.forward(x)
    density = distribution.pdf(estimate.smoothed(), tables, z)
    return estimate.sample.placed * estimate.scale.density_back(density, z)


def logpdf(estimate: Estimate, tables: Tables, x: Array) -> Array:
    z, placed = estimate.scale.forward(x), jnp.asarray(estimate.sample.placed, x.dtype)
    log_density = distribution.logpdf(estimate.smoothed(), tables, z)
    return log_density + estimate.scale.log_slope(z) + jnp.log(placed)


def cdf(estimate: Estimate, tables: Tables, x: Array) -> Array:
    below = distribution.cdf(estimate.smoothed(), tables, estimate.scale.forward(x))
    return estimate.sample.placed * below


def survival(estimate: Estimate, tables: Tables, x: Array) -> Array:
    above = distribution.survival(estimate.smoothed(), tables, estimate.scale.forward(x))
    unplaced = estimate.sample.unplaced
    return above if unplaced is None else unplaced + (1 - unplaced) * above


def hazard(estimate: Estimate, tables: Tables, x: Array) -> Array:
    left = survival(estimate, tables, x)
    some = left > jnp.sqrt(jnp.finfo(x.dtype).tiny)
    return jnp.where(some, pdf(estimate, tables, x) / jnp.where(some, left, 1), jnp.nan)


def quantile(estimate: Estimate, tables: Tables, level: Array) -> Array:
    beyond = (level > estimate.sample.placed) & (level <= 1)
    among_placed = jnp.where(beyond, 0.5, level / estimate.sample.placed)
    z = distribution.quantile(estimate.smoothed(), tables, among_placed)
    return jnp.where(beyond, jnp.inf, _back(estimate, z))


def draw(estimate: Estimate, tables: Tables, key: Array, shape: tuple[int, ...]) -> Array:
    draws = _back(estimate, distribution.draw(estimate.smoothed(), tables, key, shape))
    if estimate.sample.unplaced is None:
        return draws
    reason = "draws have no derivative where mass may be unplaced: differentiate `quantile`"
    chance = jax.random.uniform(jax.random.fold_in(key, 2), shape, draws.dtype)
    return jnp.where(chance < estimate.sample.unplaced, jnp.inf, up_to_order(0, reason, draws))


def grid(
    estimate: Estimate, tables: Tables, parts: list[Array], *sizes: int
) -> tuple[Array, Array]:
    z, density = grids.grid(estimate.smoothed(), tables, parts, *sizes)
    return _back(estimate, z), estimate.sample.placed * estimate.scale.density_back(density, z)


def extent(estimate: Estimate, _: Tables = ()) -> tuple[Array, Array]:
    low, high = estimate.smoothed().extent()
    return _back(estimate, low), _back(estimate, high)


def _back(estimate: Estimate, z: Array) -> Array:
    """Rounding must not carry a point over a bound."""
    if estimate.scale.linear:
        return z
    return jnp.clip(estimate.scale.back(z), estimate.support.low, estimate.support.high)


CURVES = {"pdf": pdf, "cdf": cdf, "survival": survival, "hazard": hazard}
