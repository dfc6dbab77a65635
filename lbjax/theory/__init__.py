"""The paper's theory of Jones's estimator, for any model and bias.

Throughout, γ = f ∫ωf / ω, and ∫γ is the paper's μc. Derivatives of f come from autodiff. `bias`
and `kernel` are as in `lbjax.fit`, except that the bias cannot be an array.

An integral that diverges gives `inf` and a warning, not a number that depends on the quadrature.
Under length bias ∫γ diverges whenever f(0) > 0, as for the paper's Models 1, 2, 5 and 6, and R(f″)
diverges for Models 3 and 4. Functions of such integrals take an `interval` to integrate over.

Examples:
    >>> model = lb.models.gamma(8.0)
    >>> print(f"{lb.theory.h_amise(model, 500):.3f}")
    0.783
"""

from collections.abc import Callable
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import Fit
from .._designs.keywords import Bias, Design, takes_design
from .._designs.prepare import prepare
from .._engine.budget import within_budget
from .._engine.compiling import compiled
from .._engine.host import (
    Numbers,
    as_array,
    as_points,
    as_positive,
    on_their_device,
    report,
    working_dtype,
)
from .._engine.numerics import derivative
from .._engine.status import nan_if_failed, worst
from .._paper import criteria, kernels
from .._paper.bootstrap import checked_pilot
from .._paper.kernels import Kernel, as_kernel
from .._paper.selectors import Request, estimated_roughness
from .._samples.sample import moments
from .._samples.support import Boundaries
from ..models._model import Model, cell_rule, edges_of
from . import _pointwise
from ._pointwise import bootstrap_world, gamma_of, integral, model_world

__all__ = [
    "amise",
    "amse",
    "bootstrap_amise",
    "bootstrap_mean",
    "bootstrap_mse",
    "bootstrap_variance",
    "h_amise",
    "h_amse",
    "ise",
    "mean",
    "mse",
    "optimal_pilot",
    "variance",
]

_ISE_POINTS = 2**12
Interval = tuple[float, float] | None


@on_their_device
def mean(model: Model, x: Numbers, h: Numbers, *, kernel: str | Kernel = "gaussian") -> Array:
    """E f̂(x) = (K_h∗f)(x), whatever the bias.

    The paper's expansion drops an O(1/n) bias, which comes from dividing by Σ 1 / ω(Yᵢ) and
    which Monte Carlo shows at small n: the true mean is larger by [(K_h∗f) ∫γ − K_h∗γ] / n.
    """
    return _pointwise.mean(model_world(model, None), *_points(x, h), as_kernel(kernel))


@on_their_device
def variance(
    model: Model,
    x: Numbers,
    h: Numbers,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
    self_normalised: bool = False,
) -> Array:
    """Var f̂(x) = [K_h²∗γ − (K_h∗f)²] / n at x, as in the paper's first theorem.

    That treats the estimator's μ̂ as known, and so drops an O(1/n) term that Monte Carlo shows
    unless h is small. With `self_normalised` it is kept: with m = K_h∗f, the variance is then
    [K_h²∗γ − 2m K_h∗γ + m² ∫γ] / n.
    """
    world = model_world(model, bias)
    return _pointwise.variance(world, *_points(x, h), _size(n), as_kernel(kernel), self_normalised)


@on_their_device
def mse(
    model: Model,
    x: Numbers,
    h: Numbers,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
    self_normalised: bool = False,
) -> Array:
    """The squared bias of `mean` plus `variance`, whose dropped O(1/n) term it shares."""
    world = model_world(model, bias)
    return _pointwise.mse(world, *_points(x, h), _size(n), as_kernel(kernel), self_normalised)


@on_their_device
def amse(
    model: Model,
    x: Numbers,
    h: Numbers,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
) -> Array:
    """h⁴ μ₂² f″(x)² / 4 + R(K) γ(x) / (nh). It drops every O(1/n) term of `variance`."""
    points, bandwidth = _points(x, h)
    return _asymptotic(as_kernel(kernel), bandwidth, *_local_terms(model, points, n, bias))


@on_their_device
def h_amse(
    model: Model,
    x: Numbers,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
) -> Array:
    """The local bandwidth that minimises `amse`. It is infinite where f″ = 0."""
    terms = _local_terms(model, _points(x, 1)[0], n, bias)
    return criteria.amise_bandwidth(as_kernel(kernel), *terms)


@on_their_device
def amise(
    model: Model,
    h: Numbers,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
    interval: Interval = None,
) -> Array:
    """h⁴ μ₂² R(f″) / 4 + R(K) ∫γ / (nh), the integral of `amse`.

    It drops an O(1/n) term, about −R(f) ∫γ / n, so Monte Carlo falls below it.
    """
    terms = _global_terms(model, n, bias, interval, order=2)
    return _asymptotic(as_kernel(kernel), _points(h, h)[1], *terms)


@on_their_device
def h_amise(
    model: Model,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
    interval: Interval = None,
) -> Array:
    """The bandwidth that minimises `amise`: `inf` if ∫γ diverges, and 0 if R(f″) does."""
    terms = _global_terms(model, n, bias, interval, order=2)
    return criteria.amise_bandwidth(as_kernel(kernel), *terms)


@on_their_device
def optimal_pilot(
    model: Model,
    n: Numbers,
    *,
    bias: Bias = "length",
    kernel: str | Kernel = "gaussian",
    interval: Interval = None,
) -> Array:
    """g₀ = [(5/2) R(K″) ∫γ / (n μ₂ R(f‴))]^(1/7), the paper's pilot for estimating R(f″).

    For a kernel without a square-integrable K″ it is the Gaussian's, at an equivalent width. The
    5/2 is the paper's; with 1 in its place the two leading biases of R(f̂″) would cancel.
    """
    terms = _global_terms(model, n, bias, interval, order=3)
    return criteria.optimal_pilot_for(as_kernel(kernel), *terms)


