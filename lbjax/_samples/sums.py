"""Sums over a sample: exactly at given points, or by linear binning and Fourier transforms.

Linear binning shares each mass between the two lattice nodes around its value.
Shares are piecewise linear in a value, so autodiff would give a rough first derivative and no
second one. A value that moves is therefore expanded in differences along the lattice, which gives
the exact sum's derivatives about as well as binning gives the sum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax

from .._engine.budget import map_over
from .._engine.compiling import Tree, by_platform
from .._engine.numerics import differentiated_as, dot, up_to_order
from .sample import Sample, atoms

# A matrix product may add its terms one by one, which drifts by 2e-4 over a whole piece of ties.
_TERMS_PER_PRODUCT = 2**12
# Farther than this many bandwidths every kernel is 0, and nearer its square is still finite.
_FARTHEST = 1e15
# On a CPU, XLA shares a batch of transforms of this many terms between its threads.
_LEAST_SHARED = 2**15
# These versions wait for it in one of those threads, so as many batches as cores wait for ever.
_MAY_DEADLOCK = jaxlib.__version__ in ("0.11.1", "0.11.2")


def at_points(function: Callable[[Array, Array], Tree], x: Array, h: Array) -> Tree:
    """Evaluate at each pair of numbers from x and h, which are broadcast against each other."""
    x, h = jnp.broadcast_arrays(x, h)
    flat = map_over(function, x.ravel(), h.ravel())
    return jax.tree.map(lambda result: result.reshape(x.shape + result.shape[1:]), flat)


def standardise(x: Array, values: Array, h: Array) -> Array:
    return jnp.clip((x - values) * (1 / h), -_FARTHEST, _FARTHEST)


def sum_at_points(function: Callable[..., Tree], sample: Sample, x: Array, h: Array) -> Tree:
    """Σ pᵢ function(x, h, Yᵢ), with x and h broadcast against each other."""

    def over_piece(piece: Sample) -> Tree:
        values, masses = piece.values, piece.masses

        def at_point(x: Array, h: Array) -> Tree:
            return jax.tree.map(lambda terms: dot(terms, masses), function(x, h, values))

        return at_points(at_point, x, h)

    return sample.sum(over_piece, _TERMS_PER_PRODUCT)


def kernel_sum(profile: Callable[[Array], Tree], sample: Sample, x: Array, h: Array) -> Tree:
    """Σ pᵢ profile((x − Yᵢ) / h)."""
    return sum_at_points(lambda x, h, y: profile(standardise(x, y, h)), sample, x, h)


class Lattice(NamedTuple):
    """Nodes at origin + k × step, for k from 0 to size − 1."""

    origin: Array
    step: Array
    size: int

    @classmethod
    def spanning(cls, low: Array, high: Array, size: int) -> "Lattice":
        return cls(low, (high - low) / (size - 1), size)

    @property
    def nodes(self) -> Array:
        return self.origin + self.step * jnp.arange(self.size, dtype=self.step.dtype)

    def position(self, values: Array) -> Array:
        return (values - self.origin) * (1 / self.step)


def split(position: Array, size: int) -> tuple[Array, Array]:
    """The node at or below each position, and the fraction of a step beyond that node.

    Positions outside the lattice move to its ends.
    """
    position = jnp.where(position > 0, jnp.where(position < size - 1, position, size - 1), 0)
    node = position.astype(jnp.int32)
    return node, position - node


def _on_lattice(position: Array, size: int) -> Array:
    return (position >= 0) & (position <= size - 1)


def _binned(position: Array, masses: Array, size: int) -> Array:
    node, fraction = split(position, size)

    def scattered(terms: Array) -> Array:
        empty = jnp.zeros(size, terms.dtype)
        return empty.at[node].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

    def whole_and_upper(accelerated: bool) -> tuple[Array, Array]:
        # One complex scatter is twice as fast on a CPU. A GPU has no complex atomic sum: XLA loops
        # on compare-and-swap for complex64, and runs a complex128 scatter one element at a time.
        if accelerated:
            return scattered(masses), scattered(masses * fraction)
        cells = scattered(lax.complex(masses, masses * fraction))
        return cells.real, cells.imag

    whole, upper = by_platform(whole_and_upper)
    return whole - upper + jnp.pad(upper[:-1], (1, 0))


def _read(table: Array, position: Array) -> Array:
    node, fraction = split(position, len(table))
    return table[node] + fraction * (table[jnp.minimum(node + 1, len(table) - 1)] - table[node])


def _slopes(table: Array) -> Array:
    """Differences that are exact for a parabola, at the ends too."""
    first = 2 * table[1:2] - 1.5 * table[:1] - 0.5 * table[2:3]
    last = 1.5 * table[-1:] - 2 * table[-2:-1] + 0.5 * table[-3:-2]
    return jnp.concatenate([first, (table[2:] - table[:-2]) / 2, last])


def _shifts(flux: Array) -> Array:
    """The transpose of `_slopes`: what the nodes gain as masses move along the lattice."""
    inner = flux[1:-1] / 2
    ends = jnp.array([-1.5, 2, -0.5], flux.dtype)
    shifted = jnp.pad(inner, (2, 0)) - jnp.pad(inner, (0, 2))
    return shifted.at[:3].add(flux[0] * ends).at[-3:].add(-flux[-1] * ends[::-1])


def _movement(position: Array, size: int) -> tuple[Array, Array]:
    """Where each position is now, and a zero that carries its derivatives."""
    fixed = lax.stop_gradient(position)
    return fixed, jnp.where(_on_lattice(fixed, size), position - fixed, 0)


def _twice_differentiable(position: Array) -> Array:
    reason = "binned sums have only two derivatives: use `density` or `cdf`, which are exact"
    return up_to_order(2, reason, position)


def deposit(position: Array, masses: Array, size: int) -> Array:
    """The masses on the nodes, from fractional node indices. Those beyond count at the ends."""

    def moving(position: Array, masses: Array) -> Array:
        fixed, move = _movement(position, size)
        still, first, second = (_binned(fixed, masses * m, size) for m in (1, move, move * move))
        return still + _shifts(first + _shifts(second) / 2)

    function = differentiated_as(moving, functools.partial(_binned, size=size))
    return function(_twice_differentiable(position), masses)


def interpolate(table: Array, position: Array) -> Array:
    """Read a smooth table at fractional indices, holding its end values beyond it."""

    def moving(table: Array, position: Array) -> Array:
        (fixed, move), slopes = _movement(position, len(table)), _slopes(table)
        slope = _read(slopes, fixed) + move * _read(_slopes(slopes), fixed) / 2
        return _read(table, fixed) + move * slope

    return differentiated_as(moving, _read)(table, _twice_differentiable(position))


def interpolate_closely(table: Array, position: Array) -> Array:
    """By the cubic through four nodes, for positions on the table."""
    first = jnp.clip(lax.stop_gradient(position).astype(jnp.int32) - 1, 0, len(table) - 4)
    a, b, c, d = (table[first + k] for k in range(4))
    t = _twice_differentiable(position) - first
    return a + t * (b - a + (t - 1) * ((c - b) - (b - a) + (t - 2) * (d - a - 3 * (c - b)) / 3) / 2)


def bin_points(position: Array, masses: Array, size: int) -> Array:
    """`deposit`, leaving out the masses beyond the lattice."""
    return deposit(position, jnp.where(_on_lattice(position, size), masses, 0), size)


def condense(sample: Sample, lattice: Lattice) -> Sample:
    """The part of a sample that lies on a lattice, as one point at each node."""
    binned = sample.sum(
        lambda piece: bin_points(lattice.position(piece.values), piece.masses, lattice.size)
    )
    return atoms(lattice.nodes, binned, sample)


def rfft(values: Array, length: int | None = None) -> Array:
    length = length or values.shape[-1]
    return _in_one_thread(functools.partial(jnp.fft.rfft, n=length), values, length)


def irfft(spectrum: Array) -> Array:
    return _in_one_thread(jnp.fft.irfft, spectrum, 2 * spectrum.shape[-1] - 2)


def _in_one_thread(transform: Callable[[Array], Array], array: Array, length: int) -> Array:
    if not _MAY_DEADLOCK:
        return transform(array)
    rows, most = array.reshape(-1, array.shape[-1]), (_LEAST_SHARED - 1) // length
    return map_over(transform, rows, most_on_cpu=most).reshape(*array.shape[:-1], -1)
