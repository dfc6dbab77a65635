"""Least and greatest values, found quickly and with sound derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .derivatives import differentiated_as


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


def ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats. From those, it gives back the floats' bits."""
    integer = jnp.int32 if values.dtype.itemsize == 4 else jnp.int64
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def range_and_tallies(
    values: Array, shown: Array, codes: Array, counts: Array
) -> tuple[Array, ...]:
    """The least and greatest of the shown values, the greatest code, and the sum of the counts.

    It is one reduction, of integers. A CPU takes ten times as long over four of them, or over
    floats, since it then writes their terms to memory or goes through them one by one.
    """

    def merge(these: Any, those: Any) -> tuple[Array, ...]:
        steps: Any = lax.min, lax.max, lax.max, lax.add
        return tuple(step(a, b) for step, a, b in zip(steps, these, those, strict=True))

    def ends(values: Array, shown: Array) -> tuple[Array, Array]:
        return jnp.where(shown, values, jnp.inf), jnp.where(shown, values, -jnp.inf)

    def by_value(values: Array, shown: Array, _: Any) -> list[Array]:
        for_low, for_high = ends(values, shown)
        return [least(for_low), largest(for_high)]

    terms = (*map(ordered_bits, ends(values, shown)), codes, counts.astype(jnp.int32))
    integer = terms[0].dtype.type
    starts = (
        integer(jnp.iinfo(integer).max),
        integer(jnp.iinfo(integer).min),
        *np.zeros(2, np.int32),
    )
    *keys, code, count = lax.reduce(terms, starts, merge, (0,))
    found = [lax.bitcast_convert_type(ordered_bits(key), values.dtype) for key in keys]
    return *differentiated_as(by_value, lambda *given: given[2])(values, shown, found), code, count
