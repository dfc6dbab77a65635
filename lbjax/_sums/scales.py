"""Quantiles of Cox's distribution, and the robust measures of spread built on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.numerics import least
from .._samples.sample import Sample
from .binning import Lattice, sample_cells

_NORMAL_IQR = 1.3489795003921634
_NORMAL_CENTRAL_QUARTER = 0.6372787279287504
_NORMAL_CENTRAL_THREE_QUARTERS = 2.300698760752016
_MOST_ZOOMS = 4
MOST_NARROWING = 32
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
    narrow = least(positive((octiles[2:] - octiles[:-2]) / _NORMAL_CENTRAL_QUARTER))
    return Scales(octiles[3], iqr, broad, jnp.clip(narrow, broad / MOST_NARROWING, broad))


def _first_reaching(masses: Array, levels: Array) -> Array:
    cumulative = jnp.cumsum(masses)
    return jnp.searchsorted(cumulative, levels * cumulative[-1])


def _sorted_quantiles(sample: Sample, levels: Array) -> Array:
    values, masses = lax.sort((sample.values, sample.masses), num_keys=1, is_stable=False)
    return values[_first_reaching(masses, levels)]


class _Reading(NamedTuple):
    quantiles: Array
    crowded: Array  # whether they fell in a small part of the lattice
    closer: tuple[Array, Array]  # the ends of that part


def _read_lattice(sample: Sample, levels: Array, ends: tuple[Array, Array]) -> _Reading:
    """The mean value in the cell where each level is reached: no sort, and exact for ties."""
    lattice = Lattice.spanning(*ends, 2**10 if sample.length <= 2**12 else 2**14)
    cells, limits = sample_cells(sample, lattice), jnp.finfo(sample.dtype)
    found = _first_reaching(cells.real, levels)
    within = cells.imag[found] / jnp.maximum(cells.real[found], limits.tiny)
    nodes = lattice.origin + lattice.step * found
    margin = 2 * lattice.step + 4 * limits.eps * jnp.abs(nodes[0])
    crowded = found[-1] - found[0] < lattice.size // 16
    return _Reading(nodes + lattice.step * within, crowded, (nodes[0] - margin, nodes[-1] + margin))


def _zoom_in(sample: Sample, levels: Array) -> tuple[tuple[Array, Array], Array]:
    """The ends of a lattice over which the levels are well spread, and the quantiles on it."""

    def zoom(state: tuple[Any, ...]) -> tuple[Any, ...]:
        zooms, _, last = state
        return zooms + 1, last.closer, _read_lattice(sample, levels, last.closer)

    whole = sample.low, sample.high
    start: tuple[Any, ...] = jnp.int32(0), whole, _Reading(levels, jnp.bool_(True), whole)
    _, ends, reading = lax.while_loop(lambda s: s[2].crowded & (s[0] < _MOST_ZOOMS), zoom, start)
    return ends, reading.quantiles


@jax.custom_jvp
def _binned_quantiles(sample: Sample, levels: Array) -> Array:
    return _zoom_in(sample, levels)[1]


@_binned_quantiles.defjvp
def _binned_quantiles_jvp(primals: tuple[Sample, Array], tangents: Any) -> tuple[Array, Array]:
    """The loop cannot be differentiated in reverse, so its last reading is taken again."""
    ends = _zoom_in(*lax.stop_gradient(primals))[0]
    return jax.jvp(lambda s, levels: _read_lattice(s, levels, ends).quantiles, primals, tangents)