@on_their_device
@within_budget
def ise(fit: Fit, truth: Model | Callable[[Array], Array]) -> Array:
    """∫ (fit.pdf − f)², over the whole line.

    Args:
        fit: One fit. Map over a batch with `jax.vmap`.
        truth: A model, or a density function. A function is followed for the width of the
            fit's range beyond each of its ends.
    """
    kde, back = fit._kde.smoothed(), fit._kde.scale.back
    marks = [back(jnp.linspace(*kde.extent(), _ISE_POINTS))]
    low, high = marks[0][0], marks[0][-1]
    if isinstance(truth, Model):
        marks.append(edges_of(truth).astype(low.dtype))
    else:
        marks.append(jnp.linspace(2 * low - high, 2 * high - low, _ISE_POINTS))
    # Points around the values too, in case a long tail makes the even ones too sparse.
    values = kde.sample.values
    values = values[:: -(-len(values) // (_ISE_POINTS // 8)), None]
    marks.append(back(values + kde.half_width * jnp.linspace(-1, 1, 7, dtype=low.dtype)).ravel())
    points, weights = cell_rule(jnp.sort(jnp.concatenate(marks)))
    density = truth.pdf if isinstance(truth, Model) else truth
    return jnp.sum(jnp.where(weights > 0, weights * (fit.pdf(points) - density(points)) ** 2, 0))


@takes_design
def bootstrap_mean(
    y: Numbers,
    x: Numbers,
    h: Numbers,
    scheme: str = "jones",
    pilot: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """E* f̂*(x) over the draws of `lbjax.bootstrap_sample`, whose arguments it shares.

    It is `mean` with the resampling's true density for f, and drops the same O(1/n) term.
    """
    world, _, status = bootstrap_world(y, scheme, pilot, design, as_kernel(kernel))
    return nan_if_failed(status, _pointwise.mean(world, *_points(x, h), as_kernel(kernel)))


@takes_design
def bootstrap_variance(
    y: Numbers,
    x: Numbers,
    h: Numbers,
    scheme: str = "jones",
    pilot: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    self_normalised: bool = False,
    **design: Unpack[Design],
) -> Array:
    """Var* f̂*(x), which is `variance` with the resampling's true density for f.

    The paper's form treats each resample's μ̂* as known, and so drops an O(1/n) term that real
    resampling shows. `self_normalised` keeps it.
    """
    world, n, status = bootstrap_world(y, scheme, pilot, design, as_kernel(kernel))
    result = _pointwise.variance(world, *_points(x, h), n, as_kernel(kernel), self_normalised)
    return nan_if_failed(status, result)


@takes_design
def bootstrap_mse(
    y: Numbers,
    x: Numbers,
    h: Numbers,
    scheme: str = "jones",
    pilot: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    self_normalised: bool = False,
    **design: Unpack[Design],
) -> Array:
    """MSE*(h, x), against the resampling's true density. `lbjax.bootstrap_mise` integrates it.

    It shares the dropped O(1/n) term of `bootstrap_variance`.
    """
    world, n, status = bootstrap_world(y, scheme, pilot, design, as_kernel(kernel))
    result = _pointwise.mse(world, *_points(x, h), n, as_kernel(kernel), self_normalised)
    return nan_if_failed(status, result)


@takes_design
def bootstrap_amise(
    y: Numbers,
    h: Numbers,
    pilot: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """AMISE*(h) = h⁴ μ₂² R(f̂″_g) / 4 + R(K) Σpᵢ² / h, of the first bootstrap.

    With the default pilot, g₀, its minimiser is the `"bootstrap_opt"` bandwidth. It drops the same
    O(1/n) term as `amise`.
    """
    smoother = as_kernel(kernel)
    g, sample = checked_pilot(pilot, prepare(y, design))
    summary, smooth = moments(sample), criteria.pilot_kernel(smoother, 2)
    g = criteria.optimal_pilot(summary, smoother) if g is None else g
    g *= kernels.width_ratio(smooth, smoother)
    curvature, status = _roughness(
        Request(sample, Boundaries(), None, smoother), summary, smooth, g, 2
    )
    report(status := worst(sample.status, status))
    relative = as_positive("h", h, sample.dtype) / g
    return nan_if_failed(
        status, _asymptotic(smoother, relative, summary.concentration, curvature) / g
    )


_roughness = compiled("kernel", "order")(estimated_roughness)


def _points(x: Numbers, h: Numbers) -> tuple[Array, Array]:
    dtype = working_dtype(as_array("x", x))
    return jnp.asarray(as_points(x, dtype)), jnp.asarray(as_positive("h", h, dtype))


def _size(n: Numbers) -> Array:
    return as_positive("n", n, np.dtype(np.float32))


def _asymptotic(kernel: Kernel, h: Array, noise: Array, curvature: Array) -> Array:
    return h**4 * kernel.variance**2 * curvature / 4 + kernel.roughness * noise / h


def _local_terms(model: Model, x: Array, n: Numbers, bias: Bias) -> tuple[Array, Array]:
    return gamma_of(model_world(model, bias))(x) / _size(n), derivative(model.pdf, 2)(x) ** 2


def _global_terms(
    model: Model, n: Numbers, bias: Bias, interval: Interval, order: int
) -> tuple[Array, Array]:
    noise = integral(model, gamma_of(model_world(model, bias)), "f / ω", interval)
    slope = derivative(model.pdf, order)
    roughness = integral(
        model, lambda x: slope(x) ** 2, f"derivative {order} of f, squared,", interval
    )
    return noise / _size(n), roughness
