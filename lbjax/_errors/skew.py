"""How far an interval reaches on each side of an estimate whose errors are skewed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .variation import standardised

SIDES = np.array([-1, 1], np.int8)
# Hall's limit leaps to four times Student's where his cubic goes flat. That is right only if the
# terms that a sample may have missed can be of any size.
LONGEST = 2


def skewness(influences: Array, repeats: Array) -> Array:
    return jnp.sum(repeats * standardised(influences, jnp.sum(repeats * influences**2)) ** 3)


def skewed_reach(
    error: Array,
    critical: Array,
    skew: Array,
    missed: Array | int,
    room: Array | float = np.inf,
    longest: Array | int | None = LONGEST,
) -> Array:
    """Student's reach, lengthened to Hall's on the side to which the estimate is skewed.

    A sample that missed its heavy values shows no skewness, so `missed` says how far one of them
    would move the estimate. Neither allowance goes beyond `room`: the most extreme cluster.

    Hall's is held to the `longest` multiple of Student's, if there is one.
    """
    student, hall = error * critical, error * _hall(critical, skew * SIDES)
    if longest is not None:
        hall = jnp.minimum(hall, longest * student)
    return jnp.maximum(student, jnp.minimum(jnp.maximum(hall, student + missed), room))


def _hall(critical: Array, skewness: Array) -> Array:
    """The upper limit in standard errors, by Hall's (1992) cubic that removes skewness from t."""
    third = jnp.maximum(skewness, 0) / 3
    shifted = critical + third / 2
    # Past −½ the cubic would bring the limit back in, for a sample that is still more skewed.
    root = jnp.cbrt(jnp.maximum(1 - 3 * third * shifted, -1 / 8))
    return 3 * shifted / (1 + root + root**2)
