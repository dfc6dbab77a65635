"""The paper's design, with weights and counts: each mass is ∝ weight × count / ω(value)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled
from .._core.extremes import ranges_and_tallies
from .._core.padding import padded
from .._core.platforms import is_accelerator
from .._core.status import Status, flag, has_failed, is_traced, on_host, worst
from .._input.checks import checked, raise_if_failed
from .._input.rules import BIAS_RULE, Columns
from .._samples.sample import Sample


def weighed(given: Columns, bias: Bias, positive: bool) -> tuple[Sample, Columns]:
    """The checked sample with those masses, and its columns of times and events."""
    power = power_of(bias) or 0
    positive = positive or power > 0
    sample, columns = checked(given, power, positive)
    weights, omega = columns.pop("weights", None), columns.pop("the bias", None)
    if callable(bias):
        omega = as_function(bias, "")(_values(sample))
    fields, bias_status = _masses(sample, weights, omega)
    if callable(bias):
        raise_if_failed(bias_status, {"the bias": omega} | given, positive)
    return sample._replace(**fields), columns


def _values(sample: Sample) -> Array:
    """From 32 MB up each new array is fresh memory, which NumPy gets far faster than XLA does."""
    if sample.length < 2**23 or is_traced(sample.recorded) or is_accelerator():
        return _values_by_xla(sample)
    values = padded(sample.recorded, sample.length, 0)  # a copy that JAX can use where it lies
    return jax.device_put(np.minimum(values, on_host(sample.high)[0], out=values))


_values_by_xla = compiled()(lambda sample: sample.values)


@compiled()
def _masses(sample: Sample, weights: Array | None, omega: Array | None) -> tuple[Any, Array]:
    """The fields of the sample that change, since others would be copied, and a status for ω.

    Every factor is divided by its largest value first, so that no product overflows.
    """
    visible, relative, bias_status, largest = sample.visible, None, jnp.int32(0), []
    if omega is not None:
        ends = ranges_and_tallies({"ω": (lax.stop_gradient(omega), visible)}, 0, 0)[0]["ω"]
        bias_status, largest = BIAS_RULE.status_of(ends), [1 / ends[0]]
        usable = (bias_status == 0) & _can_divide_by(largest[0])
        omega = jnp.where(visible, jnp.where(usable, omega, 1), 1) / jnp.where(usable, ends[0], 1)
        relative = jnp.where(visible, 1 / omega, 0)

    def over_largest(factors: Array) -> Array:
        largest.append(top := lax.stop_gradient(factors.max()))
        usable = _can_divide_by(top)
        return jnp.where(usable, factors, visible) / jnp.where(usable, top, 1)

    if weights is not None:
        of_bias = sample.relative_masses if sample.power else relative
        relative = over_largest(weights)
        relative = relative if of_bias is None else over_largest(relative * of_bias)
    total = sample._replace(weights=relative).masses.sum()
    status = worst(
        sample.status,
        bias_status,
        flag(total < 2, Status.DOMINATED),  # the largest mass is 1 / total
        *(flag(~_can_divide_by(top), Status.NEEDS_FLOAT64) for top in largest),
    )
    expansion = sample.expansion / lax.stop_gradient(sample.low) ** sample.power
    expansion = math.prod(
        (jnp.where(has_failed(status), 1, top) for top in largest), start=expansion
    )
    fields = {"weights": relative, "total": total, "expansion": expansion, "status": status}
    return fields, bias_status


def _can_divide_by(largest: Array) -> Array:
    """Whether it has a reciprocal, and factors that have underflowed beside it are negligible."""
    tiny = float(jnp.finfo(largest.dtype).tiny)
    return (largest >= 1e7 * tiny) & (largest <= 1 / tiny)
