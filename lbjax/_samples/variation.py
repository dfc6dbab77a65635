"""How an estimate Σ pᵢ g(Yᵢ) would vary in another sample, from each unit's influence on it.

A unit is what was drawn independently: an observation, or a cluster of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .._core.derivatives import root_or_zero
from .._core.loops import repeat
from .._core.numerics import integrate
from .._core.status import is_traced, warn
from .sample import Sample, observations_on_host

# How fast the skewed side of an interval lengthens, against Edgeworth's first term. Set by
# simulation: a sample that lacks its share of large masses also understates its own skewness.
_STRETCH = 2.8
_MOST_FREEDOM = 1e6


class Units(NamedTuple):
    sample: Sample
    repeats: Array  # how many equal units each one stands for, at least 1
    shares: Array  # of the mass, in one of them
    number: Array

    @classmethod
    def of(cls, sample: Sample) -> "Units":
        zero = jnp.zeros((), sample.dtype)
        if not sample.observed:
            return cls(sample, zero + 1, zero, zero + _MOST_FREEDOM)
        if sample.clusters is None:
            repeats = jnp.where(sample.frequencies > 0, sample.frequencies, 1)
            return cls(sample, repeats, sample.single_masses, sample.frequencies.sum())
        count = jnp.sum(_by_cluster(sample, sample.frequencies) > 0, dtype=sample.dtype)
        return cls(sample, zero + 1, _by_cluster(sample, sample.masses), count)

    @property
    def freedom(self) -> Array:
        """Degrees of freedom: one less than the number of equal units that would tell as much."""
        concentration = jnp.sum(self.repeats * self.shares**2)
        return jnp.maximum(1 / jnp.maximum(concentration, 1 / _MOST_FREEDOM) - 1, 1)

    def influences(self, g: Array, beyond: Array | float = 0) -> tuple[Array, Array]:
        """The estimate, and one unit's influence on it. Unplaced mass has g = `beyond`."""
        sample = self.sample
        mean = jnp.sum(sample.masses * g)
        pulls = sample.placed * sample.masses * (g - mean)
        if sample.response is not None:
            pulls = sample.response.pull_back(pulls, mean - beyond)
        pulls = pulls / self.repeats if sample.clusters is None else _by_cluster(sample, pulls)
        return mean + (1 - sample.placed) * (beyond - mean), pulls

    def standard_error(self, influences: Array) -> Array:
        """By linearisation, as survey packages give it."""
        return root_or_zero(jnp.sum(self.repeats * influences**2) * self.number / (self.number - 1))

    def corrected(self, influences: Array) -> Array:
        """A heavy unit draws the estimate towards itself, and hides part of its own influence."""
        return influences * lax.rsqrt(jnp.maximum(1 - self.shares, 1e-4))

    def variance_and_skewness(self, influences: Array) -> tuple[Array, Array]:
        influences = self.corrected(influences)
        variance = jnp.sum(self.repeats * influences**2)
        varies = variance > jnp.sqrt(jnp.finfo(variance.dtype).tiny)
        scaled = influences * varies * lax.rsqrt(jnp.where(varies, variance, 1))
        return variance, jnp.sum(self.repeats * scaled**3)

    def margins(self, influences: Array, level: Array) -> tuple[Array, Array]:
        """How far a confidence interval reaches below and above its estimate."""
        variance, skewness = self.variance_and_skewness(influences)
        half = student_critical(level, self.freedom) * root_or_zero(variance)
        return half * stretch(-skewness, level), half * stretch(skewness, level)


def _by_cluster(sample: Sample, per_entry: Array) -> Array:
    return jnp.zeros_like(per_entry).at[sample.clusters].add(per_entry)


def stretch(skewness: Array, level: Array) -> Array:
    """What lengthens the upper side of an interval for a skewed estimate. No side is shortened."""
    z = jnp.maximum(ndtri((1 + level) / 2), 1)
    return 1 + (_STRETCH * jnp.maximum(skewness, 0) * (2 * z * z + 1) / (6 * z)) ** 2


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


def warn_of_heavy_masses(sample: Sample) -> None:
    """Hill's index of the masses' tail, against the ½ at which their variance is infinite."""
    if not sample.observed or sample.entries.ndim > 1 or is_traced(*jax.tree.leaves(sample)):
        return
    _, masses, counts = observations_on_host(sample)
    counts *= masses > 0
    tail = math.isqrt(int(counts.sum()))
    top = np.argpartition(-masses, min(tail, len(masses) - 1))[: tail + 1]
    top = top[np.argsort(-masses[top])]
    reached = np.minimum(np.cumsum(counts[top], dtype=float), tail + 1)
    times = np.diff(reached, prepend=0)
    logs = np.log(masses[top][times > 0], dtype=float)
    if tail >= 5 and times[times > 0] @ (logs - logs[-1]) / tail > 0.5 * (1 + 1.65 / tail**0.5):
        remedy = "give start=" if sample.window else "leave out the values below a threshold"
        warn(
            "the masses have so heavy a tail that errors and intervals cannot be trusted: a few "
            f"values that were unlikely to be sampled decide the estimate. For firmer ones {remedy}"
        )
