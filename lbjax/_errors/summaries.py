"""The numbers that go into a report, and their errors. All come from the unsmoothed masses."""

import jax.numpy as jnp
from jax import Array

from .._distribution.kde import Kde
from .._samples.sample import moments
from . import intervals
from .variation import Clusters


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
    _mean, influences, span = intervals.mean_influences(clusters)
    return span * clusters.standard_error(influences)


def design_effect(kde: Kde) -> Array:
    if kde.sample.independent:
        return jnp.ones_like(kde.bandwidth)
    apart = kde._replace(sample=kde.sample._replace(clusters=None, strata=None))
    return (mean_error(kde) / mean_error(apart)) ** 2
