"""What ties say about a sample: a point mass, or heaps at round numbers.

Values rounded to a period P put as much into every harmonic of 1 / P as into the first, while the
harmonics of a real, smooth peak fade at once. So heaps of any period show in a few harmonics, and
the periods to try are the gaps between the most frequent values. Heaps with no one period,
such as months told in weeks, show as many values that stand out from their neighbours.

Tied values were probably rounded. The true values behind a tie then lie on both sides of it, so the
steps miss the true CDF there by up to half the tie's mass, however large the sample is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back
from .._engine.compiling import compiled, is_traced
from .._engine.host import known
from .._engine.numerics import dot, largest, least, ratio_or_zero, root_or_zero
from .._engine.status import Status, flag
from .ranks import Distinct, ranks
from .sample import Sample, observations_on_host
from .support import Scale

_LEAST_TIES = 5
_CANDIDATES = 24
# Primes, so that a multiple of the true period fails in one of them.
_HARMONICS = (1, 2, 3, 5, 7)
# How many standard errors from 0 the first harmonic must be, and every one of them.
_FIRST_EVIDENCE, _LEAST_EVIDENCE = 3.2, 1.8
# Beyond this share the values are plainly rounded, which `auto` allows for by itself.
_ALL_ROUNDED = 0.98
_LONGEST_PERIOD = 1.5  # in standard deviations: beyond it there are too few heaps for a pattern
# A spike is 2.7 standard errors above its neighbours, as 0.6% of values are by chance.
_SPIKE_EVIDENCE, _SPIKES_BY_CHANCE = 2.7, 0.006
_LEAST_BANDWIDTH = 0.35  # in periods: it leaves a tenth of the ripple that heaps put in the curve
_MOST_BLUR = 0.7  # in spreads of the bulk
# Values are rounded onto a heap from a stretch that holds up to this many times its mass.
_GATHERED_FROM = 6
# If neighbouring values each hold this share, there are only a few steps to a standard deviation.
_COARSE_SHARE = 0.05
_POINT_SHARE = 0.05


class Ties(NamedTuple):
    periods: Array
    amplitudes: Array  # the share of the mass that is rounded to each period, or 0
    anchors: Array  # a value at which each period was seen
    step: Array  # from the most frequent value to the nearest other, or 0 if there are few ties
    point_mass: Array  # a status

    def on(self, scale: Scale) -> "Ties":
        """With each period as it appears on another scale, where it was seen."""
        slopes = jnp.exp(scale.log_slope(scale.forward(self.anchors)))
        return self._replace(periods=self.periods * slopes, step=self.step * slopes[0])


def may_be_tied(sample: Sample) -> bool:
    """False where that is known at once, so that nothing more is compiled."""
    if not sample.response.stepped or sample.recorded.ndim > 1 or is_traced(sample):
        return sample.response.stepped
    values, _, counts = observations_on_host(sample, plan.MOST_SORTED)
    if sample.counts is not None:
        values = np.repeat(values, np.minimum(counts, _LEAST_TIES).astype(int))
    values = np.sort(values.astype(sample.dtype))
    return bool(np.any(values[_LEAST_TIES - 1 :] == values[: 1 - _LEAST_TIES]))


def find_ties(sample: Sample) -> Ties | None:
    """None where it is known that there is no heap and no point mass."""
    if not may_be_tied(sample):
        return None
    ties = _ties(sample.in_shared_form())
    return ties if known(ties.point_mass, True) or np.any(known(ties.amplitudes, 1)) else None


def rounding_step(sample: Sample, scale: Scale) -> Array:
    """The longest step that values were rounded to, on a scale, or 0."""
    ties = _ties(sample).on(scale)
    return jnp.maximum(ties.step, largest(ties.periods * (ties.amplitudes > 0)))


def rounding_error(sample: Sample) -> Array:
    """The standard deviation of the errors that rounding has put into the values, or 0."""
    ties = _ties(sample)
    heaped = largest(root_or_zero(jnp.minimum(ties.amplitudes, 1)) * ties.periods)
    return jnp.maximum(ties.step, heaped) / 12**0.5


@compiled()
def _ties(sample: Sample) -> Ties:
    part = sample.thinned(plan.MOST_SORTED)
    distinct = Distinct(part, ranks(part.recorded))
    counts = lax.stop_gradient(distinct.total(distinct.sample.informative))
    blank = jnp.zeros(2 * min(_CANDIDATES, len(counts)), sample.dtype)
    none = Ties(blank + 1, blank, blank + part.high, blank[0], jnp.int32(0))
    return fall_back(counts.max() < _LEAST_TIES, none, lambda: _examine(distinct, counts))


def _examine(distinct: Distinct, counts: Array) -> Ties:
    values, masses = distinct.values, distinct.total(distinct.sample.masses)
    masses /= masses.sum()
    heaviest, top = lax.top_k(counts, min(_CANDIDATES, len(counts)))
    padded = jnp.pad(counts, 1)
    neighbours, third = jnp.maximum(padded[top], padded[top + 2]), jnp.pad(heaviest, (0, 1))[2]

    regular = _periodic_heaps(values, counts, masses, top, heaviest > neighbours, third)
    periods, amplitudes = map(
        jnp.concatenate, zip(regular, _spikes(values, counts, masses, top), strict=True)
    )
    gaps = jnp.abs(values - values[top[0]])
    step = least(jnp.where(gaps > 0, gaps, values[-1] - values[0])) * (third >= _LEAST_TIES)
    point_mass = flag(has_point_mass(counts), Status.POINT_MASS)
    return Ties(periods, amplitudes, jnp.tile(values[top], 2), step, point_mass)


def _spread(values: Array, masses: Array) -> Array:
    span, masses = values[-1] - values[0], masses / masses.sum()
    return span * root_or_zero(dot(masses, ((values - dot(masses, values)) / span) ** 2))


def _periodic_heaps(
    values: Array, counts: Array, masses: Array, top: Array, peaks: Array, third: Array
) -> tuple[Array, Array]:
    """Each of the most frequent values is tried with its gap to the nearest more frequent one."""
    anchors, order = values[top], jnp.arange(len(top))
    gaps = jnp.where(order < order[:, None], jnp.abs(anchors - anchors[:, None]), jnp.inf)
    periods = least(gaps)
    # Floats lie on a lattice of their own, whose step must not be taken for heaps.
    finest = 16 * jnp.finfo(values.dtype).eps * jnp.abs(anchors)
    tried = peaks & (periods > finest) & (periods < _LONGEST_PERIOD * _spread(values, counts))
    periods = jnp.where(tried, periods, values[-1] - values[0])

    # A point mass, or a jump of the density at either end, would add to every harmonic.
    inside = jnp.minimum(values - values[0], values[-1] - values) / periods[:, None]
    taper = jnp.sin(jnp.pi / 2 * jnp.minimum(inside / 1.5, 1)) ** 2
    tally = jnp.minimum(counts, 2 * jnp.maximum(third, 1))
    first = jnp.cos(2 * jnp.pi * (values - anchors[:, None]) / periods[:, None])
    waves = [jnp.ones_like(first), lax.stop_gradient(first)]
    while len(waves) <= max(_HARMONICS):
        waves.append(2 * waves[1] * waves[-1] - waves[-2])
    tapered = jnp.stack([waves[k] * taper for k in _HARMONICS])
    evidence = dot(tapered, tally) * lax.rsqrt(dot(tapered**2, tally) + 1)
    heaped = tried & (evidence[0] > _FIRST_EVIDENCE) & (evidence.min(axis=0) > _LEAST_EVIDENCE)
    heaped &= dot(waves[1], counts) < _ALL_ROUNDED * counts.sum()
    amplitudes = jnp.maximum(dot(first, masses), 1e-3)
    return periods, jnp.where(heaped, amplitudes, 0)


def _spikes(values: Array, counts: Array, masses: Array, top: Array) -> tuple[Array, Array]:
    """Each spike's gap to the next, and the amplitude of regular heaps that would err as much."""
    before, after = jnp.roll(counts, 1), jnp.roll(counts, -1)
    around = (before + after) / 2
    evidence = (counts - around) * lax.rsqrt((counts + 2 * around + 1e-9) / 2)
    evidence *= (
        (before > 0)
        & (after > 0)
        & (values > values[0])
        & (values < values[-1])
        & (counts > 1.3 * around)
    )
    by_chance = _SPIKES_BY_CHANCE * jnp.sum(counts >= _LEAST_TIES)
    many = jnp.sum(evidence > _SPIKE_EVIDENCE) > 2.5 + by_chance + 3.5 * jnp.sqrt(by_chance)
    gaps = jnp.abs(values - values[top, None])
    periods = least(jnp.where((gaps > 0) & (evidence > 1.5), gaps, values[-1] - values[0]))
    excess = masses[top] * (1 - around[top] / jnp.maximum(counts[top], 1))
    amplitudes = excess * root_or_zero(2 * math.sqrt(math.pi) * _spread(values, masses) / periods)
    return periods, jnp.where(many & (evidence[top] > 2), amplitudes, 0)


