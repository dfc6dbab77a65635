"""Where the density lives, and the scale on which it is smoothed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.numerics import Pytree, look_up
from .sample import Sample

_OUT_OF_REACH = 1e4


class Scale(Pytree):
    """z = log(y + shift), or z = y if there is no shift."""

    shift: Any = None

    @classmethod
    def named(cls, name: str) -> "Scale":
        return cls(look_up({"linear": None, "log": np.float32(0)}, name, "scale"))

    @property
    def linear(self) -> bool:
        return self.shift is None

    def forward(self, y: Array) -> Array:
        if self.linear:
            return y
        below, infinite = y + self.shift <= 0, y == jnp.inf
        z = jnp.log(jnp.where(below | infinite, 1, y + self.shift))
        return jnp.where(below, -jnp.inf, jnp.where(infinite, jnp.inf, z))

    def back(self, z: Array) -> Array:
        if self.linear:
            return z
        infinite = z == jnp.inf
        return jnp.where(infinite, jnp.inf, jnp.exp(jnp.where(infinite, 0, z)) - self.shift)

    def log_slope(self, z: Array) -> Array:
        """log dz/dy, which turns a log density of z into one of y."""
        return jnp.zeros_like(z) if self.linear else jnp.where(jnp.isinf(z), 0, -z)

    def density_back(self, density: Array, z: Array) -> Array:
        return density if self.linear else density * jnp.exp(self.log_slope(z))

    def of_sample(self, sample: Sample) -> Sample:
        if self.linear:
            return sample
        recorded, low, high = map(self.forward, (sample.recorded, sample.low, sample.high))
        weights = sample.relative_masses
        return sample._replace(recorded=recorded, low=low, high=high, weights=weights, power=0)


LINEAR = Scale()


class Boundaries(NamedTuple):
    """The ends of the support at which the density may jump, which estimators correct for.

    A boundary is `None` when it is known before tracing to be absent, so that it costs nothing, and
    infinite when that only turns out at run time.
    """

    low: Array | None = None
    high: Array | None = None

    def present(self) -> list[tuple[int, Array]]:
        """Each boundary, with the sign of the direction from it into the support."""
        return [
            (sign, boundary)
            for sign, boundary in zip((1, -1), self, strict=True)
            if boundary is not None
        ]


class Support(Pytree):
    low: Array
    high: Array
    boundaries: Boundaries

    def on(self, scale: Scale) -> "Support":
        return jax.tree.map(scale.forward, self)


def bandwidths_inside(bound: Array | None, sign: int, x: Array, h: Array) -> Array:
    """How many bandwidths x lies inside a bound, which may be absent or infinite."""
    if bound is None:
        return jnp.full_like(x, _OUT_OF_REACH)
    real = jnp.isfinite(bound)
    distance = jnp.clip(sign * (x - jnp.where(real, bound, 0)), 0, _OUT_OF_REACH * h)
    return jnp.where(real, distance / h, _OUT_OF_REACH)
