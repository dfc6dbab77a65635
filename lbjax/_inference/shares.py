"""Confidence limits for the share of the population below a point, and from those for quantiles.

They are Wilson's score limits, for the size of a plain sample that would give the variance seen at
the point (Kott and Carr). A sample that lacks its heavy observations on one side of the point also
understates that variance. So each limit allows for one more observation on its side, as Fay and
Feuer's limits for a weighted rate do.

Arrays that start with an axis of 2 hold the side below the point, then the side above it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.budget import map_over, within_budget
from .._engine.numerics import ratio_or_zero, repeat, root_or_zero
from .._samples.influences import Clusters, Ends, student_critical
from .._samples.ranks import Distinct, share_slack, slack_of
from .._samples.sample import Sample
from .._samples.ties import Rounding
from .critical import Multipliers, critical_value

_STOPS = 8  # the places that are tried between a quantile and its limit
_DOUBLE_ERROR = 4  # on the variance: a place is ruled out only if it is so at twice the error


class _Split(NamedTuple):
    """What the sample shows at a point."""

    shares: Array  # on each side
    variance: Array
    rounding: Array  # how far rounded values may have moved the shares
    event: tuple[Array, Array] | None  # the least and most that one more event here would weigh


class _Masses(NamedTuple):
    clusters: Clusters
    distinct: Distinct
    rounding: Rounding
    ends: Ends

    @classmethod
    def of(cls, sample: Sample) -> "_Masses":
        distinct = Distinct.of(sample)
        return cls(Clusters.of(sample), distinct, Rounding.of(distinct), Ends.of(sample))

    def split_at(self, x: Array) -> tuple[_Split, Array]:
        """The split, and each cluster's influence on the share below x."""
        sample = self.clusters.sample
        below = sample.response.share_below(sample, x + slack_of(sample, x))
        share, influences = self.clusters.influences(below)
        rest = (1 - sample.placed) + sample.placed * jnp.sum(sample.masses * (1 - below))
        shares = jnp.clip(jnp.stack([share, rest]), 0, 1)
        event = sample.response.one_event(sample.frequencies, below == 0)
        event = event and (rest * event[0], rest * event[1])
        variance = self.clusters.variance(influences)
        return _Split(shares, variance, self.rounding.error_near(share), event), influences

    def dispersion_at(self, share: Array) -> Array:
        """The variance of a share F over F (1 − F), at the sample's quantile for this share.

        It is 1 / n for a plain sample, and in general the mass of a typical observation or cluster.
        """
        sample = self.clusters.sample
        slot = self.distinct.slots_reaching(share / sample.placed)
        # The step at the quantile counts half on each side, so that neither side is ever empty.
        below = (1 + jnp.sign(slot - self.distinct.slots)).astype(sample.dtype) / 2
        share, influences = self.clusters.influences(below)
        binomial = sample.placed * jnp.sum(sample.masses * (below - share) ** 2)
        return ratio_or_zero(
            self.clusters.variance(influences), binomial + (1 - sample.placed) * share**2
        )

    def upper_limit(self, split: _Split, side: Array, dispersion: Array, critical: Array) -> Array:
        """For the share on one side, given the dispersion near that limit.

        The lower limit is 1 less the upper limit for the other side.
        """
        share, rest = split.shares[side], split.shares[1 - side]
        if split.event is not None:
            # Survival to x depends on who is at risk up to x, and on no later exit (Peto's limit).
            dispersion = jnp.where(side == 0, jnp.clip(dispersion, *split.event), dispersion)
        mass, excess = jnp.maximum(self.ends.masses[side], dispersion), self.ends.excess[side]
        pooled = _with_one_more(share, rest, split.variance, mass)
        limit = _wilson((share + excess) / (1 + excess), rest / (1 + excess), pooled, critical)
        # Adding twice the squared rounding error keeps a 95% limit's coverage above 92%.
        half_width = root_or_zero((limit - share) ** 2 + 2 * split.rounding**2)
        return jnp.where(rest > 0, jnp.minimum(share + half_width, 1), 1)


def _with_one_more(share: Array, rest: Array, variance: Array, mass: Array) -> Array:
    """The dispersion, had the share held one more observation of this mass."""
    added = mass * rest**2
    return ratio_or_zero(variance + mass * added, share * rest + added)


def _wilson(share: Array, rest: Array, dispersion: Array, critical: Array | int) -> Array:
    """The upper limit: the θ above the share with (θ − share)² = critical² dispersion θ (1 − θ)."""
    shift = critical**2 * dispersion / 2
    return (share + shift + root_or_zero(shift * (2 * share * rest + shift))) / (1 + 2 * shift)


@within_budget
def cdf_limits(
    sample: Sample, key: Array, x: Array, level: Array, draws: int
) -> tuple[Array, Array]:
    """The upper limits for the shares below and above each x. With no draws they are pointwise."""
    masses, sides = _Masses.of(sample), jnp.arange(2)
    clusters = masses.clusters
    multipliers = Multipliers.drawn(clusters, key, draws)

    def at_point(x: Array) -> tuple[_Split, Array, Array]:
        split, influences = masses.split_at(x)
        # The dispersion is measured near each limit, which a first, rough interval locates.
        rough = _wilson(split.shares, split.shares[::-1], clusters.concentration, 2)
        dispersions = jax.vmap(masses.dispersion_at)(jnp.where(sides == 0, rough, 1 - rough))
        return split, dispersions, multipliers.errors(influences)

    splits, dispersions, errors = map_over(at_point, x)
    on_both_sides = jax.vmap(masses.upper_limit, (None, 0, 0, None))
    critical = critical_value(clusters, errors, level)
    below, above = jax.vmap(on_both_sides, (0, None, 0, None), 1)(
        splits, sides, dispersions, critical
    )
    return jnp.where(x > sample.high, 1, below), above


