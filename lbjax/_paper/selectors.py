"""The paper's five bandwidth selectors. Each turns a `Request` into a `Selection`.

`select_by_plug_in` is two of them, which differ only in their pilot bandwidth.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._designs.keywords import Design
from .._engine import plan
from .._engine.compiling import compiled
from .._engine.numerics import Elementwise, Indexable, Pytree, largest, static
from .._engine.status import Status, flag, worst
from .._samples import pair_table
from .._samples.pairs import Lags, PairProblem, Pairs, all_pairs
from .._samples.ranks import Distinct, Spreads, spreads
from .._samples.sample import Moments, Sample, moments
from .._samples.support import Boundaries
from .._samples.ties import Ties
from . import criteria, kernels
from .bootstrap import build_pilot, build_target, coarsened
from .criteria import (
    Target,
    amise_bandwidth,
    mise,
    optimal_pilot,
    pilot_kernel,
    rescaled_pilot,
    rule_of_thumb,
)
from .kernels import GAUSSIAN, Kernel
from .minimise import Solution, minimise


class Request(Pytree):
    """All that a selector may read."""

    sample: Sample
    boundaries: Boundaries
    bounds: Array | None  # the user's limits on h
    kernel: Kernel = static()
    ties: Ties | None = None
    floor: Array | None = None  # the low end of the support, which need not be a boundary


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


@compiled("robust")
def select_by_rule_of_thumb(request: Request, robust: bool) -> Selection:
    """h_RT (§3.1), from σ̂, or if `robust` from the interquartile range."""
    summary = moments(request.sample)
    spread = spreads(Distinct.of(request.sample), summary.spread).iqr if robust else summary.spread
    h = rule_of_thumb(request.kernel, summary.concentration, spread)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


@compiled()
def select_by_cv(request: Request) -> Selection:
    """h_CV (§3.2), which minimises CV(h). The search measures lengths in σ̂."""
    sample, kernel, scales = request.sample, request.kernel, SearchScales.of(request)
    low, high = scales.interval(request)
    problem = PairProblem(sample, request.boundaries, scales.unit, criteria.cv_weighing(sample))
    pairs = scales.pairs(problem, kernel, low, high)

    def criterion(pairs: Pairs) -> Elementwise:
        return lambda t: criteria.cv(pairs, scales.moments.concentration, kernel, jnp.exp(t))

    if kernels.is_rough(kernel):
        solution = _minimise_ragged_cv(criterion, problem, pairs, kernel, low, high)
    else:
        exact = most_exact(problem, pairs)
        polish = None if exact is pairs else criterion(exact)
        solution = minimise(criterion(pairs), jnp.log(low), jnp.log(high), polish=polish)
    return selection_at(solution, scales.unit, pairs.resolved)


@compiled("optimal")
def select_by_plug_in(request: Request, optimal: bool) -> Selection:
    """h_Bopt if `optimal`, and else h_BRT (§3.3.1): h_AMISE, with R(f̂″) at a pilot for R(f″)."""
    summary, smooth = moments(request.sample), pilot_kernel(request.kernel, 2)
    pilot = (optimal_pilot if optimal else rescaled_pilot)(summary, smooth)
    curvature, status = estimated_roughness(request, summary, smooth, pilot, 2)
    h = pilot * amise_bandwidth(request.kernel, summary.concentration, curvature)
    return held_within(request.bounds, Selection(h, status))


def select_by_mise(request: Request, design: Design) -> Selection:
    """h_B (§3.3.2), which minimises MISE*(h) of the bootstrap from the ordinary estimator."""
    sample, kernel = request.sample, request.kernel
    low, high = _mise_interval(request)
    nodes = 2**11 if sample.length <= plan.MOST_UNBINNED and sample.dtype == jnp.float32 else 2**13
    pilot, omega = build_pilot(sample, design, kernel, "common", None)
    target = build_target(sample, pilot, omega, request.boundaries, high, nodes)
    return _minimise_mise(target, low, high, kernel)


@compiled()
def _mise_interval(request: Request) -> tuple[Array, Array]:
    if request.bounds is not None:
        return request.bounds[0], request.bounds[1]
    # The pilot scales with σ̂, and so does the minimum.
    summary = moments(request.sample)
    reference = criteria.rule_of_thumb(request.kernel, summary.concentration, summary.spread)
    return reference / 128, reference * 2


@compiled("kernel")
def _minimise_mise(target: Target, low: Array, high: Array, kernel: Kernel) -> Selection:
    target = coarsened(target)
    ends = jnp.log(low / target.unit), jnp.log(high / target.unit)
    # MISE* is smooth, with no narrow valleys for a sparser scan to miss.
    solution = minimise(lambda t: mise(target, kernel, jnp.exp(t)), *ends, scan_density=0.5)
    return selection_at(solution, target.unit, target.resolved)


def pairs_for_pilot(request: Request, summary: Moments, kernel: Kernel, pilot: Array) -> Pairs:
    """The pairs for sums at this one bandwidth, with their distances measured in it."""
    problem, one = PairProblem(request.sample, request.boundaries, pilot), jnp.ones_like(pilot)
    lags = lag_range(kernel, one, one)
    return pair_table.pairs_up_to(problem, *lags, summary.mean, pair_table.EVALUATION)


def estimated_roughness(
    request: Request, summary: Moments, kernel: Kernel, pilot: Array, order: int
) -> tuple[Array, Array]:
    """R(f̂⁽ʳ⁾) with lengths measured in pilot bandwidths, and a status."""
    pairs, one = pairs_for_pilot(request, summary, kernel, pilot), jnp.ones_like(pilot)
    roughness = criteria.roughness(pairs, summary.concentration, kernel, one, order)
    return roughness, unresolved_unless(pairs.resolved)


class SearchScales(NamedTuple):
    """The moments and spreads that set the range of a search, which measures lengths in σ̂."""

    moments: Moments
    spreads: Spreads

    @classmethod
    def of(cls, request: Request) -> "SearchScales":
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
    return low * kernel.variance**0.5, 2 * kernels.half_width(kernel) * high


def most_exact(problem: PairProblem, pairs: Pairs) -> Pairs:
    """All pairs, if a last step can afford them."""
    affordable = plan.sums_exactly(problem.sample.length, problem.sample.dtype, few_bandwidths=True)
    return all_pairs(problem) if affordable and not pairs.exact else pairs


def _minimise_ragged_cv(
    criterion: Callable[[Pairs], Elementwise],
    problem: PairProblem,
    pairs: Pairs,
    kernel: Kernel,
    low: Array,
    high: Array,
) -> Solution:
    """Under a kernel with a corner or a jump, CV(h) has one at each distance between two values."""
    jumps, few = kernel.smoothness == 0, pairs.exact
    if jumps and problem.sample.length <= plan.MOST_EXACT_PAIRS:
        pairs = all_pairs(problem)
    cv, ends = criterion(pairs), (jnp.log(low), jnp.log(high))
    density = 8 if jumps else 2 if pairs.exact else 1
    t, status = minimise(cv, *ends, scan_density=density, zoom=True, noisy=jumps or not pairs.exact)
    if not (jumps and few):
        return Solution(t, status)

    def longest_within(lags: Lags) -> Array:
        within = (lags.weights[0] > 0) & (lags.distance <= jnp.exp(t))
        return largest(jnp.where(within, lags.distance, 0))

    # CV drops as h passes a distance and climbs until the next, so the minimum is just past one.
    jump = jnp.log(jnp.maximum(pairs.sum(longest_within), low)) + 16 * jnp.finfo(t.dtype).eps
    better = lax.stop_gradient(cv(jump) <= cv(t)) & (status == 0)
    return Solution(jnp.where(better, jump, t), status)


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
