"""Robust measures of spread, from the quantiles of Cox's distribution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.extremes import least
from .._core.loops import repeat_while
from .ranks import Distinct
from .sample import sum_by

_NORMAL_IQR = 1.3489795003921634
_NORMAL_CENTRAL_QUARTER = 0.6372787279287504
_NORMAL_CENTRAL_THREE_QUARTERS = 2.300698760752016
_MOST_NARROWING = 32
_CELLS_PER_SPREAD = 300
_FINEST_CELL = 8  # units in the last place


class Spreads(NamedTuple):
    """Each spread is σ for normal data, and falls back to σ̂ where ties make it 0."""

    median: Array
    iqr: Array
    broad: Array  # of the bulk, ignoring long tails
    narrow: Array  # of the most crowded quarter of the mass


def spreads(distinct: Distinct, spread: Array) -> Spreads:
    octiles = distinct.quantiles(jnp.arange(1, 8, dtype=spread.dtype) / 8)

    def positive(width: Array) -> Array:
        return jnp.where(width > 0, width, spread)

    iqr = positive((octiles[5] - octiles[1]) / _NORMAL_IQR)
    broad = jnp.minimum(
        positive((octiles[6] - octiles[0]) / _NORMAL_CENTRAL_THREE_QUARTERS), spread
    )
    narrow = least(positive((octiles[2:] - octiles[:-2]) / _NORMAL_CENTRAL_QUARTER))
    return Spreads(octiles[3], iqr, broad, jnp.clip(narrow, broad / _MOST_NARROWING, broad))


def zoomed_to_clumps(values: Array, masses: Array, spreads: Spreads, most: Array) -> Spreads:
    """Halve the spreads until at most `most` of the pairs of distinct values share a cell.

    This finds clumps that are far narrower than the sample's spread, and is blind to ties.
    """
    values, masses, (median, _, broad, _) = lax.stop_gradient((values, masses, spreads))
    finest = _FINEST_CELL * jnp.finfo(values.dtype).eps * (jnp.abs(median) + broad)

    def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
        width = state[1] / 2 * broad / _CELLS_PER_SPREAD
        cells = jnp.floor((values - median) / width + 0.5)
        runs = jnp.cumsum(cells != jnp.roll(cells, 1)) % len(values)
        shared = jnp.sum(sum_by(runs, masses) ** 2 - masses**2)
        return (shared > lax.stop_gradient(most)) & (width > finest), state[1] / 2

    zoom = repeat_while(lambda state: state[0], look, (jnp.bool_(True), jnp.full_like(broad, 2)))[1]
    zoomed = spreads.broad * zoom
    narrow = jnp.where(zoom < 1, zoomed / _MOST_NARROWING, spreads.narrow)
    return spreads._replace(broad=zoomed, narrow=narrow)
