"""Where the classes fall away at a limit of size. A smooth curve would ring there, so it jumps."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import in_each_class

# How many items are missing from an empty class, or how many times too few are in or beyond one.
_STEEP = 8
# With so many times too few and so many more missing, the items may end anywhere nearby.
_SUSPECT, _MISSING = 3, 4
_FEWEST = 30  # items in a class, for its height to show a trend


def _trend(near: Array, far: Array) -> Array:
    """The count that follows these two, if it falls as they do and does not rise."""
    return near * near / jnp.maximum(jnp.maximum(near, far), 1)


def empty_cliffs(counts: Array) -> Array:
    """The empty classes in which the trend of their neighbours would have put many items."""
    padded = jnp.pad(lax.stop_gradient(counts), 2)
    expected = jnp.maximum(_trend(padded[1:-3], padded[:-4]), _trend(padded[3:-1], padded[4:]))
    return (counts == 0) & (expected > _STEEP)


def possible_limits(
    counts: Array, widths: Array, guessed: Array, spare: Array
) -> tuple[Array, Array]:
    """The classes on both sides of a fall far below the trend, and the `log_drops` if it is a jump.

    The table's end can be a fall. So can the way into an end class whose count is `guessed`.
    The last `spare` classes are padding.
    """

    def onwards(
        counts: Array, widths: Array, guessed: Array, spare: Array | int
    ) -> tuple[Array, Array]:
        heights = jnp.pad(counts / widths, 1)
        trend, after = _trend(counts, heights[:-2] * widths), heights[2:] * widths
        falls = trend > _SUSPECT * after + _MISSING
        falls |= guessed & (jnp.arange(len(counts)) == len(counts) - 2 - spare)
        drops = jnp.cumsum(falls * jnp.minimum(jnp.log((after + 1) / (trend + 1)), 0))
        return falls | jnp.append(False, falls[:-1]), jnp.append(0, drops[:-1])

    up = onwards(counts, widths, guessed[1], spare)
    down = onwards(counts[::-1], widths[::-1], guessed[0], 0)
    return up[0] | down[0][::-1], up[1] + down[1][::-1]


def log_drops(shares: Array, widths: Array, counts: Array | None) -> Array:
    """For each class, the log of its jump down, if it lies beyond the end of a level stretch."""

    def onwards(heights: Array, widths: Array, sure: Array) -> Array:
        padded = jnp.pad(heights, (3, 0)) + 1e-12
        near, far, farthest = padded[2:-1], padded[1:-2], padded[:-3]
        level = (near > far / 2) & (near < 2 * far) & (far < 2 * farthest)
        # This is the height that a normal curve through the three would go on to.
        trend = near * jnp.minimum((near / far) ** 2 * (farthest / far), 1)
        # A wide class is low on average even under a smooth tail, so judge it as a narrow one.
        squeezed = heights * jnp.maximum(widths / jnp.append(widths[0], widths[:-1]), 1)
        rest = jnp.maximum(lax.cummax(lax.stop_gradient(heights), reverse=True), squeezed)
        falls = level & jnp.append(False, sure[:-1]) & (heights > 0) & (_STEEP * rest < trend)
        return jnp.cumsum(jnp.log(jnp.where(falls, heights, 1) / jnp.where(falls, near, 1)))

    heights = shares / widths
    sure = heights > heights.max() / 10
    if counts is not None:
        sure &= counts > _FEWEST
    return onwards(heights, widths, sure) + onwards(heights[::-1], widths[::-1], sure[::-1])[::-1]


def if_cut_short(on_mesh: Array, t: Array, edges: Array, shares: Array) -> Array:
    """The relative change at each node t, if the sizes keep their trend and stop inside a class.

    That is any class with little beyond it, and it keeps its amount. One column is for each end.
    """

    def onwards(on_mesh: Array, t: Array, edges: Array, shares: Array) -> Array:
        centres = (edges[1:] + edges[:-1]) / 2
        logs = jnp.log(jnp.maximum(shares, 1e-9) / jnp.diff(edges))
        slopes = jnp.pad(jnp.diff(logs) / jnp.diff(centres), (2, 0))[:-1]
        filled = jnp.pad(shares > 1e-9, (2, 0))
        last = filled[:-2] & filled[1:-1] & (_STEEP * (shares.sum() - shares.cumsum()) < shares)
        inside = last[:, None] & in_each_class(edges, t)
        rise = jnp.clip(slopes[:, None] * (t - jnp.roll(centres, 1)[:, None]), -5, 5)
        trend = inside * jnp.exp(jnp.roll(logs, 1)[:, None] + rise) * (t[1] - t[0])
        held = jnp.sum(inside * on_mesh, axis=1, keepdims=True)
        trend *= jnp.maximum(held / jnp.maximum(trend.sum(axis=1, keepdims=True), 1e-12), 1)
        cut = jnp.clip(held - trend.cumsum(axis=1) + trend, 0, trend)
        return jnp.sum(cut - inside * on_mesh, axis=0) / jnp.maximum(on_mesh, 1e-12)

    down = onwards(on_mesh[::-1], -t[::-1], -edges[::-1], shares[::-1])[::-1]
    return jnp.stack([down, onwards(on_mesh, t, edges, shares)], axis=1)
