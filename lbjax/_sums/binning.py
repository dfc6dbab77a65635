"""Linear binning: each mass is shared between the two lattice nodes around its value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._samples.sample import Sample, atoms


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
    position = jnp.where(position < 0, 0, jnp.where(position < size - 1, position, size - 1))
    node = position.astype(jnp.int32)
    return node, position - node


def deposit(node: Array, fraction: Array, masses: Array, size: int) -> Array:
    """Each cell's mass and first moment, as one complex number: one scatter is twice as fast."""
    cells = jnp.zeros(size, jnp.result_type(masses.dtype, jnp.complex64))
    return cells.at[node].add(
        lax.complex(masses, masses * fraction),
        mode="promise_in_bounds",
        wrap_negative_indices=False,
    )


def share(cells: Array) -> Array:
    """The masses on the nodes, from the cells that `deposit` filled."""
    return cells.real - cells.imag + jnp.pad(cells.imag[:-1], (1, 0))


def bin_points(position: Array, masses: Array, size: int) -> Array:
    """Bin masses at fractional node indices, leaving out those beyond the lattice."""
    inside = (position >= 0) & (position <= size - 1)
    return share(deposit(*split(position, size), jnp.where(inside, masses, 0), size))


def sample_cells(sample: Sample, lattice: Lattice) -> Array:
    """`deposit` for a whole sample. Values beyond the lattice count at its ends."""
    return sample.sum(
        lambda piece: deposit(
            *split(lattice.position(piece.values), lattice.size), piece.masses, lattice.size
        )
    )


def condense(
    sample: Sample, lattice: Lattice, masses: Callable[[Sample], Array] = lambda s: s.masses
) -> Sample:
    """The part of a sample that lies on a lattice, as one point at each node."""
    binned = sample.sum(
        lambda piece: bin_points(lattice.position(piece.values), masses(piece), lattice.size)
    )
    return atoms(lattice.nodes, binned, sample)
