"""The fitted density on an even grid: bin, convolve by FFT, and fall back if that would err."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._budget import fall_back, sum_over, within_budget
from .._core import kernels, plan
from .._core.compiling import compiled, runs_now_on_cpu
from .._core.numerics import power_of_two_above
from .._core.status import is_traced, on_host
from .._core.threads import in_threads
from .._fitting.distribution import WallTable, pdf, total_mass
from .._samples.sample import Sample, atoms
from .._sums.binning import Lattice, deposit, interpolate
from .._sums.kernel_sums import standardise
from .kde import Estimate, from_sums

# Linear binning errs by at most (step / σ)² / 8 of the peak, with σ the kernel's deviation.
_STEPS_PER_DEVIATION = 13
_CORNER_TOLERANCE = 5e-4
# In reaches: eight standard deviations of a Gaussian, so that values in its tails are true too.
_EXACT_WINDOW = 1.6


def nodes_for(estimate: Estimate, size: int) -> int:
    """A lattice's size. A long, concrete sample gets the least that will do, which is quickest."""
    sample, least = estimate.sample, power_of_two_above(size)
    if sample.length <= plan.PIECE:
        return max(2**13, least)
    if is_traced(*jax.tree.leaves(estimate)) or np.ndim(sample.low) or not estimate.scale.linear:
        return max(2**15, least)
    h, low, high = map(float, on_host(estimate.bandwidth, sample.low, sample.high))
    span = (high - low) / h + 2.02 * kernels.reach(estimate.kernel)
    wanted = _STEPS_PER_DEVIATION * span / math.sqrt(estimate.kernel.variance) + size
    if kernels.is_rough(estimate.kernel) or estimate.corrected:
        wanted = max(wanted, 2**14)
    return max(next((2**k for k in (12, 14, 15, 16, 17) if wanted < 2**k), 2**12), least)


def _points(estimate: Estimate, size: int) -> Array:
    # A little beyond the reach, so that the end points do not sit on a jump of the kernel.
    low, high = estimate.extent(1.01)
    return jnp.clip(jnp.linspace(low, high, size), low, high)


