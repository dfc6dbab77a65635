"""Jones's estimator and Cox's distribution function, as exact sums in bounded memory."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.numerics import draw_cells
from .._samples.ranks import slack_of
from .._samples.sample import Sample
from .._samples.sums import at_points, kernel_sum, standardise, sum_at_points
from . import kernels
from .kernels import Kernel


def direct_jones(y: Array, p: Array, x: Array, h: Array, kernel: Kernel) -> Array:
    """f̂(x) = Σ pᵢ K((x − Yᵢ) / h) / h."""
    return kernel.pdf((x[:, None] - y) / h) @ p / h


def jones(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    """`direct_jones`, in blocks. `_curve/grid.py` has the binned form for an even grid."""
    return kernel_sum(kernel.pdf, sample, x, h) / h


def smooth_cdf(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    """Σ pᵢ W((x − Yᵢ) / h), where W is the kernel's CDF."""
    return jnp.clip(kernel_sum(kernel.cdf, sample, x, h), 0, 1)


def cox_cdf(sample: Sample, x: Array) -> Array:
    """Σ pᵢ 1{Yᵢ ≤ x}."""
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


def kernel_masses(sample: Sample, h: Array, kernel: Kernel, low: Array, high: Array) -> Array:
    """Each row's mass between low and high."""
    inside = kernel.cdf((high - sample.values) / h) - kernel.cdf((low - sample.values) / h)
    return sample.masses * inside


def draw_mixture(
    key: Array,
    shape: tuple[int, ...],
    sample: Sample,
    h: Array,
    kernel: Kernel,
    low: Array,
    high: Array,
) -> Array:
    """Draw from a kernel mixture, given that the draw lies between low and high."""
    which, within = jax.random.uniform(key, (2, *shape), sample.dtype)
    centre = sample.values[draw_cells(which, kernel_masses(sample, h, kernel, low, high))]
    start, end = kernel.cdf((low - centre) / h), kernel.cdf((high - centre) / h)
    level = start + (within + jnp.finfo(sample.dtype).eps / 2) * (end - start)
    return jnp.clip(centre + h * kernels.quantile(kernel, level), low, high)
