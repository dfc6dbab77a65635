"""The fitted estimate as one probability distribution: its mass, CDF, quantiles and draws.

Beyond a kernel's reach from the walls it is a kernel mixture, handled exactly. Within that reach
of each wall its density is integrated once, into a table.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import kernels, plan
from .._core.derivatives import implicit_root
from .._core.kernels import Kernel
from .._core.loops import invert
from .._core.numerics import Elementwise, draw_cells, integrate
from .._distribution.kde import Estimate, unnormalised_density, unnormalised_log_density
from .._samples.sample import Sample
from .._sums.binning import Lattice, condense, interpolate_closely
from .._sums.kernel_sums import kernel_sum

_TABLE_CELLS = 256
# Twice the reach is ten standard deviations of a Gaussian: nothing is left, even in float64.
_EVERYTHING = 2


class WallTable(NamedTuple):
    start: Array
    end: Array
    cumulative: Array  # unnormalised, at evenly spaced points from start to end

    def below(self, x: Array) -> Array:
        width = self.end - self.start
        fraction = (jnp.clip(x, self.start, self.end) - self.start) / jnp.where(width > 0, width, 1)
        return interpolate_closely(self.cumulative, fraction * _TABLE_CELLS)

    def at_mass(self, mass: Array) -> Array:
        return jnp.interp(
            mass, self.cumulative, jnp.linspace(self.start, self.end, _TABLE_CELLS + 1)
        )


def interior(estimate: Estimate) -> tuple[Array, Array]:
    """The interval on which no correction applies."""
    (low, high), walls = estimate.extent(_EVERYTHING), estimate.support.walls
    if walls.low is not None:
        low = jnp.minimum(low + estimate.reach, high)
    if walls.high is not None:
        high = jnp.maximum(high - estimate.reach, low)
    return low, high


def tabulate_walls(estimate: Estimate) -> tuple[WallTable, ...]:
    (low, high), (inner_low, inner_high) = estimate.extent(_EVERYTHING), interior(estimate)
    spans = {1: (low, inner_low), -1: (inner_high, high)}
    return tuple(
        _wall_table(estimate, *spans[sign]) for sign, _ in estimate.support.walls.present()
    )


def _wall_table(estimate: Estimate, start: Array, end: Array) -> WallTable:
    if estimate.sample.length > plan.MOST_UNBINNED:
        nearby = Lattice.spanning(start - estimate.reach, end + estimate.reach, plan.MOST_UNBINNED)
        estimate = dataclasses.replace(estimate, sample=condense(estimate.sample, nearby))
    edges = jnp.linspace(start, end, _TABLE_CELLS + 1)
    cells = integrate(lambda x: unnormalised_density(estimate, x), edges[:-1], edges[1:], points=2)
    # Without this, XLA fuses the gradient of the running sum into a GPU kernel that it cannot emit.
    cells = lax.optimization_barrier(cells)
    return WallTable(start, end, jnp.pad(jnp.cumsum(cells), (1, 0)))


def _kernel_masses(sample: Sample, h: Array, kernel: Kernel, low: Array, high: Array) -> Array:
    """Each entry's mass between low and high."""
    inside = kernel.cdf((high - sample.values) / h) - kernel.cdf((low - sample.values) / h)
    return sample.masses * inside


def total_mass(estimate: Estimate, tables: tuple[WallTable, ...]) -> Array:
    settings = estimate.bandwidth, estimate.kernel, *interior(estimate)
    inner = estimate.sample.sum(lambda piece: _kernel_masses(piece, *settings).sum())
    return sum((table.cumulative[-1] for table in tables), inner)


def pdf(estimate: Estimate, tables: tuple[WallTable, ...], x: Array) -> Array:
    return unnormalised_density(estimate, x) / total_mass(estimate, tables)


def logpdf(estimate: Estimate, tables: tuple[WallTable, ...], x: Array) -> Array:
    return unnormalised_log_density(estimate, x) - jnp.log(total_mass(estimate, tables))


def _cdf_function(estimate: Estimate, tables: tuple[WallTable, ...]) -> Elementwise:
    (low, high), total = interior(estimate), total_mass(estimate, tables)

    def mixture(x: Array) -> Array:
        return kernel_sum(estimate.kernel.cdf, estimate.sample, x, estimate.bandwidth)

    before = mixture(low)

    def function(x: Array) -> Array:
        inner = jnp.where(x <= low, 0, mixture(jnp.clip(x, low, high)) - before)
        return sum((table.below(x) for table in tables), inner) / total

    return function


def cdf(estimate: Estimate, tables: tuple[WallTable, ...], x: Array) -> Array:
    below = jnp.clip(_cdf_function(estimate, tables)(x), 0, 1)
    return jnp.where(x >= estimate.extent(_EVERYTHING)[1], 1, below)


def survival(estimate: Estimate, tables: tuple[WallTable, ...], x: Array) -> Array:
    """1 − `cdf`, added up from above."""
    (low, high), tail = interior(estimate), functools.partial(kernels.upper_tail, estimate.kernel)
    beyond = kernel_sum(
        tail, estimate.sample, jnp.append(jnp.clip(x, low, high), high), estimate.bandwidth
    )
    inner = jnp.where(x >= high, 0, beyond[:-1].reshape(x.shape) - beyond[-1])
    above = sum((table.cumulative[-1] - table.below(x) for table in tables), inner)
    above = jnp.clip(above / total_mass(estimate, tables), 0, 1)
    return jnp.where(x <= estimate.extent(_EVERYTHING)[0], 1, above)


def quantile(estimate: Estimate, tables: tuple[WallTable, ...], level: Array) -> Array:
    fixed, fixed_tables, fixed_level = lax.stop_gradient((estimate, tables, level))
    x = invert(_cdf_function(fixed, fixed_tables), fixed_level, *fixed.extent(_EVERYTHING))
    below = _cdf_function(estimate, tables)
    x = implicit_root(lambda x: below(x) - level, x)
    support = estimate.support
    low, high = estimate.extent() if estimate.kernel.compact else (support.low, support.high)
    x = jnp.where(level == 0, low, jnp.where(level == 1, high, x))
    return jnp.where((level >= 0) & (level <= 1), x, jnp.nan)


def draw_mixture(
    key: Array,
    shape: tuple[int, ...],
    sample: Sample,
    h: Array,
    kernel: Kernel,
    low: Array,
    high: Array,
) -> Array:
    """Draw from a kernel mixture, given that the draw lies between low and high."""
    which, within = jax.random.uniform(key, (2, *shape), sample.dtype)
    centre = sample.values[draw_cells(which, _kernel_masses(sample, h, kernel, low, high))]
    start, end = kernel.cdf((low - centre) / h), kernel.cdf((high - centre) / h)
    level = start + (within + jnp.finfo(sample.dtype).eps / 2) * (end - start)
    return jnp.clip(centre + h * kernels.quantile(kernel, level), low, high)


def draw(
    estimate: Estimate, tables: tuple[WallTable, ...], key: Array, shape: tuple[int, ...]
) -> Array:
    mixture_key, table_key = jax.random.split(key)
    settings = estimate.sample, estimate.bandwidth, estimate.kernel, *interior(estimate)
    draws = draw_mixture(mixture_key, shape, *settings)
    mass = total_mass(estimate, tables) * jax.random.uniform(table_key, shape, draws.dtype)
    for table in tables:
        draws = jnp.where((mass >= 0) & (mass < table.cumulative[-1]), table.at_mass(mass), draws)
        mass -= table.cumulative[-1]
    # Each draw keeps its level, so it moves as that quantile does.
    return implicit_root(_cdf_function(estimate, tables), draws)
