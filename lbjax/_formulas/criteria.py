"""Criteria that are sums over pairs. Bandwidths here are in the pair problem's unit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._core import kernels
from .._core.kernels import Kernel
from .._core.numerics import Elementwise, integrate, negligible
from .._samples.sample import Sample
from .._sums.pairs import Lags, Pairs, Weighing

CdfCriterion = Callable[[Pairs, list[Array], Array], Array]


def _rest(sample: Sample) -> Elementwise:
    """The function p → 1 − p. For a mass near 1 it adds up the others, which keeps its digits."""
    others = sample.sum(lambda piece: jnp.where(piece.single_masses > 0.75, 0, piece.masses).sum())
    others = jnp.maximum(others, negligible(others))
    return lambda mass: jnp.where(mass > 0.75, others, 1 - mass)


def cv_weighing(sample: Sample) -> Weighing:
    rest = _rest(sample)

    def weights(piece: Sample) -> tuple[Array, ...]:
        masses = piece.single_masses
        return masses, masses / rest(masses)

    return Weighing(weights, ((0, 0), (0, 1)))


def cv(pairs: Pairs, concentration: Array, kernel: Kernel, h: Array) -> Array:
    """CV(h) = ∫ f̂² − 2 Σ pᵢ f̂₋ᵢ(Yᵢ), for pairs weighed by `cv_weighing`."""
    inverse = 1 / h

    def term(lags: Lags) -> Array:
        both, left_out = lags.weights
        overlap = kernel.self_convolution(lags.distance * inverse)
        return jnp.sum(both * overlap - 2 * left_out * _kernel_over_cells(kernel, lags, inverse))

    return (concentration * kernel.roughness + pairs.sum(term)) * inverse


def _kernel_over_cells(kernel: Kernel, lags: Lags, inverse: Array) -> Array:
    """K at each lag. One with a corner is averaged over the table's cells, to keep CV smooth."""
    if lags.edges is None or not (kernel.compact and kernels.is_rough(kernel)):
        return kernel.pdf(lags.distance * inverse)
    start, end = lags.edges[:-1], lags.edges[1:]
    cut = jnp.minimum(end * inverse, 1)
    inside = jnp.clip((1 / inverse - start) / (end - start), 0, 1)
    return inside * kernel.pdf((start * inverse + cut) / 2)


def derivative_roughness(
    pairs: Pairs, concentration: Array, kernel: Kernel, g: Array, order: int
) -> Array:
    """g^(2r + 1) R(f̂⁽ʳ⁾), which has no unit and so cannot overflow."""

    def overlap(u: Array) -> Array:
        return kernels.derivative_overlap(kernel, u, order)

    between = pairs.sum(lambda lags: jnp.sum(lags.weights[0] * overlap(lags.distance * (1 / g))))
    return concentration * overlap(jnp.zeros_like(g)) + between


def cdf_cv(sample: Sample, size: Array, kernel: Kernel) -> tuple[Weighing, CdfCriterion]:
    """The part of meanⱼ ∫ (n pⱼ 1{x ≥ Yⱼ} − F̂₋ⱼ(x))² dx that depends on h.

    Each product of two steps integrates to a constant less ½ E|Yᵢ − Yⱼ + hU|, with U drawn from
    K when one step is smoothed and from K∗K when both are.
    """
    rest = _rest(sample)

    def inflation(piece: Sample) -> Array:
        """1 / (n (1 − pⱼ)²): leaving j out divides each of two other masses by 1 − pⱼ."""
        return jnp.where(piece.visible, 1 / (size * rest(piece.single_masses) ** 2), 0)

    def weights(piece: Sample) -> tuple[Array, ...]:
        masses = piece.single_masses
        return masses, masses / rest(masses), masses * inflation(piece)

    inflations = sample.sum(lambda piece: piece.repeated(inflation(piece)).sum())
    reach = kernels.reach(kernel)

    def criterion(pairs: Pairs, diagonal: list[Array], h: Array) -> Array:
        def term(lags: Lags) -> Array:
            both, left_out, inflated = lags.weights
            u = lags.distance / h
            twice = _excess_distance(kernel.self_convolution, 2 * reach, u)
            once = _excess_distance(kernel.pdf, reach, u)
            return jnp.sum(left_out * once - (inflations * both - 2 * inflated) * twice / 2)

        return h * (pairs.sum(term) - (inflations * diagonal[0] - diagonal[2]) * kernel.kappa)

    return Weighing(weights, ((0, 0), (0, 1), (0, 2))), criterion


def _excess_distance(density: Elementwise, reach: float, u: Array) -> Array:
    """E|u + U| − u, for u ≥ 0 and U drawn from a symmetric density."""
    start = jnp.minimum(u, reach)
    return 2 * integrate(lambda s: (s - start[:, None]) * density(s), start, reach)
