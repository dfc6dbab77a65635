"""The scale on which values are smoothed: as they are, or their logarithms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numerics import look_up
from .._core.pytrees import Pytree
from .sample import Sample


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
