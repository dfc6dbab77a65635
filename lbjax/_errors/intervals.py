"""A fit's confidence intervals and bands, in the data's own unit and within what it can hold."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from .._budget import within_budget
from .._core.derivatives import largest, root_or_zero
from .._distribution.kde import Estimate
from .._fitting import population, steps
from .._fitting.population import Tables
from .._samples.ranks import Distinct
from .._samples.remainder import has_large_remainder, open_ended
from .._samples.sample import Sample
from .._samples.ties import rounding_error
from . import shares
from .band import Band, valid_band
from .density_band import density_limits
from .rounding import Rounding
from .unseen import Ends, steepness
from .variation import Units, student_critical

# With so many units, the chance that all of them fall on one side of the mean is under 1%.
_ENOUGH_TO_SURROUND = 8


@within_budget
def mean_influences(units: Units) -> tuple[Array, Array, Array]:
    """The mean, each unit's influence, and the length that the influences are measured in."""
    sample = units.sample
    low, span = lax.stop_gradient((sample.low, sample.high - sample.low))
    mean, influences = units.influences((sample.values - low) / span, (sample.high - low) / span)
    return low + span * mean, influences, span


@within_budget
def mean_interval(estimate: Estimate, _: Tables, level: Array, tied: bool) -> Band:
    """Student's interval, with the side to which the mean is skewed taken from Hall's."""
    sample, units = estimate.sample, Units.of(estimate.sample)
    mean, influences, span = mean_influences(units)
    error, sides = span * root_or_zero(units.variance(influences)), jnp.array([-1, 1])
    # Every unit bears on the mean by its mass, so a few heavy ones leave few degrees of freedom.
    critical = student_critical(level, units.effective_freedom)
    hall = error * _hall(critical, sides * units.skewness(influences))
    # A sample that lacks its heavy values does not show their skewness either.
    ends = jnp.stack([sample.low, sample.high])
    missed = error * critical + Ends.of(sample, for_mean=True).excess * jnp.abs(ends - mean)
    # More units like the most extreme one could draw the mean to that unit's own, but no farther.
    room = largest(sides[:, None] * (units.means(mean) - mean))
    reach = jnp.maximum(error * critical, jnp.minimum(jnp.maximum(hall, missed), room))
    lower, upper = mean + sides * reach
    if tied and sample.window is None:
        upper += mean * _lost_to_rounding(sample)
    surrounded = units.number >= _ENOUGH_TO_SURROUND
    floor = jnp.where(surrounded, sample.low, _floor(estimate))
    ceiling = jnp.where(surrounded, sample.high, estimate.support.high)
    upper = jnp.where(
        has_large_remainder(sample), estimate.support.high, jnp.minimum(upper, ceiling)
    )
    return valid_band(level, jnp.maximum(lower, floor), upper)


def _lost_to_rounding(sample: Sample) -> Array:
    """The share of the mean that is lost because masses were computed from rounded values.

    Rounding a value down adds more to its mass than rounding it up takes away. An error of
    variance v multiplies y⁻ᵏ by 1 + k (k + 1) v / 2y² on average, as in Sheppard's corrections.
    """
    power = jnp.maximum(steepness(lax.stop_gradient(sample)), 0)
    sizes = jnp.where(sample.low > 0, sample.values, 1)
    relative = jnp.minimum(rounding_error(sample) / sizes, 1e3) ** 2 / 2

    def kept(terms: Array, k: Array) -> Array:
        return jnp.sum(terms / (1 + jnp.maximum(k * (k + 1), 0) * relative)) / terms.sum()

    lost = kept(sample.masses * sizes, power - 1) / kept(sample.masses, power) - 1
    return jnp.where(Rounding.of(Distinct.of(sample)).coarse, 0, lost)


