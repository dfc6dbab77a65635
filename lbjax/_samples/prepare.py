"""From a design's keywords to a `Sample`. Nothing after this asks which design it was."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import Numbers
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled, runs_now_on_cpu
from .._core.status import Status, flag, has_failed, is_traced, on_host, worst
from .._designs.durations import is_length_biased, with_durations, with_rows_at_risk
from .._input.design import TIMES, Design, bias_of, given
from .checks import checked, padded
from .columns import Columns, read_columns, refuse_broken
from .copies import copy_and_range, rescaled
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
    size, plain = len(columns["y"]), columns.keys() == {"y"}
    sample, columns, scales, normalised = checked(columns, power, positive or power > 0)
    if callable(bias):
        omega = as_function(bias, "")(values_of(sample))
        if (
            normalised
            and plain
            and runs_now_on_cpu()
            and (inverse := _inverse_on_host(omega, size))
        ):
            columns["1 / bias"], scales["the bias"] = inverse
        else:
            columns["the bias"] = omega
    with np.errstate(over="ignore"):
        unit = sample.dtype.type(scales.get("weights", 1) / scales.get("the bias", 1))
    sample = dataclasses.replace(sample, clusters=columns.pop("cluster", None), unit=unit)
    factors: Columns = {
        name: columns.pop(name) for name in ("weights", "the bias", "1 / bias") if name in columns
    }
    if normalised and len(factors) == 1 and not power and "the bias" not in factors:
        sample = dataclasses.replace(sample, weights=factors.popitem()[1])
    sample = dataclasses.replace(sample, **_masses(sample, factors))
    if (
        "the bias" in factors
        and callable(bias)
        and not is_traced(sample.status)
        and has_failed(on_host(sample.status)[0])
    ):
        omega, entries = on_host(factors["the bias"], sample.entries)
        refuse_broken({"y": entries, "the bias": omega}, entries < np.inf)
    return sample, columns


def _inverse_on_host(omega: Array, size: int) -> tuple[Array, float] | None:
    """min ω / ω and min ω, if ω is plainly valid. XLA's own long buffers are slow to first fill."""
    inverse, low, high = copy_and_range(on_host(omega)[0][:size], omega.dtype, len(omega))
    if not 1e-15 < low <= high < 1e15:
        return None
    inverse[size:] = 0
    return jax.device_put(rescaled(inverse, size, low, invert=True)), low


@compiled(light=True)
def _masses(sample: Sample, factors: Columns) -> dict[str, Any]:
    """The fields that change, so that the others are not copied."""
    status, changed = sample.status, {}
    unit = sample.unit / lax.stop_gradient(sample.low) ** sample.power
    weights = factors.get("1 / bias")
    if (omega := factors.get("the bias")) is not None:
        bad = jnp.any(sample.visible & ~((omega > 0) & (omega < jnp.inf)))
        status = worst(status, flag(bad, Status.BAD_BIAS))
        omega = jnp.where(sample.visible & ~bad, omega, 1)
        smallest = lax.stop_gradient(omega.min(where=sample.visible, initial=jnp.inf))
        weights, unit = jnp.where(sample.visible, 1 / (omega / smallest), 0), unit / smallest
    if "weights" in factors:
        weights = factors["weights"] * (sample.single_masses if weights is None else weights)
        heaviest = lax.stop_gradient(weights.max())
        weights, unit = weights / heaviest, unit * heaviest
    if weights is not None:
        changed["weights"] = weights
    total = dataclasses.replace(sample, **changed).masses.sum()
    return changed | {
        "total": total,
        "unit": unit,
        "status": worst(status, flag(total < 2, Status.DOMINATED)),
    }
