"""What the bandwidth selectors have in common: their input, their output, their interval."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import kernels, plan
from .._core.kernels import GAUSSIAN, Kernel
from .._core.pytrees import Indexable, Pytree, static
from .._core.status import Status, flag, worst
from .._formulas.plug_in import rule_of_thumb
from .._samples.ranks import Distinct
from .._samples.sample import Moments, Sample, moments
from .._samples.spreads import Spreads, spreads
from .._samples.support import Walls
from .._samples.ties import Ties
from .._sums import pair_table
from .._sums.pairs import PairProblem, Pairs
from .minimise import Solution


class Request(Pytree):
    sample: Sample
    walls: Walls
    bounds: Array | None
    kernel: Kernel = static()
    ties: Ties | None = None
    floor: Array | None = None  # the low end of the support, which need not be a wall


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection(Indexable):
    """A chosen bandwidth.

    Attributes:
        bandwidth: The bandwidth h, or NaN if the status is a failure.
        status: An integer; see `Status`.
    """

    bandwidth: Array
    status: Array


class Summary(NamedTuple):
    """The moments and spreads that set the range of a search, which measures lengths in σ̂."""

    moments: Moments
    spreads: Spreads

    @classmethod
    def of(cls, request: Request) -> "Summary":
        overall = moments(request.sample)
        distinct = Distinct.of(request.sample.thinned(plan.MOST_SORTED))
        return cls(overall, spreads(distinct, overall.spread))

    @property
    def unit(self) -> Array:
        return self.moments.spread

    def smallest_gaussian_bandwidth(self) -> Array:
        """In σ̂. It is far below the best bandwidth for even the most crowded part of the sample."""
        supported = self.spreads.narrow * jnp.cbrt(self.moments.concentration) / 10
        return supported / self.unit

    def interval(self, request: Request) -> tuple[Array, Array]:
        if request.bounds is not None:
            low, high = request.bounds / self.unit
            return low, high
        kernel, broad = request.kernel, self.spreads.broad / self.unit
        return (
            self.smallest_gaussian_bandwidth() * kernels.width_ratio(kernel, GAUSSIAN),
            4 * rule_of_thumb(kernel, self.moments.concentration, broad),
        )

    def pairs(self, problem: PairProblem, kernel: Kernel, low: Array, high: Array) -> Pairs:
        """Pairs good for a search over bandwidths of `kernel` from low to high."""
        return pair_table.pairs_up_to(
            problem, *lag_range(kernel, low, high), self.spreads.median, pair_table.SEARCH
        )


def lag_range(kernel: Kernel, low: Array, high: Array) -> tuple[Array, Array]:
    """The finest and the longest distance that matter to K∗K over a range of bandwidths."""
    return low * kernel.variance**0.5, 2 * kernels.reach(kernel) * high


def selection_at(solution: Solution, unit: Array, resolved: Array | bool) -> Selection:
    status = worst(solution.status, unresolved_unless(resolved))
    return Selection(unit * jnp.exp(solution.log_bandwidth), status)


def unresolved_unless(resolved: Array | bool) -> Array:
    return flag(jnp.logical_not(resolved), Status.UNRESOLVED)


def held_within(bounds: Array | None, chosen: Selection) -> Selection:
    """Move a bandwidth that was not searched for into the user's bounds, and say so."""
    if bounds is None:
        return chosen
    h, (low, high) = chosen.bandwidth, bounds
    moved = worst(flag(h < low, Status.AT_LOWER_BOUND), flag(h > high, Status.AT_UPPER_BOUND))
    return Selection(jnp.clip(h, low, high), worst(chosen.status, moved))
