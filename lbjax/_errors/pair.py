"""Two groups, as subgroups of one design."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import ratio_or_zero
from .._core.status import Status, flag, worst
from .same_items import rests_on_few
from .unseen import steepness
from .variation import Clusters

_LIKENESS = 0.1  # a usual correlation within clusters
# A group's proneness may exceed the other's by so much: 80 values by area, against a plain sample.
_MOST_LOPSIDED = 0.05
_LEAST_SIZE = 15  # a smaller group cannot show how skewed it is


class Pair(NamedTuple):
    """Both have the same rows and clusters. Differences are the second less the first."""

    first: Clusters
    second: Clusters

    @property
    def until(self) -> Array:
        """The earliest last exit beyond which there is unplaced mass, or else inf."""
        ends = (jnp.where(c.sample.placed < 1, c.sample.high, jnp.inf) for c in self)
        return jnp.minimum(*ends)

    @property
    def pooled(self) -> Clusters:
        """The clusters with their shares of a difference, which the less certain group decides."""
        a, b = (c.concentration for c in self)
        shares = (a * self.first.shares + b * self.second.shares) / (a + b)
        filled = jnp.maximum(self.first.filled, self.second.filled)
        return self.first._replace(shares=shares, filled=filled)

    @property
    def proneness(self) -> Array:
        """Of each group to miss heavy values: k² / n under a bias yᵏ, and more if it is clustered.

        The masses themselves would not tell, since they look even if the heavy ones were missed.
        """

        def of_one(clusters: Clusters) -> Array:
            sample = clusters.sample
            likeness = _LIKENESS * (sample.clusters is not None) / clusters.number
            return steepness(sample) ** 2 * (1 / sample.observations + likeness)

        proneness = jnp.stack([of_one(clusters) for clusters in lax.stop_gradient(self)])
        return proneness * (not self.first.sample.response.joint)

    @property
    def doubt(self) -> Array:
        """Beyond those that each group has by itself."""
        tiny = jnp.minimum(*(c.sample.observations for c in self)) < _LEAST_SIZE
        heavy = tiny | (jnp.ptp(self.proneness) > _MOST_LOPSIDED)
        few = self.first.sample.clusters is not None and rests_on_few(*lax.stop_gradient(self))
        return worst(flag(heavy, Status.HEAVY_MASSES), flag(few, Status.FEW_CLUSTERS))

    def covariance(self, these: Array, those: Array) -> Array:
        return jnp.sum(self.first.repeats * these * those)

    def freedom(self, influences: Sequence[Array], freedoms: Sequence[Array]) -> Array:
        """Welch's degrees of freedom, but fewer as far as the groups lie in the same clusters."""
        variances = jnp.stack([self.covariance(own, own) for own in influences])
        parts = jnp.where(variances.any(), ratio_or_zero(variances, variances.sum()), 0.5)
        a, b = parts * lax.rsqrt(jnp.stack(freedoms))
        overlap = self.covariance(*(c.shares * lax.rsqrt(c.concentration) for c in self))
        return 1 / (a**2 + b**2 + 2 * overlap * a * b)
