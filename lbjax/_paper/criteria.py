"""The paper's error criteria, and the bandwidths that follow from them in closed form.

R(g) is ∫ g², and μ₂ is the kernel's variance. CV(h) and R(f̂″) are sums over pairs of values. Their
fast forms take `Pairs`: the weight of the pairs at each distance, which is found once for all h.

Only the fast forms run. Each `direct_` sum is there to be read, and the tests hold the two
together, so change both. The fast forms measure h and all distances in their caller's unit, which
is σ̂ in a search. At a corrected boundary their pairs include the values' mirror images.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._engine.numerics import Elementwise, negligible
from .._samples.pairs import Lags, Pairs, Weighing
from .._samples.sample import Moments, Sample
from . import kernels
from .kernels import GAUSSIAN, Kernel

_ROOT_PI = math.sqrt(math.pi)
# R(f′), R(f″) and R(f‴) of the standard normal density.
NORMAL_ROUGHNESS = {1: 1 / (4 * _ROOT_PI), 2: 3 / (8 * _ROOT_PI), 3: 15 / (16 * _ROOT_PI)}


def amise_bandwidth(kernel: Kernel, concentration: ArrayLike, curvature: ArrayLike) -> Array:
    """h_AMISE = [R(K) Σpᵢ² / (μ₂² R(f″))]^(1/5), in the unit that R(f″) is measured in."""
    return jnp.power(kernels.amise_constant(kernel) * jnp.divide(concentration, curvature), 0.2)


def rule_of_thumb(kernel: Kernel, concentration: Array, spread: Array) -> Array:
    """h_RT, which is h_AMISE for a normal density with this standard deviation."""
    return spread * amise_bandwidth(kernel, concentration, NORMAL_ROUGHNESS[2])


def direct_cv(y: Array, p: Array, kernel: Kernel, h: Array) -> Array:
    """CV(h) = ∫ f̂² − 2 Σ pᵢ f̂₋ᵢ(Yᵢ), where f̂₋ᵢ leaves out Yᵢ and rescales the other masses."""
    u = (y[:, None] - y) / h
    square = p @ kernel.self_convolution(u) @ p / h
    left_out = (kernel.pdf(u) @ p - kernel.pdf(0 * h) * p) / (1 - p) / h
    return square - 2 * p @ left_out


def cv(pairs: Pairs, concentration: Array, kernel: Kernel, h: Array) -> Array:
    """`direct_cv`, for pairs from `cv_weighing`. The terms with i = j add up to R(K) Σpᵢ² / h."""
    inverse = 1 / h

    def term(lags: Lags) -> Array:
        both, left_out = lags.weights  # pᵢ pⱼ, and pᵢ pⱼ / (1 − pⱼ)
        overlap = kernel.self_convolution(lags.distance * inverse)
        return jnp.sum(both * overlap - 2 * left_out * _kernel_over_cells(kernel, lags, inverse))

    return (concentration * kernel.roughness + pairs.sum(term)) * inverse


def cv_weighing(sample: Sample) -> Weighing:
    """Each pair of values gets two weights: pᵢ pⱼ, and pᵢ pⱼ / (1 − pⱼ)."""
    rest = complement(sample)

    def weights(piece: Sample) -> tuple[Array, ...]:
        masses = piece.single_masses
        return masses, masses / rest(masses)

    return Weighing(weights, products=((0, 0), (0, 1)))


def complement(sample: Sample) -> Elementwise:
    """The function p → 1 − p. For a mass near 1 it adds up the others, which keeps its digits."""
    others = sample.sum(lambda piece: jnp.where(piece.single_masses > 0.75, 0, piece.masses).sum())
    others = jnp.maximum(others, negligible(others))
    return lambda mass: jnp.where(mass > 0.75, others, 1 - mass)


def _kernel_over_cells(kernel: Kernel, lags: Lags, inverse: Array) -> Array:
    """K at each lag. One with a corner is averaged over the table's cells, to keep CV smooth."""
    if lags.edges is None or not (kernel.compact and kernels.is_rough(kernel)):
        return kernel.pdf(lags.distance * inverse)
    start, end = lags.edges[:-1], lags.edges[1:]
    cut = jnp.minimum(end * inverse, 1)
    inside = jnp.clip((1 / inverse - start) / (end - start), 0, 1)
    return inside * kernel.pdf((start * inverse + cut) / 2)


def direct_roughness(y: Array, p: Array, kernel: Kernel, g: Array, order: int) -> Array:
    """R(f̂⁽ʳ⁾) = Σᵢ Σⱼ pᵢ pⱼ (K⁽ʳ⁾∗K⁽ʳ⁾)((Yᵢ − Yⱼ) / g) / g^(2r + 1), at the pilot bandwidth g."""
    overlaps = kernels.derivative_overlap(kernel, jnp.abs(y[:, None] - y) / g, order)
    return p @ overlaps @ p / g ** (2 * order + 1)


def roughness(pairs: Pairs, concentration: Array, kernel: Kernel, g: Array, order: int) -> Array:
    """`direct_roughness` times g^(2r + 1), which has no unit and so cannot overflow."""

    def overlap(u: Array) -> Array:
        return kernels.derivative_overlap(kernel, u, order)

    between = pairs.sum(lambda lags: jnp.sum(lags.weights[0] * overlap(lags.distance * (1 / g))))
    return concentration * overlap(jnp.zeros_like(g)) + between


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
    """ĝ₀, with the R(f‴) of a normal density."""
    return summary.spread * optimal_pilot_for(kernel, summary.concentration, NORMAL_ROUGHNESS[3])


def rescaled_pilot(summary: Moments, kernel: Kernel) -> Array:
    """ĝ₁: the rule of thumb, moved from the order n^(−1/5) to n^(−1/7)."""
    return rule_of_thumb(kernel, summary.concentration, summary.spread) * summary.size ** (2 / 35)


def direct_mise(z: Array, t: Array, omega: Array, n: int, kernel: Kernel, h: Array) -> Array:
    """MISE*(h) = ∫ (K_h∗t − t)² + [R(K) ∫γ / h − ∫ (K_h∗t)²] / n, on an even grid z.

    t is the bootstrap's true density once its bias ω is removed, and γ = t ∫ωt / ω.
    """
    step = z[1] - z[0]
    smoothed = kernel.pdf((z[:, None] - z) / h) @ t * step / h
    gamma = t * jnp.sum(omega * t * step) / omega
    variance = (kernel.roughness * gamma / h - smoothed**2) / n
    return jnp.sum((smoothed - t) ** 2 + variance) * step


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
    """`direct_mise` less `target.beyond`. Both squares are sums over the power spectrum of t."""
    kept = kernel.fourier(h * target.frequencies)
    smoothing = jnp.sum(target.power * ((1 - kept) ** 2 - kept**2 / target.size))
    return smoothing + kernel.roughness * target.inflation / (target.size * h)
