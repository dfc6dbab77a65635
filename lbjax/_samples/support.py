"""Where the density lives, and at which of its bounds it may jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.pytrees import Pytree
from .scale import Scale

_OUT_OF_REACH = 1e4


class Walls(NamedTuple):
    """Bounds at which the density may jump, which estimators and selectors correct for.

    A wall is `None` when it is known before tracing to be absent, so that it costs nothing, and
    infinite when that only turns out at run time.
    """

    low: Array | None = None
    high: Array | None = None

    def present(self) -> list[tuple[int, Array]]:
        """Each wall, with the sign of the direction from it into the support."""
        return [(sign, wall) for sign, wall in zip((1, -1), self, strict=True) if wall is not None]


class Support(Pytree):
    low: Array
    high: Array
    walls: Walls

    def on(self, scale: Scale) -> "Support":
        return jax.tree.map(scale.forward, self)


def bandwidths_inside(bound: Array | None, sign: int, x: Array, h: Array) -> Array:
    """How many bandwidths x lies inside a bound, which may be absent or infinite."""
    if bound is None:
        return jnp.full_like(x, _OUT_OF_REACH)
    real = jnp.isfinite(bound)
    distance = jnp.clip(sign * (x - jnp.where(real, bound, 0)), 0, _OUT_OF_REACH * h)
    return jnp.where(real, distance / h, _OUT_OF_REACH)
