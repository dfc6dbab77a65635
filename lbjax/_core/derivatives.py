"""Derivatives of every order, where plain autodiff would give a wrong one or none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .compiling import usual_rules
from .numerics import Elementwise, Tree, negligible, ratio_or_zero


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
