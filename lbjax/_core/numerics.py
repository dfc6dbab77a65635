"""Small numerical tools that know nothing of samples or kernels."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Elementwise = Callable[[Array], Array]

# Without this, GPUs multiply float32 matrices with ten bits of mantissa.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def look_up(table: Mapping[str, Tree], name: object, what: str) -> Tree:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"unknown {what} {name!r}: the known ones are {', '.join(table)}")
    return table[name]


def power_of_two_above(size: int) -> int:
    return 1 << (size - 1).bit_length()


def gauss_legendre(low: ArrayLike, high: ArrayLike, points: int) -> tuple[Array, Array]:
    """Quadrature nodes and weights for each interval, along a new last axis."""
    start, width = jnp.asarray(low)[..., None], jnp.subtract(high, low)[..., None]
    nodes, weights = (a.astype(width.dtype) for a in np.polynomial.legendre.leggauss(points))
    return start + width * (nodes + 1) / 2, width * weights / 2


def integrate(function: Elementwise, low: ArrayLike, high: ArrayLike, points: int = 20) -> Array:
    nodes, weights = gauss_legendre(low, high, points)
    return jnp.sum(function(nodes) * weights, axis=-1)


def draw_cells(uniform: Array, masses: Array) -> Array:
    """Turn uniform numbers into cell indices, drawn in proportion to `masses`."""
    cumulative = jnp.cumsum(masses)
    # A parallel cumulative sum can step up by a rounding error at an empty cell.
    cumulative = lax.cummax(jnp.where(masses > 0, cumulative, 0))
    # An exact 0, one float32 draw in eight million, would pick the first cell however unlikely.
    uniform += jnp.finfo(uniform.dtype).eps / 2
    below_total = jnp.nextafter(lax.stop_gradient(cumulative[-1]), 0)
    return jnp.searchsorted(cumulative, jnp.minimum(uniform * cumulative[-1], below_total), "right")


def ratio_or_zero(above: Array, below: Array, least: float = 0) -> Array:
    """above / below, but 0 with derivatives 0 where `below` is no more than `least`."""
    return jnp.where(below > least, above, 0) / jnp.where(below > least, below, 1)


def in_each_class(edges: Array, points: Array) -> Array:
    """A row for each class between rising edges, which marks the points that lie in it."""
    return (edges[:-1, None] <= points) & (points < edges[1:, None])


def cumsum_from_the_end(terms: Array) -> Array:
    return lax.cumsum(terms, reverse=True)


def negligible(like: Array) -> float:
    """A number so small that its square underflows, as it would in the derivative of a ratio."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5
