"""Two groups as subgroups of one design, and the differences of their means and medians.

The largest distance D between two groups' CDFs, and its p-value.

If the groups are alike, each cluster's contribution to the difference was as likely to have the
other sign. So D is set against its values under random signs. That needs no estimate of a variance,
which few clusters could not give, and it holds when the groups were sampled in different ways.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from .._curve.distribution import stepped_quantile
from .._engine.budget import map_over
from .._engine.numerics import (
    cumsum_from_the_end,
    dot,
    largest,
    ratio_or_zero,
    root_or_zero,
    search,
)
from .._engine.status import Status, flag, worst
from .._samples.influences import (
    Clusters,
    Ends,
    skewness,
    standardised,
    steepness,
    student_critical,
)
from .._samples.ranks import Distinct, share_slack
from .._samples.sample import Sample
from . import shares
from .critical import SIDES, Multipliers, floor_for, skewed_half_widths

_LIKENESS = 0.1  # a usual correlation within clusters
# A group's proneness may exceed the other's by as much as that of 80 values by area exceeds 0.
_MOST_LOPSIDED = 0.05
_LEAST_SIZE = 15  # a smaller group cannot show how skewed it is
# Of the variance that the difference would have without pairing.
_PAIRED, _ONLY_ROUNDING = 0.5, 1e-8
# Too few clusters decide if they are under this number, and under this share of them all.
_LEAST_DECIDING, _LEAST_SHARE = 4, 1 / 8
_MOST_FROM_LOST = 1 / 6  # of the variance that is left
_BIASED = 0.25  # as a power of the size
_LARGEST_F_OF_PAIRS = 0.5  # with many clusters, a ratio near 1 is rare and yet no sign of pairing
_POINTS, _WORDS = 128, 64  # the words give 2,048 replications
# How much of `Ends.excess` is allowed for: a quarter if the groups are equally prone to miss heavy
# values, since their errors then offset each other, and this much if only one of them is.
_LOPSIDED, _LOPSIDED_POWER = 3.1, 3.65
_OF_AN_EVENT = 0.5  # the same for one more event, beyond what it would weigh without censoring
_MOST_SHIFT = 0.43  # of the mean D that chance gives
_ONLY_PAIRS = 0.05  # groups that merely share clusters keep far more of their variance than this
# The most that the tail of a sum with random signs exceeds the normal one (Bentkus and
# Dzindzalieva, 2015).
_OVER_NORMAL = 3.18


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

    def doubt(self, proneness: Array) -> Array:
        """Beyond those that each group has by itself."""
        tiny = jnp.minimum(*(c.sample.observations for c in self)) < _LEAST_SIZE
        heavy = tiny | (jnp.ptp(proneness) > _MOST_LOPSIDED)
        few = self.first.sample.clusters is not None and rests_on_few(*lax.stop_gradient(self))
        return worst(flag(heavy, Status.HEAVY_MASSES), flag(few, Status.FEW_CLUSTERS))

    def covariance(self, these: Array, those: Array) -> Array:
        return jnp.sum(self.first.repeats * these * those)

    def dof(self, influences: Sequence[Array], dofs: Sequence[Array]) -> Array:
        """Welch's degrees of freedom."""
        variances = jnp.stack([self.covariance(own, own) for own in influences])
        parts = jnp.where(variances.any(), ratio_or_zero(variances, variances.sum()), 0.5)
        return 1 / jnp.sum(parts**2 / jnp.stack(dofs))


def proneness_of(clusters: Clusters) -> Array:
    """To miss heavy values: k² / n under a bias yᵏ, and more if the group is clustered.

    The masses themselves would not tell, since they look even if the heavy ones were missed.
    """
    clusters = lax.stop_gradient(clusters)
    sample = clusters.sample
    if sample.response.joint:
        return jnp.zeros_like(sample.low)
    likeness = _LIKENESS * (sample.clusters is not None) / clusters.number
    return steepness(sample) ** 2 * (1 / sample.observations + likeness)


