"""Known densities to simulate from: the paper's six, mixtures, and any density function.

Examples:
    >>> model = lb.models.mixture([lb.models.gamma(4, 2), lb.models.normal(5, 0.3)], [3, 1])
    >>> model.sample(jax.random.key(0), (10, 200), bias="area").shape
    (10, 200)
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._engine.compiling import compiled
from .._engine.host import AnyArray, as_interval, as_positive
from ._model import CELLS, Model, cell_rule

__all__ = ["Model", "from_density", "gamma", "lognormal", "mixture", "normal", "paper"]

_POSITIVE = (0.0, math.inf)
_NORMAL, _GAMMA, _LOGNORMAL = range(3)
_PADDED_PARTS = 8
_GRADED_EDGES = 257


class _Part(NamedTuple):
    kind: int
    first: float
    second: float
    weight: float = 1.0


def normal(mean: float, sd: float, *, support: tuple[float, float] = _POSITIVE) -> Model:
    """A normal density, cut to `support` (by default, to positive values) and renormalised."""
    part = _Part(_NORMAL, _finite("mean", mean), _positive("sd", sd))
    return _from_parts([part], f"normal({mean:g}, {sd:g})", support)


def gamma(shape: float, rate: float = 1.0) -> Model:
    """A gamma density, with mean shape / rate."""
    part = _Part(_GAMMA, _positive("shape", shape), _positive("rate", rate))
    return _from_parts([part], f"gamma({shape:g}, {rate:g})", _POSITIVE)


def lognormal(mu: float, sigma: float) -> Model:
    """The density of exp(X), for X normal with mean `mu` and standard deviation `sigma`."""
    part = _Part(_LOGNORMAL, _finite("mu", mu), _positive("sigma", sigma))
    return _from_parts([part], f"lognormal({mu:g}, {sigma:g})", _POSITIVE)


def mixture(
    parts: Sequence[Model],
    weights: Sequence[float] | None = None,
    *,
    support: tuple[float, float] = _POSITIVE,
    name: str | None = None,
) -> Model:
    """Mix normal, gamma and lognormal models, or mixtures of them.

    The parts are mixed uncut, and the whole is then cut to `support` and renormalised.

    Args:
        parts: The models to mix.
        weights: Their proportions, which need not add up to 1. Equal by default.
        support: Where the mixture lives.
        name: What tables call it.
    """
    if not parts or any(getattr(getattr(p, "_density", 0), "func", 0) is not _mixed for p in parts):
        raise ValueError("parts must be one or more normal, gamma, lognormal or mixture models")
    shares = as_positive(
        "weights", [1] * len(parts) if weights is None else weights, np.dtype(float)
    )
    if shares.shape != (len(parts),):
        raise ValueError(f"there are {len(parts)} parts, but weights has shape {shares.shape}")
    shares = shares / shares.sum()
    flat = [
        _Part(int(kind), first, second, share * weight)
        for model, share in zip(parts, shares, strict=True)
        for kind, first, second, weight, _ in model._density.args[0]
        if weight > 0
    ]
    label = " + ".join(f"{s:.3g} {model.name}" for model, s in zip(parts, shares, strict=True))
    return _from_parts(flat, name or label, support)


def from_density(
    density: Callable[[Array], Array], support: tuple[float, float], *, name: str | None = None
) -> Model:
    """A model with any density.

    Args:
        density: An elementwise JAX function. It need not integrate to 1.
        support: The interval it lives on. Its upper end may be infinite.
        name: What tables call it; by default the function's name.

    Examples:
        >>> weibull = lb.models.from_density(lambda x: x * jnp.exp(-x * x), (0, jnp.inf))
        >>> print(f"{weibull.pdf(1.0):.4f}")
        0.7358
    """
    low, high = as_interval("support", support, np.dtype(float)).tolist()
    if math.isinf(low):
        raise ValueError("the support must start at a finite point: give one below all of the mass")
    # A function of its own, or code compiled for an earlier model would keep what it closed over.
    fresh = Partial(lambda x: density(x))
    width = min(high - low, 1e12)
    probes = np.union1d(np.linspace(0, width, 2**14), width * np.geomspace(1e-24, 1, 2**14)) + low
    masses = _masses_between(fresh, probes, tolerate_overflow=math.isinf(high))
    if math.isinf(high):
        # Far enough for volume bias too.
        beyond = np.cumsum((masses * (probes[1:] - low) ** 3)[::-1])[::-1]
        width = probes[np.count_nonzero(beyond > 1e-10 * beyond[0])] - low
    levels = np.linspace(0, masses.sum(), CELLS // 4 + 2)[1:-1]
    edges = np.concatenate(
        [
            low + np.linspace(0, width, CELLS // 2 + 1),
            low + width * np.geomspace(1e-10, 1, CELLS // 4, endpoint=False),
            np.interp(levels, np.cumsum(masses), probes[1:]),
        ]
    )
    edges = np.sort(edges)
    scaled = Partial(_divided, fresh, _masses_between(fresh, edges).sum().item())
    return Model(name or getattr(density, "__name__", "density"), (low, high), scaled, edges)


def paper(number: int) -> Model:
    """Model 1 to 6 of the paper. Those with normal parts are cut to y > 0 and renormalised."""
    spikes = [_Part(_NORMAL, k / 12, 1 / 80, 1 / 10) for k in range(4, 9)]
    models = {
        1: [_Part(_NORMAL, 0.5, 0.2)],
        2: [_Part(_NORMAL, mean, 0.075, 1 / 3) for mean in (0.25, 0.5, 0.75)],
        3: [_Part(_GAMMA, 1.5**2, 5 * 1.5)],
        4: [_Part(_GAMMA, b**2, 8 * b, 1 / 3) for b in (1.5, 3.0, 6.0)],
        5: [_Part(_NORMAL, mean, 3 / 40, 9 / 20) for mean in (0.3, 0.7)]
        + [_Part(_NORMAL, 0.5, 1 / 32, 1 / 10)],
        6: [_Part(_NORMAL, 0.5, 1 / 8, 1 / 2), *spikes],
    }
    if number not in models:
        raise ValueError(f"unknown model {number!r}: the paper's are 1, 2, 3, 4, 5 and 6")
    return _from_parts(models[number], int(number), _POSITIVE)


def _finite(name: str, number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return float(number)


def _positive(name: str, number: float) -> float:
    return float(as_positive(name, number, np.dtype(float), scalar=True))


def _divided(density: Partial, total: float, x: Array) -> Array:
    return density(x) / total


def _mixed(table: Array, total: float, x: Array) -> Array:
    """Each row of the table is a part's kind, two parameters, weight and log constant."""
    kind, first, second, weight, constant = table.T.astype(x.dtype)
    x = x[..., None]
    positive = jnp.where(x > 0, x, 1)
    logarithm = jnp.log(positive)
    scaled = positive * second / jnp.where(kind == _GAMMA, first, 1)
    exponent = jnp.select(
        [kind == _NORMAL, kind == _GAMMA],
        [-0.5 * ((x - first) / second) ** 2, first * (jnp.log(scaled) - scaled + 1) - logarithm],
        -0.5 * ((logarithm - first) / second) ** 2 - logarithm,
    )
    heights = jnp.where((kind == _NORMAL) | (x > 0), jnp.exp(exponent + constant), 0)
    return jnp.sum(weight * heights, axis=-1) / total


