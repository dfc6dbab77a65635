"""How the masses of a fit of classes would vary, and when the classes are too wide to trust.

The rows are the nodes of a mesh, and their counts are the numbers of items that the curve expects.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.compiling import compiled
from .._engine.numerics import (
    Elementwise,
    cumsum_from_the_end,
    dot,
    in_each_class,
    ratio_or_zero,
    root_or_zero,
)
from .._engine.status import Status, flag
from .._samples.influences import MOST_DOF, effectively_few, skewness, steepness
from .._samples.sample import Response, Sample, moments

# The share that an open class may hold, and the part of the mean that may rest on its shape.
_MOST_OPEN, _MOST_GUESSED = 0.1, 0.05
_MOST_VAGUE = 0.15  # the part that may rest on a closed class that is nearly open
# Three classes hold 5/6 if each is about a standard deviation wide, and can then hide a peak.
_MOST_IN_THREE = 5 / 6
# A class is like a pan if the bias is 10 times less at an edge than at its middle: its amount
# could be almost any number of items. It may hold a tenth of the fit.
_LIKE_A_PAN, _MOST_LIKE_A_PAN = 10, 0.1
# A last class that ends at 2.5 times its start, and is twice as wide in the log as the one before
# it, is nearly open.
_NEARLY_OPEN, _WIDER = 2.5, 2
# The least number of items under area bias. The curve hides how few heavy ones were seen.
_LEAST_ITEMS = 250
# Where no item was seen, up to critical² were to be expected. Beyond the coarse end they would also
# lie farther from the mean, without a limit. This was set on sizes whose tail is a power law.
_FARTHER_OUT = 1.5
# The mean distance of an open class's items from its edge may be off by 70%, however many they are.
_OF_THE_GUESS = 0.7
_ITEM_WIDTH = 0.3  # over which the curve spreads one item, in standard deviations


class SplineResponse(Response):
    loadings: Array | None  # of each log mass on independent errors; None if the shares are exact
    # The inner edges of the open classes that hold something. Fits from before format 4 have none.
    known: tuple[Any, Any] | None = None
    fullest: Array | None = None  # the share that the three fullest classes hold
    cut_short: Array | None = None  # more loadings, for sizes that stop inside a class
    wide_from: Array | None = None  # the start of a last class that is nearly open, or else inf
    joint: ClassVar[bool] = True
    stepped: ClassVar[bool] = False

    @property
    def located(self) -> tuple[Any, Any]:
        return self.known or (-np.inf, np.inf)

    @property
    def exact(self) -> bool:
        return self.loadings is None

    def check_other_column(self) -> None:
        raise ValueError("classes have no rows, so there is no column to go with them")

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        if self.loadings is None:
            raise ValueError(
                "errors, intervals and bands need size or weighed, the number of items behind the "
                "shares: give one to fit_classes"
            )
        return dot(on_log_masses, self.loadings)

    def draws(self, drawn: Array, masses: Array, seen: Array) -> tuple[Array, Array, Array]:
        """Each influence is that of one normal error, whose variance is known."""
        zero = jnp.zeros((), masses.dtype)
        return zero + 1, zero, zero + MOST_DOF

    def share_below(self, sample: Sample, x: Array) -> Array:
        """Each node stands for the stretch around it."""
        stretch = jnp.asarray(jnp.gradient(sample.values))
        return jnp.clip(ratio_or_zero(x - sample.values, stretch) + 0.5, 0, 1)

    def share_within(self, sample: Sample, h: Array) -> Array:
        return h / (_ITEM_WIDTH * moments(sample).spread)

    def outermost(self, sample: Sample) -> Array:
        """The stretch at each end in which half an item is expected."""
        counts = sample.frequencies
        reached = jnp.stack([jnp.cumsum(counts), cumsum_from_the_end(counts)])
        return jnp.minimum(reached, 0.5) - jnp.minimum(reached - counts, 0.5)

    def tails_of_mean(
        self, sample: Sample, skew: Array, missed: Array, critical: Array
    ) -> tuple[Array, Array]:
        """The curve's errors are symmetric, so the skewness is that of the items behind it."""
        _, mean, spread, _ = moments(sample)
        pulls = sample.single_masses * (sample.values - mean) / spread
        farther = missed.at[1].multiply(1 + _FARTHER_OUT * critical**2)
        return skewness(pulls, sample.frequencies), farther

    def with_guesses(self, sample: Sample, half_widths: Array) -> Array:
        guessed = _mean_distance_beyond(sample, *self.located)
        return root_or_zero(half_widths**2 + (_OF_THE_GUESS * guessed) ** 2)

    def for_bands(self, sample: Sample) -> Sample:
        if self.loadings is None or self.cut_short is None:
            return sample
        both = jnp.hstack([self.loadings, self.cut_short])
        return sample._replace(response=self._replace(loadings=both))

    def doubt(self, sample: Sample, usual: Callable[[], Array]) -> Array:
        low, high = self.located
        in_open = jnp.stack([sample.values < low, sample.values > high]) * sample.masses
        too_open = in_open.sum(axis=1).max() > _MOST_OPEN
        found = jnp.where(too_open, Status.OPEN_CLASS.value, self.doubt_of_mean(sample))
        if self.exact:
            return found
        size, power = sample.observations, steepness(sample)
        few = effectively_few(size, moments(sample).concentration)
        few |= size + 1 < _LEAST_ITEMS * (power - 1)
        hides_a_peak = self.fullest is not None and self.fullest > _MOST_IN_THREE
        found = jnp.where(found != Status.OK, found, flag(hides_a_peak, Status.WIDE_CLASSES))
        return jnp.where(few, Status.HEAVY_MASSES.value, found)

    @compiled()
    def doubt_of_mean(self, sample: Sample) -> Array:
        """`OK`, unless it leans on the sizes in a class that is open, or nearly so."""
        _, mean, spread, _ = moments(sample)
        guessed, vague = (
            _mean_distance_beyond(sample, *ends) / jnp.maximum(jnp.abs(mean), spread)
            for ends in (self.located, (None, self.wide_from))
        )
        of_wide = flag(vague > _MOST_VAGUE, Status.WIDE_CLASSES)
        return jnp.where(guessed > _MOST_GUESSED, Status.OPEN_CLASS.value, of_wide)


