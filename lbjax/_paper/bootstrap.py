"""The two smooth bootstraps: their pilot densities, and draws from them.

Near a zero of ω a resampled value would get an unbounded mass, so the pilot is restricted to
where ω ≥ min ω(Yᵢ) / 2 and renormalised. The user's ω is called between compiled stages and never
inside one: compiled code would go on using whatever the function had closed over.

`build_target` gives the spectrum and integrals of the true density t, from which MISE* follows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._designs.keywords import Design, bias_everywhere
from .._engine.budget import map_over
from .._engine.compiling import compiled, is_traced
from .._engine.host import Numbers, as_positive, usable
from .._engine.numerics import (
    Elementwise,
    Pytree,
    draw_cells,
    implicit_root,
    integrate,
    look_up,
    static,
)
from .._engine.status import Status
from .._samples.sample import Sample, moments
from .._samples.sums import Lattice, bin_points, interpolate, irfft, rfft, sum_at_points
from .._samples.support import Boundaries
from . import kernels
from .criteria import Target, optimal_pilot
from .estimators import draw_mixture
from .kernels import EPANECHNIKOV, GAUSSIAN, Kernel

# Whether the pilot is Jones's estimate of f, and not the ordinary estimate of the sampled density.
_SCHEMES = {"jones": True, "common": False}
_PROBES = 256
_CELLS = 128
_BLOCK = 2**14
# By Chebyshev's inequality at most 0.3% of the mass is farther out than this many σ̂.
_WINDOW = 18
_GRADED_NODES = 256
_GRADED_STEPS = 24
_GRADING = 8
_SINGLE_FREQUENCIES = 256
# The circle on which each cut is looked at again, in steps, and how much more finely.
_CUT_STEPS, _CUT_ZOOM = 64, 32
_LEAST_STEPS_PER_PILOT = 3


class Pilot(Pytree):
    sample: Sample  # with the pilot's own masses
    bandwidth: Array
    low: Array
    high: Array
    least_bias: Array
    kernel: Kernel = static()
    corrects_bias: bool = static()

    def allows(self, omega: Array) -> Array:
        return (omega >= self.least_bias / 2) & (omega < jnp.inf)


def build_pilot(
    sample: Sample, design: Design, kernel: Kernel, scheme: str, bandwidth: Array | None
) -> tuple[Pilot, Elementwise]:
    """The pilot, and ω as a function."""
    omega = bias_everywhere(design, "the smooth bootstrap", sample.low)
    pilot, probes = _unrestricted(sample, bandwidth, kernel, look_up(_SCHEMES, scheme, "scheme"))
    pilot = pilot._replace(least_bias=omega(pilot.least_bias))
    closer = _bracket_cuts(pilot, probes, omega(probes))
    pilot, crosses = _restrict(pilot, closer, omega(closer))
    if is_traced(pilot.low):
        ends, outwards = jnp.stack([pilot.low, pilot.high]), jnp.array([-1, 1], sample.dtype)
        cuts = implicit_root(lambda z: outwards * (pilot.least_bias / 2 - omega(z)), ends)
        low, high = jnp.where(crosses, cuts, ends)
        pilot = pilot._replace(low=low, high=high)
    return pilot, omega


def _default_bandwidth(sample: Sample, kernel: Kernel, jones: bool) -> Array:
    summary = moments(sample)
    if jones:
        return optimal_pilot(summary, kernel)
    # Bose and Dutta's n^(−1/9) / 8 is for the Epanechnikov kernel and data with σ near 0.2.
    ratio = kernels.width_ratio(kernel, EPANECHNIKOV)
    return ratio * summary.spread / 0.2 * summary.size ** (-1 / 9) / 8


@compiled("kernel", "jones")
def _unrestricted(
    sample: Sample, bandwidth: Array | None, kernel: Kernel, jones: bool
) -> tuple[Pilot, Array]:
    """The pilot, and points beyond the data. `least_bias` holds the Yᵢ at which ω is least."""
    g = _default_bandwidth(sample, kernel, jones) if bandwidth is None else bandwidth
    half_width = g * kernels.half_width(kernel) * (1.2 if kernel is GAUSSIAN else 1.0)
    # Graded, since a cut can be any fraction of a bandwidth from the extreme value.
    offsets = half_width * jnp.geomspace(1e-12, 1, _PROBES, dtype=sample.dtype).at[0].set(0)
    probes = jnp.stack([sample.low - offsets, sample.high + offsets])
    least_likely = sample.values[jnp.argmax(sample.single_masses)]
    source = sample if jones else sample.unweighted()
    return Pilot(source, g, probes[0, -1], probes[1, -1], least_likely, kernel, jones), probes


def _around_cut(pilot: Pilot, omega: Array, array: Array) -> tuple[Array, Array]:
    """At each end, `array` at the last allowed probe and the next, or twice at the last probe."""
    allowed = jnp.sum(jnp.cumsum(~pilot.allows(omega), axis=1) == 0, axis=1)
    rows = jnp.arange(2)
    return array[rows, jnp.maximum(allowed - 1, 0)], array[rows, jnp.minimum(allowed, _PROBES - 1)]


@compiled()
def _bracket_cuts(pilot: Pilot, probes: Array, omega: Array) -> Array:
    return jnp.linspace(*_around_cut(pilot, omega, probes), _PROBES, axis=1)


@compiled()
def _restrict(pilot: Pilot, probes: Array, omega: Array) -> tuple[Pilot, Array]:
    """The pilot within its ends, and whether each is a cut where ω falls too low."""
    inner, outer = _around_cut(pilot, omega, probes)
    above, below = _around_cut(pilot, omega, omega)
    crosses = lax.stop_gradient(above > below)
    fall = jnp.where(crosses, above - below, 1)
    low, high = inner + (outer - inner) * jnp.where(crosses, above - pilot.least_bias / 2, 0) / fall
    return pilot._replace(low=low, high=high), crosses


def checked_pilot(pilot: Numbers | None, sample: Sample) -> tuple[Array | None, Sample]:
    """A user's pilot bandwidth, and the sample with a failed status if it is traced and bad."""
    if pilot is None:
        return None, sample
    valid, bandwidth = usable(as_positive("pilot", pilot, sample.dtype, scalar=True))
    return bandwidth, sample.failed_if(~valid, Status.BAD_BANDWIDTH)


