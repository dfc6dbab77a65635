"""Derivatives of every order, where plain autodiff would give a wrong one or none."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .compiling import Tree, usual_rules
from .numerics import Elementwise, negligible, ratio_or_zero


def derivative(function: Elementwise, order: int) -> Elementwise:
    """Differentiate an elementwise function."""
    if order == 0:
        return function
    lower = derivative(function, order - 1)
    return lambda x: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]


def implicit_root(residual: Elementwise, root: Array) -> Array:
    """`root` as it is, with the derivatives that keep an increasing, elementwise residual fixed.

    Solvers run without derivatives, and pass their answer through this. The residual is only
    evaluated when a derivative is taken. Where it does not increase, the root stays where it is.
    """

    def divide_by_slope(linear: Elementwise, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return ratio_or_zero(change, slope, negligible(slope))

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, divide_by_slope)


def root_or_zero(square: Array) -> Array:
    """A square root that is 0, with derivatives 0, where its argument is not positive."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def differentiated_as(
    smooth: Callable[..., Tree], quick: Callable[..., Tree]
) -> Callable[..., Tree]:
    """`quick`, with the derivatives of a costlier function that has the same value."""
    function = jax.custom_jvp(quick)
    function.defjvp(usual_rules()(lambda primals, tangents: jax.jvp(smooth, primals, tangents)))
    return function


def up_to_order(order: int, reason: str, x: Array) -> Array:
    """x, which raises if a derivative of a higher order is taken through it."""

    @jax.custom_jvp
    def same(x: Array) -> Array:
        return x

    @same.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if order == 0:
            raise NotImplementedError(reason)
        return up_to_order(order - 1, reason, primals[0]), tangents[0]

    return same(x)


def _at_argmax(values: Array) -> Array:
    return jnp.take_along_axis(values, jnp.argmax(values, axis=-1, keepdims=True), axis=-1)[..., 0]


# The maximum along the last axis. The derivative of `jnp.max` looks for entries equal to it.
# XLA may compute them a second time, rounded another way, and then finds none or the wrong ones.
largest = differentiated_as(_at_argmax, lambda values: jnp.max(values, axis=-1))


def least(values: Array) -> Array:
    return -largest(-values)


def ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats. Applied to those, it gives the floats' own bits."""
    integer = jnp.int32 if values.dtype.itemsize == 4 else jnp.int64
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def ranges_and_tallies(
    columns: dict[str, tuple[Array, Array]], codes: ArrayLike, counts: ArrayLike
) -> tuple[dict[str, Array], Array, Array]:
    """Each column's least and greatest shown value, the greatest code, and the sum of the counts.

    A column is its values and a mask of those that are shown. A NaN comes out at one end.

    It is one reduction, of integers. A CPU takes ten times as long over several of them, or over
    floats, since it then writes their terms to memory or goes through them one by one.
    """
    # Each term is an array, the number to start from, and the step that merges two numbers.
    terms: list[Any] = [(jnp.int32(codes), 0, lax.max), (jnp.int32(counts), 0, lax.add)]
    for values, shown in columns.values():
        limits = jnp.iinfo((keys := ordered_bits(values)).dtype)
        for start, step in ((limits.max, lax.min), (limits.min, lax.max)):
            terms.append((jnp.where(shown, keys, start), start, step))

    def merge(these: Any, those: Any) -> list[Array]:
        return [step(a, b) for (_, _, step), a, b in zip(terms, these, those, strict=True)]

    arrays = jnp.broadcast_arrays(*(array for array, _, _ in terms))
    starts = [array.dtype.type(start) for array, start, _ in terms]
    code, count, *ends = lax.reduce(list(arrays), starts, merge, (0,))
    ranges = {}
    for name, (values, shown) in columns.items():
        bits = ordered_bits(jnp.stack([ends.pop(0), ends.pop(0)]))
        found = lax.bitcast_convert_type(bits, values.dtype)
        ranges[name] = _with_derivatives(found, values, shown)
    return ranges, code, count


def _range(_found: Array, values: Array, shown: Array) -> Array:
    low = least(jnp.where(shown, values, jnp.inf))
    return jnp.stack([low, largest(jnp.where(shown, values, -jnp.inf))])


# The range that was found through integers, with the derivatives of the one found through floats.
_with_derivatives = differentiated_as(_range, lambda found, *_: found)
