"""Bandwidth selectors for the smooth distribution function."""

import math

import jax
import jax.numpy as jnp

from . import _criteria, _plug_in
from ._minimise import minimise
from ._pairs import PairProblem
from ._sample import moments
from ._search import Choice, Request, Survey, choice, held_within
from ._selectors import estimated_roughness


@jax.jit
def rule_of_thumb(request: Request) -> Choice:
    summary = moments(request.sample)
    slope = _plug_in.NORMAL_ROUGHNESS[1]
    h = summary.spread * _plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Choice(h, jnp.int32(0)))


@jax.jit
def plug_in(request: Request) -> Choice:
    summary, smooth = moments(request.sample), _plug_in.pilot_kernel(request.kernel, 1)
    constant = 4 * math.sqrt(math.pi) * _plug_in.own_roughness(smooth, 1, summary.spread)
    pilot = summary.spread * (constant * summary.concentration / smooth.variance) ** 0.2
    slope, status = estimated_roughness(request, summary, smooth, pilot, 1)
    h = pilot * _plug_in.cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Choice(h, status))


@jax.jit
def cross_validation(request: Request) -> Choice:
    sample, kernel, survey = request.sample, request.kernel, Survey.of(request)
    low, high = survey.interval(request)
    weighing, criterion = _criteria.cdf_cv(sample, survey.moments.size, kernel)
    problem = PairProblem(sample, request.walls, survey.unit, weighing)
    pairs, diagonal = survey.pairs(problem, kernel, low, high), problem.diagonal()
    solution = minimise(
        lambda t: criterion(pairs, diagonal, jnp.exp(t)), jnp.log(low), jnp.log(high)
    )
    return choice(solution, survey.unit, pairs.resolved)
