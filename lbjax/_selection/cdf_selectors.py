"""Bandwidth selectors for the smooth distribution function."""

import math

import jax.numpy as jnp

from .._core.compiling import compiled
from .._formulas import criteria, plug_in
from .._samples.sample import moments
from .._sums.pairs import PairProblem
from .minimise import minimise
from .search import Request, Selection, Summary, held_within, selection_at
from .selectors import estimated_roughness


@compiled()
def rule_of_thumb(request: Request) -> Selection:
    summary = moments(request.sample)
    slope = plug_in.NORMAL_ROUGHNESS[1]
    h = summary.spread * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


@compiled()
def direct_plug_in(request: Request) -> Selection:
    summary, smooth = moments(request.sample), plug_in.pilot_kernel(request.kernel, 1)
    constant = 4 * math.sqrt(math.pi) * plug_in.own_roughness(smooth, 1, summary.spread)
    pilot = summary.spread * (constant * summary.concentration / smooth.variance) ** 0.2
    slope, status = estimated_roughness(request, summary, smooth, pilot, 1)
    h = pilot * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, status))


@compiled()
def cross_validation(request: Request) -> Selection:
    sample, kernel, summary = request.sample, request.kernel, Summary.of(request)
    low, high = summary.interval(request)
    weighing, criterion = criteria.cdf_cv(sample, summary.moments.size, kernel)
    problem = PairProblem(sample, request.walls, summary.unit, weighing)
    pairs, diagonal = summary.pairs(problem, kernel, low, high), problem.diagonal()
    solution = minimise(
        lambda t: criterion(pairs, diagonal, jnp.exp(t)), jnp.log(low), jnp.log(high)
    )
    return selection_at(solution, summary.unit, pairs.resolved)