@compiled("shape")
def draw_from_pilot(key: Array, shape: tuple[int, ...], pilot: Pilot) -> Array:
    return draw_mixture(
        key, shape, pilot.sample, pilot.bandwidth, pilot.kernel, pilot.low, pilot.high
    )


def cdf_of_draws(pilot: Pilot, omega: Elementwise) -> Elementwise:
    """That of the draws, which move as its quantiles do."""
    half_width = kernels.half_width(pilot.kernel) * pilot.bandwidth

    def below(x: Array, g: Array, centres: Array) -> Array:
        start = jnp.maximum(centres - half_width, pilot.low)
        end = jnp.clip(x, start, jnp.minimum(centres + half_width, pilot.high))
        if not pilot.corrects_bias:
            return pilot.kernel.cdf((end - centres) / g) - pilot.kernel.cdf((start - centres) / g)

        def density(z: Array) -> Array:
            return omega(z) / pilot.least_bias * pilot.kernel.pdf((z - centres[:, None]) / g)

        return integrate(density, start, end) / g

    def unnormalised(x: Array) -> Array:
        return sum_at_points(below, pilot.sample, x, pilot.bandwidth)

    return lambda x: unnormalised(x) / unnormalised(pilot.high)


def draw_tilted(key: Array, shape: tuple[int, ...], pilot: Pilot, omega: Elementwise) -> Array:
    """Pick a value by the mass of ω × its kernel, then a cell of that kernel, then a point."""

    def cells_around(centres: Array) -> tuple[Array, Array]:
        edges, masses = _cells(pilot, centres)
        tilt = omega((edges[:, 1:] + edges[:, :-1]) / 2)
        return edges, masses * jnp.where(pilot.allows(tilt), tilt / pilot.least_bias, 0)

    def around(centres: Array, uniform: Array) -> Array:
        return _within_cells(*cells_around(centres), uniform)

    def in_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
        if is_traced(pilot.low, *arrays):
            return map_over(lambda *row: function(*(a[None] for a in row))[0], *arrays)
        # A loop that is compiled would be compiled again for every new ω.
        starts = range(0, max(len(arrays[0]), 1), _BLOCK)
        return jnp.concatenate([function(*(a[k : k + _BLOCK] for a in arrays)) for k in starts])

    values, masses = pilot.sample.values, pilot.sample.masses
    tilted = masses * in_blocks(lambda centres: cells_around(centres)[1].sum(axis=1), values)
    uniform = jax.random.uniform(key, (*shape, 3), values.dtype).reshape(-1, 3)
    centres = values[_draw_cells(uniform[:, 0], tilted)]
    return in_blocks(around, centres, uniform[:, 1:]).reshape(shape)


_draw_cells = compiled()(draw_cells)


@compiled()
def _cells(pilot: Pilot, centres: Array) -> tuple[Array, Array]:
    kernel = pilot.kernel
    half_width = kernels.half_width(kernel) * pilot.bandwidth
    ends = (
        jnp.maximum(centres - half_width, pilot.low),
        jnp.minimum(centres + half_width, pilot.high),
    )
    edges = jnp.linspace(*ends, _CELLS + 1, axis=1)
    return edges, jnp.diff(kernel.cdf((edges - centres[:, None]) / pilot.bandwidth), axis=1)


@compiled()
@jax.vmap
def _within_cells(edges: Array, masses: Array, uniform: Array) -> Array:
    cell = draw_cells(uniform[0], masses)
    return edges[cell] + uniform[1] * (edges[cell + 1] - edges[cell])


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
    boundaries: Boundaries,
    largest: Array,
    nodes: int = 2**15,
) -> Target:
    """The target of a pilot, good for bandwidths up to `largest`."""
    rule = _quadrature(sample, pilot, boundaries, largest, nodes)
    return _transform(sample, pilot, rule, omega(rule.points), omega(sample.values))


class _Quadrature(NamedTuple):
    points: Array
    weights: Array
    pilot_density: Array
    origin: Array  # the centre of the lattice's first cell
    step: Array
    outside: Array  # which rows the lattice leaves out
    radius: Array  # how far the graded points go from each end
    cut: Array  # whether t drops to 0 at each end, which it does not at a boundary


@compiled("nodes")
def _quadrature(
    sample: Sample, pilot: Pilot, boundaries: Boundaries, largest: Array, nodes: int
) -> _Quadrature:
    """A lattice that is mirrored at both ends, each a boundary or far from any mass.

    Graded points take over next to each cut, where 1 / ω can rise within a fraction of a step.
    """
    summary, half_width = moments(sample), kernels.half_width(pilot.kernel)
    first = jnp.maximum(sample.low, summary.mean - _WINDOW * summary.spread)
    last = jnp.minimum(sample.high, summary.mean + _WINDOW * summary.spread)
    margin = half_width * (pilot.bandwidth + largest)
    low = first - margin if boundaries.low is None else jnp.maximum(first - margin, boundaries.low)
    high = last + margin if boundaries.high is None else jnp.minimum(last + margin, boundaries.high)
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
