"""A shortcut for very long concrete samples: round the values finely, and count them.

Counting integers is several times faster than linear binning, and leaves a short sample on which
everything else is cheap. The cells follow the bits of the floats, so they are narrowest near 0,
where the masses change fastest. The counted sample is used only where its rounding cannot show.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from ._kernels import Kernel
from ._sample import PIECE, Counted, Sample
from ._status import is_traced

_CELLS = 2**15
_LEAST_LENGTH = 2**17
_LEAST_EFFECTIVE_SIZE = 2**12


def gains_from_counting(sample: Sample) -> bool:
    """Counting has no gradient, and needs masses that follow from the values alone."""
    plain = sample.weights is None and sample.counts is None
    return plain and sample.length >= _LEAST_LENGTH and not is_traced(sample.entries)


def counted_form(sample: Sample) -> Sample:
    if sample.counted is None:
        return sample
    entries, counts, _ = sample.counted
    return dataclasses.replace(sample, entries=entries, counts=counts, counted=None)


def rounding_is_harmless(sample: Sample, h: Array, kernel: Kernel) -> bool:
    if sample.counted is None or is_traced(h, sample.counted.least_deviation) or h.ndim:
        return False
    return float(h) * math.sqrt(kernel.variance) >= float(sample.counted.least_deviation)


def count_values(sample: Sample) -> tuple[Counted, Array]:
    """The counted form, and its total weight. Neither is usable if its least deviation is inf."""
    integer = jnp.int32 if sample.dtype == jnp.float32 else jnp.int64
    # Values that may be negative move into one octave, where the cells are even.
    offset = 0 if sample.power else sample.high - 2 * sample.low

    def bits(values: Array) -> Array:
        return lax.bitcast_convert_type(values + offset, integer)

    first, length = bits(sample.low), bits(sample.high) - bits(sample.low)
    shift = jnp.iinfo(integer).bits - lax.clz(length // (_CELLS - 1))

    def count(counts: Array, entries: Array) -> tuple[Array, None]:
        # Hidden entries are infinite, and all land one cell past the end.
        cell = jnp.where(entries < jnp.inf, (bits(entries) - first) >> shift, _CELLS)
        at = counts.at[cell.astype(jnp.int32)]
        return at.add(1, mode="promise_in_bounds", wrap_negative_indices=False), None

    pieces = sample.entries.reshape(-1, PIECE)
    counts = lax.scan(count, jnp.zeros(_CELLS + 1, jnp.int32), pieces)[0][:-1].astype(sample.dtype)
    starts = jnp.minimum(jnp.arange(_CELLS, dtype=integer), length >> shift) << shift
    lower, upper = (
        lax.bitcast_convert_type(first + jnp.minimum(starts + extra, length), sample.dtype) - offset
        for extra in (0, (1 << shift) - 1)
    )
    entries = jnp.where(counts > 0, (lower + upper) / 2, jnp.inf)
    weights = dataclasses.replace(sample, entries=entries, counts=counts).single_masses
    total, squares = jnp.sum(counts * weights), jnp.sum(counts * weights**2)

    # Rounding errors cancel only if there are many, and no ties that would all move one way.
    padded = jnp.pad(counts, 1)
    beside = jnp.maximum(padded[:-2], padded[2:])
    cancels = jnp.all(counts <= beside + 8 * jnp.sqrt(beside) + 8)
    # Whole numbers can fill every cell and still lean to one side of it.
    lean = jnp.mean(((bits(pieces[0]) - first) & ((1 << shift) - 1)).astype(sample.dtype)) + 0.5
    cancels &= jnp.abs(lean / (1 << shift) - 0.5) < 0.01
    cancels &= total**2 > _LEAST_EFFECTIVE_SIZE * squares
    # A kernel must be far wider than the cells in the bulk, and must blur those of any tail that
    # has enough mass to show as a comb.
    span, power = sample.high - sample.low, (counts * weights) ** 2
    bulk = span * jnp.sqrt(jnp.sum(power * ((upper - lower) / span) ** 2) / power.sum())
    tail = jnp.max(jnp.where(power * _CELLS > squares, upper - lower, 0))
    least = jnp.maximum(8 * bulk, 2 * tail)
    return Counted(entries, counts, jnp.where(cancels, least, jnp.inf)), total
