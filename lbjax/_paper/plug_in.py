"""Bandwidths in closed form. The paper's μ̂ĉ/n is Σ pᵢ² throughout."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._engine.compiling import compiled
from .._samples import pair_table
from .._samples.pairs import PairProblem, Pairs
from .._samples.ranks import Distinct, spreads
from .._samples.sample import Moments, moments
from . import kernels
from .kernels import GAUSSIAN, Kernel
from .search import (
    NORMAL_ROUGHNESS,
    Request,
    Selection,
    amise_bandwidth,
    held_within,
    lag_range,
    rule_of_thumb,
    unresolved_unless,
)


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


def derivative_roughness(
    pairs: Pairs, concentration: Array, kernel: Kernel, g: Array, order: int
) -> Array:
    """g^(2r + 1) R(f̂⁽ʳ⁾), which has no unit and so cannot overflow."""

    def overlap(u: Array) -> Array:
        return kernels.derivative_overlap(kernel, u, order)

    between = pairs.sum(lambda lags: jnp.sum(lags.weights[0] * overlap(lags.distance * (1 / g))))
    return concentration * overlap(jnp.zeros_like(g)) + between


@compiled("robust")
def select_by_rule_of_thumb(request: Request, robust: bool) -> Selection:
    summary = moments(request.sample)
    spread = spreads(Distinct.of(request.sample), summary.spread).iqr if robust else summary.spread
    h = rule_of_thumb(request.kernel, summary.concentration, spread)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


def pairs_for_pilot(request: Request, summary: Moments, kernel: Kernel, pilot: Array) -> Pairs:
    """The pairs for sums at this one bandwidth, with their distances measured in it."""
    problem, one = PairProblem(request.sample, request.walls, pilot), jnp.ones_like(pilot)
    lags = lag_range(kernel, one, one)
    return pair_table.pairs_up_to(problem, *lags, summary.mean, pair_table.EVALUATION)


def estimated_roughness(
    request: Request, summary: Moments, kernel: Kernel, pilot: Array, order: int
) -> tuple[Array, Array]:
    """R(f̂⁽ʳ⁾) with lengths measured in pilot bandwidths, and a status."""
    pairs, one = pairs_for_pilot(request, summary, kernel, pilot), jnp.ones_like(pilot)
    roughness = derivative_roughness(pairs, summary.concentration, kernel, one, order)
    return roughness, unresolved_unless(pairs.resolved)


@compiled("optimal")
def select_by_plug_in(request: Request, optimal: bool) -> Selection:
    summary, smooth = moments(request.sample), pilot_kernel(request.kernel, 2)
    pilot = (optimal_pilot if optimal else rescaled_pilot)(summary, smooth)
    curvature, status = estimated_roughness(request, summary, smooth, pilot, 2)
    h = pilot * amise_bandwidth(request.kernel, summary.concentration, curvature)
    return held_within(request.bounds, Selection(h, status))
