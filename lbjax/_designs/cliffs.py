"""Where the classes fall away at a limit of size. A smooth curve would ring there, so it jumps."""

import jax.numpy as jnp
from jax import Array, lax

_STEEP = 8  # how many items are missing from an empty class, or how many times too few are there
_FEWEST = 30  # items in a class, for its height to show a trend


def empty_cliffs(counts: Array) -> Array:
    """The empty classes in which the trend of their neighbours would have put many items."""
    padded = jnp.pad(lax.stop_gradient(counts), 2)
    sides = (padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])
    expected = [near * near / jnp.maximum(jnp.maximum(near, far), 1) for near, far in sides]
    return (counts == 0) & (jnp.maximum(*expected) > _STEEP)


def log_drops(heights: Array, counts: Array | None) -> Array:
    """For each class, the log of its jump down, if it lies beyond the end of a level stretch."""

    def onwards(heights: Array, sure: Array) -> Array:
        padded = jnp.pad(heights, (3, 0)) + 1e-12
        near, far, farthest = padded[2:-1], padded[1:-2], padded[:-3]
        level = (near > far / 2) & (near < 2 * far) & (far < 2 * farthest)
        # This is the height that a normal curve through the three would go on to.
        trend = near * jnp.minimum((near / far) ** 2 * (farthest / far), 1)
        rest = lax.cummax(lax.stop_gradient(heights), reverse=True)
        falls = level & jnp.append(False, sure[:-1]) & (heights > 0) & (_STEEP * rest < trend)
        return jnp.cumsum(jnp.log(jnp.where(falls, heights, 1) / jnp.where(falls, near, 1)))

    sure = heights > heights.max() / 10
    if counts is not None:
        sure &= counts > _FEWEST
    return onwards(heights, sure) + onwards(heights[::-1], sure[::-1])[::-1]
