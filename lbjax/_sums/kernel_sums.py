"""Exact sums over the sample at many points, in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._budget import map_over
from .._core.numerics import Tree, dot
from .._samples.sample import Sample

# A matrix product may add its terms one by one, which drifts by 2e-4 over a whole piece of ties.
_TERMS_PER_PRODUCT = 2**12
# Farther than this many bandwidths every kernel is 0, and nearer its square is still finite.
_FARTHEST = 1e15


def at_points(function: Callable[[Array, Array], Tree], x: Array, h: Array) -> Tree:
    """Evaluate at each pair of numbers from x and h, which are broadcast against each other."""
    x, h = jnp.broadcast_arrays(x, h)
    flat = map_over(function, x.ravel(), h.ravel())
    return jax.tree.map(lambda result: result.reshape(x.shape + result.shape[1:]), flat)


def standardise(x: Array, values: Array, h: Array) -> Array:
    return jnp.clip((x - values) * (1 / h), -_FARTHEST, _FARTHEST)


def sum_at_points(function: Callable[..., Tree], sample: Sample, x: Array, h: Array) -> Tree:
    """Σ pᵢ function(x, h, Yᵢ), with x and h broadcast against each other."""

    def over_piece(piece: Sample) -> Tree:
        values, masses = piece.values, piece.masses

        def at_point(x: Array, h: Array) -> Tree:
            return jax.tree.map(lambda terms: dot(terms, masses), function(x, h, values))

        return at_points(at_point, x, h)

    return sample.sum(over_piece, _TERMS_PER_PRODUCT)


def kernel_sum(profile: Callable[[Array], Tree], sample: Sample, x: Array, h: Array) -> Tree:
    """Σ pᵢ profile((x − Yᵢ) / h)."""
    return sum_at_points(lambda x, h, y: profile(standardise(x, y, h)), sample, x, h)
