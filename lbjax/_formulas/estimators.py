"""Kernel estimators as exact sums over the sample, in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import kernels
from .._core.kernels import Kernel
from .._core.numerics import dot, map_blocks
from .._samples.sample import Sample

Tree = TypeVar("Tree")

_TERMS_PER_BLOCK = 2**18
# A matrix product may add its terms one by one, which drifts by 2e-4 over a whole piece of ties.
_TERMS_PER_PRODUCT = 2**12
# Farther than this many bandwidths every kernel is 0, and nearer its square is still finite.
_FARTHEST = 1e15


def at_points(function: Callable[[Array, Array], Tree], width: int, x: Array, h: Array) -> Tree:
    """Evaluate at columns of x and h that are short enough to broadcast against `width` values."""
    x, h = jnp.broadcast_arrays(x, h)
    block = max(_TERMS_PER_BLOCK // width, 8)
    flat = map_blocks(function, block, x.reshape(-1, 1), h.reshape(-1, 1))
    return jax.tree.map(lambda result: result.reshape(x.shape + result.shape[1:]), flat)


def standardise(x: Array, values: Array, h: Array) -> Array:
    return jnp.clip((x - values) * (1 / h), -_FARTHEST, _FARTHEST)


def kernel_sum(
    profile: Callable[[Array], Tree],
    sample: Sample,
    x: Array,
    h: Array,
    masses: Callable[[Sample], Array] = lambda piece: piece.masses,
) -> Tree:
    """Σ pᵢ profile((x − Yᵢ) / h), with x and h broadcast against each other."""

    def column(x: Array, h: Array) -> Tree:
        def term(piece: Sample) -> Tree:
            profiles = profile(standardise(x, piece.values, h))
            return jax.tree.map(lambda matrix: dot(matrix, masses(piece)), profiles)

        return sample.sum(term, _TERMS_PER_PRODUCT)

    return at_points(column, min(sample.length, _TERMS_PER_PRODUCT), x, h)


def jones(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    return kernel_sum(kernel.pdf, sample, x, h) / h


def smooth_cdf(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    return jnp.clip(kernel_sum(kernel.cdf, sample, x, h), 0, 1)


def cox_cdf(sample: Sample, x: Array) -> Array:
    def column(x: Array, _: Array) -> Array:
        def term(piece: Sample) -> Array:
            return dot((piece.values <= x).astype(x.dtype), piece.masses)

        return sample.sum(term, _TERMS_PER_PRODUCT)

    below = at_points(column, min(sample.length, _TERMS_PER_PRODUCT), x, x)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x >= sample.high, 1, jnp.minimum(below, 1)))


def log_jones(sample: Sample, x: Array, h: Array, kernel: Kernel) -> tuple[Array, Array]:
    """log f̂(x), finite where f̂ underflows, and the mean of (x − Yᵢ) / h under f̂'s terms."""
    masses, values = sample.masses, sample.values
    log_masses = jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1)), -jnp.inf)

    def column(x: Array, h: Array) -> tuple[Array, Array]:
        u = standardise(x, values, h)
        logs = kernels.log_pdf(kernel, u) + log_masses
        largest = lax.stop_gradient(logs.max(axis=1, keepdims=True))
        empty = largest == -jnp.inf
        terms = jnp.exp(logs - jnp.where(empty, 0, largest))
        total = jnp.where(empty[:, 0], 1, terms.sum(axis=1))
        return largest[:, 0] + jnp.log(total / h[:, 0]), jnp.sum(terms * u, axis=1) / total

    log_density, mean_offset = at_points(column, sample.length, x, h)
    return jnp.where(jnp.isinf(x), -jnp.inf, log_density), mean_offset
