"""A table with more classes than a spline needs, as an instrument's channels are.

The curve is fitted to merged classes. Exact shares are then dealt out again by the given ones.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import search
from .._samples.sample import sum_by

# The spline's cost grows as the cube of this. It already follows a peak of 1% of the amount.
MOST_FITTED = 128


def kept_edges(shares: Array, count: Array) -> Array:
    """The places of the edges that `MOST_FITTED` merged classes keep, from `count` given ones.

    Half of them are spread evenly and half by the amount. The end classes may be open, so they
    stay as they are.
    """
    places, ranks = jnp.arange(len(shares)), jnp.arange(MOST_FITTED + 1)
    inner = (places > 0) & (places < count - 1)
    amounts = lax.stop_gradient(shares) * inner
    passed = jnp.cumsum(
        amounts / (amounts.sum() + 1e-30) + inner / (count - 2).astype(shares.dtype)
    )
    wanted = search(passed, passed[-1] * (ranks - 1).astype(shares.dtype) / (MOST_FITTED - 2)) + 1
    spare = count - MOST_FITTED
    skipped = lax.cummax(jnp.where(ranks < 2, 0, jnp.clip(wanted - ranks, 0, spare)))
    return ranks + jnp.where(ranks < MOST_FITTED - 1, skipped, spare)


def merged(shares: Array, kept: Array) -> Array:
    owners = search(kept, jnp.arange(len(shares), dtype=kept.dtype), "right") - 1
    return sum_by(owners, shares, MOST_FITTED)


def dealt_out(on_mesh: Array, cuts: Array, shares: Array) -> Array:
    """The share at each node, with the curve's shape within each class and its given share.

    `cuts` are the edges between the classes, on a scale where node k reaches from k to k + 1.
    """
    nodes = len(on_mesh)
    starts = jnp.concatenate([jnp.arange(nodes, dtype=cuts.dtype), jnp.clip(cuts, 0, nodes)])
    order = jnp.argsort(lax.stop_gradient(starts))
    # Each piece lies in one node and one class. The floors leave every class somewhere to go.
    node, owner = jnp.cumsum(order < nodes) - 1, jnp.cumsum(order >= nodes)
    pieces = (on_mesh[node] + 1e-12) * (jnp.diff(starts[order], append=nodes) + 1e-4)
    pieces *= (shares / sum_by(owner, pieces, len(shares)))[owner]
    return sum_by(node, pieces, nodes)
