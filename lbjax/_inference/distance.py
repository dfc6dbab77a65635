"""The largest distance D between two groups' CDFs, and its p-value.

If the groups are alike, each cluster's contribution to the difference was as likely to have the
other sign. So D is set against its values under random signs. That needs no estimate of a variance,
which few clusters could not give, and it holds when the groups were sampled in different ways.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from .._engine.budget import map_over
from .._engine.derivatives import largest
from .._engine.numerics import cumsum_from_the_end, dot, ratio_or_zero, search
from .._samples.influences import Clusters
from .._samples.ranks import Distinct, share_slack
from .._samples.unseen import Ends
from .critical import Multipliers
from .differences import Pair

_POINTS, _WORDS = 128, 64  # the words give 2,048 replications
# How much of `Ends.excess` is allowed for: a quarter if the groups are equally prone to miss heavy
# values, since their errors then offset each other, and this much if only one of them is.
_LOPSIDED, _LOPSIDED_POWER = 3.1, 3.65
_OF_AN_EVENT = 0.5  # the same for one more event, beyond what it would weigh without censoring
_MOST_SHIFT = 0.43  # of the mean D that chance gives
_PAIRED = 0.05  # groups that merely share clusters keep far more of their variance than this
# The most that the tail of a sum with random signs exceeds the normal one (Bentkus and
# Dzindzalieva, 2015).
_OVER_NORMAL = 3.18


def distance_test(pair: Pair, key: Array) -> tuple[Array, Array]:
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
    lowest, highest = _allowing_for_the_unseen(pair, cdfs, unpaired, _MOST_SHIFT * by_chance.mean())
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
    return jnp.clip(left / _PAIRED - 1, 0, 1)


def _allowing_for_the_unseen(
    pair: Pair, cdfs: Array, unpaired: Array, most_shift: Array
) -> tuple[Array, Array]:
    """The lowest and the highest that each CDF may be, if its group missed its heavy values."""
    proneness = pair.proneness[:, None] + 1e-9
    allowed = unpaired * _LOPSIDED * (proneness / proneness.sum()) ** _LOPSIDED_POWER
    excess = jnp.stack([Ends.of(clusters.sample).excess for clusters in pair])
    # The more prone group's curve is usually off in one direction, so its other limit follows.
    reach, shift = allowed * excess, jnp.minimum((allowed - allowed.min()) * excess, most_shift)
    return (
        cdfs + shift[:, :1] * (1 - cdfs) - reach[:, 1:] * cdfs,
        cdfs + reach[:, :1] * (1 - cdfs) - shift[:, 1:] * cdfs,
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


def _undoing_leverage(clusters: Clusters) -> Array:
    """A factor for each influence, near 1 for equal clusters and larger for a heavy one."""
    return lax.rsqrt(clusters.rest * (1 + 1 / clusters.nominal_freedom))


def _replications(
    pair: Pair, key: Array, slots: Array, points: Array, unpaired: Array
) -> tuple[Array, Array, Array]:
    """The gap at each point under each choice of signs, and which choices change nothing.

    Also gives each gap's standard deviation over all choices.
    """
    pooled = pair.pooled
    multipliers = Multipliers.signs(pooled, key, _WORDS)
    shares = multipliers.merged(pooled.shares)
    factors = [_undoing_leverage(clusters) ** unpaired for clusters in pair]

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
