"""What a pickled fit holds: plain containers and NumPy arrays, so classes are free to change."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._designs.classes import Bars, SplineResponse
from .._designs.product_limit import ProductLimit
from .._designs.vardi import Vardi
from .._distribution.kde import Kde
from .._input.checks import LEAST_SPAN
from .._samples.sample import Response, Sample
from .._samples.scale import Scale
from .._samples.support import Support, Walls

FORMAT = 6
# Fields of `Sample` whose names in a pickle are not their own.
_STORED_AS = {"recorded": "entries", "expansion": "unit"}
_RESPONSES: dict[str | None, Any] = {
    "product-limit": ProductLimit,
    "vardi": Vardi,
    "spline": SplineResponse,
}


def stored(kde: Kde, status: Array, bars: Bars | None) -> dict[str, Any]:
    kde, status, bars = jax.device_get((kde, status, bars))
    support = kde.support
    kind = {kind: name for name, kind in _RESPONSES.items()}.get(type(kde.sample.response))
    fields = vars(kde.sample) | {"response": kind and (kind, vars(kde.sample.response))}
    return {
        "format": FORMAT,
        "status": status,
        "sample": {_STORED_AS.get(name, name): value for name, value in fields.items()},
        "bandwidth": kde.bandwidth,
        "support": (support.low, support.high),
        "walls": tuple(support.walls),
        "kernel": kde.kernel,
        "boundary": kde.correction,
        "shift": kde.scale.shift,
        "steps_if_coarse": kde.steps_if_coarse,
        "bars": bars and tuple(bars),
    }


def restored(state: dict[str, Any]) -> tuple[Kde, Array, Bars | None]:
    if state["format"] == 1:
        state = _from_format_1(state)
    # Formats 2 to 5 lack only fields that may be None, and gave the curve even for coarse values.
    if state["format"] not in range(2, FORMAT + 1):
        raise ValueError(f"this Fit has format {state['format']}: upgrade lbjax to open it")
    low, high = state["support"]
    support = Support(low, high, Walls(*state["walls"]))
    own_names = {stored: own for own, stored in _STORED_AS.items()}
    fields = {own_names.get(name, name): value for name, value in state["sample"].items()}
    kind, arrays = fields.pop("response", None) or (None, {})
    sample = Sample(**fields, response=_RESPONSES.get(kind, Response)(**arrays))
    parts = sample, state["bandwidth"], support
    kde = Kde(*parts, state["kernel"], state["boundary"], Scale(state["shift"]))
    kde = kde._replace(steps_if_coarse=state.get("steps_if_coarse", False))
    _check_precision(kde)
    return jax.device_put((kde, state["status"], state["bars"] and Bars(*state["bars"])))


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It kept no scale for a bias function or array, so `total` is then unknown."""
    sample = state["sample"]
    unit = np.asarray(sample["low"]) ** -sample["power"] * (sample["weights"] is None)
    return state | {"format": 2, "shift": None, "bars": None, "sample": sample | {"unit": unit}}


def _check_precision(kde: Kde) -> None:
    """A float64 fit opens in float32 only if that changes none of its results visibly."""
    sample, dtype = kde.sample, jax.dtypes.canonicalize_dtype(kde.sample.dtype)
    if dtype == sample.dtype:
        return
    limits = np.finfo(dtype)
    h = kde.bandwidth * (1 if kde.scale.linear else sample.low + kde.scale.shift)
    finest = np.fmin(h * (1 if sample.observed else 64), sample.high - sample.low)
    nearest, farthest = np.maximum(sample.low, -sample.high), np.maximum(-sample.low, sample.high)
    merged = finest < np.maximum(LEAST_SPAN * limits.eps * nearest, limits.tiny)
    vanishes = (sample.low > 0) & (sample.low < limits.tiny)
    if np.any(merged | vanishes | (farthest > limits.max / 4)):
        raise ValueError(
            f"this Fit was stored in {sample.dtype}, and {dtype} cannot hold it: first "
            'turn on float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1'
        )