def _log_constant(part: _Part) -> float:
    if part.kind == _GAMMA:
        return part.first * (math.log(part.first) - 1) - math.lgamma(part.first)
    return -math.log(part.second * math.sqrt(2 * math.pi))


def _part_edges(part: _Part, count: int) -> np.ndarray:
    """Points over all of a part's mass, under any of the named biases."""
    kind, first, second, _ = part
    if kind == _NORMAL:
        return first + second * np.linspace(-9, 9, count)
    if kind == _LOGNORMAL:
        return np.exp(first + second * np.linspace(-8, 7 + 3 * second, count))
    # The cube root of a gamma variable is nearly normal.
    spread = 10 * math.sqrt(first + 3)
    return (
        np.linspace(np.cbrt(max(first - spread, 0)), np.cbrt(first + 23 + spread), count) ** 3
        / second
    )


def _from_parts(parts: list[_Part], name: str | int, support: tuple[float, float]) -> Model:
    low, high = as_interval("support", support, np.dtype(float)).tolist()
    if all(part.kind != _NORMAL for part in parts):
        low = max(low, 0.0)
    count = (CELLS + 1 - _GRADED_EDGES) // len(parts)
    edges = np.clip(np.concatenate([_part_edges(part, count) for part in parts]), low, high)
    # Graded towards the start, where a gamma density or 1 / ω may have a pole.
    start, grading = edges.min(), np.geomspace(1e-12, 1, CELLS + 1 - len(edges), endpoint=False)
    edges = np.sort(
        np.concatenate([start + (np.median(np.unique(edges)) - start) * grading, edges])
    )
    rows = [(*part, _log_constant(part)) for part in parts]
    table = np.array(rows + [(_NORMAL, 0, 1, 0, 0)] * (-len(rows) % _PADDED_PARTS), float)
    total = _masses_between(Partial(_mixed, table, 1.0), edges).sum().item()
    return Model(name, (low, high), Partial(_mixed, table, total), edges)


@compiled()
def _heights(density: Partial, edges: AnyArray) -> tuple[Array, Array, Array]:
    points, weights = cell_rule(edges)
    return points, weights, jnp.broadcast_to(density(points), points.shape)


def _masses_between(
    density: Partial, edges: np.ndarray, tolerate_overflow: bool = False
) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        points, weights, heights = map(np.asarray, _heights(density, edges))
    # A point that rounds onto an end of the support may sit on an integrable pole.
    inside = (
        (weights > 0)
        & (points > points.dtype.type(edges[0]))
        & (points < points.dtype.type(edges[-1]))
    )
    heights = np.where(inside & (np.isfinite(heights) | (not tolerate_overflow)), heights, 0)
    if (bad := ~(np.isfinite(heights) & (heights >= 0))).any():
        raise ValueError(f"the density is negative or not finite at {points[bad][0]:g}")
    masses = np.sum(weights * heights, axis=1, dtype=float)
    if not masses.sum() > 0:
        raise ValueError("the density has no mass on its support")
    return masses
