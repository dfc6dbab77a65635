"""What every design ends as: values Yᵢ, masses pᵢ that add up to 1, and how the masses vary."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._budget import sum_over
from .._core import plan
from .._core.compiling import compiled
from .._core.numerics import Tree, power_of_two_above
from .._core.status import on_host

_HIDDEN = {"entries": np.inf, "weights": 0, "counts": 0, "clusters": 0}


class Response(Protocol):
    """How masses vary that were estimated together, and do not each belong to one observation."""

    observed: ClassVar[bool]  # whether the entries are observations, or the points of a curve

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        """Each row's influence on an estimate with these slopes in log pᵢ and in `placed`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample:
    """Under a named bias only `entries` is stored: masses are cheaper to derive than to read."""

    entries: Array  # the values, with +inf at hidden entries
    weights: Array | None  # of one observation, the largest being 1; None when ω is a power
    counts: Array | None  # None when every visible entry was seen once
    low: Array
    high: Array
    total: Array  # the sum of counts × weights
    status: Array
    power: int = dataclasses.field(metadata={"static": True})
    unit: Any = None  # how much of the population a weight of 1 stands for
    clusters: Array | None = None  # labels from 0 to below the length
    response: Response | None = None
    unplaced: Array | None = None  # the share of the population that lies beyond `high`
    window: tuple[Array, Array] | None = None  # where the design's view ends, or ∓inf

    @classmethod
    def of(
        cls,
        entries: Array,
        counts: Array | None,
        low: Array,
        high: Array,
        status: Array,
        power: int,
    ) -> "Sample":
        return cls(entries, None, counts, low, high, entries.dtype.type(1), status, power)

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

    @property
    def placed(self) -> Array | int:
        """The share of the population that the masses describe."""
        return 1 if self.unplaced is None else 1 - self.unplaced

    @property
    def observed(self) -> bool:
        return self.response is None or self.response.observed

    @property
    def informative(self) -> Array:
        """The frequencies, without the observations that were given no mass."""
        return self.frequencies * (self.response is None or self.single_masses > 0)

    def repeated(self, per_observation: Array) -> Array:
        """Add a quantity, 0 at hidden entries, over the observations that share each entry."""
        return per_observation if self.counts is None else per_observation * self.counts

    def with_masses(self, masses: Array) -> "Sample":
        """The same observations with other masses, of any total, for the same population."""
        singles = masses / jnp.where(self.frequencies > 0, self.frequencies, 1)
        weights = singles / lax.stop_gradient(singles.max())
        total = self.repeated(weights).sum()
        unit = self.unit * (self.total / total)
        return dataclasses.replace(self, weights=weights, total=total, unit=unit)

    def unweighted(self) -> "Sample":
        """The same observations with equal masses."""
        size = self.sum(lambda piece: piece.frequencies.sum())
        plain: dict[str, Any] = {"weights": None, "response": None, "unplaced": None}
        return dataclasses.replace(self, power=0, total=size, **plain)

    def thinned(self, most: int) -> "Sample":
        """At most so many entries, spread evenly but with no period. Their masses are kept."""
        if self.length <= most:
            return self
        rows = thinned_rows(self.length, most)
        return self.map_rows(lambda array, _: array[rows])

    def padded(self, length: int | None = None) -> "Sample":
        """With hidden entries at the end, by default as many as a concrete sample would have."""
        extra = (length or padded_length(self.length)) - self.length
        if not extra:
            return self
        widths = [(0, 0)] * (self.entries.ndim - 1) + [(0, extra)]
        return self.map_rows(lambda array, fill: jnp.pad(array, widths, constant_values=fill))

    def map_rows(self, function: Callable[[Array, float], Array]) -> "Sample":
        """Change each array that has a row for each entry, given it and what hides a row."""
        changed: dict[str, Any] = {k: function(a, _HIDDEN[k]) for k, a in self._rows().items()}
        return dataclasses.replace(self, **changed)

    def _rows(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _HIDDEN if getattr(self, name) is not None}

    def sum(self, term: Callable[["Sample"], Tree], piece: int = plan.PIECE) -> Tree:
        """Add up `term` over pieces of the sample."""
        if self.length <= piece:
            return term(self)
        whole = self.padded(self.length + -self.length % piece)
        pieces = whole.map_rows(lambda array, _: array.reshape(-1, piece))._rows()
        return sum_over(lambda rows: term(dataclasses.replace(self, **rows)), pieces)


@functools.lru_cache(16)
def thinned_rows(length: int, most: int) -> np.ndarray | slice:
    if length <= most:
        return slice(None)
    steps = np.arange(most)
    return ((steps + steps**2 * 0.6180339887498949 % 1) * (length / most)).astype(np.int32)


def padded_length(size: int) -> int:
    """One of a few lengths, so that samples of different sizes share compiled code."""
    ceiling = max(power_of_two_above(size), plan.SHORTEST_PADDED)
    step = ceiling if ceiling <= plan.PIECE else max(ceiling // 16, plan.PIECE)
    return -(-size // step) * step


@compiled()
def values_of(sample: Sample) -> Array:
    """`sample.values` in one compiled call, for code that runs between compiled stages."""
    return sample.values


def observations_on_host(sample: Sample, rows: Any = slice(None)) -> list[np.ndarray]:
    """The values, relative single masses and counts of a concrete sample, with nothing compiled."""
    entries, low = on_host(sample.entries, sample.low)
    visible = (entries := entries[rows]) < np.inf
    values = entries[visible].astype(float)

    def column(array: Array | None) -> np.ndarray:
        return (
            np.ones_like(values)
            if array is None
            else on_host(array)[0][rows][visible].astype(float)
        )

    by_power = sample.weights is None and sample.power
    return [
        values,
        (low / values) ** sample.power if by_power else column(sample.weights),
        column(sample.counts),
    ]


def atoms(values: Array, masses: Array, source: Sample) -> Sample:
    """Points with given masses that stand in for a sample, such as its binned form."""
    one = jnp.ones((), values.dtype)
    return Sample(values, masses, None, source.low, source.high, one, source.status, 0)


class Moments(NamedTuple):
    size: Array  # n
    mean: Array  # Cox's mean, Σ pᵢYᵢ
    spread: Array  # σ̂
    concentration: Array  # Σ pᵢ², one over the effective size


def moments(sample: Sample, exact: bool = False) -> Moments:
    """Unless `exact`, masses that a design put on one value still get a spread to search with."""

    def first(piece: Sample) -> tuple[Array, ...]:
        masses = piece.masses
        terms = piece.informative, masses * piece.values, masses * piece.single_masses
        return tuple(term.sum() for term in terms)

    size, centre, concentration = sample.sum(first)
    span = lax.stop_gradient(sample.high - sample.low)  # keeps the squares in range

    def second(piece: Sample) -> tuple[Array, Array]:
        offsets = (piece.values - centre) * (1 / span)
        return jnp.sum(piece.masses * offsets), jnp.sum(piece.masses * offsets**2)

    shift, variance = sample.sum(second)
    spread = span * jnp.sqrt(jnp.maximum(variance - shift**2, jnp.finfo(sample.dtype).tiny))
    if sample.response is not None and not exact:
        spread = jnp.where(spread > 1e-6 * span, spread, span / 100)
    return Moments(size, centre + span * shift, spread, concentration)
