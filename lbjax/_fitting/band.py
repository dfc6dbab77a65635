"""Confidence bands for the true density and distribution function.

A kernel estimate at a good bandwidth has a bias as large as its noise, so a band around it would
cover the smoothed density and miss the true one. The band is built on a local quadratic estimate
at the same bandwidth, which removes the leading bias and counts the noise of doing so.

Limits are those of a score interval: every value within so many of its own standard deviations of
the estimate. So they reach farther up than down where values are few, as the estimate's law does.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from .._budget import fall_back, map_over, within_budget
from .._core import kernels, plan
from .._core.batches import Indexable
from .._core.derivatives import differentiated_as, largest, root_or_zero
from .._core.kernels import GAUSSIAN
from .._core.numerics import dot
from .._samples.sample import Sample, atoms
from .._samples.variation import Units, stretch, student_critical
from .._sums.binning import Lattice, deposit
from .._sums.kernel_sums import standardise
from .boundary import Estimate, bandwidths_inside, partial_moment

_LEAST_STEPS_PER_BANDWIDTH = 6
_BUCKETS = 1024
# A bound is corrected for only if a value comes within so many bandwidths of it.
_REACHING = 1.5
# The CDF is smoothed this much less than the density, which leaves a ninth of the bias.
_CDF_NARROWING = 3
_INTERIOR_ROUGHNESS = 0.476  # of (3 − u²) φ(u) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band(Indexable):
    """A confidence interval, or one at each of the points that were asked for.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
    """

    lower: Array
    upper: Array


class _Local(NamedTuple):
    """What is known of an estimate Σ pᵢ g(Yᵢ) at each point."""

    centre: Array
    variance: Array
    skewness: Array
    height: Array  # Σ p φ, the plain density in units of 1 / h
    mass: Array  # of one observation near the point, or of the nearest
    errors: Array  # a column for each replication of a multiplier bootstrap


@within_budget
def density_band(
    estimate: Estimate, key: Array, x: Array, level: Array, draws: int, thinning: Array | int
) -> tuple[Array, Array]:
    """With no draws the band is pointwise. Heights are in units of 1 / h until the end."""
    sample, support = estimate.sample, estimate.support
    h, counted, at = _setting(estimate, x)
    low = jnp.where(sample.low - support.low < _REACHING * h, support.low, -jnp.inf)
    high = jnp.where(support.high - sample.high < _REACHING * h, support.high, jnp.inf)
    below, above = bandwidths_inside(low, 1, at, h), bandwidths_inside(high, -1, at, h)

    def profile(u: Array, c: Array) -> Array:
        return (c[0] + u * (c[1] + u * c[2])) * GAUSSIAN.pdf(u)

    local = _near(sample, key, at, h, profile, _local_quadratic(below, above).T, draws)
    # Ratios are weighted towards one typical observation, which keeps the band open where there
    # are none.
    inside, mass = partial_moment(GAUSSIAN, 0, below, above), local.mass * thinning
    prior = mass * GAUSSIAN.roughness
    variance = local.variance + prior * mass * _INTERIOR_ROUGHNESS / inside**2
    dispersion = _ratio(variance, local.height / inside + prior)
    floor = jnp.maximum(local.variance, dispersion * prior)
    critical = _critical(sample, local.errors, counted * floor, level)
    centre, shift = jnp.maximum(local.centre, 0), critical**2 * dispersion / 2
    half_width = root_or_zero(shift) * root_or_zero(2 * centre + shift)
    upper = centre + shift + half_width
    return counted * _ratio(centre**2, upper) / h, counted * upper / h


@within_budget
def cdf_band(
    estimate: Estimate, key: Array, x: Array, level: Array, draws: int, thinning: Array | int
) -> tuple[Array, Array]:
    """Wilson's interval, for the size of a plain sample that would give the same variance."""
    sample, support = estimate.sample, estimate.support
    h, counted, at = _setting(estimate, x)
    at = jnp.where(counted | (x <= support.low), at, jnp.minimum(support.high, sample.high + 9 * h))
    room = jnp.minimum(
        *(bandwidths_inside(b, s, at, h) for b, s in ((support.low, 1), (support.high, -1)))
    )
    sharpness = _CDF_NARROWING / jnp.clip(room, 1e-3, 1)

    def profile(u: Array, sharpness: Array) -> Array:
        return jnp.where(sharpness > 1e3, u >= 0, GAUSSIAN.cdf(u * sharpness))

    local = _near(sample, key, at, h, profile, sharpness, draws)
    share, mass = jnp.clip(local.centre, 0, 1), local.mass * thinning
    binomial = share * (1 - share)
    dispersion = _ratio(local.variance + mass**2, binomial + mass)
    critical = _critical(sample, local.errors, counted * (local.variance + mass**2), level)
    shift = critical**2 * dispersion / 2
    middle = (share + shift) / (1 + 2 * shift)
    half_width = root_or_zero(shift * (2 * binomial + shift)) / (1 + 2 * shift)
    # Wilson's limits already allow for the skewness that equal masses would give.
    equal = (1 - 2 * share) * root_or_zero(_ratio(dispersion, binomial + dispersion))
    excess = local.skewness - equal
    lower = share - (share - middle + half_width) * stretch(
        jnp.minimum(-excess, -local.skewness), level
    )
    upper = share + (middle + half_width - share) * stretch(
        jnp.minimum(excess, local.skewness), level
    )
    lower = jnp.where((x >= support.high) & (sample.placed == 1), 1, jnp.clip(lower, 0, 1))
    upper = jnp.where(x > sample.high, 1, jnp.clip(upper, 0, 1))
    return jnp.where(x <= support.low, 0, lower), jnp.where(x <= support.low, 0, upper)


