"""Exact sums over the sample at many points, in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import map_blocks
from .._core.numerics import Tree, dot
from .._samples.sample import Sample

# A matrix product may add its terms one by one, which drifts by 2e-4 over a whole piece of ties.
_TERMS_PER_PRODUCT = 2**12
# Farther than this many bandwidths every kernel is 0, and nearer its square is still finite.
_FARTHEST = 1e15


def at_points(function: Callable[[Array, Array], Tree], width: int, x: Array, h: Array) -> Tree:
    """Evaluate at columns of x and h that are short enough to broadcast against `width` values."""
    x, h = jnp.broadcast_arrays(x, h)
    flat = map_blocks(function, width, x.reshape(-1, 1), h.reshape(-1, 1), least=8)
    return jax.tree.map(lambda result: result.reshape(x.shape + result.shape[1:]), flat)


def standardise(x: Array, values: Array, h: Array) -> Array:
    return jnp.clip((x - values) * (1 / h), -_FARTHEST, _FARTHEST)


def sum_at_points(
    function: Callable[[Array, Array, Array], Tree],
    sample: Sample,
    x: Array,
    h: Array,
    masses: Callable[[Sample], Array] = lambda piece: piece.masses,
) -> Tree:
    """Σ pᵢ function(x, h, Yᵢ), with x and h broadcast against each other."""

    def column(x: Array, h: Array) -> Tree:
        def term(piece: Sample) -> Tree:
            return jax.tree.map(
                lambda matrix: dot(matrix, masses(piece)), function(x, h, piece.values)
            )

        return sample.sum(term, _TERMS_PER_PRODUCT, max(len(x), 1))

    return at_points(column, min(sample.length, _TERMS_PER_PRODUCT), x, h)


def kernel_sum(
    profile: Callable[[Array], Tree],
    sample: Sample,
    x: Array,
    h: Array,
    masses: Callable[[Sample], Array] = lambda piece: piece.masses,
) -> Tree:
    """Σ pᵢ profile((x − Yᵢ) / h)."""
    return sum_at_points(lambda x, h, y: profile(standardise(x, y, h)), sample, x, h, masses)
