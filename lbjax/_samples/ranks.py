"""The order of a sample's values: ranks, distinct values, quantiles and robust spreads.

All come from one sort of integers, which is five times as fast as one of floats.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._engine.compiling import compiled
from .._engine.numerics import Elementwise, least, ordered_bits, repeat_while, search
from .sample import Sample, sum_by

# Values tie within 4 rounding errors, as 0.1 + 0.2 and 0.3 do, up to this share of the range.
_TIED_ULPS, _TIED_SHARE = 4, 1e-7
# Float64 numbers that agree this closely are taken as equal. A duration that was computed as the
# difference of two ages or dates has lost several of its digits.
SAME = 1e-10
_NORMAL_IQR = 1.3489795003921634
_NORMAL_CENTRAL_QUARTER = 0.6372787279287504
_NORMAL_CENTRAL_THREE_QUARTERS = 2.300698760752016
_MOST_NARROWING = 32
_CELLS_PER_SPREAD = 300
_FINEST_CELL = 8  # units in the last place


def ranks(values: Array, slack: Elementwise | None = None) -> Array:
    """How many distinct values are below each. Those within `slack` of a lower one tie with it."""
    keys = ordered_bits(values) if jnp.issubdtype(values.dtype, jnp.floating) else values
    ordered = lax.sort(keys, is_stable=False)
    new = ordered[1:] != ordered[:-1]
    if slack is not None:
        floats = lax.bitcast_convert_type(ordered_bits(ordered), values.dtype)
        new &= jnp.diff(floats) > slack(floats[:-1])
    return jnp.pad(jnp.cumsum(new, dtype=jnp.int32), (1, 0))[search(ordered, keys)]


def slack_of(sample: Sample, x: Array) -> Array:
    """How far above x a value may lie and still count as equal to it."""
    return lax.stop_gradient(_same_within(x, sample.high - sample.low))


def _same_within(x: Array, span: Array) -> Array:
    return SAME * jnp.minimum(jnp.abs(x), span)


def share_slack(dtype: jnp.dtype) -> float:
    """How early a share counts as reached, so that rounding cannot decide an exact tie."""
    return 1e-6 if dtype.itemsize == 4 else SAME


def mass_below(values: Array, masses: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The mass at values below each `low`, and at values up to each `high`."""
    keys, masses = lax.sort_key_val(ordered_bits(values), masses, is_stable=False)
    cumulative = jnp.pad(jnp.cumsum(masses), (1, 0))
    first, last = search(keys, ordered_bits(low)), search(keys, ordered_bits(high), "right")
    return cumulative[first], cumulative[last]


@compiled()  # so that the many functions that need it share one trace
def _slots(recorded: Array, span: Array) -> Array:
    def slack(value: Array) -> Array:
        rounding = _TIED_ULPS * jnp.finfo(value.dtype).eps * jnp.abs(value)
        within = jnp.minimum(rounding, _TIED_SHARE * span)
        return jnp.maximum(within, _same_within(value, span))

    return ranks(recorded, slack)


class Distinct(NamedTuple):
    """A sample's distinct values in rising order, followed by slots with no mass."""

    sample: Sample
    slots: Array  # of each row

    @classmethod
    def of(cls, sample: Sample) -> "Distinct":
        return cls(sample, _slots(sample.recorded, sample.high - sample.low))

    @classmethod
    def of_times(cls, sample: Sample) -> "Distinct":
        """Exits tie only as closely as they would with an entry."""
        return cls(sample, ranks(sample.recorded, lambda time: SAME * time))

    def total(self, per_row: Array) -> Array:
        return sum_by(self.slots, per_row)

    @property
    def values(self) -> Array:
        """For each slot, the largest of its tied values, with the derivatives of their mean."""
        sample = self.sample
        fixed = lax.stop_gradient(sample.values)
        value = jnp.full_like(fixed, -jnp.inf).at[self.slots].max(fixed)
        rows = self.total(sample.visible.astype(sample.dtype))
        move = self.total(sample.visible * (sample.values - fixed)) / jnp.maximum(rows, 1)
        return jnp.where(rows > 0, value + move, sample.high)

    def quantiles(self, levels: Array) -> Array:
        """The least values at which the cumulative mass reaches each level."""
        return self.values[self.slots_reaching(levels)]

    def slots_reaching(self, levels: Array) -> Array:
        masses, levels = lax.stop_gradient((self.total(self.sample.masses), levels))
        cumulative, filled = jnp.cumsum(masses), masses > 0
        slots = search(cumulative, (levels - share_slack(masses.dtype)) * cumulative[-1])
        first, last = jnp.argmax(filled), len(filled) - 1 - jnp.argmax(filled[::-1])
        return jnp.where(levels >= 1, last, jnp.clip(slots, first, last)).astype(jnp.int32)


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
