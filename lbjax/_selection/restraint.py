"""Two ways in which the bandwidth with the least squared error can misplace the whole distribution.

That error is mostly the noise near the peak. It hardly counts mass that a bound has pushed inwards,
and it would smear the one large mass of a last exit over everything else.
"""

import jax.numpy as jnp
from jax import Array

from .._core.compiling import compiled
from .._core.extremes import largest
from .._core.kernels import GAUSSIAN
from .._samples.support import Walls, bandwidths_inside
from .search import Request

# How far smoothing may move the mean: in standard deviations, or in standard errors if more.
_TOLERATED_SHIFT, _TOLERATED_ERRORS = 0.03, 0.75
_LEAST_REMAINDER = 0.02


def keeping_the_mean(
    request: Request, h: Array, masses: Array, size: Array, spread: Array
) -> Array:
    """The Gaussian bandwidth h, narrowed if the curve's bounds would move its mean too far."""
    if (floor := request.floor) is None:
        return h
    values, masses = request.sample.values, masses / masses.sum()
    tolerated = jnp.maximum(_TOLERATED_SHIFT, _TOLERATED_ERRORS * size**-0.5)
    # The shift grows about as h², so a few steps come close enough.
    for _ in range(3):
        shift = jnp.abs(_shift_of_the_mean(request.walls, floor, h, values, masses)) * (h / spread)
        h *= jnp.sqrt(tolerated / jnp.maximum(shift, tolerated))
    return h


def _shift_of_the_mean(walls: Walls, floor: Array, h: Array, values: Array, masses: Array) -> Array:
    """How many bandwidths the mean moves as the curve is reflected at walls or cut at `floor`."""
    shift = jnp.zeros_like(h)
    for sign, wall in walls.present():
        inside = bandwidths_inside(wall, sign, values, h)
        beyond = GAUSSIAN.pdf(inside) - inside * GAUSSIAN.cdf(-inside)
        shift += 2 * sign * jnp.sum(masses * beyond)
        floor = jnp.where(wall == floor, -jnp.inf, floor)
    inside = bandwidths_inside(floor, 1, values, h)
    cut, offsets = GAUSSIAN.cdf(-inside), (values - jnp.sum(masses * values)) / h
    moved = jnp.sum(masses * (GAUSSIAN.pdf(inside) - cut * offsets))
    return shift + moved / (1 - jnp.sum(masses * cut))


def without_the_remainder(request: Request) -> Request:
    """If the last exit is an event, the product-limit estimate gives it all who outlast the rest.

    For the bandwidth that exit counts as any other, and the view ends there as if it were censored.
    """
    return request if request.sample.window is None else _last_mass_capped(request)


@compiled()
def _last_mass_capped(request: Request) -> Request:
    sample, walls = request.sample, request.walls
    singles, last = sample.single_masses, sample.values == sample.high
    most = largest(jnp.where(last, 0, singles))
    masses = sample.repeated(jnp.where(last & (most > 0), jnp.minimum(singles, most), singles))
    if walls.high is not None:
        cut_short = masses.sum() < 1 - _LEAST_REMAINDER
        walls = walls._replace(high=jnp.where(cut_short, sample.high, walls.high))
    return request._replace(sample=sample.with_masses(masses), walls=walls)
