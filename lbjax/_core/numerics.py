"""Small numerical tools that know nothing of samples or kernels."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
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


def derivative(function: Elementwise, order: int) -> Elementwise:
    """Differentiate an elementwise function."""
    if order == 0:
        return function
    lower = derivative(function, order - 1)
    return lambda x: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]


@jax.custom_jvp
def largest(values: Array) -> Array:
    """The maximum along the last axis, with a derivative that survives compilation.

    That of `jnp.max` looks for entries equal to the result. XLA may compute them a second time,
    rounded another way, and it then finds none or the wrong ones.
    """
    return jnp.max(values, axis=-1)


@largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    place = jnp.argmax(values, axis=-1, keepdims=True)
    return largest(values), jnp.take_along_axis(tangent, place, axis=-1)[..., 0]


def least(values: Array) -> Array:
    return -largest(-values)


def gauss_legendre(low: ArrayLike, high: ArrayLike, points: int) -> tuple[Array, Array]:
    """Quadrature nodes and weights for each interval, along a new last axis."""
    start, width = jnp.asarray(low)[..., None], jnp.subtract(high, low)[..., None]
    nodes, weights = (a.astype(width.dtype) for a in np.polynomial.legendre.leggauss(points))
    return start + width * (nodes + 1) / 2, width * weights / 2


def integrate(function: Elementwise, low: ArrayLike, high: ArrayLike, points: int = 20) -> Array:
    nodes, weights = gauss_legendre(low, high, points)
    return jnp.sum(function(nodes) * weights, axis=-1)


def invert(increasing: Elementwise, target: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The smallest x at which a function reaches `target`, by bisection. It has no gradient."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = increasing(middle) < target
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    # More steps than the mantissa has bits, since a long tail makes the bracket far too wide.
    steps = jnp.finfo(target.dtype).nmant + 24
    bracket = jnp.full_like(target, low), jnp.full_like(target, high)
    return lax.stop_gradient(lax.fori_loop(0, steps, halve, bracket)[1])


def interpolate(table: Array, position: Array) -> Array:
    """Read a table linearly at fractional indices, holding its end values beyond it."""
    position = jnp.clip(position, 0, len(table) - 1)
    index = jnp.minimum(position.astype(jnp.int32), len(table) - 2)
    return table[index] + (position - index) * (table[index + 1] - table[index])


def draw_cells(uniform: Array, masses: Array) -> Array:
    """Turn uniform numbers into cell indices, drawn in proportion to `masses`."""
    cumulative = jnp.cumsum(masses)
    # A parallel cumulative sum can step up by a rounding error at an empty cell.
    cumulative = lax.cummax(jnp.where(masses > 0, cumulative, 0))
    # An exact 0, one float32 draw in eight million, would pick the first cell however unlikely.
    uniform += jnp.finfo(uniform.dtype).eps / 2
    below_total = jnp.nextafter(lax.stop_gradient(cumulative[-1]), 0)
    return jnp.searchsorted(cumulative, jnp.minimum(uniform * cumulative[-1], below_total), "right")
