"""The spectrum and integrals of a smooth bootstrap's true density t, from which MISE* follows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.compiling import compiled
from .._engine.numerics import Elementwise
from .._samples.sample import Sample, moments
from .._samples.sums import Lattice, bin_points, interpolate, irfft, rfft
from .._samples.support import Walls
from . import kernels
from .bootstrap import Pilot
from .criteria import Target

# By Chebyshev's inequality at most 0.3% of the mass is farther out than this many σ̂.
_WINDOW = 18
_GRADED_NODES = 256
_GRADED_STEPS = 24
_GRADING = 8
_SINGLE_FREQUENCIES = 256
# The circle on which each cut is looked at again, in steps, and how much more finely.
_CUT_STEPS, _CUT_ZOOM = 64, 32
_LEAST_STEPS_PER_PILOT = 3


def coarsened(target: Target) -> Target:
    """For a search: the high frequencies, which hold little power, merged in small groups."""
    lattice = len(target.power) - _CUT_STEPS * _CUT_ZOOM // 2

    def thin(array: Array, merge: Callable[..., Array]) -> Array:
        parts = []
        for part, kept in ((array[:lattice], _SINGLE_FREQUENCIES), (array[lattice:], _CUT_STEPS)):
            parts += [part[:kept], merge(part[kept:].reshape(-1, 16), axis=1)]
        return jnp.concatenate(parts)

    return target._replace(
        power=thin(target.power, jnp.sum), frequencies=thin(target.frequencies, jnp.mean)
    )


def build_target(
    sample: Sample,
    pilot: Pilot,
    omega: Elementwise,
    walls: Walls,
    largest: Array,
    nodes: int = 2**15,
) -> Target:
    """The target of a pilot, good for bandwidths up to `largest`."""
    rule = _quadrature(sample, pilot, walls, largest, nodes)
    return _transform(sample, pilot, rule, omega(rule.points), omega(sample.values))


class _Quadrature(NamedTuple):
    points: Array
    weights: Array
    pilot_density: Array
    origin: Array  # the centre of the lattice's first cell
    step: Array
    outside: Array  # which rows the lattice leaves out
    radius: Array  # how far the graded points go from each end
    cut: Array  # whether t drops to 0 at each end, which it does not at a wall


@compiled("nodes")
def _quadrature(
    sample: Sample, pilot: Pilot, walls: Walls, largest: Array, nodes: int
) -> _Quadrature:
    """A lattice that is mirrored at both ends, each a wall or far from any mass.

    Graded points take over next to each cut, where 1 / ω can rise within a fraction of a step.
    """
    summary, reach = moments(sample), kernels.reach(pilot.kernel)
    first = jnp.maximum(sample.low, summary.mean - _WINDOW * summary.spread)
    last = jnp.minimum(sample.high, summary.mean + _WINDOW * summary.spread)
    margin = reach * (pilot.bandwidth + largest)
    low = first - margin if walls.low is None else jnp.maximum(first - margin, walls.low)
    high = last + margin if walls.high is None else jnp.minimum(last + margin, walls.high)
    step = (high - low) / nodes
    lattice = Lattice(low + step / 2, step, nodes)

    def bin_piece(piece: Sample) -> Array:
        inside = (first <= piece.values) & (piece.values <= last)
        position = jnp.clip(lattice.position(piece.values), 0, nodes - 1)
        return bin_points(position, inside * piece.masses, nodes)

    edges = (jnp.arange(2 * nodes + 1, dtype=sample.dtype) - nodes - 0.5) * (step / pilot.bandwidth)
    shape = jnp.fft.ifftshift(jnp.diff(pilot.kernel.cdf(edges)))
    smoothed = irfft(_mirrored_transform(pilot.sample.sum(bin_piece)) * rfft(shape))
    density = jnp.maximum(smoothed[:nodes], 0) / step

    ends = jnp.maximum(pilot.low, low), jnp.minimum(pilot.high, high)
    start, end, even_points, spacing = lax.stop_gradient((*ends, lattice.nodes, step))
    radius = jnp.minimum(_GRADED_STEPS * spacing, (end - start) / 2)

    def graded_share(distance: Array) -> Array:
        return (1 + jnp.cos(jnp.pi * jnp.clip(1.5 * distance / radius - 0.5, 0, 1))) / 2

    fraction = (jnp.arange(_GRADED_NODES, dtype=sample.dtype) + 0.5) / _GRADED_NODES
    offsets = radius * fraction**_GRADING
    graded = graded_share(offsets) * _GRADING * offsets / (fraction * _GRADED_NODES)
    even = spacing * (1 - graded_share(even_points - start) - graded_share(end - even_points))
    points = jnp.concatenate([jnp.clip(even_points, start, end), start + offsets, end - offsets])
    # Under a derivative the whole rule stretches with its ends, so that no point crosses a cut.
    stretch = (ends[1] - ends[0]) / (end - start)
    points += (ends[0] - start) + (points - start) * (stretch - lax.stop_gradient(stretch))
    return _Quadrature(
        points,
        jnp.concatenate([even, graded, graded]) * stretch,
        interpolate(density, lattice.position(points)),
        lattice.origin,
        step,
        (sample.values < first) | (sample.values > last),
        radius,
        jnp.stack([start > low, end < high]),
    )


def _mirrored_transform(masses: Array) -> Array:
    return rfft(jnp.concatenate([masses, masses[::-1]]))


@compiled()
def _transform(
    sample: Sample, pilot: Pilot, rule: _Quadrature, omega: Array, at_values: Array
) -> Target:
    summary, nodes = moments(sample), len(rule.points) - 2 * _GRADED_NODES
    unit = summary.spread
    # Points at a cut may fall a rounding error short of it.
    allowed = pilot.allows(omega * 1.01)
    omega = jnp.where(allowed, omega / pilot.least_bias, 1)
    at_values = at_values / pilot.least_bias
    density = jnp.where(allowed, rule.pilot_density * unit, 0) / (
        1 if pilot.corrects_bias else omega
    )
    masses = density * rule.weights / unit
    # Values far out are too sparse to add to ∫ t², but they count in the other integrals.
    far = jnp.where(rule.outside, pilot.sample.masses, 0) / (
        1 if pilot.corrects_bias else at_values
    )
    total = masses.sum() + far.sum()
    mean_bias = (jnp.sum(masses * omega) + jnp.sum(far * at_values)) / total
    mean_inverse = (jnp.sum(masses / omega) + jnp.sum(far / at_values)) / total

    position = jnp.clip(Lattice(rule.origin, rule.step, nodes).position(rule.points), 0, nodes - 1)
    spectrum = _mirrored_transform(bin_points(position, masses / total, nodes))[:nodes]
    step, index = rule.step / unit, jnp.arange(nodes, dtype=sample.dtype)
    power = _power(spectrum) * jnp.where(index > 0, 1, 0.5) / (2 * nodes * step)
    graded = (masses / total)[nodes:].reshape(2, -1)
    sharp_frequencies, sharp_power = _lost_at_cuts(rule, graded)
    power = jnp.concatenate([power, sharp_power / step])
    beyond = jnp.sum(masses * density) / total**2 - power.sum()
    return Target(
        frequencies=jnp.concatenate([jnp.pi * index / nodes, sharp_frequencies]) / step,
        power=power,
        # Held at 0 or more, but with its derivative kept: that corrects the highest frequencies.
        beyond=beyond - lax.stop_gradient(jnp.minimum(beyond, 0)),
        total=total,
        mean_bias=mean_bias,
        inflation=mean_bias * mean_inverse,
        size=summary.size,
        unit=unit,
        resolved=lax.stop_gradient(pilot.bandwidth >= _LEAST_STEPS_PER_PILOT * rule.step),
    )


def _lost_at_cuts(rule: _Quadrature, graded: Array) -> tuple[Array, Array]:
    """The power that the lattice misses at the two cuts, by frequency, with lengths in steps.

    It is the power of the graded part on a much finer lattice, less its power on this one.
    """
    size, points = _CUT_STEPS * _CUT_ZOOM, rule.points[-2 * _GRADED_NODES :].reshape(2, -1)
    edges = jnp.arange(size + 1, dtype=graded.dtype) * lax.stop_gradient(rule.step / rule.radius)
    among_graded = _GRADED_NODES * (edges / _CUT_ZOOM) ** (1 / _GRADING)

    def lost(masses: Array, points: Array) -> Array:
        fine = jnp.diff(interpolate(jnp.pad(jnp.cumsum(masses), (1, 0)), among_graded))
        position = (points - rule.origin) / rule.step
        coarse = bin_points(position - jnp.floor(position.min()), masses, _CUT_STEPS)
        finely, coarsely = (_power(rfft(m)[:-1]) for m in (fine, coarse))
        return finely.at[: len(coarsely)].add(-coarsely)

    power = jnp.sum(jax.vmap(lost)(graded, points) * rule.cut[:, None], axis=0) * 2 / _CUT_STEPS
    return 2 * jnp.pi * jnp.arange(size // 2, dtype=graded.dtype) / _CUT_STEPS, power


def _power(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2
