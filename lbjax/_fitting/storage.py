"""What a pickled fit holds: plain containers and NumPy arrays, so classes are free to change."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._designs.classes import Bars, SplineResponse
from .._designs.product_limit import ProductLimit
from .._designs.vardi import Vardi
from .._distribution.kde import Estimate
from .._samples.checks import LEAST_SPAN
from .._samples.sample import Response, Sample
from .._samples.scale import Scale
from .._samples.support import Support, Walls

FORMAT = 3
_RESPONSES: dict[str, Any] = {
    "product-limit": ProductLimit,
    "vardi": Vardi,
    "spline": SplineResponse,
}


def stored(estimate: Estimate, status: Array, bars: Bars | None) -> dict[str, Any]:
    estimate, status, bars = jax.device_get((estimate, status, bars))
    support = estimate.support
    return {
        "format": FORMAT,
        "status": status,
        "sample": vars(estimate.sample) | {"response": _named(estimate.sample.response)},
        "bandwidth": estimate.bandwidth,
        "support": (support.low, support.high),
        "walls": tuple(support.walls),
        "kernel": estimate.kernel,
        "boundary": estimate.correction,
        "shift": estimate.scale.shift,
        "bars": bars and tuple(bars),
    }


def restored(state: dict[str, Any]) -> tuple[Estimate, Array, Bars | None]:
    if state["format"] == 1:
        state = _from_format_1(state)
    # Format 2 lacks only `ProductLimit.unwatched`, which then stays unknown.
    if state["format"] not in (2, FORMAT):
        raise ValueError(f"this Fit has format {state['format']}: upgrade lbjax to open it")
    low, high = state["support"]
    support = Support(low, high, Walls(*state["walls"]))
    name, fields = state["sample"].get("response") or (None, {})
    parts = (
        Sample(**state["sample"] | {"response": name and _RESPONSES[name](**fields)}),
        state["bandwidth"],
        support,
    )
    estimate = Estimate(*parts, state["kernel"], state["boundary"], Scale(state["shift"]))
    _check_precision(estimate)
    return jax.device_put((estimate, state["status"], state["bars"] and Bars(*state["bars"])))


def _named(response: Response | None) -> tuple[str, dict[str, Any]] | None:
    names = [name for name, kind in _RESPONSES.items() if isinstance(response, kind)]
    return (names[0], vars(response)) if names else None


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It kept no scale for a bias function or array, so `total` is then unknown."""
    sample = state["sample"]
    unit = np.asarray(sample["low"]) ** -sample["power"] * (sample["weights"] is None)
    return state | {"format": 2, "shift": None, "bars": None, "sample": sample | {"unit": unit}}


def _check_precision(estimate: Estimate) -> None:
    """A float64 fit opens in float32 only if that changes none of its results visibly."""
    sample, dtype = estimate.sample, jax.dtypes.canonicalize_dtype(estimate.sample.dtype)
    if dtype == sample.dtype:
        return
    limits = np.finfo(dtype)
    h = estimate.bandwidth * (1 if estimate.scale.linear else sample.low + estimate.scale.shift)
    finest = np.fmin(h * (1 if sample.observed else 64), sample.high - sample.low)
    nearest, farthest = np.maximum(sample.low, -sample.high), np.maximum(-sample.low, sample.high)
    merged = finest < np.maximum(LEAST_SPAN * limits.eps * nearest, limits.tiny)
    vanishes = (sample.low > 0) & (sample.low < limits.tiny)
    if np.any(merged | vanishes | (farthest > limits.max / 4)):
        raise ValueError(
            f"this Fit was stored in {sample.dtype}, and {dtype} cannot hold it: first "
            'turn on float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1'
        )