def of_means(pair: Pair, level: Array) -> tuple[Array, Array, Array]:
    """The difference, its standard error and its limits. Both means are restricted alike."""
    samples, until = [c.sample for c in pair], pair.until
    low = lax.stop_gradient(jnp.minimum(samples[0].low, samples[1].low))
    high = jnp.minimum(jnp.maximum(samples[0].high, samples[1].high), until)
    span = lax.stop_gradient(jnp.where(high > low, high - low, 1))

    def scaled(y: Array) -> Array:
        return (jnp.minimum(y, until) - low) / span

    def of_one(clusters: Clusters) -> tuple[Array, ...]:
        mean, influences = clusters.influences(scaled(clusters.sample.values), scaled(high))
        return mean, influences, clusters.corrected(influences)

    means, influences, corrected = zip(*map(of_one, pair), strict=True)
    both = corrected[1] - corrected[0]
    dof = pair.dof(corrected, [c.effective_dof for c in pair])
    error, skew = root_or_zero(pair.covariance(both, both)), skewness(both, pair.first.repeats)
    critical = student_critical(level, pair.first.dof_of(both, dof))
    half_width = skewed_half_widths(error, critical, skew)
    value = means[1] - means[0]
    plain = pair.first.standard_error(influences[1] - influences[0])
    return span * value, span * plain, span * (value + SIDES * half_width)


class Median(NamedTuple):
    """One group's median. Each pair of numbers is for the side below it and the side above."""

    value: Array
    limits: Array
    finite: Array
    errors: Array  # the standard errors that the limits imply
    influences: Array  # on the share below it

    @classmethod
    def of(cls, clusters: Clusters, level: Array) -> "Median":
        sample, half = clusters.sample, jnp.full(1, 0.5, level.dtype)
        median = stepped_quantile(sample, half)[0]
        limits = shares.quantile_limits(sample, half, level)[:, 0]
        limits = jnp.maximum(limits, floor_for(sample.low))
        finite = jnp.isfinite(limits - median)
        half_width = jnp.abs(jnp.where(finite, limits - median, 0))
        errors = half_width / student_critical(level, clusters.dof)
        influences = clusters.influences((sample.values <= median).astype(sample.dtype))[1]
        return cls(median, limits, finite, errors, clusters.corrected(influences))


def of_medians(pair: Pair, each: Sequence[Median], level: Array) -> tuple[Array, Array, Array]:
    """As `of_means`, from the two medians' own limits and their correlation."""
    medians, limits, finite, errors, corrected = zip(*each, strict=True)
    correlation = pair.covariance(*(standardised(u, pair.covariance(u, u)) for u in corrected))
    critical = student_critical(level, pair.dof(corrected, [c.dof for c in pair]))
    # The difference is low if the second median is low, or the first is high.
    a, b, bounded = errors[0][::-1], errors[1], finite[0][::-1] & finite[1]
    both = root_or_zero(a**2 + b**2 - 2 * correlation * a * b)
    value, widest = medians[1] - medians[0], limits[1] - limits[0][::-1]
    ends = SIDES * jnp.minimum(SIDES * value + critical * both, SIDES * widest)
    return value, jnp.where(bounded.all(), both.mean(), jnp.inf), jnp.where(bounded, ends, widest)


def _too_alike(samples: tuple[Sample, Sample], offsets: Array, counts: Array) -> Array:
    """Whether the groups' means in each cluster agree better than those of different items would.

    This is the F ratio of an interaction, which leaves out all that a cluster's items share.
    """
    first, second = samples
    rows = jnp.stack([first.frequencies, second.frequencies]) * offsets
    totals = jax.vmap(first.by_cluster)(rows)
    means = ratio_or_zero(totals, counts)
    precisions = ratio_or_zero(counts.prod(axis=0), counts.sum(axis=0))
    gaps = means[1] - means[0]
    gaps -= ratio_or_zero(jnp.sum(precisions * gaps), precisions.sum())
    squares = jnp.sum(precisions * gaps**2), jnp.sum(rows * offsets) - jnp.sum(totals * means)
    dofs = jnp.stack([jnp.sum(precisions > 0) - 1, counts.sum() - jnp.sum(counts > 0)]).clip(1)
    between, within = jnp.stack(squares) / dofs
    rare = jnp.maximum(1 - 1.2 * jnp.sum(1 / dofs) ** 0.5, 0) ** 3  # about F's 1% point
    return between < jnp.minimum(rare, _LARGEST_F_OF_PAIRS) * within


