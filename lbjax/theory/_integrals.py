"""Integrals over a model's support that can tell when they diverge."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import as_interval
from .._core.numerics import Elementwise, integrate
from .._core.status import is_traced, warn
from ..models._model import Model, cell_rule, edges_of

_NEAREST = 1e-5
# A pole whose integral grows by less than this share for each decade cannot show in any sample.
_FAINTEST_POLE = 1e-9


def integral(
    model: Model, function: Elementwise, name: str, interval: tuple[float, float] | None = None
) -> Array:
    """The integral over the support or a part of it, or `inf` with a warning."""
    body, tails = _body_and_tails(model, function, name, interval)
    return body + tails[0] + tails[1]


def diverges_at(model: Model, function: Elementwise, name: str) -> tuple[Array, Array]:
    """Whether the integral diverges at the lower and at the upper end of the support."""
    tails = _body_and_tails(model, function, name, None)[1]
    return jnp.isinf(tails[0]), jnp.isinf(tails[1])


def _body_and_tails(
    model: Model, function: Elementwise, name: str, interval: tuple[float, float] | None
) -> tuple[Array, list[Array]]:
    """Next to an end the integrand is taken for a power, fitted on the two decades before it."""
    edges = edges_of(model)
    low, high = model._edges[[0, -1]].tolist()
    if interval is not None:
        low, high = np.clip(as_interval("interval", interval, np.dtype(float)), low, high).tolist()
    scale = min(high - low, float(np.median(model._edges) - model._edges[0]))
    gaps = [
        max(_NEAREST * scale, 100 * float(jnp.finfo(edges.dtype).eps) * abs(end))
        if math.isclose(end, bound, abs_tol=1e-9 * scale)
        else 0.0
        for end, bound in zip((low, high), model.support, strict=True)
    ]
    points, weights = cell_rule(jnp.clip(edges, low + gaps[0], high - gaps[1]))
    body = jnp.sum(jnp.where(weights > 0, weights * function(points), 0))

    def tail(end: float, gap: float) -> Array:
        if gap == 0:
            return jnp.zeros_like(body)
        marks = jnp.asarray(end + gap * np.array([1.0, 10.0, 100.0]), edges.dtype)
        near, far = jnp.abs(integrate(function, marks[:-1], marks[1:]))
        ratio = near / jnp.where(far > 0, far, jnp.inf)
        steep = lax.stop_gradient(ratio > 0.9)
        diverges = steep & (near > _FAINTEST_POLE * body)
        if not is_traced(diverges) and diverges:
            warn(f"the integral of {name} diverges at {end:g} for {model}: it is infinite")
        return jnp.where(diverges, jnp.inf, near * ratio / jnp.where(steep, 1, 1 - ratio))

    return body, [tail(low, gaps[0]), tail(high, -gaps[1])]
