"""What a fit is outside JAX: a pickle, a line of text or an HTML table.

A pickle holds plain containers and NumPy arrays, so classes are free to change.
"""

import html
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from .._curve.distribution import Kde
from .._designs.checks import LEAST_SPAN
from .._designs.class_errors import SplineResponse
from .._designs.classes import Bars
from .._designs.product_limit import ProductLimit
from .._designs.vardi import Vardi
from .._engine.compiling import is_traced
from .._engine.status import Status
from .._samples.sample import Response, Sample
from .._samples.support import Boundaries, Scale, Support

if TYPE_CHECKING:
    from .result import Fit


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
        "walls": tuple(support.boundaries),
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
    support = Support(low, high, Boundaries(*state["walls"]))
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
    finest = np.fmin(h * (1 if sample.response.stepped else 64), sample.high - sample.low)
    nearest, farthest = np.maximum(sample.low, -sample.high), np.maximum(-sample.low, sample.high)
    merged = finest < np.maximum(LEAST_SPAN * limits.eps * nearest, limits.tiny)
    vanishes = (sample.low > 0) & (sample.low < limits.tiny)
    if np.any(merged | vanishes | (farthest > limits.max / 4)):
        raise ValueError(
            f"this Fit was stored in {sample.dtype}, and {dtype} cannot hold it: first "
            'turn on float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1'
        )


def as_one_line(fit: "Fit") -> str:
    shown = {"kernel": repr(fit._kde.kernel.name)}
    if _is_concrete(fit):
        shown |= {"batch": str(fit._status.shape)} if fit._status.ndim else _figures(fit)
    return f"Fit({', '.join(f'{name}={text}' for name, text in shown.items())})"


def as_html(fit: "Fit") -> str | None:
    if not _is_concrete(fit) or fit._status.ndim:
        return None
    rows = {"kernel": fit._kde.kernel.name, **_figures(fit)}
    if (status := Status[rows["status"]]) is not Status.OK:
        rows["status"] += f": {status.message}"
    cells = (
        f"<tr><th>{name.replace('_', ' ')}</th><td>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table><caption>lbjax.Fit</caption>{''.join(cells)}</table>"


def _is_concrete(fit: "Fit") -> bool:
    """Not so under a transformation, nor once `jax.tree.map` has put other things in its leaves."""
    leaves = [fit._status, fit.bandwidth, *jax.tree.leaves(fit)]
    arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
    return arrays and not is_traced(leaves)


def _figures(fit: "Fit") -> dict[str, str]:
    known, h, status = jax.device_get((fit._described(), fit.bandwidth, fit.status))
    if fit._bars is not None:
        shown = {"classes": str(fit._bars.number)}
    else:
        shown = ({} if fit._kde.scale.linear else {"scale": "'log'"}) | {"bandwidth": f"{h:.4g}"}
    if known["start"] > 0:
        shown["start"] = f"{known['start']:.4g}"
    shown["restricted_mean" if known["unplaced"] > 0 else "mean"] = f"{known['mean']:.4g}"
    shown["effective_size"] = f"{known['effective_size']:.4g}"
    if known["unplaced"] > 0:
        shown["unplaced"] = f"{known['unplaced']:.4g}"
    return shown | {"status": Status(int(status)).name}
