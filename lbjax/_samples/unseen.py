"""What the observations that a sample missed would weigh.

Under a size bias the smallest values are the rarest and the heaviest. Most samples have too few of
them, and so both miss the truth and understate their own variance. Intervals allow for that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import map_over
from .._engine.derivatives import root_or_zero
from .._engine.numerics import cumsum_from_the_end, dot, ratio_or_zero
from .influences import Clusters, standardised
from .sample import Sample

# The masses' tail index is held below this, since at 1 their mean would be infinite.
_HEAVIEST_TAIL = 0.75
_LEAST_POWER = 0.5
_POWERS = np.r_[-6:0, 1:7] * _LEAST_POWER  # up to that of a volume
# Sizes are taken to vary by at least this share, so masses that hardly vary are no steep power.
_LEAST_VARIATION = 0.1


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
    """The |k| for which the masses go as |y − c|ᵏ: 2 for an angle count, however it was given."""
    return _powers(sample).sum()


def rising_power(sample: Sample) -> Array:
    """That k if it is positive, as for a mean by volume, and otherwise 0."""
    return _powers(sample)[1]


def falling_law(sample: Sample) -> tuple[Array, Array]:
    """The k ≥ 0 and the c for which the masses fall as (y − c)⁻ᵏ.

    The line of mass^(−1/k) against y meets 0 at c. It is taken no lower than ten times the
    range below the average value, which is where masses that do not fall put it.
    """
    power, span = _powers(sample)[0], sample.high - sample.low
    if sample.weights is None:
        return power, jnp.zeros_like(span)
    shares = ratio_or_zero(sample.informative, sample.informative.sum())
    logs = -jnp.log(jnp.where(shares > 0, sample.weights, 1)) / jnp.maximum(power, _LEAST_POWER)
    line, sizes = jnp.exp(jnp.minimum(logs, 20)), (sample.values - sample.low) / span
    centre, height = jnp.sum(shares * sizes), jnp.sum(shares * line)
    slope = jnp.sum(shares * (sizes - centre) * line) / jnp.sum(shares * (sizes - centre) ** 2)
    return power, sample.low + span * (centre - 1 / jnp.fmax(slope / height, 0.1))


def _powers(sample: Sample) -> Array:
    """The negative part of k, and the positive one.

    Weights say nothing of the origin c, so k is Box and Cox's power: the one that makes mass^(1/k)
    most nearly linear in y. It is multiplied by the share of the variance that this line explains,
    and so is near 0 for weights that have little to do with size.
    """
    if sample.weights is None:
        return jnp.array([sample.power, 0], sample.dtype)
    shares = ratio_or_zero(sample.informative, sample.informative.sum())

    def centred(column: Array) -> Array:
        return jnp.where(shares > 0, column - jnp.sum(shares * column), 0)

    def standard(column: Array) -> Array:
        return standardised(column := centred(column), jnp.sum(shares * column**2))

    sizes = standard((sample.values - sample.low) / (sample.high - sample.low))
    logs = centred(jnp.log(jnp.where(shares > 0, sample.weights, 1)))
    powers = jnp.asarray(_POWERS, sample.dtype)

    def explained(power: Array) -> Array:
        return jnp.sum(shares * sizes * standard(jnp.exp(jnp.minimum(logs / power, 20)))) ** 2

    fits = map_over(explained, powers)
    # Powers that fit equally well are averaged, so that rounding does not choose among them.
    chances = jax.nn.softmax(-2 * jnp.log(jnp.maximum(1 - fits, 1e-5)))
    parts = dot(jnp.maximum(jnp.stack([-powers, powers]), 0), chances * fits)
    most = root_or_zero(jnp.sum(shares * logs**2)) / _LEAST_VARIATION
    return parts * jnp.minimum(ratio_or_zero(most, parts.sum(), 1e-6), 1)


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
