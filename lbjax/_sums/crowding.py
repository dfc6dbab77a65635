"""Finding clusters that are far narrower than the sample's spread, and telling them from ties.

No lattice could span both scales, and sorting is slow, so cells are hashed into a short table.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._samples.sample import Sample
from .scales import MOST_NARROWING, Scales

_TABLE_BITS = 12
_GOLDEN_MULTIPLIER = 0x9E3779B1
_CELLS_PER_SPREAD = 300
_TIED_WITHIN = 8  # units in the last place, so that 0.1 + 0.2 ties with 0.3


def zoomed_to_clusters(
    sample: Sample, masses: Callable[[Sample], Array], scales: Scales, most: Array
) -> Scales:
    """Halve the spreads until at most `most` of the pairs share a cell without being tied."""
    sample, (median, _, broad, _), most = lax.stop_gradient((sample, scales, most))
    tied_within = _TIED_WITHIN * jnp.finfo(sample.dtype).eps * (jnp.abs(median) + broad)

    def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Most samples stop at the first look, so the ties are only weighed at the second."""
        looks, _, zoom, shared, tied = state
        width = jnp.maximum(zoom * broad / _CELLS_PER_SPREAD, tied_within)
        seen = _sharing_a_cell(sample, masses, median, jnp.where(looks == 1, tied_within, width))
        shared, tied = jnp.where(looks == 1, shared, seen), jnp.where(looks == 1, seen, tied)
        crowded = (shared - tied > most) & (width > tied_within)
        return looks + 1, crowded, jnp.where(crowded & (looks > 0), zoom / 2, zoom), shared, tied

    one, zero = jnp.ones_like(broad), jnp.zeros_like(broad)
    start: tuple[Array, ...] = jnp.int32(0), jnp.bool_(True), one, zero, zero
    zoom = lax.while_loop(lambda state: state[1], look, start)[2]
    zoomed = scales.broad * zoom
    narrow = jnp.where(zoom < 1, zoomed / MOST_NARROWING, scales.narrow)
    return scales._replace(broad=zoomed, narrow=narrow)


def _sharing_a_cell(
    sample: Sample, masses: Callable[[Sample], Array], centre: Array, width: Array
) -> Array:
    """The mass of the pairs whose two values fall in one cell."""

    def table(piece: Sample) -> Array:
        cells = jnp.floor((piece.values - centre) / width + 0.5).astype(jnp.float32)
        hashes = lax.bitcast_convert_type(cells, jnp.uint32) * jnp.uint32(_GOLDEN_MULTIPLIER)
        slots = (hashes >> (32 - _TABLE_BITS)).astype(jnp.int32)
        return jnp.zeros(2**_TABLE_BITS, sample.dtype).at[slots].add(piece.repeated(masses(piece)))

    return jnp.sum(sample.sum(table) ** 2)