@within_budget
def quantile_limits(sample: Sample, q: Array, level: Array) -> Array:
    """The values at which the limits for the share reach q (Brookmeyer and Crowley, 1982).

    A limit is infinite if no value of the sample bounds the quantile.
    """
    masses = _Masses.of(lax.stop_gradient(sample))
    critical = student_critical(lax.stop_gradient(level), masses.clusters.dof)
    infinity = jnp.full(1, jnp.inf, sample.dtype)
    candidates = jnp.concatenate(
        [-infinity, Distinct(sample, masses.distinct.slots).values, infinity]
    )

    def limit(q: Array, dispersion: Array, side: Array) -> Array:
        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1] + 1) // 2
            split = masses.split_at(lax.stop_gradient(candidates[middle]))[0]
            upper = masses.upper_limit(split, side, dispersion, critical)
            reached = jnp.where(side == 0, upper >= q, upper < 1 - q) | (middle == bracket[1])
            return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

        placed = masses.clusters.sample.placed
        estimate = 1 + masses.distinct.slots_reaching(q / placed)
        # A share that is never reached lies beyond the last exit, censored or not.
        estimate = jnp.where(q > placed + share_slack(q.dtype), len(candidates) - 2, estimate)
        bracket = (
            jnp.where(side == 0, -1, estimate - 1),
            jnp.where(side == 0, estimate, len(candidates) - 1),
        )
        return repeat(len(candidates).bit_length(), halve, bracket)[1]

    def both(q: Array) -> Array:
        return map_over(functools.partial(limit, q, masses.dispersion_at(q)), jnp.arange(2))

    return candidates[map_over(both, lax.stop_gradient(q)).T]


@within_budget
def woodruff_shares(sample: Sample, q: Array, level: Array) -> Array:
    """The shares whose quantiles are Woodruff's limits, for masses that trace a smooth curve.

    They are those at which `upper_limit` would reach q.
    """
    masses = _Masses.of(sample)

    def dispersion_at(q: Array) -> Array:
        """No less than the items' own, since a stiff curve can be too sure of its tails."""
        squares = sample.masses * ((jnp.cumsum(sample.masses) <= q) - q) ** 2
        of_items = ratio_or_zero(jnp.sum(squares * sample.single_masses), squares.sum())
        return jnp.maximum(masses.dispersion_at(q), of_items)

    shares, critical = jnp.stack([q, 1 - q]), student_critical(level, masses.clusters.dof)
    heaviest, excess = masses.ends.masses[:, None], masses.ends.excess[:, None]

    def limits(dispersion: Array) -> Array:
        pooled = _with_one_more(
            shares, 1 - shares, q * (1 - q) * dispersion, jnp.maximum(heaviest, dispersion)
        )
        margin = critical * root_or_zero(q * (1 - q) * pooled)
        lower, upper = jnp.clip((shares - margin) * (1 + excess) - excess, 0, 1)
        return jnp.stack([lower, 1 - upper])

    def dispersions(places: Array) -> Array:
        inside = jnp.clip(places, q / 2, (1 + q) / 2)
        return map_over(dispersion_at, inside.ravel()).reshape(places.shape)

    def widened(dispersion: Array) -> Array:
        """A share is surer at a class's edge than within it, so look where the limits lie too."""
        return jnp.maximum(dispersion, dispersions(limits(dispersion)))

    half_width = limits(repeat(2, widened, jnp.broadcast_to(dispersions(q), shares.shape))) - q
    # A share at a class's edge is nearly sure, so a limit stops at the first that rules it out.
    parts = jnp.arange(1, _STOPS + 1, dtype=half_width.dtype)[:, None, None] / _STOPS
    allowed = jax.vmap(limits)(_DOUBLE_ERROR * dispersions(q + parts * half_width)) - q
    return q + half_width * jnp.where(jnp.abs(allowed) < parts * jnp.abs(half_width), parts, 1).min(
        axis=0
    )


def limits_of_a_share(clusters: Clusters, inside: Array, level: Array) -> Array:
    """For the share of any rows, which `inside` marks with 1 and the others with 0."""
    sample = clusters.sample
    share, influences = clusters.influences(inside)
    shares = jnp.clip(jnp.stack([jnp.sum(sample.masses * (1 - inside)), share]), 0, 1)
    variance = clusters.variance(influences)
    typical = jnp.sum(sample.masses * sample.single_masses)
    mass = jnp.maximum(ratio_or_zero(variance, shares.prod()), typical)
    # Such rows may come in clumps, which the sample missed: up to a whole cluster of them.
    mass = jnp.sqrt(mass * jnp.maximum(mass, clusters.concentration))
    mass = jnp.where(shares.prod() > 0, mass, clusters.concentration)
    dispersion = _with_one_more(shares, shares[::-1], variance, mass)
    upper = _wilson(shares, shares[::-1], dispersion, student_critical(level, clusters.dof))
    upper = jnp.where(shares[::-1] > 0, upper, 1)
    return jnp.clip(jnp.stack([1 - upper[0], upper[1]]), 0, 1)
