"""The differences between two groups' means, and between their medians."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._budget import in_turn
from .._core.derivatives import root_or_zero
from .._distribution.distribution import stepped_quantile
from . import shares
from .band import floor_for
from .pair import Pair
from .skew import SIDES, skewed_reach, skewness
from .unseen import Ends
from .variation import Clusters, standardised, student_critical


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
    # As far as both groups are apt to miss the same values, their errors offset each other.
    more = missed[1] - missed[0]
    net = jnp.maximum(more, 0) + jnp.maximum(-more, 0)[::-1]
    reach = skewed_reach(
        error, student_critical(level, pair.first.freedom_of(both, freedom)), skew, net
    )
    value = means[1] - means[0]
    plain = pair.first.standard_error(influences[1] - influences[0])
    return span * value, span * plain, span * (value + SIDES * reach)


def of_medians(pair: Pair, level: Array) -> tuple[Array, Array, Array]:
    """The same, from the two medians' own limits and their correlation."""
    half = jnp.full(1, 0.5, level.dtype)

    def of_one(clusters: Clusters) -> tuple[Array, ...]:
        sample = clusters.sample
        median = stepped_quantile(sample, half)[0]
        limits = shares.quantile_limits(sample, half, level)[:, 0]
        limits = jnp.maximum(limits, floor_for(sample.low))
        finite = jnp.isfinite(limits - median)
        reach = jnp.abs(jnp.where(finite, limits - median, 0))
        errors = reach / student_critical(level, clusters.freedom)
        influences = clusters.influences((sample.values <= median).astype(sample.dtype))[1]
        return median, limits, finite, errors, clusters.corrected(influences)

    each = (in_turn(functools.partial(of_one, c), c.sample.recorded) for c in pair)
    medians, limits, finite, errors, corrected = zip(*each, strict=True)
    correlation = pair.covariance(*(standardised(u, pair.covariance(u, u)) for u in corrected))
    critical = student_critical(level, pair.freedom(corrected, [c.freedom for c in pair]))
    # The difference is low if the second median is low, or the first is high.
    a, b, bounded = errors[0][::-1], errors[1], finite[0][::-1] & finite[1]
    both = root_or_zero(a**2 + b**2 - 2 * correlation * a * b)
    value, widest = medians[1] - medians[0], limits[1] - limits[0][::-1]
    ends = SIDES * jnp.minimum(SIDES * value + critical * both, SIDES * widest)
    return value, jnp.where(bounded.all(), both.mean(), jnp.inf), jnp.where(bounded, ends, widest)
