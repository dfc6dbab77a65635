"""Classes that are open, or too wide for the shape within them to be known.

A pan or an open class gives one amount and no shape, so it is no part of the fitted curve.

A spline that had to hold such an amount could bend into a spike far out. The amount is spread as
the tail of a normal density instead, by extending the last segment of a probability plot.
Each pair holds something of the first class, and then of the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from .._engine.host import AnyArray
from .._engine.numerics import Elementwise, in_each_class
from .._engine.status import Status, flag
from .._samples.sample import Sample

# However full an open class is, it leads the curve up to only so many times its neighbour's amount.
_STEEPEST = 1.5
# Three classes hold so much when each is about a standard deviation wide. They can hide a peak.
_MOST_IN_THREE = 5 / 6
# If the bias is so many times less at an edge of a class than at its middle, the class is like a
# pan: its amount could be almost any number of items. It may hold this share of the fit.
_LIKE_A_PAN, _MOST_LIKE_A_PAN = 10, 0.1
# A last class that ends at so many times its start, and is so many times as wide in the log as the
# one before it, is nearly open.
_NEARLY_OPEN, _WIDER = 2.5, 2


def widen_steadily(edges: AnyArray, spare: AnyArray = 0) -> AnyArray:
    """Whether the classes grow as sieves do, so that they belong on a logarithmic axis."""
    last = len(edges) - 1 - spare
    return len(edges) > 4 and (
        (last > 3)
        & (edges[1] > 0)
        & (edges[last - 1] - edges[last - 2] > 3 * (edges[2] - edges[1]))
    )


class Padding(NamedTuple):
    """Tables are padded with empty classes at the end, so that many lengths share a program.

    Each method takes an array with a number for each class, or for each edge.
    """

    spare: Array  # how many classes were added

    def last(self, per_class: Array) -> Array:
        return len(per_class) - 1 - self.spare

    def real(self, per_class: Array) -> Array:
        return jnp.arange(len(per_class)) <= self.last(per_class)

    def ends(self, per_class: Array) -> Array:
        return jnp.stack([per_class[0], per_class[self.last(per_class)]])

    def next_to_ends(self, per_class: Array) -> Array:
        last = self.last(per_class)
        return per_class[jnp.clip(jnp.stack([1, last - 1]), 0, last)]

    def with_ends(self, per_class: Array, changed: Array, ends: Array | float) -> Array:
        first, last = jnp.where(changed, ends, self.ends(per_class))
        return per_class.at[0].set(first).at[self.last(per_class)].set(last)

    def first_heights(self, edges: Array, shares: Array) -> tuple[Array, Array]:
        """The widths and heights of the first three classes. Fewer are repeated."""
        first = jnp.arange(3) % (self.last(shares) + 1)
        widths = edges[first + 1] - edges[first]
        return widths, shares[first] / widths

    def extended(self, edges: Array) -> Array:
        """With each added class as wide as the last real one."""
        beyond = (jnp.arange(len(edges)) - (last := self.last(edges))).astype(edges.dtype)
        return jnp.where(beyond > 0, edges[last] + beyond * (edges[last] - edges[last - 1]), edges)


def find_open(
    edges: Array, shares: Array, weightless: Array, padding: Padding
) -> tuple[Array, Array]:
    """Which ends are open, and which of those are kept apart from the curve.

    A class from 0 is a pan unless it is one of a tally's even classes. The curve goes on into a
    pan from which the density falls steadily, since no normal tail has that shape.
    """
    finite, (of_edges, of_shares) = jnp.clip(edges, -1e30, 1e30), map(padding.ends, (edges, shares))
    widths, (first, second, third) = padding.first_heights(lax.stop_gradient(finite), shares)
    uneven = widen_steadily(edges, padding.spare) | (widths[0] > 1.5 * widths[1])
    pan = (edges[0] == 0) & (weightless | uneven) & (padding.last(shares) > 0)
    is_open = jnp.isinf(of_edges) | jnp.stack([pan, False])
    falling = jnp.stack([(first > second) & (second > third), False])
    return is_open, is_open & ~falling & (shares.sum() - jnp.sum(of_shares * is_open) > 1e-6)


class Tails(NamedTuple):
    """On the scale of the classes' edges, for the ends that are kept apart."""

    apart: Array
    edges: Array  # the inner one of each
    shares: Array
    scores: Array  # the normal score at that edge
    slopes: Array  # one over σ

    @classmethod
    def of(
        cls, edges: Array, shares: Array, apart: Array, widest: Array, padding: Padding
    ) -> "Tails":
        """`widest` is the most that σ may be."""
        held, neighbours = padding.ends(shares) * apart, padding.next_to_ends(shares)
        scores, before = (-ndtri(jnp.clip(s, 1e-12, 1 - 1e-6)) for s in (held, held + neighbours))
        slopes = jnp.maximum((scores - before) / padding.next_to_ends(jnp.diff(edges)), 1 / widest)
        return cls(apart, padding.next_to_ends(edges), held, scores, slopes)

    def shortened(self, edges: Array, shares: Array, padding: Padding) -> tuple[Array, Array]:
        """The classes with only the first stretch of each tail, which leads the curve up to it."""
        widths = jnp.minimum(padding.next_to_ends(jnp.diff(edges)), padding.ends(jnp.diff(edges)))
        beyond = ndtr(-self.scores - self.slopes * widths)
        near = jnp.clip(self.shares - beyond, 0, _STEEPEST * padding.next_to_ends(shares))
        edges = padding.with_ends(edges, self.apart, self.edges + jnp.array([-1, 1]) * widths)
        return padding.extended(edges), padding.with_ends(shares, self.apart, near)

    def joined(self, log_density: Array, t: Array) -> tuple[Array, Array]:
        """The share at each of the even points t, and how much of each point is in each tail."""
        depths = jnp.stack([self.edges[0] - t, t - self.edges[1]])
        inside = self.apart[:, None] * jnp.clip(depths / (t[1] - t[0]) + 0.5, 0, 1)
        normal = -((self.scores[:, None] + self.slopes[:, None] * jnp.maximum(depths, 0)) ** 2) / 2

        def spread(logs: Array, weights: Array) -> Array:
            weighted = jax.nn.softmax(jnp.where(weights > 0, logs, -1e30)) * weights
            return weighted / jnp.maximum(weighted.sum(axis=-1, keepdims=True), 1e-9)

        curve = (1 - self.shares.sum()) * spread(log_density, 1 - inside.sum(axis=0))
        return curve + jnp.sum(self.shares[:, None] * spread(normal, inside), axis=0), inside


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


def doubt_of_shape(in_three: Array) -> Array:
    return flag(in_three > _MOST_IN_THREE, Status.WIDE_CLASSES)


def nearly_open_from(edges: Array, shares: Array) -> Array:
    """The start of the last filled class, if its far edge says little of the sizes in it."""
    last = jnp.max(jnp.arange(len(shares)) * (shares > 0))
    before, low, high = lax.stop_gradient(edges)[jnp.maximum(last + jnp.arange(-1, 2), 0)]
    wide = high / low > jnp.maximum(_NEARLY_OPEN, (low / before) ** _WIDER)
    return jnp.where(wide & (before > 0) & (high < jnp.inf), low, jnp.inf)