def rests_on_few(first: Clusters, second: Clusters) -> Array:
    """Whether a few changes decide the difference, or the size-biased items that a group lacks."""
    samples = first.sample, second.sample
    counts = jnp.stack([sample.by_cluster(sample.frequencies) for sample in samples])
    sizes = counts.sum(axis=1)
    matched = jnp.sum(counts[0] * (counts[0] == counts[1])) > sizes.min() / 2

    span = jnp.maximum(*(s.high for s in samples)) - jnp.minimum(*(s.low for s in samples))
    offsets = jnp.stack([(s.values - s.low) / span for s in samples])
    a, b = (s.masses * (z - jnp.sum(s.masses * z)) for s, z in zip(samples, offsets, strict=True))
    changes = first.sample.by_cluster(b - a)
    variance = jnp.sum(changes**2)
    if_unpaired = ratio_or_zero((b - a) ** 2, samples[0].frequencies + samples[1].frequencies)
    left = ratio_or_zero(variance, if_unpaired.sum())

    deciding = 1 / jnp.sum(standardised(changes, variance) ** 4)
    few = deciding < jnp.minimum(_LEAST_DECIDING, _LEAST_SHARE * first.number)
    # If one group is a part of the other, this much of the variance is left for that reason alone.
    lost = jnp.ptp(sizes) / sizes.sum()
    biased = jnp.maximum(*(steepness(sample) for sample in samples)) > _BIASED
    nested = biased & (lost > _MOST_FROM_LOST * left)
    few_changes = matched & (few | nested | (left < _ONLY_ROUNDING))
    # Plots that lost items have unequal counts, so there only the values show the pairing.
    thinned = nested & _too_alike(samples, offsets, counts)
    return (left < _PAIRED) & (few_changes | thinned)


def distance_test(pair: Pair, proneness: Array, key: Array) -> tuple[Array, Array]:
    """D and its p-value. Where mass is unplaced, the CDFs are compared up to `pair.until`."""
    first, second = (clusters.sample for clusters in pair)
    both = first._replace(
        recorded=jnp.minimum(first.recorded, second.recorded),
        low=jnp.minimum(first.low, second.low),
        high=jnp.maximum(first.high, second.high),
    )
    distinct, compared = Distinct.of(both), both.values <= pair.until
    steps = jnp.stack([distinct.total(s.placed * s.masses * compared) for s in (first, second)])
    cdfs = jnp.cumsum(steps, axis=1)
    statistic = largest(jnp.abs(cdfs[1] - cdfs[0]))
    pair, distinct, steps, cdfs = lax.stop_gradient((pair, distinct, steps, cdfs))
    # Replications at every value would be slow. The sample is judged at the same points as they.
    levels = (jnp.arange(_POINTS, dtype=cdfs.dtype) + 0.5) / _POINTS
    # Each is the slot whose step ends nearest to its level, so the direction of y does not matter.
    pooled = cdfs.mean(axis=0)
    points = search(pooled - steps.mean(axis=0) / 2, levels * pooled[-1]) - 1
    unpaired, cdfs = _unpaired(pair, pooled[distinct.slots]), cdfs[:, points] * (points >= 0)
    gaps, unchanged, deviations = _replications(pair, key, distinct.slots, points, unpaired)
    by_chance, slack = gaps.max(axis=0), share_slack(cdfs.dtype)
    most_shift = _MOST_SHIFT * by_chance.mean()
    lowest, highest = _allowing_for_the_unseen(pair, proneness, cdfs, unpaired, most_shift)
    highest += _one_more_event(pair, distinct, points, cdfs)
    observed = jnp.max(lowest - highest[::-1])
    beyond = by_chance - observed
    # D takes few values if the groups are paired, so the area between the CDFs decides a tie.
    as_wide = gaps.mean(axis=0) >= jnp.abs(cdfs[1] - cdfs[0]).mean() - slack
    as_large = unchanged | (beyond > slack) | ((beyond >= -slack) & as_wide)
    pvalue = (1 + jnp.sum(as_large, dtype=gaps.dtype)) / (1 + len(as_large))
    bound = _tail_bound(observed, deviations * (jnp.diff(points, prepend=-1) > 0))
    return statistic, jnp.where(as_large.any(), pvalue, jnp.minimum(pvalue, bound))


def _tail_bound(distance: Array, deviations: Array) -> Array:
    """At most this share of all choices of signs give so large a gap at one of the points.

    It shows how far beyond the replications a sample lies, as many comparisons at once need.
    """
    tails = ndtr(-ratio_or_zero(distance, deviations)) * (deviations > 0)
    bound = jnp.where(deviations.any(), 2 * _OVER_NORMAL * tails.sum(), 1)
    return jnp.maximum(bound, jnp.finfo(bound.dtype).tiny)


