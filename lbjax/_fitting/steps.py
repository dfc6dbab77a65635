"""The distribution of the masses themselves, with no smoothing: a step at each value.

A table of classes has no steps. Its masses are the points of a curve, so it gives that curve.
"""

import jax.numpy as jnp
from jax import Array

from .._distribution.kde import Estimate
from .._formulas.estimators import cox_cdf
from .._samples.ranks import Distinct, share_slack, slack_of
from .._sums.kernel_sums import sum_at_points
from . import population
from .population import Tables


def cdf(estimate: Estimate, tables: Tables, x: Array) -> Array:
    sample = estimate.sample
    if not sample.observed:
        return population.cdf(estimate, tables, x)
    return sample.placed * cox_cdf(sample, x)


def survival(estimate: Estimate, tables: Tables, x: Array) -> Array:
    """1 − `cdf`, added up from above so that a small share keeps its digits."""
    sample = estimate.sample
    if not sample.observed:
        return population.survival(estimate, tables, x)
    x = x + slack_of(sample, x)
    above = sum_at_points(lambda x, _, values: (values > x).astype(x.dtype), sample, x, x)
    above = jnp.where(x < sample.low, 1, jnp.minimum(above, 1))
    return jnp.where(jnp.isnan(x), jnp.nan, (1 - sample.placed) + sample.placed * above)


def quantile(estimate: Estimate, tables: Tables, level: Array) -> Array:
    sample = estimate.sample
    if not sample.observed:
        return population.quantile(estimate, tables, level)
    reached = Distinct.of(sample).quantiles(level / sample.placed)
    reached = jnp.where(level > sample.placed + share_slack(sample.dtype), jnp.inf, reached)
    return jnp.where((level >= 0) & (level <= 1), reached, jnp.nan)


def median(estimate: Estimate, tables: Tables) -> Array:
    return quantile(estimate, tables, jnp.asarray(0.5, estimate.sample.dtype))


CURVES = {"cdf": cdf, "survival": survival}
