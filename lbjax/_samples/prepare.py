"""From a design's keywords to a `Sample`. Nothing after this asks which design it was."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import Numbers
from .._core.bias import as_function, power_of
from .._core.compiling import compiled
from .._core.status import Status, flag, has_failed, is_traced, worst
from .checks import checked
from .columns import Columns, read_columns, refuse_broken
from .design import Design, bias_of
from .sample import Sample, values_of


def prepare(y: Numbers, design: Design) -> Sample:
    bias, given = bias_of(design), read_columns(y, design)
    sample, columns, _ = checked(given, power_of(bias) or 0)
    if callable(bias):
        columns["the bias"] = as_function(bias, "")(values_of(sample))
    weights, total, status = _masses(sample, columns, callable(bias))
    if callable(bias) and not is_traced(status) and has_failed(jax.device_get(status)):
        omega, entries = jax.device_get((columns["the bias"], sample.entries))
        refuse_broken({"the bias": omega}, entries < np.inf)
    return dataclasses.replace(sample, weights=weights, total=total, status=status)


@compiled("unchecked")
def _masses(sample: Sample, columns: Columns, unchecked: bool) -> tuple[Array | None, Array, Array]:
    """The sample's weights, which the largest is 1 of, their total, and its status."""
    status = sample.status
    if (omega := columns.get("the bias")) is not None:
        bad = unchecked & jnp.any(sample.visible & ~((omega > 0) & (omega < jnp.inf)))
        status = worst(status, flag(bad, Status.BAD_BIAS))
        omega = jnp.where(sample.visible, jnp.where(bad, 1, omega), jnp.inf)
        sample = dataclasses.replace(sample, weights=_least_over_each(omega))
    total = sample.masses.sum()
    return sample.weights, total, worst(status, flag(total < 2, Status.DOMINATED))


def _least_over_each(omega: Array) -> Array:
    finite = omega < jnp.inf
    return jnp.where(finite, 1 / (jnp.where(finite, omega, 1) / lax.stop_gradient(omega.min())), 0)
