"""The order of a sample's values, from one sort of integers, which is five times as fast."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import plan
from .._core.loops import by_platform
from .._core.numerics import Elementwise
from .sample import Sample

# So that 0.1 + 0.2 ties with 0.3: in units in the last place, and as a share of the range.
_TIED_ULPS, _TIED_SHARE = 4, 1e-7
# Float64 numbers that agree this closely are taken as equal. A duration that was computed as the
# difference of two ages or dates has lost several of its digits.
SAME = 1e-10


def _ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats, or from those integers the floats' bits."""
    integer = jnp.int32 if values.dtype.itemsize == 4 else jnp.int64
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def search(ordered: Array, wanted: Array, side: str = "left") -> Array:
    def by(method: str) -> Array:
        return jnp.searchsorted(ordered, wanted, side, method=method).astype(jnp.int32)

    if len(ordered) * wanted.size <= plan.MOST_KEPT_PAIRS**2:
        return by("compare_all")
    return by_platform(
        lambda accelerated: _search_unrolled(ordered, wanted, side) if accelerated else by("scan")
    )


def _search_unrolled(ordered: Array, wanted: Array, side: str) -> Array:
    """Several steps of this fuse into one kernel, which does not write out its brackets.

    JAX's own unrolled search starts from an array of indices as large as the batch, which XLA
    spends seconds folding into a constant.
    """

    def is_before(place: Array | int) -> Array:
        compare = jnp.less if side == "left" else jnp.less_equal
        return compare(ordered[place], wanted) | jnp.isnan(wanted)  # NaN sorts last

    start: Array | int = 0
    length = len(ordered)
    while half := length // 2:
        start, length = jnp.where(is_before(start + half), start + half, start), length - half
    return (start + is_before(start)).astype(jnp.int32)


def ranks(values: Array, slack: Elementwise | None = None) -> Array:
    """How many distinct values are below each. Those within `slack` of a lower one tie with it."""
    keys = _ordered_bits(values) if jnp.issubdtype(values.dtype, jnp.floating) else values
    ordered = lax.sort(keys, is_stable=False)
    new = ordered[1:] != ordered[:-1]
    if slack is not None:
        floats = lax.bitcast_convert_type(_ordered_bits(ordered), values.dtype)
        new &= jnp.diff(floats) > slack(floats[:-1])
    return jnp.pad(jnp.cumsum(new, dtype=jnp.int32), (1, 0))[search(ordered, keys)]


def slack_of(sample: Sample, x: Array) -> Array:
    """How far above x a value may lie and still count as equal to it."""
    return lax.stop_gradient(SAME * jnp.minimum(jnp.abs(x), sample.high - sample.low))


def share_slack(dtype: jnp.dtype) -> float:
    """How early a share counts as reached, so that rounding cannot decide an exact tie."""
    return 1e-6 if dtype.itemsize == 4 else SAME


def mass_below(values: Array, masses: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The mass at values below each `low`, and at values up to each `high`."""
    keys, masses = lax.sort_key_val(_ordered_bits(values), masses, is_stable=False)
    cumulative = jnp.pad(jnp.cumsum(masses), (1, 0))
    first, last = search(keys, _ordered_bits(low)), search(keys, _ordered_bits(high), "right")
    return cumulative[first], cumulative[last]


class Distinct(NamedTuple):
    """A sample's distinct values in rising order, followed by slots with no mass."""

    sample: Sample
    slots: Array  # of each entry

    @classmethod
    def of(cls, sample: Sample) -> "Distinct":
        def slack(value: Array) -> Array:
            rounding = _TIED_ULPS * jnp.finfo(sample.dtype).eps * jnp.abs(value)
            within = jnp.minimum(rounding, _TIED_SHARE * (sample.high - sample.low))
            return jnp.maximum(within, slack_of(sample, value))

        return cls(sample, ranks(sample.entries, slack))

    @classmethod
    def of_times(cls, sample: Sample) -> "Distinct":
        """Exits tie only as closely as they would with an entry."""
        return cls(sample, ranks(sample.entries, lambda time: SAME * time))

    def total(self, per_entry: Array) -> Array:
        return jnp.zeros_like(per_entry).at[self.slots].add(per_entry, mode="promise_in_bounds")

    @property
    def values(self) -> Array:
        """Exactly one of the tied values, moving as their mean does."""
        sample = self.sample
        fixed = lax.stop_gradient(sample.values)
        value = jnp.full_like(fixed, -jnp.inf).at[self.slots].max(fixed)
        entries = self.total(sample.visible.astype(sample.dtype))
        move = self.total(sample.visible * (sample.values - fixed)) / jnp.maximum(entries, 1)
        return jnp.where(entries > 0, value + move, sample.high)

    def quantiles(self, levels: Array) -> Array:
        """The least values at which the cumulative mass reaches each level."""
        return self.values[self.slots_reaching(levels)]

    def slots_reaching(self, levels: Array) -> Array:
        masses, levels = lax.stop_gradient((self.total(self.sample.masses), levels))
        cumulative, filled = jnp.cumsum(masses), masses > 0
        slots = search(cumulative, (levels - share_slack(masses.dtype)) * cumulative[-1])
        first, last = jnp.argmax(filled), len(filled) - 1 - jnp.argmax(filled[::-1])
        return jnp.where(levels >= 1, last, jnp.clip(slots, first, last)).astype(jnp.int32)
