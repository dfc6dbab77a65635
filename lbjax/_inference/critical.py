"""The results that intervals are given as, and the critical values that set their widths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from .._engine.numerics import Indexable, dot, largest, root_or_zero
from .._engine.status import nan_if_failed
from .._samples.influences import Clusters, standardised, student_critical

_MOST_MULTIPLIERS = 1024
SIDES = np.array([-1, 1], np.int8)
# Hall's limit leaps to four times Student's where his cubic goes flat. That is right only if the
# terms that a sample may have missed can be of any size.
LONGEST = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band(Indexable):
    """A confidence interval, or one at each of the points that were asked for.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
    """

    lower: Array
    upper: Array


def valid_band(level: Array, lower: Array, upper: Array) -> Band:
    return Band(*(jnp.where((level > 0) & (level < 1), b, jnp.nan) for b in (lower, upper)))


def floor_for(least: Array) -> Array:
    """No limit is put below 0 if no value is."""
    return jnp.where(least >= 0, 0, -jnp.inf)


class Multipliers(NamedTuple):
    """A multiplier bootstrap: each replication gives every influence a normal factor."""

    clusters: Clusters
    sign_key: Array
    factors: Array  # a column for each replication, and none for a pointwise band

    @classmethod
    def drawn(cls, clusters: Clusters, key: Array, draws: int) -> "Multipliers":
        sign_key, factor_key = jax.random.split(key)
        shape = min(clusters.sample.length, _MOST_MULTIPLIERS), draws
        dtype = clusters.sample.dtype
        factors = jax.random.normal(factor_key, shape, dtype) if draws else jnp.zeros(shape, dtype)
        return cls(clusters, sign_key, factors)

    @classmethod
    def signs(cls, clusters: Clusters, key: Array, words: int) -> "Multipliers":
        """With factors of ±1, in 32 replications for each word of random bits."""
        sign_key, factor_key = jax.random.split(key)
        sample, rows = clusters.sample, min(clusters.sample.length, _MOST_MULTIPLIERS)
        bits = jax.random.bits(factor_key, (rows, words, 1), jnp.uint32)
        ones = (bits >> jnp.arange(32, dtype=jnp.uint32) & 1).reshape(rows, -1)
        signs = cls(clusters, sign_key, 2 * ones.astype(sample.dtype) - 1)
        if (sample.counts if sample.clusters is None else sample.copies) is None:
            return signs
        # A row with a count, or a cluster with copies, stands for a sum of several signs.
        several = signs._folded(clusters.repeats > 1)[:, None] > 0
        normal = cls.drawn(clusters, key, 32 * words).factors
        return signs._replace(factors=jnp.where(several, normal, signs.factors))

    def _folded(self, terms: Array) -> Array:
        rows = len(self.factors)
        return jnp.pad(terms, (0, -len(terms) % rows)).reshape(-1, rows).sum(axis=0)

    def merged(self, influences: Array) -> Array:
        """An influence for each row of factors."""
        # Clusters that share a factor get random signs, so that they stay uncorrelated.
        signs = jax.random.rademacher(self.sign_key, influences.shape, influences.dtype)
        return self._folded(influences * root_or_zero(self.clusters.repeats) * signs)

    def errors(self, influences: Array) -> Array:
        """An estimate's error in each replication, over its standard error."""
        if not self.factors.size:
            return self.factors[0]
        merged = self.merged(self.clusters.corrected(influences))
        return dot(standardised(merged, jnp.sum(merged**2)), self.factors)


def critical_value(clusters: Clusters, errors: Array, level: Array) -> Array:
    """Student's t, at the level for one point that gives the wanted level for all of them.

    `errors` has a row for each point, from `Multipliers.errors`.
    """
    if errors.size:
        level = jnp.maximum(level, 2 * ndtr(jnp.quantile(largest(jnp.abs(errors.T)), level)) - 1)
    return student_critical(level, clusters.dof)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate(Indexable):
    """A number with its standard error and confidence interval.

    Attributes:
        value: The estimate.
        error: Its standard error, as survey packages give it.
        lower: The lower limit. The interval is longer on the side to which the estimate is skewed.
        upper: The upper limit.
        status: 0 if these can be trusted, or else the `Status` that says why not.
    """

    value: Array
    error: Array
    lower: Array
    upper: Array
    status: Array


def estimated(value: Array, error: Array, limits: Array, level: Array, status: Array) -> Estimate:
    interval = valid_band(level, *limits)
    numbers = {"value": value, "error": error, **vars(interval)}
    return Estimate(**{k: nan_if_failed(status, n) for k, n in numbers.items()}, status=status)


def skewed_half_widths(
    error: Array,
    critical: Array,
    skew: Array,
    missed: Array | int = 0,
    room: Array | float = np.inf,
    longest: Array | int | None = LONGEST,
) -> Array:
    """Student's half-width, lengthened to Hall's on the side to which the estimate is skewed.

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
