"""Quantiles of Cox's distribution, and the robust measures of spread built on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._binning import Lattice, sample_cells
from ._sample import Sample

_NORMAL_IQR = 1.3489795003921634
_NORMAL_CENTRAL_QUARTER = 0.6372787279287504
_NORMAL_CENTRAL_THREE_QUARTERS = 2.300698760752016
_MOST_ZOOMS = 4
# A level counts as reached this much early, so that rounding cannot decide an exact tie.
_TIE_SLACK = 1e-6


class Scales(NamedTuple):
    """Each spread is σ for normal data, and falls back to σ̂ where ties make it 0."""

    median: Array
    iqr: Array
    broad: Array  # of the bulk, ignoring long tails
    narrow: Array  # of the most crowded quarter of the mass


def scales(sample: Sample, spread: Array, sort_up_to: int) -> Scales:
    levels = jnp.arange(1, 8, dtype=sample.dtype) / 8 - _TIE_SLACK
    find = _sorted_quantiles if sample.length <= sort_up_to else _binned_quantiles
    octiles = find(sample, levels)

    def positive(width: Array) -> Array:
        return jnp.where(width > 0, width, spread)

    iqr = positive((octiles[5] - octiles[1]) / _NORMAL_IQR)
    broad = jnp.minimum(
        positive((octiles[6] - octiles[0]) / _NORMAL_CENTRAL_THREE_QUARTERS), spread
    )
    narrow = positive((octiles[2:] - octiles[:-2]) / _NORMAL_CENTRAL_QUARTER).min()
    return Scales(octiles[3], iqr, broad, jnp.clip(narrow, broad / 32, broad))


def _first_reaching(masses: Array, levels: Array) -> Array:
    cumulative = jnp.cumsum(masses)
    return jnp.searchsorted(cumulative, levels * cumulative[-1])


def _sorted_quantiles(sample: Sample, levels: Array) -> Array:
    values, masses = lax.sort((sample.values, sample.masses), num_keys=1, is_stable=False)
    return values[_first_reaching(masses, levels)]


def _binned_quantiles(sample: Sample, levels: Array) -> Array:
    """The mean value in the cell where each level is reached: no sort, and exact for ties.

    The lattice zooms in until the levels are spread over a good part of it.
    """
    size = 2**10 if sample.length <= 2**12 else 2**14
    fixed = lax.stop_gradient(sample)

    def zoom(state: tuple[Array, ...]) -> tuple[Array, ...]:
        zooms, _, low, high, _ = state
        lattice = Lattice.spanning(low, high, size)
        cells = sample_cells(fixed, lattice)
        found = _first_reaching(cells.real, levels)
        within = cells.imag[found] / jnp.maximum(cells.real[found], jnp.finfo(low.dtype).tiny)
        nodes = low + lattice.step * found
        margin = 2 * lattice.step + 4 * jnp.finfo(low.dtype).eps * jnp.abs(nodes[0])
        crowded = found[-1] - found[0] < size // 16
        values = nodes + lattice.step * within
        return zooms + 1, crowded, nodes[0] - margin, nodes[-1] + margin, values

    start: tuple[Array, ...] = jnp.int32(0), jnp.bool_(True), fixed.low, fixed.high, levels
    return lax.while_loop(lambda s: s[1] & (s[0] < _MOST_ZOOMS), zoom, start)[-1]
