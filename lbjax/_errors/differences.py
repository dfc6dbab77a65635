"""The differences between two groups' means, and between their medians."""

import jax.numpy as jnp
from jax import Array, lax

from .._budget import within_budget
from .._core.derivatives import root_or_zero
from .._core.numerics import ratio_or_zero
from .._distribution.distribution import stepped_quantile
from . import shares
from .pair import Pair
from .skew import SIDES, skewed_reach, skewness
from .unseen import Ends
from .variation import Clusters, student_critical


@within_budget
def of_means(pair: Pair, level: Array) -> tuple[Array, Array, Array]:
    """The difference, its standard error and its limits. Both means are restricted alike."""
    samples, until = [c.sample for c in pair], pair.until
    low = lax.stop_gradient(jnp.minimum(samples[0].low, samples[1].low))
    high = jnp.minimum(jnp.maximum(samples[0].high, samples[1].high), until)
    span = lax.stop_gradient(jnp.where(high > low, high - low, 1))

    def scaled(y: Array) -> Array:
        return (jnp.minimum(y, until) - low) / span

    def of_one(clusters: Clusters) -> tuple[Array, ...]:
        mean, influences = clusters.influences(scaled(clusters.sample.values), scaled(high))
        ends = Ends.of(clusters.sample, for_mean=True)
        missed = ends.excess * jnp.abs(scaled(ends.places) - mean)
        return mean, influences, clusters.corrected(influences), missed

    means, influences, corrected, missed = zip(*map(of_one, pair), strict=True)
    both = corrected[1] - corrected[0]
    freedom = pair.freedom(corrected, [c.effective_freedom for c in pair])
    error, skew = root_or_zero(pair.covariance(both, both)), skewness(both, pair.first.repeats)
    net = (
        jnp.maximum(missed[1] - KNOB["net"] * missed[0], 0)
        + jnp.maximum(missed[0] - KNOB["net"] * missed[1], 0)[::-1]
    )
    reach = skewed_reach(error, student_critical(level, freedom), skew, net)
    value = means[1] - means[0]
    plain = pair.first.standard_error(influences[1] - influences[0])
    return span * value, span * plain, span * (value + SIDES * reach)


KNOB = {"net": 1}


@within_budget
def of_medians(pair: Pair, level: Array) -> tuple[Array, Array, Array]:
    """The same, from the two medians' own limits and their correlation (Zou and Donner, 2008)."""
    half = jnp.full(1, 0.5, level.dtype)

    def of_one(clusters: Clusters) -> tuple[Array, ...]:
        sample = clusters.sample
        median = stepped_quantile(sample, half)[0]
        limits = shares.quantile_limits(sample, half, level)[:, 0]
        limits = jnp.maximum(limits, jnp.where(sample.low >= 0, 0, -jnp.inf))
        below = (sample.values <= median).astype(sample.dtype)
        return median, limits, clusters.corrected(clusters.influences(below)[1])

    medians, limits, corrected = zip(*map(of_one, pair), strict=True)
    variances, freedoms = [pair.covariance(u, u) for u in corrected], [c.freedom for c in pair]
    correlation = ratio_or_zero(
        pair.covariance(*corrected), root_or_zero(variances[0] * variances[1])
    )
    critical = student_critical(level, pair.freedom(corrected, freedoms))
    first, second = (
        jnp.abs(ends - median) / student_critical(level, f)
        for ends, median, f in zip(limits, medians, freedoms, strict=True)
    )
    first = first[::-1]
    bounded = jnp.isfinite(first + second)
    first, second = jnp.where(bounded, first, 0), jnp.where(bounded, second, 0)
    errors = root_or_zero(first**2 + second**2 - 2 * correlation * first * second)
    value = medians[1] - medians[0]
    ends = jnp.where(bounded, value + SIDES * critical * errors, limits[1] - limits[0][::-1])
    return value, jnp.where(bounded.all(), errors.mean(), jnp.inf), ends
