"""Bandwidths that vary with the point at which the estimate is wanted."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from .._core import kernels
from .._core.arguments import Numbers, as_points, as_positive
from .._core.compiling import compiled
from .._core.derivatives import least
from .._core.kernels import GAUSSIAN, Kernel, as_kernel
from .._core.status import nan_if_failed, report
from .._input.design import Design, bias_everywhere, takes_design
from .._samples.prepare import prepare
from .._samples.sample import Sample, moments, values_of
from .._selection.bandwidth import select
from .._sums.kernel_sums import kernel_sum

_PILOT = 1.6  # in overall bandwidths, as is the widest
_WIDEST = 3.0
_SHRINKAGE = 0.15


@takes_design
def local_bandwidth(
    y: Numbers,
    x: Numbers,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """An estimate of h_AMSE(x) = [γ(x) R(K) / (n f″(x)² μ₂²)]^(1/5), to pass to `density`.

    f″² is averaged over a neighbourhood of x, and the ratio is shrunk towards that of the
    `"auto"` bandwidth. So it is finite where f″ = 0, and returns to `"auto"` far from the data.
    The resulting estimate need not integrate to 1. The arguments are those of `density`.

    Examples:
        >>> y = lb.models.paper(4).sample(jax.random.key(0), 500)
        >>> x = jnp.linspace(0.0, 1.0, 200)
        >>> lb.density(y, x, lb.local_bandwidth(y, x)).shape
        (200,)
    """
    sample, smoother = prepare(y, design), as_kernel(kernel)
    overall = select(sample, "auto", design, GAUSSIAN, None).bandwidth
    return _local_bandwidth(sample, as_points(x, sample.dtype), overall, smoother)


@compiled("kernel")
def _local_bandwidth(sample: Sample, x: Array, overall: Array, kernel: Kernel) -> Array:
    summary, pilot = moments(sample), _PILOT * overall

    def derivatives(u: Array) -> tuple[Array, ...]:
        return tuple(kernels.gaussian_derivative(u, order) for order in (2, 3))

    second, third = kernel_sum(derivatives, sample, x, pilot)
    noise = kernel_sum(GAUSSIAN.pdf, sample, x, pilot, lambda s: s.masses * s.single_masses)
    # With lengths in pilot bandwidths, h_AMSE⁵ = R(K) × noise / curvature. Adding f‴²
    # averages f″² over one pilot bandwidth each way.
    curvature = second**2 + third**2
    typical_noise = _SHRINKAGE * summary.concentration * GAUSSIAN.roughness * pilot / summary.spread
    implied = curvature / (GAUSSIAN.roughness * _PILOT**5)
    ratio = ((noise + typical_noise) / (implied + typical_noise)) ** 0.2
    return overall * kernels.width_ratio(kernel, GAUSSIAN) * jnp.minimum(ratio, _WIDEST)


@takes_design
def local_cdf_bandwidth(
    y: Numbers,
    x: Numbers,
    constant: Numbers = 1.3,
    **design: Unpack[Design],
) -> Array:
    """Bose and Dutta's local bandwidth C σ̂ (n ω(x))^(−1/3), to pass to `cdf`.

    As published, it depends on the scale of ω, and so under a named bias on the data's unit.
    Where ω(x) is below its least value in the sample, that value is used.

    Args:
        y: One sample.
        x: The points, of any shape.
        constant: C, a number or one for each point: about 1.3 in the body of the distribution,
            and 0.25 to 0.5 in its tails.
        **design: `bias`, though not as an array, and `counts`, as in `fit`.

    Examples:
        >>> y, x = [1.0, 1.5, 2.0, 2.5, 4.0], jnp.array([1.0, 2.0])
        >>> lb.cdf(y, x, lb.local_cdf_bandwidth(y, x)).shape
        (2,)
    """
    sample = prepare(y, design)
    omega = bias_everywhere(design, "the local bandwidth")
    factor = as_positive("constant", constant, sample.dtype)
    report(sample.status)
    at_points = omega(jnp.asarray(as_points(x, sample.dtype)))
    return _local_cdf_bandwidth(sample, at_points, omega(values_of(sample)), factor)


@compiled()
def _local_cdf_bandwidth(
    sample: Sample, at_points: Array, at_values: Array, factor: Array
) -> Array:
    summary = moments(sample)
    h = factor * summary.spread / jnp.cbrt(summary.size * jnp.maximum(at_points, least(at_values)))
    return nan_if_failed(sample.status, h)
