"""The paper's design, with weights and counts: each mass is ∝ weight × count / ω(value)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled
from .._core.extremes import ranges_and_tallies
from .._core.numerics import ratio_or_zero
from .._core.status import Status, flag, worst
from .._input.checks import checked, raise_if_failed
from .._input.columns import Columns
from .._input.rules import BIAS_RULE
from .._samples.sample import Sample


def weighed(given: Columns, bias: Bias, positive: bool) -> tuple[Sample, Columns]:
    """The checked sample with those masses, and its columns of times and events."""
    power = power_of(bias) or 0
    positive = positive or power > 0
    sample, columns = checked(given, power, positive)
    weights, omega = columns.pop("weights", None), columns.pop("the bias", None)
    if callable(bias):
        omega = as_function(bias, "")(_values(sample))
    sample = sample._replace(**_masses(sample, weights, omega))
    if callable(bias):
        raise_if_failed(sample.status, {"the bias": omega} | given, positive)
    return sample, columns


_values = compiled()(lambda sample: sample.values)


@compiled()
def _masses(sample: Sample, weights: Array | None, omega: Array | None) -> dict[str, Any]:
    """The fields of the sample that change. Returning the others would copy them.

    Every factor is divided by its largest value first, so that no product overflows.
    """
    status, visible, relative = sample.status, sample.visible, None
    expansion = sample.expansion / lax.stop_gradient(sample.low) ** sample.power
    if omega is not None:
        ends = ranges_and_tallies({"ω": (lax.stop_gradient(omega), visible)}, 0, 0)[0]["ω"]
        fault = BIAS_RULE.status_of(ends)
        status, smallest = worst(status, fault), jnp.where(fault, 1, ends[0])
        omega = jnp.where(visible, jnp.where(fault, 1, omega), 1)
        relative, expansion = jnp.where(visible, 1 / (omega / smallest), 0), expansion / smallest
    if weights is not None:
        weights, heaviest = _over_largest(weights)
        expansion *= heaviest
        if omega is not None or sample.power:
            of_bias = sample.relative_masses if relative is None else relative
            weights, heaviest = _over_largest(weights * of_bias)
            underflows = heaviest < 1e7 * jnp.finfo(sample.dtype).tiny
            status = worst(status, flag(underflows, Status.NEEDS_FLOAT64))
            expansion *= heaviest
        relative = weights
    total = sample._replace(weights=relative).masses.sum()
    status = worst(status, flag(total < 2, Status.DOMINATED))  # the largest mass is 1 / total
    return {"weights": relative, "total": total, "expansion": expansion, "status": status}


def _over_largest(weights: Array) -> tuple[Array, Array]:
    heaviest = lax.stop_gradient(weights.max())
    return ratio_or_zero(weights, heaviest) + (heaviest == 0), heaviest