def _unpaired(pair: Pair, ranks: Array) -> Array:
    """1, unless the groups are the same items twice, and so have missed the same ones."""
    of_rows = pair.second.pulls(ranks)[1] - pair.first.pulls(ranks)[1]
    of_clusters = pair.first.own(of_rows)
    counts = pair.first.sample.frequencies + pair.second.sample.frequencies
    if_independent = jnp.sum(ratio_or_zero(of_rows**2, counts))
    left = ratio_or_zero(pair.covariance(of_clusters, of_clusters), if_independent)
    return jnp.clip(left / _ONLY_PAIRS - 1, 0, 1)


def _allowing_for_the_unseen(
    pair: Pair, proneness: Array, cdfs: Array, unpaired: Array, most_shift: Array
) -> tuple[Array, Array]:
    """The lowest and the highest that each CDF may be, if its group missed its heavy values."""
    proneness = proneness[:, None] + 1e-9
    allowed = unpaired * _LOPSIDED * (proneness / proneness.sum()) ** _LOPSIDED_POWER
    excess = jnp.stack([Ends.of(clusters.sample).excess for clusters in pair])
    # The more prone group's curve is usually off in one direction, so its other limit follows.
    half_width = allowed * excess
    shift = jnp.minimum((allowed - allowed.min()) * excess, most_shift)
    return (
        cdfs + shift[:, :1] * (1 - cdfs) - half_width[:, 1:] * cdfs,
        cdfs + half_width[:, :1] * (1 - cdfs) - shift[:, 1:] * cdfs,
    )


def _one_more_event(pair: Pair, distinct: Distinct, points: Array, cdfs: Array) -> Array | int:
    """Where few are left, a curve that happens to lack an event looks too sure of itself."""
    if pair.first.sample.unplaced is None:
        return 0
    exits = jnp.stack([distinct.total(clusters.sample.frequencies) for clusters in pair])
    left = cumsum_from_the_end(exits.T).T
    return _OF_AN_EVENT * jnp.maximum(
        (1 - cdfs) / (1 + left[:, points.clip(0)]) - 1 / left[:, :1], 0
    )


def _undoing_leverage(clusters: Clusters, apart: Array) -> Array:
    """A factor for each influence, which is near 1 for equal clusters and larger for a heavy one.

    A cluster that holds both groups pulls both their means. Where they lie `apart`, nothing offsets
    its pull, and the factor is as large as the jackknife's.
    """
    heavier = (1 - 1 / clusters.number) / clusters._replace(strata=None).rest
    dof = clusters.nominal_dof * (1 + apart**2)  # Each group then brings its own.
    return heavier ** (apart / 2) * lax.rsqrt(clusters.rest * (1 + 1 / dof))


def _replications(
    pair: Pair, key: Array, slots: Array, points: Array, unpaired: Array
) -> tuple[Array, Array, Array]:
    """The gap at each point under each choice of signs, and which choices change nothing.

    Also gives each gap's standard deviation over all choices.
    """
    pooled = pair.pooled
    multipliers = Multipliers.signs(pooled, key, _WORDS)
    # Centring in strata costs degrees of freedom, which the signs alone would not show.
    kept = jnp.minimum((pooled.effective_dof + 1) * pooled.concentration, 1)
    shares = multipliers.merged(pooled.shares) * kept**-0.25
    apart = 1 - pair.covariance(pair.first.filled > 0, pair.second.filled > 0) / pooled.number
    factors = [_undoing_leverage(clusters, apart) ** unpaired for clusters in pair]

    def contributions(slot: Array) -> Array:
        below = (slots <= slot).astype(shares.dtype)
        (a, of_a), (b, of_b) = (clusters.influences(below) for clusters in pair)
        # Influences add up to 0. If the groups are alike, the difference itself is noise as well.
        return multipliers.merged(factors[1] * of_b - factors[0] * of_a) + (b - a) * shares

    terms = map_over(contributions, points)
    gaps = jnp.abs(dot(terms, multipliers.factors))
    # With no sign changed, or all, a replication is the sample itself.
    agreeing = dot(jnp.sign(shares), multipliers.factors)
    unchanged = (jnp.abs(agreeing) == jnp.sum(shares != 0)) & (pooled.filled.max() == 1)
    return gaps, unchanged, jnp.linalg.norm(terms, axis=1)
