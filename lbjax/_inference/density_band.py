"""Confidence limits for the true density.

A kernel estimate at a good bandwidth has a bias as large as its noise, so a band around it would
cover the smoothed density and miss the true one. The band is built on a local quadratic estimate
at the same bandwidth, which removes the leading bias and counts the noise of doing so.

Limits are those of a score interval: every density from which the estimate lies within the
critical number of standard deviations. So they reach farther up than down where values are few.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._curve.distribution import Kde, partial_moment
from .._engine import plan
from .._engine.budget import fall_back, map_over, within_budget
from .._engine.numerics import (
    cumsum_from_the_end,
    differentiated_as,
    largest,
    negligible,
    ratio_or_zero,
    root_or_zero,
    search,
)
from .._paper import kernels
from .._paper.kernels import GAUSSIAN
from .._samples.influences import Clusters, Ends
from .._samples.ranks import Distinct
from .._samples.sample import Sample, atoms
from .._samples.sums import Lattice, deposit, standardise
from .._samples.support import bandwidths_inside
from .._samples.ties import rounding_step
from .critical import Multipliers, critical_value

_LEAST_STEPS_PER_BANDWIDTH = 6
# A bound is corrected for only if a value comes within 1.5 bandwidths of it.
_REACHING = 1.5
_INTERIOR_ROUGHNESS = 0.476  # of (3 − u²) φ(u) / 2
# The least bandwidth, in steps of the rounding. Under 2% of the ripple from rounding is then left.
_OVER_THE_ROUNDING = 0.55
# The bias that the local quadratic leaves, as a share of the bias that it removes, when limits lie
# two standard errors out. It was set on densities with a sharp peak, at n = 30 to 300.
_BIAS_LEFT = 0.3
# A band that is to hold at every point must hold at a peak that the bandwidth has flattened too.
_UNDERSMOOTHED = 0.7


class _Local(NamedTuple):
    """What is known of the local quadratic estimate at each point, in units of 1 / h."""

    centre: Array
    variance: Array
    height: Array  # Σ p φ, the plain estimate
    twist: Array  # h³ f‴ / 2
    mass: Array  # of one observation near the point, or of the nearest
    errors: Array  # a column for each replication of a multiplier bootstrap


@within_budget
def density_limits(
    kde: Kde, key: Array, y: Array, level: Array, draws: int, tied: bool
) -> tuple[Array, Array]:
    """For the density on the estimate's own scale. With no draws they are pointwise."""
    step = rounding_step(kde.sample, kde.scale) if tied else 0
    lightening, x = _lightening(kde.sample, y), kde.scale.forward(y)
    kde = kde.smoothed()
    sample, support = kde.sample, kde.support
    h = kde.bandwidth * kernels.width_ratio(GAUSSIAN, kde.kernel)
    if draws:
        h *= _UNDERSMOOTHED
    h = jnp.minimum(jnp.maximum(h, _OVER_THE_ROUNDING * step), (support.high - support.low) / 2)
    # What one more observation near y would add to the estimate there, over what its mass says.
    lighter = lightening * sample.response.share_within(sample, h)
    counted = jnp.isfinite(x) & ~kde.outside(x)
    at = jnp.where(counted, x, sample.low)
    low = jnp.where(sample.low - support.low < _REACHING * h, support.low, -jnp.inf)
    high = jnp.where(support.high - sample.high < _REACHING * h, support.high, jnp.inf)
    below, above = bandwidths_inside(low, 1, at, h), bandwidths_inside(high, -1, at, h)
    inside = partial_moment(GAUSSIAN, 0, below, above)

    local = _near(sample, key, at, h, _local_quadratic(below, above).T, draws)
    plain, centre = local.height / inside, jnp.maximum(local.centre, 0)
    dispersion = _dispersion(local.variance, plain, local.mass * lighter, inside)
    critical = critical_value(Clusters.of(sample), local.errors * counted[:, None], level)

    ends = Ends.of(sample)
    missed = lighter * _missed_mass(sample, ends, at, h)
    heavier = jnp.maximum(dispersion, missed * _INTERIOR_ROUGHNESS / inside)
    upper = _score_limit(centre, dispersion, heavier, critical)
    lower = ratio_or_zero(
        centre**2, _score_limit(centre, dispersion, dispersion, critical), negligible(x)
    )
    # Had the sample caught a heavy value at either end, all other masses would be smaller.
    lower /= 1 + ends.excess.sum() * critical**2 / 3

    # The local quadratic leaves some bias, mostly on the side to which it moved the estimate.
    bias = _BIAS_LEFT * (critical / 2) ** 2 * (local.centre - plain)
    # Rounding has smoothed the density itself, and no sample is large enough to undo that.
    curvature = root_or_zero((local.centre - plain) ** 2 + local.twist**2)
    blurred = (_OVER_THE_ROUNDING * step / h) ** 2 * curvature / 2
    lower = jnp.maximum(lower + jnp.minimum(bias, 0) - blurred, 0)
    upper += jnp.maximum(bias, 0) + blurred
    return counted * lower / h, counted * upper / h


def _dispersion(variance: Array, plain: Array, mass: Array, inside: Array) -> Array:
    """Var f̂ / f, with one imagined observation of this mass, so that no band has a width of 0."""
    prior = mass * GAUSSIAN.roughness
    with_one_more = variance + prior * mass * _INTERIOR_ROUGHNESS / inside**2
    return ratio_or_zero(with_one_more, plain + prior, negligible(mass))


