"""Confidence bands for the true density, by a multiplier bootstrap of a bias-corrected estimate.

A kernel estimate at a good bandwidth has a bias as large as its noise, so a band around it would
cover the smoothed density and miss the true one. The band is built on a local quadratic estimate
at the same bandwidth, which removes the leading bias and counts the noise of doing so.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from .._core import kernels, plan
from .._core.batches import Indexable
from .._core.derivatives import largest, least
from .._core.kernels import GAUSSIAN
from .._core.loops import fall_back, sum_over
from .._core.numerics import dot
from .._samples.sample import Sample, moments
from .._sums.binning import Lattice, condense
from .._sums.kernel_sums import standardise
from .boundary import Estimate, bandwidths_inside, partial_moment
from .distribution import WallTable, pdf

_LEAST_STEPS_PER_BANDWIDTH = 6
_ROWS = 512
_INTERIOR_ROUGHNESS = 0.476  # of (3 − u²) φ(u) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band(Indexable):
    """A confidence band at the points it was asked for.

    Attributes:
        lower: The lower limit, never negative.
        upper: The upper limit.
    """

    lower: Array
    upper: Array


class _Sums(NamedTuple):
    """Over the sample, at each x. L is the local quadratic kernel, and ξ the multipliers."""

    corrected: Array  # Σ p L
    plain: Array  # Σ p φ
    plain_squares: Array  # Σ p² φ
    first: Array  # Σ p² L
    second: Array  # Σ p² L²
    squares: Array  # Σ p²
    resampled: Array  # Σ ξ p L, a column for each replication
    resampled_mass: Array  # Σ ξ p


def band(
    estimate: Estimate,
    tables: tuple[WallTable, ...],
    key: Array,
    x: Array,
    level: Array,
    draws: int,
) -> Band:
    """With no draws the band is pointwise: the bootstrap's law at one point is exactly normal."""
    sample, support = estimate.sample, estimate.support
    h = estimate.bandwidth * kernels.width_ratio(GAUSSIAN, estimate.kernel)
    h = jnp.minimum(h, (support.high - support.low) / 2)
    counted = jnp.isfinite(x) & ~estimate.outside(x)
    at = jnp.where(counted, x, sample.low)
    below, above = (
        bandwidths_inside(support.low, 1, at, h),
        bandwidths_inside(support.high, -1, at, h),
    )
    coefficients = _local_quadratic(below, above)
    sums_key, rest_key = jax.random.split(key)
    sums = _sample_sums(sample, sums_key, at, h, coefficients, draws)

    # Heights are in units of 1 / h from here on, and ratios are weighted towards one typical
    # observation, which keeps the band open where there are none.
    concentration = moments(sample).concentration
    inside = partial_moment(GAUSSIAN, 0, below, above)
    centre, height = sums.corrected, sums.plain / inside
    variance = jnp.maximum(sums.second - 2 * centre * sums.first + centre**2 * concentration, 0)
    faint = 1e-6 * concentration
    local_mass = (sums.plain_squares + faint * concentration) / (sums.plain + faint)
    prior = local_mass * GAUSSIAN.roughness
    dispersion = (variance + prior * local_mass * _INTERIOR_ROUGHNESS / inside**2) / (
        height + prior
    )

    if draws:
        # Observations that binning left out only move the normalising constant.
        rest = jnp.sqrt(jnp.maximum(concentration - sums.squares, 1e-12 * concentration))
        mass = sums.resampled_mass + rest * jax.random.normal(rest_key, (draws,), x.dtype)
        errors = jnp.abs(sums.resampled - centre[:, None] * mass)
        scale = counted / jnp.sqrt(jnp.maximum(variance, dispersion * prior))
        critical = jnp.quantile(largest(jnp.pad(errors.T * scale, [(0, 0), (0, 1)])), level)
        critical = jnp.maximum(critical, ndtri((1 + level) / 2))
    else:
        critical = ndtri((1 + level) / 2)

    # A score interval: every f within `critical` deviations of the centre, the variance being
    # dispersion × f. It leans upward where values are few, as the estimate's own law does.
    centre, shift = jnp.maximum(centre, 0), critical**2 * dispersion / 2
    half_width = jnp.sqrt(shift * (2 * centre + shift))
    fitted = pdf(estimate, tables, x)
    lower, upper = (counted * (centre + shift + sign * half_width) / h for sign in (-1, 1))
    return Band(jnp.minimum(jnp.maximum(lower, 0), fitted), jnp.maximum(upper, fitted))


def _local_quadratic(below: Array, above: Array) -> Array:
    """c₀, c₁, c₂ such that (c₀ + c₁u + c₂u²) φ(u) reproduces quadratics on the support."""
    a0, a1, a2, a3, a4 = (partial_moment(GAUSSIAN, k, below, above) for k in range(5))
    cofactors = jnp.stack([a2 * a4 - a3 * a3, a2 * a3 - a1 * a4, a1 * a3 - a2 * a2])
    return cofactors / (a0 * cofactors[0] + a1 * cofactors[1] + a2 * cofactors[2])


def _sample_sums(
    sample: Sample, key: Array, x: Array, h: Array, coefficients: Array, draws: int
) -> _Sums:
    def squared(piece: Sample) -> Array:
        return piece.masses * piece.single_masses

    def over(values: Array, masses: Array, squares: Array) -> _Sums:
        def term(rows: tuple[Array, ...]) -> _Sums:
            index, values, masses, squares = rows
            u = jnp.clip(standardise(x[:, None], values, h), -40, 40)
            c0, c1, c2 = coefficients[:, :, None]
            plain = GAUSSIAN.pdf(u)
            local = (c0 + u * (c1 + u * c2)) * plain
            deviation = jnp.sqrt(jnp.where(squares > 0, squares, 1)) * (squares > 0)
            noise = jax.random.normal(jax.random.fold_in(key, index), (_ROWS, draws), x.dtype)
            noise *= deviation[:, None]
            return _Sums(
                *(dot(local, masses), dot(plain, masses), dot(plain, squares)),
                *(dot(local, squares), dot(local * local, squares), squares.sum()),
                *(dot(local, noise), noise.sum(axis=0)),
            )

        padding = -len(values) % _ROWS
        rows = [jnp.pad(a, (0, padding)).reshape(-1, _ROWS) for a in (values, masses, squares)]
        return sum_over(term, (jnp.arange(len(rows[0])), *rows))

    def exactly() -> _Sums:
        return over(sample.values, sample.masses, squared(sample))

    if sample.length <= plan.MOST_UNBINNED:
        return exactly()
    margin = h * kernels.reach(GAUSSIAN)
    first, last = jnp.clip(jnp.stack([least(x), largest(x)]), sample.low, sample.high)
    lattice = Lattice.spanning(first - margin, last + margin, plan.MOST_UNBINNED)
    masses, squares = condense(sample, lattice), condense(sample, lattice, squared)
    binned = over(lattice.nodes, masses.masses, squares.masses)
    return fall_back(lattice.step * _LEAST_STEPS_PER_BANDWIDTH <= h, binned, exactly)