def _mean_distance_beyond(sample: Sample, low: Any, high: Any) -> Array:
    """The part of the mean that rests on where the masses lie outside these sizes."""
    return jnp.sum(sample.masses * jnp.abs(sample.values - jnp.clip(sample.values, low, high)))


class Biases(NamedTuple):
    """A bias that is to be removed, at the sizes that tell whether a class is like a pan."""

    edges: Array
    at_zero: Array
    at_edges: Array
    at_middles: Array

    @classmethod
    def of(cls, removed: Elementwise, edges: Array) -> "Biases":
        middles = (edges[1:] + edges[:-1]) / 2
        return cls(edges, removed(0 * edges[0]), removed(edges), removed(middles))


def doubt_of_number(sample: Sample, biases: Biases) -> Array:
    """`OK`, unless a class could hold almost any number of items once the bias is removed."""
    edges, at_zero, at_edges, at_middles = biases
    low, high = sample.response.located
    closed = sample.masses * (low <= sample.values) * (sample.values <= high)
    held = jnp.sum(in_each_class(edges, sample.values) * closed, axis=1)
    steep = at_middles > _LIKE_A_PAN * jnp.minimum(at_edges[1:], at_edges[:-1])
    in_a_pan = (low > 0) & (sample.low >= 0) & (at_zero == 0)
    return flag(in_a_pan | jnp.any(steep & (held > _MOST_LIKE_A_PAN)), Status.WIDE_CLASSES)


def in_three_fullest(shares: Array, size: Array | None) -> Array:
    """Of the amount or of the items, whichever is spread wider: either shows the curve's shape."""
    both = jnp.sort(lax.stop_gradient(jnp.stack([shares, shares * (1 if size is None else size)])))
    return jnp.min(both[:, -3:].sum(axis=1) / both.sum(axis=1))


def nearly_open_from(edges: Array, shares: Array) -> Array:
    """The start of the last filled class, if its far edge says little of the sizes in it."""
    last = jnp.max(jnp.arange(len(shares)) * (shares > 0))
    before, low, high = lax.stop_gradient(edges)[jnp.maximum(last + jnp.arange(-1, 2), 0)]
    wide = high / low > jnp.maximum(_NEARLY_OPEN, (low / before) ** _WIDER)
    return jnp.where(wide & (before > 0) & (high < jnp.inf), low, jnp.inf)
