"""From a design's keywords to a `Sample`. Nothing after this asks which design it was."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import Numbers
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled
from .._core.status import Status, flag, has_failed, is_traced, worst
from .checks import checked, padded
from .columns import Columns, read_columns, refuse_broken
from .design import TIMES, Design, bias_of, given
from .durations import is_length_biased, with_durations, with_rows_at_risk
from .sample import Sample, values_of


def prepare(y: Numbers, design: Design, positive: bool = False) -> Sample:
    if not given(design, *TIMES):
        return weighed(read_columns(y, design), bias_of(design), positive)[0]
    length_biased, columns = is_length_biased(design), read_columns(y, design)
    if not length_biased:
        columns = with_rows_at_risk(columns, design)
    # Padded now, since the masses of durations are solved for in arrays as long as the sample.
    sample, columns = padded(*weighed(columns, None, positive or length_biased))
    return with_durations(sample, columns, design)


def weighed(columns: Columns, bias: Bias, positive: bool) -> tuple[Sample, Columns]:
    """The sample with masses ∝ weights × counts / ω, and its other columns, checked."""
    power = power_of(bias) or 0
    sample, columns, scales = checked(columns, power, positive or power > 0)
    if callable(bias):
        columns["the bias"] = as_function(bias, "")(values_of(sample))
    with np.errstate(over="ignore"):
        unit = sample.dtype.type(scales.get("weights", 1) / scales.get("the bias", 1))
    sample = dataclasses.replace(sample, clusters=columns.pop("cluster", None), unit=unit)
    sample = dataclasses.replace(sample, **_masses(sample, columns, callable(bias)))
    if (
        callable(bias)
        and not is_traced(sample.status)
        and has_failed(jax.device_get(sample.status))
    ):
        omega, entries = jax.device_get((columns["the bias"], sample.entries))
        refuse_broken({"the bias": omega}, entries < np.inf)
    return sample, columns


@compiled("unchecked", light=True)
def _masses(sample: Sample, columns: Columns, unchecked: bool) -> dict[str, Any]:
    """The fields that change, so that the others are not copied."""
    status, weights = sample.status, None
    unit = sample.unit / lax.stop_gradient(sample.low) ** sample.power
    if (omega := columns.get("the bias")) is not None:
        bad = unchecked & jnp.any(sample.visible & ~((omega > 0) & (omega < jnp.inf)))
        status = worst(status, flag(bad, Status.BAD_BIAS))
        omega = jnp.where(sample.visible, jnp.where(bad, 1, omega), jnp.inf)
        smallest, finite = lax.stop_gradient(omega.min()), omega < jnp.inf
        weights = jnp.where(finite, 1 / (jnp.where(finite, omega, 1) / smallest), 0)
        unit /= smallest
    if "weights" in columns:
        weights = columns["weights"] * (sample.single_masses if weights is None else weights)
        heaviest = lax.stop_gradient(weights.max())
        weights, unit = weights / heaviest, unit * heaviest
    total = dataclasses.replace(sample, weights=weights).masses.sum()
    status = worst(status, flag(total < 2, Status.DOMINATED))
    return {"weights": weights, "total": total, "unit": unit, "status": status}
