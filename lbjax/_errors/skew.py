"""How far an interval reaches on each side of an estimate whose errors are skewed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .variation import standardised

SIDES = np.array([-1, 1], np.int8)


def skewness(influences: Array, repeats: Array) -> Array:
    return jnp.sum(repeats * standardised(influences, jnp.sum(repeats * influences**2)) ** 3)


def skewed_reach(
    error: Array, critical: Array, skew: Array, missed: Array | int, room: Array | float = np.inf
) -> Array:
    """Student's reach, lengthened to Hall's on the side to which the estimate is skewed.

    A sample that missed its heavy values shows no skewness, so `missed` says how far one of them
    would move the estimate. Neither allowance goes beyond `room`: the most extreme cluster.
    """
    allowed = jnp.maximum(error * _hall(critical, skew * SIDES), error * critical + missed)
    return jnp.maximum(error * critical, jnp.minimum(allowed, room))


def _hall(critical: Array, skewness: Array) -> Array:
    """The upper limit in standard errors, by Hall's (1992) cubic that removes skewness from t."""
    third = jnp.maximum(skewness, 0) / 3
    shifted = critical + third / 2
    # The cubic goes flat as this root nears 0, and its inverse then leaps to four times Student's
    # limit. That is an artefact of the cubic, and no property of the mean, so it stops at twice.
    root = jnp.cbrt(jnp.maximum(1 - 3 * third * shifted, 0.01))
    return jnp.minimum(3 * shifted / (1 + root + root**2), 2 * critical)
