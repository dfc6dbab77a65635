"""Bandwidths in closed form. The paper's μ̂ĉ/n is Σ pᵢ² throughout."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core import kernels
from .._core.kernels import GAUSSIAN, Kernel
from .._samples.sample import Moments

_ROOT_PI = math.sqrt(math.pi)
# R(f′), R(f″) and R(f‴) of the standard normal density.
NORMAL_ROUGHNESS = {1: 1 / (4 * _ROOT_PI), 2: 3 / (8 * _ROOT_PI), 3: 15 / (16 * _ROOT_PI)}


def amise_bandwidth(kernel: Kernel, concentration: ArrayLike, curvature: ArrayLike) -> Array:
    """[R(K) Σpᵢ² / (μ₂² R(f″))]^(1/5), in the unit that R(f″) is measured in."""
    return jnp.power(kernels.amise_constant(kernel) * jnp.divide(concentration, curvature), 0.2)


def rule_of_thumb(kernel: Kernel, concentration: Array, spread: Array) -> Array:
    return spread * amise_bandwidth(kernel, concentration, NORMAL_ROUGHNESS[2])


def cdf_bandwidth(kernel: Kernel, concentration: Array, slope: ArrayLike) -> Array:
    """[κ Σpᵢ² / (μ₂² R(f′))]^(1/3), in the unit that R(f′) is measured in."""
    return jnp.cbrt(kernel.kappa * concentration / (kernel.variance**2 * slope))


def pilot_kernel(kernel: Kernel, order: int) -> Kernel:
    """The kernel that estimates R(f⁽ʳ⁾): one without r derivatives would not converge to it."""
    return kernel if kernel.smoothness >= order else GAUSSIAN


def own_roughness(kernel: Kernel, order: int, like: Array) -> Array:
    """R(K⁽ʳ⁾)."""
    return kernels.derivative_overlap(kernel, jnp.zeros_like(like), order)


def pilot_formula(
    kernel: Kernel, kernel_curvature: ArrayLike, concentration: ArrayLike, third: ArrayLike
) -> Array:
    """g₀ = [(5/2) R(L″) Σpᵢ² / (μ₂(L) R(f‴))]^(1/7)."""
    ratio = jnp.divide(jnp.multiply(kernel_curvature, concentration), third)
    return (2.5 * ratio / kernel.variance) ** (1 / 7)


def optimal_pilot_for(kernel: Kernel, concentration: Array, third: ArrayLike) -> Array:
    """g₀ as a bandwidth of `kernel`, by way of an equivalent Gaussian if it has no K″."""
    smooth = pilot_kernel(kernel, 2)
    g = pilot_formula(smooth, own_roughness(smooth, 2, concentration), concentration, third)
    return g * kernels.width_ratio(kernel, smooth)


def optimal_pilot(summary: Moments, kernel: Kernel) -> Array:
    return summary.spread * optimal_pilot_for(kernel, summary.concentration, NORMAL_ROUGHNESS[3])


def rescaled_pilot(summary: Moments, kernel: Kernel) -> Array:
    """The rule of thumb, moved from the order n^(−1/5) to n^(−1/7)."""
    return rule_of_thumb(kernel, summary.concentration, summary.spread) * summary.size ** (2 / 35)
