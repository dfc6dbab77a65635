"""A pan or an open class gives one amount and no shape, so it is no part of the fitted curve.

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

# However full an open class is, it leads the curve up to only so many times its neighbour's amount.
_STEEPEST = 1.5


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