def hiding_blur(ties: Ties, concentration: Array, spread: Array) -> Array:
    """How much to blur the distances between values, so that heaps show less than noise does."""
    excess = jnp.log1p(4 * ties.amplitudes**2 / concentration)
    blur = largest(ties.periods / (2 * jnp.pi) * root_or_zero(2 * excess))
    return jnp.minimum(blur, _MOST_BLUR * spread)


def over_the_heaps(ties: Ties, h: Array, concentration: Array, spread: Array) -> Array:
    """Widen h, the best bandwidth without heaps, to minimise AMISE plus the ripple's error."""
    ratios = jnp.geomspace(1, 8, 40, dtype=h.dtype)
    smooth = concentration * (1 / ratios + ratios**4 / 4) * (spread / h)
    frequencies = 2 * jnp.pi * h * ratios / ties.periods[:, None]
    teeth = sum(jnp.exp(-((k * frequencies) ** 2)) for k in (1, 2, 3))
    errors = smooth + 2 * ties.amplitudes[:, None] ** 2 * teeth
    best = jnp.where(ties.amplitudes > 0, dot(jax.nn.softmax(-200 * jnp.log(errors)), ratios), 1)
    # Heaps where there is little mass cost little error, but would still be drawn.
    shares = ties.amplitudes / jnp.maximum(ties.amplitudes.sum(), 1e-9)
    typical = jnp.exp(dot(shares, jnp.log(ties.periods)))
    floor = jnp.minimum(_LEAST_BANDWIDTH * typical, _MOST_BLUR * spread) * ties.amplitudes.any()
    return jnp.maximum(h * largest(best), floor)


class Rounding(NamedTuple):
    tied: Array  # the mass of each distinct value, beyond that of one observation
    middles: Array  # the CDF halfway up each step
    coarse: Array  # whether the values are so few that they are taken as they were recorded

    @classmethod
    def of(cls, distinct: Distinct) -> "Rounding":
        sample = distinct.sample
        masses = distinct.total(sample.masses)
        squares = distinct.total(sample.masses * sample.single_masses)
        tied = (masses - ratio_or_zero(squares, masses)) * sample.response.stepped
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
    if not sample.response.stepped:
        return jnp.bool_(False)
    distinct = Distinct.of(lax.stop_gradient(sample).thinned(plan.MOST_SORTED))
    point_mass = has_point_mass(distinct.total(distinct.sample.informative))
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
