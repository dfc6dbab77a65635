"""A shortcut for very long concrete samples: count the values in narrow cells.

Counting integers is several times faster than linear binning, and leaves a short sample, with one
point at the mean of each cell, on which everything else is cheap. The cells follow the bits of the
floats, so they are narrowest near 0, where the masses change fastest. The counted sample is used
only where its rounding cannot show.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.kernels import Kernel
from .._core.loops import fall_back, sum_over
from .._core.numerics import Elementwise
from .._core.status import is_traced
from .sample import PIECE, Counted, Sample

# One 32-bit word holds a cell's count, and above it the sum of its values' places within it.
_CELL_BITS, _PLACE_BITS, _COUNT_BITS = 14, 8, 12
_CELLS, _PLACES = 2**_CELL_BITS, 2**_PLACE_BITS
_PIECES_PER_TALLY = 32  # few enough that only heavy ties overflow a count
_ONE_BY_ONE = lax.ScatterDimensionNumbers((), (0,), (0,))

_LEAST_LENGTH = 2**17
_LEAST_EFFECTIVE_SIZE = 2**12
_TOLERANCE = 7e-4  # of the density's peak
_MOST_ULPS_IN_TOTAL = 128


def gains_from_counting(sample: Sample) -> bool:
    """Counting has no gradient, and needs masses that follow from the values alone."""
    plain = sample.weights is None and sample.counts is None
    return plain and sample.length >= _LEAST_LENGTH and not is_traced(sample.entries)


def counted_form(sample: Sample) -> Sample:
    if sample.counted is None:
        return sample
    entries, counts, *_ = sample.counted
    return dataclasses.replace(sample, entries=entries, counts=counts, counted=None)


def counts_serve_density(sample: Sample, h: Array, kernel: Kernel) -> bool:
    """Never for a kernel with a jump, which misplaces a whole cell's mass."""
    if sample.counted is None or kernel.smoothness == 0:
        return False
    return is_as_wide(h, kernel, sample.counted.finest)


def is_as_wide(h: Array, kernel: Kernel, deviation: Array) -> bool:
    """Whether the kernel is known, without tracing, to have at least this deviation."""
    if is_traced(h, deviation) or h.ndim:
        return False
    return float(h) * math.sqrt(kernel.variance) >= float(deviation)


def count_values(sample: Sample, size: int) -> tuple[Counted, Array]:
    """The counted form of a sample of `size` values, and their total weight."""
    dtype = sample.dtype
    integer = jnp.int32 if dtype == jnp.float32 else jnp.int64
    # Values that may be negative move into one octave, where the cells are even.
    offset = 0 if sample.power else sample.high - 2 * sample.low

    def bits(values: Array) -> Array:
        return lax.bitcast_convert_type(values if sample.power else values + offset, integer)

    first, length = bits(sample.low), bits(sample.high) - bits(sample.low)
    shift = jnp.iinfo(integer).bits - lax.clz(length >> _CELL_BITS + _PLACE_BITS)

    def place_of(entries: Array) -> Array:
        # Hidden entries are infinite, and all land past the last cell in use.
        return jnp.minimum((bits(entries) - first) >> shift, _CELLS * _PLACES).astype(jnp.int32)

    def value_at(steps: Array) -> Array:
        return lax.bitcast_convert_type(first + steps, dtype) - offset

    tallies, places = _tally(sample, place_of)
    cell_bits, cells = shift + _PLACE_BITS, jnp.arange(_CELLS, dtype=integer)
    tallies = jnp.where(cells <= length >> cell_bits, tallies, 0)
    counts, starts = tallies.astype(dtype), jnp.minimum(cells, length >> cell_bits) << cell_bits
    within = ((places / jnp.maximum(counts, 1) + 0.5) * (1 << shift)).astype(integer)
    entries = jnp.where(counts > 0, value_at(jnp.minimum(starts + within, length)), jnp.inf)
    widths = value_at(starts + (1 << cell_bits)) - value_at(starts)

    short = dataclasses.replace(sample, entries=entries, counts=counts)
    complete = tallies.sum() == size
    finest = jnp.where(complete, _finest_for_density(short, widths), jnp.inf)
    precise = complete & (sample.power << shift <= _MOST_ULPS_IN_TOTAL * 2)
    total = fall_back(precise, short.masses.sum(), lambda: sample.masses.sum())
    return Counted(entries, counts, widths, finest), total


