"""The scale on which values are smoothed: as they are, or their logarithms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.bias import as_function, power_of
from .._core.numerics import look_up
from .._input.design import Design, bias_of
from .sample import Sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scale:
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
        entries, low, high = map(self.forward, (sample.entries, sample.low, sample.high))
        weights = sample.single_masses * sample.total
        return dataclasses.replace(
            sample, entries=entries, low=low, high=high, weights=weights, power=0
        )

    def of_design(self, design: Design, low: Array) -> Design:
        """The design with its bias as a function of z, if that is known between the values."""
        bias = bias_of(design)
        if self.linear or not (callable(bias) or power_of(bias)):
            return design
        return design | {"bias": lambda z: as_function(bias, "", low)(self.back(z))}


LINEAR = Scale()
