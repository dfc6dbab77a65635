"""Bandwidth selectors for the smooth distribution function."""

import math

import jax
import jax.numpy as jnp

from .._formulas import criteria, plug_in
from .._samples.sample import moments
from .._sums.pairs import PairProblem
from .minimise import minimise
from .search import Choice, Request, Survey, choice, held_within
from .selectors import estimated_roughness


@jax.jit
def rule_of_thumb(request: Request) -> Choice:
    summary = moments(request.sample)
    slope = plug_in.NORMAL_ROUGHNESS[1]
    h = summary.spread * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Choice(h, jnp.int32(0)))


@jax.jit
def direct_plug_in(request: Request) -> Choice:
    summary, smooth = moments(request.sample), plug_in.pilot_kernel(request.kernel, 1)
    constant = 4 * math.sqrt(math.pi) * plug_in.own_roughness(smooth, 1, summary.spread)
    pilot = summary.spread * (constant * summary.concentration / smooth.variance) ** 0.2
    slope, status = estimated_roughness(request, summary, smooth, pilot, 1)
    h = pilot * plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Choice(h, status))


@jax.jit
def cross_validation(request: Request) -> Choice:
    sample, kernel, survey = request.sample, request.kernel, Survey.of(request)
    low, high = survey.interval(request)
    weighing, criterion = criteria.cdf_cv(sample, survey.moments.size, kernel)
    problem = PairProblem(sample, request.walls, survey.unit, weighing)
    pairs, diagonal = survey.pairs(problem, kernel, low, high), problem.diagonal()
    solution = minimise(
        lambda t: criterion(pairs, diagonal, jnp.exp(t)), jnp.log(low), jnp.log(high)
    )
    return choice(solution, survey.unit, pairs.resolved)
