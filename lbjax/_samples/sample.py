"""A checked sample: values Yᵢ and masses pᵢ ∝ 1 / ω(Yᵢ) that add up to 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import plan
from .._core.loops import sum_over
from .._core.numerics import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample:
    """Under a named bias only `entries` is stored: masses are cheaper to derive than to read."""

    entries: Array  # the values, with +inf at hidden entries
    weights: Array | None  # min ω / ω, or None when ω is a power
    counts: Array | None  # None when every visible entry was seen once
    low: Array
    high: Array
    total: Array  # the sum of counts × weights
    status: Array
    power: int = dataclasses.field(metadata={"static": True})

    @property
    def length(self) -> int:
        return self.entries.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    @property
    def visible(self) -> Array:
        return self.entries < jnp.inf

    @property
    def values(self) -> Array:
        """The entries, with a harmless value in place of each hidden one."""
        return jnp.where(self.visible, self.entries, self.low)

    @property
    def frequencies(self) -> Array:
        return self.visible.astype(self.dtype) if self.counts is None else self.counts

    @property
    def single_masses(self) -> Array:
        """pᵢ of one observation at each entry. The largest is 1 / total."""
        share = 1 / self.total
        if self.weights is not None:
            return self.weights * share
        if self.power == 0:
            return jnp.where(self.visible, share, 0)
        return (lax.stop_gradient(self.low) / self.entries) ** self.power * share

    @property
    def masses(self) -> Array:
        return self.repeated(self.single_masses)

    def repeated(self, per_observation: Array) -> Array:
        """Add a quantity, 0 at hidden entries, over the observations that share each entry."""
        return per_observation if self.counts is None else per_observation * self.counts

    def unweighted(self) -> "Sample":
        """The same observations with equal masses."""
        size = self.sum(lambda piece: piece.frequencies.sum())
        return dataclasses.replace(self, weights=None, power=0, total=size)

    def thinned(self, most: int) -> "Sample":
        """At most so many entries, spread evenly but with no period. Their masses are kept."""
        if self.length <= most:
            return self
        steps = np.arange(most)
        rows = ((steps + steps**2 * 0.6180339887498949 % 1) * (self.length / most)).astype(np.int32)
        arrays = {name: getattr(self, name) for name in ("entries", "weights", "counts")}
        return dataclasses.replace(self, **jax.tree.map(lambda array: array[rows], arrays))

    def sum(self, term: Callable[["Sample"], Tree], piece: int = plan.PIECE) -> Tree:
        """Add up `term` over pieces of the sample."""
        if self.length <= piece:
            return term(self)
        padding = -self.length % piece

        def split(array: Array | None, fill: float) -> Array | None:
            if array is None:
                return None
            return jnp.pad(array, (0, padding), constant_values=fill).reshape(-1, piece)

        def term_of(arrays: dict[str, Array]) -> Tree:
            return term(dataclasses.replace(self, **arrays))  # type: ignore[arg-type]

        fills = {"entries": jnp.inf, "weights": 0, "counts": 0}
        return sum_over(term_of, {k: split(getattr(self, k), fill) for k, fill in fills.items()})


@jax.jit
def values_of(sample: Sample) -> Array:
    """`sample.values` in one compiled call, for code that runs between compiled stages."""
    return sample.values


def atoms(values: Array, masses: Array, source: Sample) -> Sample:
    """Points with given masses that stand in for a sample, such as its binned form."""
    one = jnp.ones((), values.dtype)
    return dataclasses.replace(source, entries=values, weights=masses, counts=None, total=one)


class Moments(NamedTuple):
    size: Array  # n
    mean: Array  # Cox's mean, Σ pᵢYᵢ
    spread: Array  # σ̂
    concentration: Array  # Σ pᵢ², one over the effective size


def moments(sample: Sample) -> Moments:
    def first(piece: Sample) -> tuple[Array, ...]:
        masses = piece.masses
        terms = piece.frequencies, masses * piece.values, masses * piece.single_masses
        return tuple(term.sum() for term in terms)

    size, centre, concentration = sample.sum(first)
    span = lax.stop_gradient(sample.high - sample.low)  # keeps the squares in range

    def second(piece: Sample) -> tuple[Array, Array]:
        offsets = (piece.values - centre) * (1 / span)
        return jnp.sum(piece.masses * offsets), jnp.sum(piece.masses * offsets**2)

    shift, variance = sample.sum(second)
    spread = span * jnp.sqrt(jnp.maximum(variance - shift**2, jnp.finfo(sample.dtype).tiny))
    return Moments(size, centre + span * shift, spread, concentration)