def _lattice(x: Array, capacity: int) -> Lattice:
    return Lattice.spanning(x[0], x[-1], (capacity - 1) // (len(x) - 1) * (len(x) - 1) + 1)


def _on_lattice(lattice: Lattice, piece: Sample) -> Array:
    return deposit(lattice.position(piece.values), piece.masses, lattice.size)


def binned_in_threads(estimate: Estimate, size: int, capacity: int) -> list[Array]:
    """Parts of the binned masses, or none where the work is better left to one program."""
    entries = estimate.sample.entries
    # Other threads do not share this one's float64 setting.
    long = entries.ndim == 1 and len(entries) >= plan.LEAST_THREADED and entries.dtype == np.float32
    if not (long and runs_now_on_cpu() and estimate.scale.linear):
        return []
    return in_threads(
        lambda k, parts: _binned_part(estimate, k, parts, size, capacity).block_until_ready(),
        len(entries),
    )


@compiled("parts", "size", "capacity", one_core=True)
def _binned_part(estimate: Estimate, part: int, parts: int, size: int, capacity: int) -> Array:
    lattice, pieces = (
        _lattice(_points(estimate, size), capacity),
        estimate.sample.length // plan.PIECE,
    )

    def term(k: Array) -> Array:
        piece = estimate.sample.map_rows(
            lambda a, _: lax.dynamic_slice_in_dim(a, k * plan.PIECE, plan.PIECE)
        )
        return (k < pieces) * _on_lattice(lattice, piece)

    return sum_over(term, part + jnp.arange(0, pieces, parts))


def grid(
    estimate: Estimate, tables: tuple[WallTable, ...], parts: list[Array], size: int, capacity: int
) -> tuple[Array, Array]:
    x = _points(estimate, size)
    if estimate.sample.length * size <= plan.MOST_EXACT_GRID_TERMS:
        return x, pdf(estimate, tables, x)

    def exactly() -> Array:
        return from_sums(estimate, x, _nearby_sums(estimate, x)) / total_mass(estimate, tables)

    density, adequate = _by_convolution(estimate, tables, x, parts, capacity)
    return x, fall_back(adequate, density, exactly)


@within_budget
def _by_convolution(
    estimate: Estimate, tables: tuple[WallTable, ...], x: Array, parts: list[Array], capacity: int
) -> tuple[Array, Array]:
    sample, h, kernel = estimate.sample, estimate.bandwidth, estimate.kernel
    lattice, stride = _lattice(x, capacity), (capacity - 1) // (len(x) - 1)
    masses = (
        sum(parts[1:], parts[0]) if parts else sample.sum(functools.partial(_on_lattice, lattice))
    )

    margin = capacity // 2
    padded = jnp.pad(masses, (margin, 2 * capacity - margin - lattice.size))
    smoothed = jnp.fft.irfft(
        jnp.fft.rfft(padded) * _transforms(estimate, h / lattice.step, capacity)
    )
    sums = smoothed[:, margin : margin + lattice.size : stride]

    adequate = lattice.step * _STEPS_PER_DEVIATION <= h * math.sqrt(kernel.variance)
    adequate &= estimate.reach <= (margin if estimate.corrected else capacity) * lattice.step
    # The points are rounded, and must still be where the lattice thinks they are.
    adequate &= jnp.finfo(x.dtype).eps * jnp.abs(x).max() <= lattice.step / 8 + h / 4000
    for at, real in estimate.images(x)[1:]:
        sums += real * jax.vmap(interpolate, (0, None))(smoothed, lattice.position(at) + margin)
    if kernels.is_rough(kernel):
        # Only the mass in the cell at a corner or a jump of K is misplaced.
        error = masses.max() * (2 if kernel.smoothness == 0 else lattice.step / h)
        adequate &= error <= _CORNER_TOLERANCE * sums[0].max()
    on_nodes = dataclasses.replace(estimate, sample=atoms(lattice.nodes, masses, sample))
    return from_sums(estimate, x, sums) / total_mass(on_nodes, tables), adequate


def _transforms(estimate: Estimate, steps: Array, capacity: int) -> Array:
    """The spectrum of each profile on the lattice, for a bandwidth of so many steps."""
    if estimate.needs_first_moment or kernels.is_rough(estimate.kernel):
        lags = jnp.fft.ifftshift(jnp.arange(-capacity, capacity, dtype=steps.dtype))
        return jnp.fft.rfft(jnp.stack(estimate.profiles(lags / steps)))
    frequencies = jnp.arange(capacity + 1, dtype=steps.dtype) * (math.pi / capacity)
    return steps * estimate.kernel.fourier(frequencies * steps)[None]


def _nearby_sums(estimate: Estimate, x: Array) -> Array:
    """Exact sums, with each value added only to the points within its reach."""
    size, spacing = len(x), lax.stop_gradient(x[-1] - x[0]) / (len(x) - 1)
    reach = estimate.reach * (1 if estimate.kernel.compact else _EXACT_WINDOW)
    # The extra tenth of a step covers rounding in the points.
    half_width = lax.stop_gradient(reach) / spacing + 0.1
    empty = jnp.zeros(size, x.dtype)

    def at_offset(offset: Array) -> Array:
        def scatter(piece: Sample) -> Array:
            first = jnp.ceil(jnp.maximum((piece.values - x[0]) / spacing - half_width, 0))
            index = first.astype(jnp.int32) + offset
            terms = sum(
                real
                * jnp.stack(estimate.profiles(standardise(at, piece.values, estimate.bandwidth)))
                for at, real in estimate.images(x[jnp.minimum(index, size - 1)])
            )
            return jnp.stack([empty.at[index].add(t, mode="drop") for t in terms * piece.masses])

        return estimate.sample.sum(scatter)

    offsets = jnp.arange(size, dtype=jnp.int32)
    return sum_over(at_offset, offsets, needed=offsets <= 2 * half_width)
