"""Warnings for a figure that rests on what the sample could not show. Traced fits get none."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.compiling import compiled, runs_now
from .._core.status import Status, is_traced, on_host, warn
from .._errors import doubts
from .._samples.sample import Sample

_OF_EVERY_ERROR = Status.HEAVY_MASSES, Status.OPEN_CLASS, Status.WIDE_CLASSES, Status.FEW_CLUSTERS
_LEANT_ON = {
    Status.OPEN_CLASS: "a pan or an open class: if you know its far edge, give that",
    Status.WIDE_CLASSES: "a very wide last class: split it, or end it at the largest size",
}


def of_errors(status: Array, *also: Status) -> None:
    """Warn of the doubts that concern every error, and of these others."""
    if not is_traced(status) and (doubt := Status(int(*on_host(status)))) in _OF_EVERY_ERROR + also:
        warn(doubt.message)


def of_the_mean(sample: Sample) -> None:
    ends = *sample.response.located, sample.response.vague_above
    if _has_any(sample, ends) and (doubt := int(*on_host(_doubt_of_mean(sample)))):
        where = _LEANT_ON[Status(doubt)]
        warn(f"the mean and spread are partly a guess, since they lean on the sizes inside {where}")
    if sample.unplaced is None or is_traced(sample.unplaced):
        return
    if np.max(unplaced := jax.device_get(sample.unplaced)) > 0:
        share, last = "some", ""
        if not unplaced.ndim and not is_traced(sample.high):
            share, last = f"{unplaced:.2%}", f" at {jax.device_get(sample.high):g}"
        warn(
            f"the mean is only a restricted one: {share} of the population outlasts the last "
            f"exit{last}, and is counted as ending there"
        )


def of_a_total(sample: Sample) -> None:
    if sample.given is None and sample.weights is not None:
        warn(
            "this fit was stored before lbjax 0.3.0, without its rows of weight 0. If it had any, "
            "the total's error is wrong: fit the sample again"
        )


def of_quantiles(sample: Sample, quantiles: Array) -> None:
    if _has_any(sample, sample.response.located) and not is_traced(quantiles):
        found, low, high = on_host(quantiles, *sample.response.located)
        for beyond, where in ((found < low, f"below {low:g}"), (found > high, f"above {high:g}")):
            if beyond.any():
                warn(f"a quantile is a guess in an open class: all that is known is {where}")


def _has_any(sample: Sample, ends: tuple[Any, ...]) -> bool:
    """Whether it is one concrete fit of classes, for which one of these sizes is finite."""
    if sample.observed or not runs_now() or is_traced(*jax.tree.leaves(sample)) or sample.low.ndim:
        return False
    return bool(np.isfinite(on_host(*ends)).any())


_doubt_of_mean = compiled()(doubts.of_the_mean)