def _missed_mass(sample: Sample, ends: Ends, x: Array, h: Array) -> Array:
    """The mass of one observation that the sample may have missed near each x."""
    outermost = jnp.stack([x - sample.low, sample.high - x]) / h
    closeness = jnp.exp(-0.5 * jnp.clip(outermost, 0, 40) ** 2)
    mass = largest((closeness * (ends.masses + ends.excess)[:, None]).T)
    return mass if sample.weights is None else jnp.maximum(mass, _typical_masses(sample, x))


def _score_limit(centre: Array, dispersion: Array, beyond: Array, critical: Array) -> Array:
    """The θ above the centre with (θ − centre)² = critical² times the variance at θ.

    That variance is dispersion × centre, plus beyond × (θ − centre).
    """
    shift = critical**2 * beyond / 2
    scaled = 2 * centre * ratio_or_zero(dispersion, beyond, negligible(beyond))
    return centre + shift + root_or_zero(shift) * root_or_zero(scaled + shift)


def _lightening(sample: Sample, y: Array) -> Array | int:
    """(max Yᵢ / y)ᵏ beyond the largest value, under a bias yᵏ: masses there would be smaller."""
    if sample.weights is not None or not sample.power:
        return 1
    return (sample.high / jnp.maximum(y, sample.high)) ** sample.power


def _local_quadratic(below: Array, above: Array) -> Array:
    """c₀, c₁, c₂ such that (c₀ + c₁u + c₂u²) φ(u) reproduces quadratics on the support."""
    a0, a1, a2, a3, a4 = (partial_moment(GAUSSIAN, k, below, above) for k in range(5))
    cofactors = jnp.stack([a2 * a4 - a3 * a3, a2 * a3 - a1 * a4, a1 * a3 - a2 * a2])
    return cofactors / (a0 * cofactors[0] + a1 * cofactors[1] + a2 * cofactors[2])


def _near(sample: Sample, key: Array, x: Array, h: Array, settings: Array, draws: int) -> _Local:
    """The local estimates, binned for a long sample. `settings` has c₀, c₁, c₂ for each point."""
    exactly = functools.partial(_summed, draws)
    if sample.length <= plan.MOST_UNBINNED or not sample.independent or sample.response.joint:
        return exactly(sample, key, x, h, settings)

    def quickly(sample: Sample, key: Array, x: Array, h: Array, settings: Array) -> _Local:
        margin = h * kernels.half_width(GAUSSIAN)
        first, last = jnp.clip(jnp.stack([x.min(), x.max()]), sample.low, sample.high)
        lattice = Lattice.spanning(first - margin, last + margin, plan.MOST_UNBINNED)
        binned = exactly(_condensed(sample, lattice), key, x, h, settings)
        adequate = lattice.step * _LEAST_STEPS_PER_BANDWIDTH <= h
        return fall_back(adequate, binned, lambda: exactly(sample, key, x, h, settings))

    # Derivatives come from the exact sums: the binned ones jump when a value enters an empty cell.
    return differentiated_as(exactly, quickly)(sample, key, x, h, settings)


def _summed(draws: int, sample: Sample, key: Array, x: Array, h: Array, settings: Array) -> _Local:
    clusters, masses = Clusters.of(sample), sample.placed * sample.masses
    multipliers = Multipliers.drawn(clusters, key, draws)

    def at_point(x: Array, c: Array) -> _Local:
        u = standardise(x, sample.values, h)
        v = jnp.clip(u, -40, 40)
        centre, influences = clusters.influences((c[0] + v * (c[1] + v * c[2])) * GAUSSIAN.pdf(v))
        exponent = jnp.where(masses > 0, -0.5 * u * u, -jnp.inf)
        nearest = lax.stop_gradient(exponent.max())
        near = masses * jnp.exp(jnp.minimum(exponent - nearest, 1))
        mass = sample.placed * jnp.sum(near * sample.single_masses) / near.sum()
        twist = jnp.sum(masses * v * (3 - v * v) * GAUSSIAN.pdf(v)) / 2
        height = near.sum() * jnp.exp(nearest) / math.sqrt(2 * math.pi)
        variance = clusters.variance(influences)
        return _Local(centre, variance, height, twist, mass, multipliers.errors(influences))

    return map_over(at_point, x, settings)


def _typical_masses(sample: Sample, x: Array) -> Array:
    """The mass to expect of an observation at x: Σp² / Σp below x or above it, whichever is less.

    Under a size bias that is no more than the masses at x, and changes nothing. Under weights that
    vary at every size, it stands for the heavy rows even if none happens to lie near x.
    """
    distinct = Distinct.of(sample)
    masses, squares = map(distinct.total, (sample.masses, sample.masses * sample.single_masses))
    up_to, margin = jnp.cumsum(masses), 4 * squares.sum()
    share = jnp.pad(up_to, (1, 0))[search(lax.stop_gradient(distinct.values), x)]
    margin += 2 * root_or_zero(squares.sum() * share * (1 - share))
    last, first = (distinct.slots_reaching(share + sign * margin) for sign in (1, -1))
    below = ratio_or_zero(jnp.cumsum(squares), up_to)[last]
    return sample.placed * jnp.minimum(
        below, ratio_or_zero(cumsum_from_the_end(squares), cumsum_from_the_end(masses))[first]
    )


def _condensed(sample: Sample, lattice: Lattice) -> Sample:
    """Observations at the nodes with the same sums of masses and of their squares."""

    def bin_piece(piece: Sample) -> list[Array]:
        position, singles = lattice.position(piece.values), piece.relative_masses
        return [deposit(position, piece.repeated(singles**k), lattice.size) for k in (1, 2)]

    masses, squares = sample.sum(bin_piece)
    singles = ratio_or_zero(jnp.maximum(squares, 0), masses)
    counts = ratio_or_zero(masses, singles)
    return atoms(lattice.nodes, singles, sample)._replace(counts=counts, total=sample.total)
