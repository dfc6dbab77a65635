"""How an estimate Σ pᵢ g(Yᵢ) would vary in another sample, from each cluster's influence on it.

Clusters are what was drawn independently. If none were given, each observation is its own. With
strata, a fixed number was drawn from each, and only their differences within a stratum count.

Under a size bias the smallest values are the rarest and the heaviest. Most samples have too few of
them, and so both miss the truth and understate their own variance. Intervals allow for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.budget import map_over
from .._engine.compiling import compiled
from .._engine.numerics import dot, integrate, negligible, ratio_or_zero, repeat, root_or_zero
from .sample import Sample, sum_by

MOST_DOF = 1e6
# Intervals miss when a small stratum's clusters happen to agree. So in finding degrees of freedom,
# a variance that has ν of them counts 1 + this / ν times.
_UNDERSTATED = 10
# The masses' tail index is held below this, since at 1 their mean would be infinite.
_HEAVIEST_TAIL = 0.75
# In multiples of √n. Samples whose masses have a finite variance are seldom below it.
_LEAST_EFFECTIVE_SIZE = 2.25
_LEAST_POWER = 0.5
_POWERS = np.r_[-6:0, 1:7] * _LEAST_POWER  # up to that of a volume
# Sizes are taken to vary by at least this share, so masses that hardly vary are no steep power.
_LEAST_VARIATION = 0.1


class Clusters(NamedTuple):
    """Arrays have a slot for each cluster, and spare ones. `dof` is degrees of freedom."""

    sample: Sample
    repeats: Array  # how many equal clusters each stands for: a row with a count is several
    shares: Array  # the mass of one of them
    filled: Array  # as `repeats`, but 0 for clusters in which nothing was observed
    strata: Array | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Clusters":
        seen, strata = sample.frequencies, sample.strata
        drawn = seen if sample.empty is None else seen + sample.empty
        if sample.copies is not None:
            drawn *= sample.copies
        if sample.clusters is None:
            return cls(sample, *sample.response.draws(drawn, sample.single_masses, seen), strata)
        if strata is not None:
            strata = jnp.zeros_like(strata[: sample.most_clusters]).at[sample.clusters].max(strata)
        drawn, seen = ((sample.by_cluster(n) > 0).astype(sample.dtype) for n in (drawn, seen))
        if sample.copies is not None:
            drawn *= jnp.ones_like(drawn).at[sample.clusters].max(sample.copies)
        return cls(sample, drawn, sample.by_cluster(sample.masses), seen, strata)

    def in_stratum(self, terms: Array) -> Array:
        """For each cluster, the sum over its stratum."""
        if self.strata is None:
            return terms.sum()
        return sum_by(self.strata, terms, self.sample.most_strata)[self.strata]

    @property
    def number(self) -> Array:
        """Of the clusters in which something was observed."""
        return self.filled.sum()

    @property
    def peers(self) -> Array:
        """The number of clusters that were drawn from each one's stratum."""
        return jnp.maximum(self.in_stratum(jnp.maximum(self.repeats, self.filled)), 2)

    @property
    def concentration(self) -> Array:
        """One over the number of equal clusters that would tell as much."""
        return jnp.sum(self.repeats * self.shares**2)

    @property
    def nominal_dof(self) -> Array:
        """K − H, of the clusters and the strata in which something was observed."""
        strata = jnp.sum(ratio_or_zero(self.filled, self.in_stratum(self.filled)))
        return jnp.clip(self.number - strata, 1, MOST_DOF)

    @property
    def effective_dof(self) -> Array:
        """Degrees of freedom, of which a few heavy clusters leave few, beside any light ones."""
        whole = self.in_stratum(self.repeats * self.shares)
        parts = self.in_stratum(self.repeats * ratio_or_zero(self.shares, whole) ** 2)
        return self._pooled(1 / jnp.maximum(parts, 1 / MOST_DOF) - 1)

    @property
    def dof(self) -> Array:
        """Degrees of freedom for score limits. Those allow for unequal masses, so n − 1 will do."""
        if self.sample.clusters is None:
            return self._pooled(self.in_stratum(self.filled) - 1)
        return self.effective_dof

    def dof_of(self, influences: Array, most: Array) -> Array:
        """`most`, or fewer if strata with few clusters hold most of this variance."""
        if self.strata is None:
            return most
        squares = self.repeats * influences**2 / (1 - 1 / self.peers)
        squares *= 1 + _UNDERSTATED / (self.peers - 1)
        parts = ratio_or_zero(squares, squares.sum())
        # Satterthwaite's, in the form that allows for the noise in each stratum's own variance.
        spread = jnp.sum(parts * self.in_stratum(parts) / (self.peers + 1))
        return jnp.clip(1 / jnp.maximum(spread, 1 / MOST_DOF) - 2, 1, most)

    def _pooled(self, dofs: Array) -> Array:
        """Satterthwaite's degrees of freedom from the strata's: K − H, if all are alike."""
        dofs = jnp.maximum(dofs, 1)
        if self.strata is not None:
            parts = self.repeats * self.shares**2 / self.concentration
            dofs = 1 / jnp.sum(parts * self.in_stratum(parts) / dofs)
        return jnp.minimum(dofs, MOST_DOF)

    def pulls(self, g: Array, beyond: Array | float = 0) -> tuple[Array, Array]:
        """The estimate, and each row's influence on it. Unplaced mass has g = `beyond`."""
        sample = self.sample
        mean = jnp.sum(sample.masses * g)
        pulls = sample.placed * sample.masses * (g - mean)
        pulls = sample.response.pull_back(pulls, mean - beyond)
        return mean + (1 - sample.placed) * (beyond - mean), pulls

    def influences(self, g: Array, beyond: Array | float = 0) -> tuple[Array, Array]:
        """The estimate, and one cluster's influence on it."""
        estimate, pulls = self.pulls(g, beyond)
        # The pulls add up to 0, so only strata leave anything to centre.
        own = self.own(pulls)
        return estimate, own if self.strata is None else self.centred(own)

    def own(self, per_row: Array) -> Array:
        """One cluster's total."""
        return ratio_or_zero(self.sample.by_cluster(per_row), self.repeats)

    def centred(self, totals: Array) -> Array:
        return totals - self.in_stratum(self.repeats * totals) / self.peers

    def means(self, otherwise: Array) -> Array:
        """Each cluster's own mean, or `otherwise` for a cluster with no mass."""
        sample = self.sample
        if sample.clusters is None:
            return sample.values
        offsets = sample.by_cluster(sample.masses * (sample.values - otherwise))
        return otherwise + ratio_or_zero(offsets, self.shares)

    def standard_error(self, influences: Array) -> Array:
        """By linearisation, as survey packages give it."""
        return root_or_zero(jnp.sum(self.repeats * influences**2 / (1 - 1 / self.peers)))

    @property
    def rest(self) -> Array:
        """1 less each cluster's leverage: how much of its own error is left in its influence."""
        rest = 1 - self.sample.placed * self.shares
        if self.strata is not None:
            rest -= (1 - self.in_stratum(self.repeats * self.shares)) / self.peers
        return jnp.maximum(rest, 1e-2)

    def corrected(self, influences: Array) -> Array:
        """The jackknife's influences. Plain ones are too small for a heavy cluster."""
        # Empty clusters cannot move a mean, so the jackknife's factor counts only the others.
        factor = 1 - 1 / self.number
        if self.strata is not None:
            factor *= (1 - 1 / self.peers) / (1 - 1 / self.repeats.sum())
        return influences * jnp.sqrt(factor) / self.rest

    def variance(self, influences: Array) -> Array:
        return jnp.sum(self.repeats * self.corrected(influences) ** 2)


