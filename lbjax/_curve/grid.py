"""The fitted density on an even grid: bin, convolve by FFT, and fall back if that would err."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back, only_if, sum_over, within_budget
from .._engine.compiling import compiled, is_traced
from .._engine.host import AnyArray, host_only, on_host
from .._engine.numerics import power_of_two_above
from .._engine.status import Status, flag, warn
from .._paper import kernels
from .._paper.kernels import Kernel
from .._samples.sample import Sample, atoms
from .._samples.sums import Lattice, deposit, interpolate, irfft, rfft, standardise
from .distribution import Kde, from_sums, total_mass, unnormalised_density

# The most nodes in a lattice. A long sample is binned twice as fast on the coarse one, so it gets
# the fine one only if its bandwidth needs it.
_NODES_IF_SHORT, _COARSE_NODES, _FINE_NODES = 2**13, 2**12, 2**15
_FEW_SPARE = 2**11
# Linear binning errs by at most (step / σ)² / 8 of the peak, with σ the kernel's deviation.
_STEPS_PER_DEVIATION = 13
_CORNER_TOLERANCE = 5e-4
# In half-widths: eight standard deviations of a Gaussian, so that values in its tails are true too.
_EXACT_WINDOW = 1.6


def _points(kde: Kde, size: int) -> Array:
    # A little beyond the kernel, so that the end points do not sit on a jump of the kernel.
    low, high = kde.extent(1.01)
    return jnp.clip(jnp.linspace(low, high, size), low, high)


def _lattice(x: Array, capacity: int) -> Lattice:
    return Lattice.spanning(x[0], x[-1], (capacity - 1) // (len(x) - 1) * (len(x) - 1) + 1)


def on_grid(kde: Kde, size: int) -> tuple[Array, Array]:
    z = _points(kde.smoothed(), size)
    density = kde.scale.density_back(_density(kde.smoothed(), z), z)
    return kde.back(z), kde.sample.placed * density


def _density(kde: Kde, x: Array) -> Array:
    if kde.sample.length * len(x) <= plan.MOST_EXACT_GRID_TERMS:
        return unnormalised_density(kde, x) / total_mass(kde)

    def exactly() -> Array:
        return from_sums(kde, x, _nearby_sums(kde, x)) / total_mass(kde)

    def capacity(nodes: int) -> int:
        return max(nodes, power_of_two_above(len(x)))

    def convolved(nodes: int, spare: int | None = None) -> tuple[Array, Array]:
        return _by_convolution(kde, x, capacity(nodes), spare or capacity(nodes))

    if kde.sample.length <= plan.PIECE:
        density, adequate = convolved(_NODES_IF_SHORT)
    elif kernels.is_rough(kde.kernel) or kde.rescaled:
        density, adequate = convolved(_FINE_NODES)
    else:
        enough = _resolves(kde, _lattice(x, capacity(_COARSE_NODES)))
        coarsely = only_if(enough, lambda: convolved(_COARSE_NODES))
        # A kernel that is too narrow for the coarse lattice needs few spare nodes.
        finely = functools.partial(convolved, _FINE_NODES - _FEW_SPARE, _FEW_SPARE)
        density, adequate = fall_back(enough, coarsely, finely)
    return fall_back(adequate, density, exactly)


def _resolves(kde: Kde, lattice: Lattice) -> Array:
    return lattice.step * _STEPS_PER_DEVIATION <= kde.bandwidth * math.sqrt(kde.kernel.variance)


@within_budget
def _by_convolution(kde: Kde, x: Array, capacity: int, spare: int) -> tuple[Array, Array]:
    """The density, and whether it is accurate. Spare nodes keep the FFT from wrapping round."""
    sample, h, kernel = kde.sample, kde.bandwidth, kde.kernel
    lattice, stride = _lattice(x, capacity), (capacity - 1) // (len(x) - 1)
    masses = sample.sum(
        lambda piece: deposit(lattice.position(piece.values), piece.masses, lattice.size)
    )

    margin, period = spare // 2, capacity + spare
    padded = jnp.pad(masses, (margin, period - margin - lattice.size))
    smoothed = irfft(rfft(padded) * _transforms(kde, h / lattice.step, period // 2))
    sums = smoothed[:, margin : margin + lattice.size : stride]

    adequate = _resolves(kde, lattice)
    adequate &= kde.half_width <= (margin if kde.corrected else spare) * lattice.step
    # The points are rounded, and must still be where the lattice thinks they are.
    adequate &= jnp.finfo(x.dtype).eps * jnp.abs(x).max() <= lattice.step / 8 + h / 4000
    for at, real in kde.images(x)[1:]:
        sums += real * jax.vmap(interpolate, (0, None))(smoothed, lattice.position(at) + margin)
    if kernels.is_rough(kernel):
        # Only the mass in the cell at a corner or a jump of K is misplaced.
        error = masses.max() * (2 if kernel.smoothness == 0 else lattice.step / h)
        adequate &= error <= _CORNER_TOLERANCE * sums[0].max()
    on_nodes = kde._replace(sample=atoms(lattice.nodes, masses, sample))
    return from_sums(kde, x, sums) / total_mass(on_nodes), adequate


def _transforms(kde: Kde, steps: Array, half: int) -> Array:
    """The spectrum of each profile on 2 × `half` nodes, for a bandwidth given in steps."""
    if kde.needs_first_moment or kernels.is_rough(kde.kernel):
        lags = jnp.fft.ifftshift(jnp.arange(-half, half, dtype=steps.dtype))
        return rfft(jnp.stack(kde.profiles(lags / steps)))
    frequencies = jnp.arange(half + 1, dtype=steps.dtype) * (math.pi / half)
    return steps * kde.kernel.fourier(frequencies * steps)[None]


def _nearby_sums(kde: Kde, x: Array) -> Array:
    """Exact sums, with each value added only to the points under its kernel."""
    size, spacing = len(x), lax.stop_gradient(x[-1] - x[0]) / (len(x) - 1)
    half_width = kde.half_width * (1 if kde.kernel.compact else _EXACT_WINDOW)
    # The extra tenth of a step covers rounding in the points.
    in_steps = lax.stop_gradient(half_width) / spacing + 0.1
    empty = jnp.zeros(size, x.dtype)

    def at_offset(offset: Array) -> Array:
        def scatter(piece: Sample) -> Array:
            first = jnp.ceil(jnp.maximum((piece.values - x[0]) / spacing - in_steps, 0))
            index = first.astype(jnp.int32) + offset
            terms = sum(
                real * jnp.stack(kde.profiles(standardise(at, piece.values, kde.bandwidth)))
                for at, real in kde.images(x[jnp.minimum(index, size - 1)])
            )
            return jnp.stack([empty.at[index].add(t, mode="drop") for t in terms * piece.masses])

        return kde.sample.sum(scatter)

    offsets = jnp.arange(size, dtype=jnp.int32)
    return sum_over(at_offset, offsets, needed=offsets <= 2 * in_steps)


def long_tail_status(sample: Sample, h: Array, kernel: Kernel) -> list[Array]:
    """`UNRESOLVED` if the default grid steps over the kernel because of a tail, not one value."""
    numbers = sample.low, sample.high, h
    if is_traced(*numbers) or _steps_over(kernel, *on_host(*numbers)):
        return [_long_tail_status(sample.in_shared_form(), h, kernel)]
    return []


def _steps_over(kernel: Kernel, low: AnyArray, high: AnyArray, h: AnyArray) -> AnyArray:
    return (low > 0) & ((high - low) / (2 * plan.GRID_POINTS) > h * kernel.variance**0.5)


@compiled("kernel")
def _long_tail_status(sample: Sample, h: Array, kernel: Kernel) -> Array:
    edge = sample.low + 500 * h * kernel.variance**0.5
    far = sample.sum(lambda piece: jnp.sum(piece.frequencies * (piece.values > edge)))
    tail = far >= jnp.maximum(3, 0.005 * sample.observations)
    return flag(tail & _steps_over(kernel, sample.low, sample.high, h), Status.UNRESOLVED)


@host_only
def warn_of_a_coarse_grid(x: AnyArray, density: AnyArray, unplaced: AnyArray) -> None:
    if abs((area := np.trapezoid(density, x.astype(float)) / (1 - (unplaced or 0))) - 1) > 0.05:
        warn(
            f"the grid is too coarse for the bandwidth, and integrates to {area:.3g}: for a long "
            'tail fit with scale="log", or else ask for more points'
        )
