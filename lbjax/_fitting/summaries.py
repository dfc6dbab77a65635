"""The numbers that go into a report, and their errors. All come from the unsmoothed masses."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._designs.classes import SplineResponse
from .._distribution.kde import Estimate
from .._errors import intervals
from .._errors.variation import Units
from .._samples.sample import moments
from . import steps
from .population import Tables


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


def mean_error(estimate: Estimate, _: Tables) -> Array:
    units = Units.of(estimate.sample)
    _mean, influences, span = intervals.mean_influences(units)
    return span * units.standard_error(influences)


def design_effect(estimate: Estimate, tables: Tables) -> Array:
    if estimate.sample.clusters is None:
        return jnp.ones_like(estimate.bandwidth)
    apart = dataclasses.replace(
        estimate, sample=dataclasses.replace(estimate.sample, clusters=None)
    )
    return (mean_error(estimate, tables) / mean_error(apart, tables)) ** 2


def reported(estimate: Estimate, tables: Tables, with_errors: bool, tied: bool) -> dict[str, Any]:
    """All that the command prints of the masses, as one program."""
    found: dict[str, Any] = described(estimate, tables) | {"median": steps.median(estimate, tables)}
    if with_errors:
        level, half = (jnp.asarray(value, estimate.sample.dtype) for value in (0.95, 0.5))
        limits = {
            "mean_interval": intervals.mean_interval(estimate, tables, level, tied),
            "median_interval": intervals.quantile_interval(estimate, tables, half, level),
        }
        found |= {name: [band.lower, band.upper] for name, band in limits.items()}
        found |= {
            "mean_error": mean_error(estimate, tables),
            "design_effect": design_effect(estimate, tables),
        }
    return found
