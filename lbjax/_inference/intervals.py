"""A fit's summaries, confidence intervals and bands, in the data's own unit."""

import jax.numpy as jnp
from jax import Array, lax

from .._curve import distribution
from .._curve.distribution import Kde, smooth_or_stepped
from .._engine.budget import within_budget
from .._engine.numerics import largest, ratio_or_zero, root_or_zero
from .._samples.influences import (
    Clusters,
    Ends,
    falling_law,
    rising_power,
    skewness,
    student_critical,
)
from .._samples.sample import Sample, moments
from .._samples.ties import has_steps, is_coarse, rounding_error
from . import shares
from .critical import LONGEST, SIDES, Band, floor_for, skewed_half_widths, valid_band
from .density_band import density_limits


def described(kde: Kde) -> dict[str, Array]:
    """Unplaced mass counts at the largest value, which makes the mean a restricted one."""
    sample = kde.sample
    _size, mean, spread, concentration = moments(sample, exact=True)
    unplaced = jnp.zeros_like(mean)
    if sample.unplaced is not None:
        unplaced, gap = sample.unplaced, sample.high - mean
        spread *= jnp.sqrt((1 - unplaced) * (1 + unplaced * (gap / spread) ** 2))
        mean += unplaced * gap
    return {
        "mean": mean,
        "std": spread,
        "effective_size": (jnp.inf if sample.response.exact else 1) / concentration,
        "total": jnp.where(sample.expansion > 0, sample.expansion * sample.total, jnp.nan),
        "unplaced": unplaced,
        "start": sample.start,
    }


def mean_error(kde: Kde) -> Array:
    clusters = Clusters.of(kde.sample)
    _mean, influences, span = mean_influences(clusters)
    return span * clusters.standard_error(influences)


def design_effect(kde: Kde) -> Array:
    if kde.sample.independent:
        return jnp.ones_like(kde.bandwidth)
    apart = kde._replace(sample=kde.sample._replace(clusters=None, strata=None))
    return (mean_error(kde) / mean_error(apart)) ** 2


@within_budget
def mean_influences(clusters: Clusters) -> tuple[Array, Array, Array]:
    """The mean, each cluster's influence, and the length that the influences are measured in."""
    sample = clusters.sample
    low, span = lax.stop_gradient((sample.low, sample.high - sample.low))
    mean, influences = clusters.influences((sample.values - low) / span, (sample.high - low) / span)
    return low + span * mean, influences, span


@within_budget
def mean_interval(kde: Kde, level: Array, tied: bool) -> Band:
    """Student's interval, lengthened to Hall's on the side to which the mean is skewed."""
    sample, clusters = kde.sample, Clusters.of(kde.sample)
    mean, influences, span = mean_influences(clusters)
    error = span * root_or_zero(clusters.variance(influences))
    critical = student_critical(level, clusters.dof_of(influences, clusters.effective_dof))
    ends = Ends.of(sample, for_mean=True)
    missed = ends.excess * jnp.abs(ends.places - mean)
    skew = skewness(influences, clusters.repeats)
    skew, missed = sample.response.tails_of_mean(sample, skew, missed, critical)
    room = largest(SIDES[:, None] * (clusters.means(mean) - mean))
    # If masses rise with size, as by volume, missed values are both heavier and farther out.
    half_width = skewed_half_widths(
        error, critical, skew, missed, room, LONGEST + rising_power(sample)
    )
    lower, upper = mean + SIDES * sample.response.with_guesses(sample, half_width)
    if tied and sample.window is None:
        upper += _lost_to_rounding(sample)
    upper = jnp.where(sample.response.has_large_remainder(sample), jnp.inf, upper)
    return valid_band(level, jnp.maximum(lower, _floor(kde)), jnp.minimum(upper, kde.support.high))


