"""Kernel estimators as exact sums over the sample, in bounded memory."""

import jax.numpy as jnp
from jax import Array, lax

from .._core import kernels
from .._core.kernels import Kernel
from .._samples.ranks import slack_of
from .._samples.sample import Sample
from .._sums.kernel_sums import at_points, kernel_sum, standardise, sum_at_points


def jones(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    return kernel_sum(kernel.pdf, sample, x, h) / h


def smooth_cdf(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    return jnp.clip(kernel_sum(kernel.cdf, sample, x, h), 0, 1)


def cox_cdf(sample: Sample, x: Array) -> Array:
    x = x + slack_of(sample, x)
    below = sum_at_points(lambda x, _, values: (values <= x).astype(x.dtype), sample, x, x)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x >= sample.high, 1, jnp.minimum(below, 1)))


def log_jones(sample: Sample, x: Array, h: Array, kernel: Kernel) -> tuple[Array, Array]:
    """log f̂(x), finite where f̂ underflows, and the mean of (x − Yᵢ) / h under f̂'s terms."""
    masses, values = sample.masses, sample.values
    log_masses = jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1)), -jnp.inf)

    def at_point(x: Array, h: Array) -> tuple[Array, Array]:
        u = standardise(x, values, h)
        logs = kernels.log_pdf(kernel, u) + log_masses
        largest = lax.stop_gradient(logs.max())
        empty = largest == -jnp.inf
        terms = jnp.exp(logs - jnp.where(empty, 0, largest))
        total = jnp.where(empty, 1, terms.sum())
        return largest + jnp.log(total / h), jnp.sum(terms * u) / total

    log_density, mean_offset = at_points(at_point, x, h)
    return jnp.where(jnp.isinf(x), -jnp.inf, log_density), mean_offset