def standardised(errors: Array, variance: Array) -> Array:
    """Errors over their standard deviation, or 0 where nothing varies."""
    varies = variance > negligible(variance)
    return errors * varies * lax.rsqrt(jnp.where(varies, variance, 1))


@compiled()  # so that every interval shares one trace
def student_critical(level: Array, dof: Array) -> Array:
    """The t with P(|T| < t) = level. With t = √ν tan θ, the density of θ is cos^(ν − 1) θ."""

    def density(angle: Array) -> Array:
        # By way of the tangent, since the cosine of a small angle rounds to 1.
        return jnp.exp(-(dof - 1) / 2 * jnp.log1p(jnp.tan(angle) ** 2))

    zero = jnp.zeros_like(level * dof)
    end = jnp.minimum(jnp.pi / 2, 8 * lax.rsqrt(dof)) + zero
    wanted = level * integrate(density, zero, end, 32)

    def newton(angle: Array) -> Array:
        return jnp.minimum(
            angle - (integrate(density, zero, angle, 32) - wanted) / density(angle), end
        )

    return jnp.sqrt(dof) * jnp.abs(jnp.tan(repeat(14, newton, zero)))


def skewness(influences: Array, repeats: Array) -> Array:
    return jnp.sum(repeats * standardised(influences, jnp.sum(repeats * influences**2)) ** 3)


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