def _tally(sample: Sample, place_of: Elementwise) -> tuple[Array, Array]:
    """Each cell's count and sum of places. A count that overflows comes out too small."""

    def add(words: Array, entries: Array) -> tuple[Array, None]:
        places = place_of(entries)
        cells = (places >> _PLACE_BITS).astype(jnp.uint16)[:, None]
        updates = ((places & _PLACES - 1) << _COUNT_BITS | 1).astype(jnp.uint32)
        return lax.scatter_add(words, cells, updates, _ONE_BY_ONE, mode="promise_in_bounds"), None

    def unpacked(pieces: Array) -> tuple[Array, Array]:
        # With a word for every 16-bit index, XLA drops a bounds check that is a third of the work.
        words = lax.scan(add, jnp.zeros(2**16, jnp.uint32), pieces)[0][:_CELLS]
        counts, places = words & 2**_COUNT_BITS - 1, words >> _COUNT_BITS
        return counts.astype(jnp.int32), places.astype(sample.dtype)

    pieces = sample.length // PIECE
    batch = pieces if pieces <= 2 * _PIECES_PER_TALLY else math.gcd(pieces, _PIECES_PER_TALLY)
    return sum_over(unpacked, sample.entries.reshape(-1, batch, PIECE))


def _finest_for_density(short: Sample, widths: Array) -> Array:
    """The least kernel deviation σ that keeps the density within the tolerance.

    In units of the span, gathering each cell at its mean errs by at most `bend` / σ², rounding
    that mean by `slip` / σ, and the peak is at least 1 / 4(`spread` + σ).
    """
    span, masses = short.high - short.low, short.masses / short.masses.sum()
    rounding = 1 / _PLACES + jnp.finfo(short.dtype).eps * jnp.abs(short.values) / widths
    bend = jnp.max(masses * widths) / (13 * span)
    slip = jnp.max(masses * rounding) / math.sqrt(2 * math.pi)
    spread = jnp.sum(masses * jnp.abs(short.values - jnp.sum(masses * short.values))) / span
    a, b, c = _TOLERANCE / 4 - slip, bend + slip * spread, bend * spread
    return jnp.where(a > 0, span * (b + jnp.sqrt(b**2 + 4 * a * c)) / (2 * a), jnp.inf)


@jax.jit
def finest_for_selectors(short: Sample, counted: Counted) -> Array:
    """The least kernel deviation at which a criterion cannot see the cells."""
    counts, masses, span = counted.counts, short.masses, short.high - short.low
    squares = jnp.sum(masses * short.single_masses)
    # Selectors respond to ties and to single heavy masses, which counting would blur.
    padded = jnp.pad(counts, 1)
    beside = jnp.maximum(padded[:-2], padded[2:])
    even = jnp.all(counts <= beside + 8 * jnp.sqrt(beside) + 8) & (counted.finest < jnp.inf)
    even &= squares * _LEAST_EFFECTIVE_SIZE < 1
    # A kernel must be far wider than the cells in the bulk, and must blur those of any tail that
    # has enough mass to show as a comb.
    power = masses**2
    bulk = span * jnp.sqrt(jnp.sum(power * (counted.widths / span) ** 2) / power.sum())
    tail = jnp.max(jnp.where(power * _CELLS > squares, counted.widths, 0))
    return jnp.where(even, jnp.maximum(8 * bulk, 2 * tail), jnp.inf)
