"""How an estimate Σ pᵢ g(Yᵢ) would vary in another sample, from each cluster's influence on it.

Clusters are what was drawn independently. If none were given, each observation is its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.compiling import compiled
from .._core.derivatives import root_or_zero
from .._core.loops import repeat
from .._core.numerics import integrate, negligible, ratio_or_zero
from .._samples.sample import Sample

_MOST_FREEDOM = 1e6


class Clusters(NamedTuple):
    sample: Sample
    repeats: Array  # how many equal clusters each stands for: a row with a count is several
    shares: Array  # the mass of one of them
    number: Array

    @classmethod
    def of(cls, sample: Sample) -> "Clusters":
        zero = jnp.zeros((), sample.dtype)
        if not sample.observed:
            return cls(sample, zero + 1, zero, zero + _MOST_FREEDOM)
        if sample.clusters is None:
            repeats = jnp.where(sample.frequencies > 0, sample.frequencies, 1)
            return cls(sample, repeats, sample.single_masses, sample.observations)
        count = jnp.sum(sample.by_cluster(sample.frequencies) > 0, dtype=sample.dtype)
        return cls(sample, zero + 1, sample.by_cluster(sample.masses), count)

    @property
    def concentration(self) -> Array:
        """One over the number of equal clusters that would tell as much."""
        return jnp.sum(self.repeats * self.shares**2)

    @property
    def effective_freedom(self) -> Array:
        return jnp.maximum(1 / jnp.maximum(self.concentration, 1 / _MOST_FREEDOM) - 1, 1)

    @property
    def freedom(self) -> Array:
        """Degrees of freedom for score limits. Those allow for unequal masses, so n − 1 will do."""
        if self.sample.clusters is None:
            return jnp.clip(self.number - 1, 1, _MOST_FREEDOM)
        return self.effective_freedom

    def pulls(self, g: Array, beyond: Array | float = 0) -> tuple[Array, Array]:
        """The estimate, and each row's influence on it. Unplaced mass has g = `beyond`."""
        sample = self.sample
        mean = jnp.sum(sample.masses * g)
        pulls = sample.placed * sample.masses * (g - mean)
        pulls = sample.response.pull_back(pulls, mean - beyond)
        return mean + (1 - sample.placed) * (beyond - mean), pulls

    def influences(self, g: Array, beyond: Array | float = 0) -> tuple[Array, Array]:
        """The estimate, and one cluster's influence on it."""
        estimate, pulls = self.pulls(g, beyond)
        return estimate, self.sample.by_cluster(pulls) / self.repeats

    def means(self, otherwise: Array) -> Array:
        """Each cluster's own mean value, or `otherwise` for a cluster with no mass."""
        sample = self.sample
        if sample.clusters is None:
            return sample.values
        offsets = sample.by_cluster(sample.masses * (sample.values - otherwise))
        return otherwise + ratio_or_zero(offsets, self.shares)

    def standard_error(self, influences: Array) -> Array:
        """By linearisation, as survey packages give it."""
        return root_or_zero(jnp.sum(self.repeats * influences**2) * self.number / (self.number - 1))

    def corrected(self, influences: Array) -> Array:
        """The jackknife's influences. Plain ones are too small for a heavy cluster."""
        return (
            influences
            * jnp.sqrt(1 - 1 / self.number)
            / jnp.maximum(1 - self.sample.placed * self.shares, 1e-2)
        )

    def variance(self, influences: Array) -> Array:
        return jnp.sum(self.repeats * self.corrected(influences) ** 2)


def standardised(errors: Array, variance: Array) -> Array:
    """Errors over their standard deviation, or 0 where nothing varies."""
    varies = variance > negligible(variance)
    return errors * varies * lax.rsqrt(jnp.where(varies, variance, 1))


@compiled()  # so that every interval shares one trace
def student_critical(level: Array, freedom: Array) -> Array:
    """The t with P(|T| < t) = level. With t = √ν tan θ, the density of θ is cos^(ν − 1) θ."""

    def density(angle: Array) -> Array:
        # By way of the tangent, since the cosine of a small angle rounds to 1.
        return jnp.exp(-(freedom - 1) / 2 * jnp.log1p(jnp.tan(angle) ** 2))

    zero = jnp.zeros_like(level * freedom)
    end = jnp.minimum(jnp.pi / 2, 8 * lax.rsqrt(freedom)) + zero
    wanted = level * integrate(density, zero, end, 32)

    def newton(angle: Array) -> Array:
        return jnp.minimum(
            angle - (integrate(density, zero, angle, 32) - wanted) / density(angle), end
        )

    return jnp.sqrt(freedom) * jnp.abs(jnp.tan(repeat(14, newton, zero)))
