"""What the observations that a sample missed would weigh.

Under a size bias the smallest values are the rarest and the heaviest. Most samples have too few of
them, and so both miss the truth and understate their own variance. Intervals allow for that.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.numerics import cumsum_from_the_end, dot, ratio_or_zero
from .._samples.sample import Sample
from .variation import Clusters

# The masses' tail index is held below this, since at 1 their mean would be infinite.
_HEAVIEST_TAIL = 0.75


def leverages(sample: Sample) -> Array:
    """How much one observation in each row weighs in the estimate of a share.

    That is its mass, unless the masses were estimated together. Late exits then have large masses
    only because they stand for the many who were censored before them.
    """
    if not sample.response.joint:
        return sample.single_masses
    below = (sample.values <= jnp.sum(sample.masses * sample.values)).astype(sample.dtype)
    share, pulls = Clusters.of(sample).pulls(below)
    return ratio_or_zero(jnp.abs(pulls), sample.frequencies * jnp.abs(below - share))


def steepness(sample: Sample) -> Array:
    """The k for which the masses fall as y⁻ᵏ: 2 for an angle count, however its bias was given.

    It is the slope of log mass on log y, times the share of their variance that it explains. So it
    is near 0 for weights that have little to do with size.
    """
    counts = sample.informative * (sample.low > 0)
    shares = ratio_or_zero(counts, counts.sum())

    def centred_log(positive: Array) -> Array:
        logs = jnp.log(jnp.where(counts > 0, positive, 1))
        return logs - jnp.sum(shares * logs)

    sizes, masses = centred_log(sample.values), centred_log(sample.single_masses)
    covariance = jnp.sum(shares * sizes * masses)
    slope, inverse = (
        ratio_or_zero(covariance, jnp.sum(shares * logs**2)) for logs in (sizes, masses)
    )
    return -slope * slope * inverse


def mean_distance_beyond(sample: Sample, ends: tuple[Any, Any]) -> Array:
    """The part of the mean that rests on where the masses lie outside these sizes."""
    return jnp.sum(sample.masses * jnp.abs(sample.values - jnp.clip(sample.values, *ends)))


def items_from_each_end(sample: Sample) -> Array:
    """How many are expected from the low end up to each point of a curve, and from the high end."""
    return jnp.stack([jnp.cumsum(sample.frequencies), cumsum_from_the_end(sample.frequencies)])


def counts_at_ends(sample: Sample) -> Array:
    """Each row's observations at the least value, and then at the greatest."""
    return sample.frequencies * (sample.values == jnp.stack([sample.low, sample.high])[:, None])


class Ends(NamedTuple):
    """Each array holds a number for the low end of the sample, then one for the high end."""

    masses: Array  # of the outermost observation
    excess: Array  # how much heavier the next one out is expected to be
    places: Array

    @classmethod
    def of(cls, sample: Sample, for_mean: bool = False) -> "Ends":
        """Take the masses to have a Pareto tail, with the outermost nᵃ times their average.

        An unseen one beyond it then weighs 1 / (1 − a) times as much, on average. `for_mean` counts
        a late exit with its whole mass, which is how it moves the mean, and not by its leverage.
        """
        places, size = jnp.stack([sample.low, sample.high]), sample.observations
        if sample.observed:
            counts = counts_at_ends(sample)
            singles = jnp.maximum(leverages(sample), for_mean * sample.single_masses)
        else:  # the stretch of the curve in which half an item is expected
            reached, singles = items_from_each_end(sample), sample.single_masses
            counts = jnp.minimum(reached, 0.5) - jnp.minimum(reached - sample.frequencies, 0.5)
            places, size = dot(counts, sample.values) / counts.sum(axis=1), jnp.maximum(size, 2)
        masses = ratio_or_zero(jnp.sum(counts * singles, axis=1), counts.sum(axis=1))
        index = jnp.minimum(jnp.log(jnp.maximum(masses * size, 1)) / jnp.log(size), _HEAVIEST_TAIL)
        return cls(masses, masses * index / (1 - index), places)