def _hall(critical: Array, skewness: Array) -> Array:
    """The upper limit in standard errors, by Hall's (1992) cubic that removes skewness from t."""
    third = jnp.maximum(skewness, 0) / 3
    shifted = critical + third / 2
    # Past −½ the cubic would bring the limit back in, for a sample that is still more skewed.
    root = jnp.cbrt(jnp.maximum(1 - 3 * third * shifted, -1 / 8))
    return 3 * shifted / (1 + root + root**2)


def quantile_interval(estimate: Estimate, tables: Tables, q: Array, level: Array) -> Band:
    sample, wanted = open_ended(estimate.sample), q.ravel()
    if not sample.observed:
        outer = shares.woodruff_shares(sample, wanted, level)
        return valid_band(level, *population.quantile(estimate, tables, outer).reshape(2, *q.shape))
    lower, upper = shares.quantile_limits(sample, wanted, level).reshape(2, *q.shape)
    top = jnp.where(sample.placed < 1, jnp.inf, estimate.support.high)
    limits = jnp.maximum(lower, _floor(estimate)), jnp.minimum(upper, top)
    unsmoothed = steps.quantile(estimate, tables, q)
    return _holding(estimate, level, limits, unsmoothed, population.quantile(estimate, tables, q))


def _floor(estimate: Estimate) -> Array:
    """No limit is put below the support, nor below 0 if no value is."""
    low = estimate.support.low
    return jnp.where(estimate.sample.low >= 0, jnp.maximum(low, 0), low)


def cumulative_band(
    estimate: Estimate, tables: Tables, key: Array, x: Array, level: Array, draws: int, curve: str
) -> Band:
    """For the CDF, or for survival."""
    sample, support = open_ended(estimate.sample), estimate.support
    below, above = (
        b.reshape(x.shape) for b in shares.cdf_limits(sample, key, x.ravel(), level, draws)
    )
    below = jnp.where((x <= support.low) & (x < sample.low), 0, below)
    above = jnp.where((x >= support.high) & (sample.placed == 1), 0, above)
    limits = (1 - above, below) if curve == "cdf" else (1 - below, above)
    estimates = (module.CURVES[curve](estimate, tables, x) for module in (steps, population))
    return _holding(estimate, level, limits, *estimates)


def _holding(
    estimate: Estimate, level: Array, limits: tuple[Array, Array], unsmoothed: Array, smooth: Array
) -> Band:
    """Widened to hold both estimates, unless the smooth one has spread a few coarse steps."""
    smooth = jnp.where(Rounding.of(Distinct.of(estimate.sample)).coarse, unsmoothed, smooth)
    lower = jnp.minimum(limits[0], jnp.minimum(unsmoothed, smooth))
    return valid_band(level, lower, jnp.maximum(limits[1], jnp.maximum(unsmoothed, smooth)))


def density_band(
    estimate: Estimate, tables: Tables, key: Array, x: Array, level: Array, draws: int, tied: bool
) -> Band:
    """Widened where needed to hold the fitted curve."""
    viewed, points = _as_far_as_seen(estimate), x.ravel()
    sample = viewed.sample
    z = estimate.scale.forward(points)
    limits = density_limits(viewed, key, points, level, draws, tied)
    lower, upper = (estimate.scale.density_back(limit, z).reshape(x.shape) for limit in limits)
    # Nothing is known of the density where unplaced mass may lie.
    upper = jnp.where((x > sample.high) & (sample.placed < 1), jnp.inf, upper)
    fitted = population.pdf(estimate, tables, x)
    return valid_band(level, jnp.minimum(lower, fitted), jnp.maximum(upper, fitted))


def _as_far_as_seen(estimate: Estimate) -> Estimate:
    """The support ends at the last exit if its remainder is taken as unplaced."""
    sample, support = open_ended(estimate.sample), estimate.support
    high = jnp.where(sample.placed < estimate.sample.placed, sample.high, support.high)
    return dataclasses.replace(
        estimate, sample=sample, support=dataclasses.replace(support, high=high)
    )
