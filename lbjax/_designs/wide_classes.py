"""Signs that classes are too wide for the shape within them to be known."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.bias import Elementwise
from .._core.numerics import in_each_class
from .._core.status import Status, flag
from .._samples.sample import Sample

# Three classes hold so much when each is about a standard deviation wide. They can hide a peak.
_MOST_IN_THREE = 5 / 6
# If the bias is so many times less at an edge of a class than at its middle, the class is like a
# pan: its amount could be almost any number of items. It may hold this share of the fit.
_LIKE_A_PAN, _MOST_LIKE_A_PAN = 10, 0.1
# A last class that ends at so many times its start, and is so many times as wide in the log as the
# one before it, is nearly open.
_NEARLY_OPEN, _WIDER = 2.5, 2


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
