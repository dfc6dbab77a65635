"""Cross-validation."""

import jax.numpy as jnp
from jax import Array, lax

from .._engine import plan
from .._engine.compiling import compiled
from .._engine.derivatives import largest
from .._engine.numerics import Elementwise, negligible
from .._samples.pairs import Lags, PairProblem, Pairs, Weighing, all_pairs
from .._samples.sample import Sample
from . import kernels
from .kernels import Kernel
from .search import Request, Selection, Solution, Summary, minimise, most_exact, selection_at


def complement(sample: Sample) -> Elementwise:
    """The function p → 1 − p. For a mass near 1 it adds up the others, which keeps its digits."""
    others = sample.sum(lambda piece: jnp.where(piece.single_masses > 0.75, 0, piece.masses).sum())
    others = jnp.maximum(others, negligible(others))
    return lambda mass: jnp.where(mass > 0.75, others, 1 - mass)


def cv_weighing(sample: Sample) -> Weighing:
    rest = complement(sample)

    def weights(piece: Sample) -> tuple[Array, ...]:
        masses = piece.single_masses
        return masses, masses / rest(masses)

    return Weighing(weights, ((0, 0), (0, 1)))


def cv(pairs: Pairs, concentration: Array, kernel: Kernel, h: Array) -> Array:
    """CV(h) = ∫ f̂² − 2 Σ pᵢ f̂₋ᵢ(Yᵢ), for pairs weighed by `cv_weighing`."""
    inverse = 1 / h

    def term(lags: Lags) -> Array:
        both, left_out = lags.weights
        overlap = kernel.self_convolution(lags.distance * inverse)
        return jnp.sum(both * overlap - 2 * left_out * _kernel_over_cells(kernel, lags, inverse))

    return (concentration * kernel.roughness + pairs.sum(term)) * inverse


def _kernel_over_cells(kernel: Kernel, lags: Lags, inverse: Array) -> Array:
    """K at each lag. One with a corner is averaged over the table's cells, to keep CV smooth."""
    if lags.edges is None or not (kernel.compact and kernels.is_rough(kernel)):
        return kernel.pdf(lags.distance * inverse)
    start, end = lags.edges[:-1], lags.edges[1:]
    cut = jnp.minimum(end * inverse, 1)
    inside = jnp.clip((1 / inverse - start) / (end - start), 0, 1)
    return inside * kernel.pdf((start * inverse + cut) / 2)


@compiled()
def select_by_cv(request: Request) -> Selection:
    sample, kernel, summary = request.sample, request.kernel, Summary.of(request)
    low, high = summary.interval(request)
    problem = PairProblem(sample, request.walls, summary.unit, cv_weighing(sample))
    pairs = summary.pairs(problem, kernel, low, high)
    rough, jumps, few = kernels.is_rough(kernel), kernel.smoothness == 0, pairs.exact
    if jumps and sample.length <= plan.MOST_EXACT_PAIRS:
        pairs = all_pairs(problem)
    exact = most_exact(problem, pairs)

    def criterion(pairs: Pairs) -> Elementwise:
        return lambda t: cv(pairs, summary.moments.concentration, kernel, jnp.exp(t))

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
