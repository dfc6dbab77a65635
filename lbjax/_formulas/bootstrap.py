"""MISE*(h) of a smooth bootstrap, in closed form.

With t the density that the resampling has once its bias is removed, and γ = t ∫ωt / ω,

    MISE*(h) = ∫ (K_h∗t − t)² + [R(K) ∫γ / h − ∫ (K_h∗t)²] / n.

Both squares are sums over the power spectrum of t, which does not depend on h.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.kernels import Kernel


class Target(NamedTuple):
    """What MISE* needs to know of t. Lengths are in `unit`."""

    frequencies: Array
    power: Array  # adds up to ∫ t² over the lattice's frequencies
    beyond: Array  # the rest of ∫ t²
    total: Array  # what the pilot, restricted and unbiased, is divided by to give t
    mean_bias: Array  # ∫ωt, over the least ω in the sample
    inflation: Array  # ∫γ
    size: Array
    unit: Array
    resolved: Array


def mise(target: Target, kernel: Kernel, h: Array) -> Array:
    kept = kernel.fourier(h * target.frequencies)
    smoothing = jnp.sum(target.power * ((1 - kept) ** 2 - kept**2 / target.size))
    return smoothing + kernel.roughness * target.inflation / (target.size * h)