def _setting(estimate: Estimate, x: Array) -> tuple[Array, Array, Array]:
    """A Gaussian bandwidth, which points are in the support, and x with others in their place."""
    support = estimate.support
    h = estimate.bandwidth * kernels.width_ratio(GAUSSIAN, estimate.kernel)
    counted = jnp.isfinite(x) & ~estimate.outside(x)
    h = jnp.minimum(h, (support.high - support.low) / 2)
    return h, counted, jnp.where(counted, x, estimate.sample.low)


def _ratio(above: Array, below: Array) -> Array:
    some = below > jnp.sqrt(jnp.finfo(below.dtype).tiny)
    return jnp.where(some, above, 0) / jnp.where(some, below, 1)


def _critical(sample: Sample, errors: Array, variance: Array, level: Array) -> Array:
    """Student's, at the level for one point that gives the wanted level for all of them."""
    if errors.size:
        scaled = jnp.abs(errors.T) * root_or_zero(_ratio(jnp.ones_like(variance), variance))
        level = jnp.maximum(level, 2 * ndtr(jnp.quantile(largest(scaled), level)) - 1)
    return student_critical(level, Units.of(sample).freedom)


def _local_quadratic(below: Array, above: Array) -> Array:
    """c₀, c₁, c₂ such that (c₀ + c₁u + c₂u²) φ(u) reproduces quadratics on the support."""
    a0, a1, a2, a3, a4 = (partial_moment(GAUSSIAN, k, below, above) for k in range(5))
    cofactors = jnp.stack([a2 * a4 - a3 * a3, a2 * a3 - a1 * a4, a1 * a3 - a2 * a2])
    return cofactors / (a0 * cofactors[0] + a1 * cofactors[1] + a2 * cofactors[2])


def _near(
    sample: Sample,
    key: Array,
    x: Array,
    h: Array,
    profile: Callable[[Array, Array], Array],
    settings: Array,
    draws: int,
) -> _Local:
    """For g = profile((x − Y) / h, settings), with a row of settings for each point."""
    exactly = functools.partial(_summed, profile, draws)
    if sample.length <= plan.MOST_UNBINNED or sample.clusters is not None or sample.response:
        return exactly(sample, key, x, h, settings)

    def quickly(sample: Sample, key: Array, x: Array, h: Array, settings: Array) -> _Local:
        margin = h * kernels.reach(GAUSSIAN)
        first, last = jnp.clip(jnp.stack([x.min(), x.max()]), sample.low, sample.high)
        lattice = Lattice.spanning(first - margin, last + margin, plan.MOST_UNBINNED)
        binned = exactly(_condensed(sample, lattice), key, x, h, settings)
        adequate = lattice.step * _LEAST_STEPS_PER_BANDWIDTH <= h
        return fall_back(adequate, binned, lambda: exactly(sample, key, x, h, settings))

    # Empty nodes stand for no observation, so they could not follow one that moves.
    return differentiated_as(exactly, quickly)(sample, key, x, h, settings)


def _summed(
    profile: Callable[[Array, Array], Array],
    draws: int,
    sample: Sample,
    key: Array,
    x: Array,
    h: Array,
    settings: Array,
) -> _Local:
    sign_key, draw_key = jax.random.split(key)
    buckets = min(sample.length, _BUCKETS)
    multipliers = jax.random.normal(draw_key, (buckets, draws), x.dtype) if draws else None

    units, masses = Units.of(sample), sample.placed * sample.masses

    def at_point(x: Array, settings: Array) -> _Local:
        u = standardise(x, sample.values, h)
        centre, influences = units.influences(profile(jnp.clip(u, -40, 40), settings))
        exponent = jnp.where(masses > 0, -0.5 * u * u, -jnp.inf)
        nearest = lax.stop_gradient(exponent.max())
        near = masses * jnp.exp(jnp.minimum(exponent - nearest, 1))
        mass = sample.placed * jnp.sum(near * sample.single_masses) / near.sum() * sample.observed
        height = near.sum() * jnp.exp(nearest) / math.sqrt(2 * math.pi)
        errors = jnp.zeros(0, x.dtype)
        if multipliers is not None:
            # Units that share a multiplier get random signs, which keeps their covariances.
            signs = jax.random.rademacher(sign_key, influences.shape, x.dtype)
            pulls = units.corrected(influences) * jnp.sqrt(units.repeats) * signs
            merged = jnp.pad(pulls, (0, -len(pulls) % buckets)).reshape(-1, buckets).sum(axis=0)
            errors = dot(merged, multipliers) * root_or_zero(
                _ratio(jnp.sum(pulls**2), jnp.sum(merged**2))
            )
        return _Local(centre, *units.variance_and_skewness(influences), height, mass, errors)

    return map_over(at_point, x, settings)


def _condensed(sample: Sample, lattice: Lattice) -> Sample:
    """Observations at the nodes with the same sums of masses and of their squares."""

    def bin_piece(piece: Sample) -> list[Array]:
        position, singles = lattice.position(piece.values), piece.single_masses * sample.total
        return [deposit(position, piece.repeated(singles**k), lattice.size) for k in (1, 2)]

    masses, squares = sample.sum(bin_piece)
    filled = (masses > 0) & (squares > 0)
    singles = jnp.where(filled, squares, 0) / jnp.where(filled, masses, 1)
    counts = jnp.where(filled, masses, 0) / jnp.where(filled, singles, 1)
    return dataclasses.replace(
        atoms(lattice.nodes, singles, sample), counts=counts, total=sample.total
    )
