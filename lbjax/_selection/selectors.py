"""The paper's selectors, Sheather and Jones's, and those for the distribution function."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._core import kernels, plan
from .._core.compiling import compiled
from .._core.extremes import largest
from .._core.kernels import GAUSSIAN, Kernel
from .._core.numerics import Elementwise
from .._formulas import bootstrap, criteria, plug_in
from .._formulas.bootstrap_target import build_target, coarsened
from .._formulas.pilot import build_pilot
from .._input.design import Design
from .._samples.ranks import Distinct
from .._samples.sample import Moments, moments
from .._samples.spreads import spreads
from .._sums import pair_table
from .._sums.pairs import Lags, PairProblem, Pairs, all_pairs
from .minimise import Solution, largest_root, minimise
from .search import (
    Request,
    Selection,
    Summary,
    held_within,
    lag_range,
    selection_at,
    unresolved_unless,
)


@compiled("robust")
def rule_of_thumb(request: Request, robust: bool) -> Selection:
    summary = moments(request.sample)
    spread = spreads(Distinct.of(request.sample), summary.spread).iqr if robust else summary.spread
    h = plug_in.rule_of_thumb(request.kernel, summary.concentration, spread)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


def pairs_for_pilot(request: Request, summary: Moments, kernel: Kernel, pilot: Array) -> Pairs:
    """The pairs for sums at this one bandwidth, with their distances measured in it."""
    problem, one = PairProblem(request.sample, request.walls, pilot), jnp.ones_like(pilot)
    lags = lag_range(kernel, one, one)
    return pair_table.pairs_up_to(problem, *lags, summary.mean, pair_table.EVALUATION)


def estimated_roughness(
    request: Request, summary: Moments, kernel: Kernel, pilot: Array, order: int
) -> tuple[Array, Array]:
    """R(f̂⁽ʳ⁾) with lengths measured in pilot bandwidths, and a status."""
    pairs, one = pairs_for_pilot(request, summary, kernel, pilot), jnp.ones_like(pilot)
    roughness = criteria.derivative_roughness(pairs, summary.concentration, kernel, one, order)
    return roughness, unresolved_unless(pairs.resolved)


@compiled("optimal")
def bootstrap_plug_in(request: Request, optimal: bool) -> Selection:
    summary, smooth = moments(request.sample), plug_in.pilot_kernel(request.kernel, 2)
    pilot = (plug_in.optimal_pilot if optimal else plug_in.rescaled_pilot)(summary, smooth)
    curvature, status = estimated_roughness(request, summary, smooth, pilot, 2)
    h = pilot * plug_in.amise_bandwidth(request.kernel, summary.concentration, curvature)
    return held_within(request.bounds, Selection(h, status))


@compiled()
def cross_validation(request: Request) -> Selection:
    sample, kernel, summary = request.sample, request.kernel, Summary.of(request)
    low, high = summary.interval(request)
    problem = PairProblem(sample, request.walls, summary.unit, criteria.cv_weighing(sample))
    pairs = summary.pairs(problem, kernel, low, high)
    rough, jumps, few = kernels.is_rough(kernel), kernel.smoothness == 0, pairs.exact
    if jumps and sample.length <= plan.MOST_EXACT_PAIRS:
        pairs = all_pairs(problem)
    exact = _most_exact(problem, pairs)

    def criterion(pairs: Pairs) -> Elementwise:
        return lambda t: criteria.cv(pairs, summary.moments.concentration, kernel, jnp.exp(t))

    solution = minimise(
        criterion(pairs),
        jnp.log(low),
        jnp.log(high),
        scan_density=8 if jumps else 2 if rough and pairs.exact else 1,
        zoom=rough,
        polish=None if rough or exact is pairs else criterion(exact),
        wrinkled=jumps or (rough and not pairs.exact),
    )
    if jumps and few:
        solution = _onto_nearest_jump(solution, pairs, criterion(pairs), low)
    return selection_at(solution, summary.unit, pairs.resolved)


def _most_exact(problem: PairProblem, pairs: Pairs) -> Pairs:
    """All pairs, if a last step can afford them."""
    affordable = plan.sums_exactly(problem.sample.length, problem.sample.dtype, few_bandwidths=True)
    return all_pairs(problem) if affordable and not pairs.exact else pairs


def _onto_nearest_jump(
    solution: Solution, pairs: Pairs, criterion: Elementwise, low: Array
) -> Solution:
    """Under a kernel that jumps, CV drops as h passes each distance and climbs between them."""
    t = solution.log_bandwidth
    clear = 16 * jnp.finfo(t.dtype).eps  # so that the pair is inside whichever way h is rounded

    def longest_within(lags: Lags) -> Array:
        within = (lags.weights[0] > 0) & (lags.distance <= jnp.exp(t))
        return largest(jnp.where(within, lags.distance, 0))

    jump = jnp.log(jnp.maximum(pairs.sum(longest_within), low)) + clear
    better = lax.stop_gradient(criterion(jump) <= criterion(t)) & (solution.status == 0)
    return solution._replace(log_bandwidth=jnp.where(better, jump, t))


def bootstrap_mise(request: Request, design: Design) -> Selection:
    sample, kernel = request.sample, request.kernel
    low, high = _mise_interval(request)
    nodes = 2**11 if sample.length <= plan.MOST_UNBINNED and sample.dtype == jnp.float32 else 2**13
    pilot, omega = build_pilot(sample, design, kernel, "common", None)
    target = build_target(sample, pilot, omega, request.walls, high, nodes)
    return _minimise_mise(target, low, high, kernel)


@compiled()
def _mise_interval(request: Request) -> tuple[Array, Array]:
    if request.bounds is not None:
        return request.bounds[0], request.bounds[1]
    # The pilot scales with σ̂, and so does the minimum.
    summary = moments(request.sample)
    reference = plug_in.rule_of_thumb(request.kernel, summary.concentration, summary.spread)
    return reference / 128, reference * 2


@compiled("kernel")
def _minimise_mise(target: bootstrap.Target, low: Array, high: Array, kernel: Kernel) -> Selection:
    target = coarsened(target)
    ends = jnp.log(low / target.unit), jnp.log(high / target.unit)
    # MISE* is smooth, with no narrow valleys for a sparser scan to miss.
    solution = minimise(
        lambda t: bootstrap.mise(target, kernel, jnp.exp(t)), *ends, scan_density=0.5
    )
    return selection_at(solution, target.unit, target.resolved)


@compiled()
def sheather_jones(request: Request) -> Selection:
    """Solve h = h_AMISE(R(f̂″) at a pilot ∝ h^(5/7)), with Σ pᵢ² for 1 / n."""
    summary = Summary.of(request)
    concentration = summary.moments.concentration
    low, high = summary.interval(request._replace(bounds=None, kernel=GAUSSIAN))
    problem = PairProblem(request.sample, request.walls, summary.unit)
    pairs = summary.pairs(problem, GAUSSIAN, low, high)
    exact = _most_exact(problem, pairs)

    def roughness(pairs: Pairs, g: Array, order: int) -> Array:
        # Sheather and Jones state their pilots as widths of K∗K, which is √2 times as wide as K.
        scaled = criteria.derivative_roughness(
            pairs, concentration, GAUSSIAN, g / math.sqrt(2), order
        )
        return jnp.maximum(scaled, concentration * 1e-3) * 2 ** (order + 0.5)

    spread = jnp.clip(summary.spreads.iqr, summary.spreads.narrow, summary.unit) / summary.unit
    a, b = 1.24 * spread * concentration ** (1 / 7), 1.23 * spread * concentration ** (1 / 9)
    factor = 1.357 * b * (roughness(exact, a, 2) / roughness(exact, b, 3)) ** (1 / 7) / a ** (5 / 7)

    def excess(pairs: Pairs) -> Elementwise:
        def log_ratio(t: Array) -> Array:
            g = factor * jnp.exp(5 / 7 * t)
            implied = g * plug_in.amise_bandwidth(GAUSSIAN, concentration, roughness(pairs, g, 2))
            return t - jnp.log(implied)

        return log_ratio

    solution = largest_root(excess(pairs), jnp.log(low), jnp.log(high), excess(exact))
    unit = summary.unit * kernels.width_ratio(request.kernel, GAUSSIAN)
    return held_within(request.bounds, selection_at(solution, unit, pairs.resolved))


@compiled()
def cdf_rule_of_thumb(request: Request) -> Selection:
    summary = moments(request.sample)
    slope = plug_in.NORMAL_ROUGHNESS[1]
    h = summary.spread * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


@compiled()
def cdf_plug_in(request: Request) -> Selection:
    summary, smooth = moments(request.sample), plug_in.pilot_kernel(request.kernel, 1)
    constant = 4 * math.sqrt(math.pi) * plug_in.own_roughness(smooth, 1, summary.spread)
    pilot = summary.spread * (constant * summary.concentration / smooth.variance) ** 0.2
    slope, status = estimated_roughness(request, summary, smooth, pilot, 1)
    h = pilot * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, status))


@compiled()
def cdf_cross_validation(request: Request) -> Selection:
    sample, kernel, summary = request.sample, request.kernel, Summary.of(request)
    low, high = summary.interval(request)
    weighing, criterion = criteria.cdf_cv(sample, summary.moments.size, kernel)
    problem = PairProblem(sample, request.walls, summary.unit, weighing)
    pairs, diagonal = summary.pairs(problem, kernel, low, high), problem.diagonal()
    solution = minimise(
        lambda t: criterion(pairs, diagonal, jnp.exp(t)), jnp.log(low), jnp.log(high)
    )
    return selection_at(solution, summary.unit, pairs.resolved)
