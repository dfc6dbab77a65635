"""What the observations that a sample missed would weigh.

Under a size bias the smallest values are the rarest and the heaviest. Most samples have too few of
them, and so both miss the truth and understate their own variance. Intervals allow for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import map_over
from .._engine.derivatives import root_or_zero
from .._engine.numerics import dot, ratio_or_zero
from .influences import standardised
from .sample import Sample

# The masses' tail index is held below this, since at 1 their mean would be infinite.
_HEAVIEST_TAIL = 0.75
# In multiples of √n. Samples whose masses have a finite variance are seldom below it.
_LEAST_EFFECTIVE_SIZE = 2.25
_LEAST_POWER = 0.5
_POWERS = np.r_[-6:0, 1:7] * _LEAST_POWER  # up to that of a volume
# Sizes are taken to vary by at least this share, so masses that hardly vary are no steep power.
_LEAST_VARIATION = 0.1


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
        counts, size = sample.response.outermost(sample), jnp.maximum(sample.observations, 2)
        singles = jnp.maximum(sample.response.leverages(sample), for_mean * sample.single_masses)
        places = ratio_or_zero(dot(counts, sample.values), counts.sum(axis=1))
        masses = ratio_or_zero(jnp.sum(counts * singles, axis=1), counts.sum(axis=1))
        index = jnp.minimum(jnp.log(jnp.maximum(masses * size, 1)) / jnp.log(size), _HEAVIEST_TAIL)
        return cls(masses, masses * index / (1 - index), places)


def effectively_few(size: Array, concentration: Array) -> Array:
    """Whether the effective size is too small beside n for any interval to be trusted."""
    return jnp.minimum(_LEAST_EFFECTIVE_SIZE * jnp.sqrt(size), size / 2) * concentration > 1