def _lost_to_rounding(sample: Sample) -> Array:
    """How much of the mean is lost because masses were computed from rounded values.

    Rounding a value down adds more to its mass than rounding it up takes away. An error of
    variance v multiplies y⁻ᵏ by 1 + k (k + 1) v / 2y² on average, as in Sheppard's corrections.
    """
    power, origin = falling_law(lax.stop_gradient(sample))
    sizes = sample.values - origin
    error = rounding_error(sample)
    relative = ratio_or_zero(error, jnp.maximum(sizes, error)) ** 2 / 2

    def kept(terms: Array, k: Array) -> Array:
        return jnp.sum(terms / (1 + jnp.maximum(k * (k + 1), 0) * relative))

    terms = sample.masses * sizes
    lost = kept(terms, power - 1) / kept(sample.masses, power) - terms.sum() / sample.masses.sum()
    return jnp.where(is_coarse(sample), 0, lost)


def quantile_interval(kde: Kde, q: Array, level: Array) -> Band:
    sample, wanted = kde.sample.response.open_ended(kde.sample), q.ravel()
    if sample.response.stepped:
        limits = shares.quantile_limits(sample, wanted, level)
    else:
        limits = distribution.quantile(kde, shares.woodruff_shares(sample, wanted, level))
    lower, upper = limits.reshape(2, *q.shape)
    lower = jnp.maximum(lower, _floor(kde))
    upper = jnp.minimum(upper, jnp.where(sample.placed < 1, jnp.inf, kde.support.high))
    # In an open class, a quantile may be anywhere.
    low, high = sample.response.located
    lower = jnp.where(lower < low, floor_for(sample.low), jnp.minimum(lower, high))
    upper = jnp.where(upper > high, jnp.inf, jnp.maximum(upper, low))
    return _holding(kde, level, (lower, upper), "quantile", q)


def _floor(kde: Kde) -> Array:
    return jnp.maximum(kde.support.low, floor_for(kde.sample.low))


def cumulative_band(kde: Kde, key: Array, x: Array, level: Array, draws: int, curve: str) -> Band:
    """For the CDF, or for survival."""
    sample, support = kde.sample.response.for_bands(kde.sample), kde.support
    low, high = sample.response.located
    at = jnp.clip(x.ravel(), low, high)
    below, above = (b.reshape(x.shape) for b in shares.cdf_limits(sample, key, at, level, draws))
    below = jnp.where((x <= support.low) & (x < sample.low), 0, below)
    above = jnp.where((x >= support.high) & (sample.placed == 1), 0, above)
    # Of an open class, only the whole share is known.
    below, above = jnp.where(x > high, 1, below), jnp.where(x < low, 1, above)
    limits = (1 - above, below) if curve == "cdf" else (1 - below, above)
    return _holding(kde, level, limits, curve, x)


def _holding(kde: Kde, level: Array, limits: tuple[Array, Array], curve: str, x: Array) -> Band:
    """Widened to hold the stepped estimate, and the smooth one unless the true CDF jumps."""
    unsmoothed, smooth = (smooth_or_stepped(curve, kde, s)(kde, x) for s in (False, True))
    smooth = jnp.where(has_steps(kde.sample), unsmoothed, smooth)
    lower = jnp.minimum(limits[0], jnp.minimum(unsmoothed, smooth))
    return valid_band(level, lower, jnp.maximum(limits[1], jnp.maximum(unsmoothed, smooth)))


def density_band(kde: Kde, key: Array, x: Array, level: Array, draws: int, tied: bool) -> Band:
    """Widened where needed to hold the fitted curve."""
    sample, points = kde.sample.response.for_bands(kde.sample), x.ravel()
    # The support ends at the last exit if its remainder is taken as unplaced.
    end = jnp.where(sample.placed < kde.sample.placed, sample.high, kde.support.high)
    viewed = kde._replace(sample=sample, support=kde.support._replace(high=end))
    z = kde.scale.forward(points)
    limits = density_limits(viewed, key, points, level, draws, tied)
    lower, upper = (kde.scale.density_back(limit, z).reshape(x.shape) for limit in limits)
    # Nothing is known of the density in an open class, or where unplaced mass may lie.
    low, high = kde.located
    unknown = ((x < low) & (x >= _floor(kde))) | (x > high)
    upper = jnp.where(unknown | ((x > sample.high) & (sample.placed < 1)), jnp.inf, upper)
    lower = jnp.where(unknown, 0, lower)
    fitted = distribution.pdf(kde, x)
    return valid_band(level, jnp.minimum(lower, fitted), jnp.maximum(upper, fitted))
