"""The numbers that go into a report, and their errors. All come from the unsmoothed masses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._budget import map_over, within_budget
from .._core.derivatives import root_or_zero
from .._samples.classes import SplineResponse
from .._samples.ranks import Distinct
from .._samples.sample import moments
from .._samples.variation import Units, student_critical
from . import population, steps
from .band import Band
from .boundary import Estimate
from .population import Tables, valid_band


def described(estimate: Estimate, _: Tables) -> dict[str, Array]:
    """Unplaced mass counts at the largest value, which makes the mean a restricted one."""
    sample = estimate.sample
    _size, mean, spread, concentration = moments(sample, exact=True)
    unplaced = jnp.zeros_like(mean)
    if sample.unplaced is not None:
        unplaced, gap = sample.unplaced, sample.high - mean
        spread *= jnp.sqrt((1 - unplaced) * (1 + unplaced * (gap / spread) ** 2))
        mean += unplaced * gap
    exact = isinstance(sample.response, SplineResponse) and sample.response.loadings is None
    return {
        "mean": mean,
        "std": spread,
        "effective_size": (jnp.inf if exact else 1) / concentration,
        "total": jnp.where(sample.unit > 0, sample.unit * sample.total, jnp.nan),
        "unplaced": unplaced,
    }


def _floor(estimate: Estimate) -> Array:
    """No limit is put below the support, nor below 0 if no value is."""
    low = estimate.support.low
    return jnp.where(estimate.sample.low >= 0, jnp.maximum(low, 0), low)


@within_budget
def _mean_influences(units: Units) -> tuple[Array, Array, Array]:
    """The mean, each unit's influence, and the length that the influences are measured in."""
    sample = units.sample
    low, span = lax.stop_gradient((sample.low, sample.high - sample.low))
    mean, influences = units.influences((sample.values - low) / span, (sample.high - low) / span)
    return low + span * mean, influences, span


def mean_error(estimate: Estimate, _: Tables) -> Array:
    units = Units.of(estimate.sample)
    _mean, influences, span = _mean_influences(units)
    return span * units.standard_error(influences)


def design_effect(estimate: Estimate, tables: Tables) -> Array:
    if estimate.sample.clusters is None:
        return jnp.ones_like(estimate.bandwidth)
    apart = dataclasses.replace(
        estimate, sample=dataclasses.replace(estimate.sample, clusters=None)
    )
    return (mean_error(estimate, tables) / mean_error(apart, tables)) ** 2


def mean_interval(estimate: Estimate, _: Tables, level: Array) -> Band:
    units, support = Units.of(estimate.sample), estimate.support
    mean, influences, span = _mean_influences(units)
    below, above = units.margins(influences, level)
    limits = (
        jnp.maximum(mean - span * below, _floor(estimate)),
        jnp.minimum(mean + span * above, support.high),
    )
    return valid_band(level, *limits)


def quantile_interval(estimate: Estimate, tables: Tables, q: Array, level: Array) -> Band:
    """Widened where needed to hold the fit's own, smoothed quantile."""
    lower, upper = _quantile_limits(estimate, q, level)
    fitted = population.quantile(estimate, tables, q)
    return valid_band(level, jnp.minimum(lower, fitted), jnp.maximum(upper, fitted))


def _quantile_limits(estimate: Estimate, q: Array, level: Array) -> list[Array]:
    """Woodruff's: an interval for the share below the quantile, read back through the CDF."""
    sample, support = estimate.sample, estimate.support
    units, distinct = Units.of(sample), Distinct.of(sample)
    values, masses = distinct.values, distinct.total(sample.masses)
    halfway = sample.placed * (jnp.cumsum(masses) - masses / 2)
    top = jnp.where(sample.placed < 1, jnp.inf, support.high)

    def at_share(share: Array) -> Array:
        inner = jnp.interp(share, halfway, values)
        return jnp.where(
            share <= 0, _floor(estimate), jnp.where(share >= sample.placed, top, inner)
        )

    def limits(q: Array) -> tuple[Array, Array]:
        cut = jnp.minimum(jnp.interp(q, halfway, values), sample.high)
        below, above = units.margins(
            units.influences((sample.values <= cut).astype(q.dtype))[1], level
        )
        # At the very ends no value is left on one side, and the share seems certain.
        least = (
            student_critical(level, units.freedom) * root_or_zero(q * (1 - q) / units.number) / 2
        )
        return at_share(q - jnp.maximum(above, least)), at_share(q + jnp.maximum(below, least))

    return [limit.reshape(q.shape) for limit in map_over(limits, q.ravel())]


def reported(estimate: Estimate, tables: Tables, with_errors: bool) -> dict[str, Any]:
    """All that the command prints of the masses, as one program."""
    found: dict[str, Any] = described(estimate, tables) | {"median": steps.median(estimate, tables)}
    if with_errors:
        level, half = (jnp.asarray(value, estimate.sample.dtype) for value in (0.95, 0.5))
        lower, upper = _quantile_limits(estimate, half, level)
        found["median_interval"] = [
            jnp.minimum(lower, found["median"]),
            jnp.maximum(upper, found["median"]),
        ]
        found["mean_interval"] = jax.tree.leaves(mean_interval(estimate, tables, level))
        found |= {
            "mean_error": mean_error(estimate, tables),
            "design_effect": design_effect(estimate, tables),
        }
    return found
