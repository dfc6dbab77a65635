"""What ties mean for the share of the population below a point.

Tied values were probably rounded. The true values behind a tie then lie on both sides of it, so the
steps miss the true CDF there by up to half the tie's mass, however large the sample is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import plan
from .._core.compiling import compiled
from .._core.extremes import largest
from .._core.numerics import ratio_or_zero
from .ranks import Distinct
from .sample import Sample

# Values are rounded onto a heap from a stretch that holds up to this many times its mass.
_GATHERED_FROM = 6
# If neighbouring values each hold this share, there are only a few steps to a standard deviation.
_COARSE_SHARE = 0.05
_POINT_SHARE = 0.05


class Rounding(NamedTuple):
    tied: Array  # the mass of each distinct value, beyond that of one observation
    middles: Array  # the CDF halfway up each step
    coarse: Array  # whether the values are so few that they are taken as they were recorded

    @classmethod
    def of(cls, distinct: Distinct) -> "Rounding":
        sample = distinct.sample
        masses = distinct.total(sample.masses)
        squares = distinct.total(sample.masses * sample.single_masses)
        tied = (masses - ratio_or_zero(squares, masses)) * sample.observed
        # Steps smaller than twice the standard error of a share are not called coarse.
        noticeable = jnp.maximum(_COARSE_SHARE, jnp.sqrt(squares.sum() / masses.sum() ** 2))
        coarse = jnp.any(jnp.minimum(tied[1:], tied[:-1]) > noticeable * masses.sum())
        coarse &= ~_has_heaps(distinct.total(sample.informative))
        # Rounding makes many ties. One that stands alone is a true point mass.
        heaviest = lax.top_k(lax.stop_gradient(tied).astype(jnp.float32), min(3, len(tied)))[1]
        tied = jnp.minimum(tied, 2 * tied[heaviest[-1]])
        middles = jnp.cumsum(masses) - masses / 2
        return cls(sample.placed * tied, sample.placed * middles, coarse)

    def error_near(self, share: Array) -> Array:
        """The most by which rounding has moved the steps, where they have reached this share."""
        between = jnp.maximum(jnp.abs(share - self.middles) - self.tied / 2, 0)
        errors = self.tied / 2 - between / _GATHERED_FROM
        return jnp.where(self.coarse, 0, jnp.maximum(largest(errors), 0))


@compiled()
def is_coarse(sample: Sample) -> Array:
    """Whether the values lie on so few steps that they are taken as discrete."""
    return Rounding.of(Distinct.of(lax.stop_gradient(sample).thinned(plan.MOST_SORTED))).coarse


@compiled()
def has_steps(sample: Sample) -> Array:
    """Whether the population's CDF jumps: at every value, or at a point mass."""
    distinct = Distinct.of(lax.stop_gradient(sample).thinned(plan.MOST_SORTED))
    point_mass = sample.observed & has_point_mass(distinct.total(distinct.sample.informative))
    return Rounding.of(distinct).coarse | point_mass


def has_point_mass(counts: Array) -> Array:
    """Whether one or two of the distinct values were seen far more often than any other."""
    heaviest, top = lax.top_k(counts, min(3, len(counts)))
    padded, third = jnp.pad(counts, 1), jnp.pad(heaviest, (0, 2))[2]
    neighbours = jnp.maximum(padded[top], padded[top + 2])
    stands_alone = (heaviest >= 4 * neighbours) & (heaviest >= 3 * third)
    return jnp.any(stands_alone & (heaviest >= jnp.maximum(10, _POINT_SHARE * counts.sum())))


def _has_heaps(counts: Array) -> Array:
    """Whether two values or more were clearly seen over twice as often as both their neighbours."""
    inner, neighbours = counts[1:-1], jnp.maximum(counts[:-2], counts[2:])
    excess = inner - 2 * neighbours
    return jnp.sum((excess > 0) & (excess**2 > inner + 4 * neighbours)) > 1
