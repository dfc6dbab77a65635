"""Estimators, criteria and bootstrap samples, as plain functions of a sample."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array, lax

from .._designs.keywords import Design, bias_everywhere, takes_design
from .._designs.prepare import prepare, resolve_support
from .._engine import plan
from .._engine.budget import map_over, within_budget
from .._engine.compiling import compiled, is_traced
from .._engine.host import (
    Numbers,
    as_points,
    as_positive,
    as_shape,
    as_vector,
    at_any_points,
    report,
    too_fine,
    usable,
)
from .._engine.numerics import Elementwise, implicit_root
from .._engine.status import nan_if_failed, worst
from .._paper import criteria, estimators
from .._paper.bootstrap import (
    build_pilot,
    build_target,
    cdf_of_draws,
    checked_pilot,
    draw_from_pilot,
    draw_tilted,
)
from .._paper.criteria import Target, mise
from .._paper.kernels import Kernel, as_kernel
from .._paper.selectors import lag_range, unresolved_unless
from .._samples import pair_table
from .._samples.pairs import PairProblem, all_pairs
from .._samples.sample import Sample, moments
from .._samples.support import Boundaries


@takes_design
def density(
    y: Numbers,
    x: Numbers,
    h: Numbers,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """Jones's estimator Σ pᵢ K_h(x − Yᵢ), by exact sums and with no boundary correction.

    Memory stays bounded whatever the sizes of y and x.

    Args:
        y: One sample.
        x: The points, of any shape.
        h: The bandwidth. An array is broadcast against x, as for `local_bandwidth`.
        kernel: As in `fit`.
        **design: How the sample was collected, as in `fit`.

    Examples:
        >>> print(lb.density([1.0, 3.0], [1.0, 3.0], 1.0, bias=None, kernel="epanechnikov"))
        [0.375 0.375]
    """
    return _estimate(estimators.jones, prepare(y, design), x, h, kernel)


@takes_design
def cdf(
    y: Numbers,
    x: Numbers,
    h: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """Cox's distribution function Σ pᵢ 1{Yᵢ ≤ x}, or given h the smooth Σ pᵢ W((x − Yᵢ) / h).

    The arguments are those of `density`. See `select_cdf_bandwidth` for h. For durations, the
    step function is one less the Kaplan–Meier, product-limit or Vardi curve.

    Examples:
        >>> print(lb.cdf([1.0, 2.0, 2.0], [0.5, 1.0, 2.0]))
        [0.  0.5 1. ]
    """
    if h is None:
        return _estimate(_cox, prepare(y, design), x, 1, kernel)
    return _estimate(estimators.smooth_cdf, prepare(y, design), x, h, kernel)


@takes_design
def bhattacharyya_density(
    y: Numbers,
    x: Numbers,
    h: Numbers,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """Bhattacharyya's estimator μ̂ f̃_h(x) / ω(x), which smooths first and corrects after.

    It need not integrate to 1, and it grows without bound where ω nears 0; where ω(x) ≤ 0 it is 0.
    Prefer `density`, whose arguments it shares. The bias cannot be an array.

    Examples:
        >>> print(lb.bhattacharyya_density([1.0, 2.0, 2.0], 2.0, 0.5, kernel="rectangular"))
        0.5
    """
    sample = prepare(y, design)
    omega = bias_everywhere(design, "Bhattacharyya's estimator", sample.low)
    return _estimate(_ordinary, sample, x, h, kernel, omega)


@takes_design
def cv_score(
    y: Numbers,
    h: Numbers,
    *,
    kernel: str | Kernel = "gaussian",
    support: Numbers | None = None,
    **design: Unpack[Design],
) -> Array:
    """The cross-validation criterion CV(h) = ∫ f̂² − 2 Σ pᵢ f̂₋ᵢ(Yᵢ), differentiable in h.

    It estimates ISE(h) − ∫ f². The sums are exact for up to 1024 values, and binned beyond.
    At a bound of the support that is corrected, they include the values' mirror images.

    Args:
        y: One sample.
        h: A bandwidth, or an array of them.
        kernel: As in `fit`.
        support: As in `select_bandwidth`.
        **design: How the sample was collected, as in `fit`.

    Examples:
        >>> lb.cv_score([1.0, 1.5, 2.0, 2.5, 4.0], jnp.array([0.5, 1.0, 2.0])).shape
        (3,)
    """
    declared, sample = resolve_support(support, prepare(y, design), design)
    return _criterion(
        lambda h: _cv_score(sample, declared.boundaries, h, as_kernel(kernel)), sample, h
    )


@takes_design
def bootstrap_mise(
    y: Numbers,
    h: Numbers,
    scheme: str = "jones",
    pilot: Numbers | None = None,
    *,
    kernel: str | Kernel = "gaussian",
    support: Numbers | None = None,
    **design: Unpack[Design],
) -> Array:
    """MISE*(h) of a smooth bootstrap, in closed form and differentiable in h.

    It is ∫ (K_h∗t − t)² + [R(K) ∫γ / h − ∫ (K_h∗t)²] / n, where t is the true density of the
    resampling and γ = t ∫ωt / ω. Like the paper's, it drops an O(1/n) term, which
    `theory.bootstrap_variance` describes.

    Args:
        y: One sample.
        h: A bandwidth, or an array of them.
        scheme: `"jones"` or `"common"`; see `bootstrap_sample`.
        pilot: The pilot bandwidth; see `bootstrap_sample`.
        kernel: As in `fit`.
        support: As in `select_bandwidth`.
        **design: `bias`, though not as an array, and `counts`, as in `fit`.

    Examples:
        >>> slope = jax.grad(lambda h: lb.bootstrap_mise([1.0, 1.5, 2.0, 2.5, 4.0], h))
        >>> bool(slope(0.1) < 0 < slope(2.0))
        True
    """
    declared, sample = resolve_support(support, prepare(y, design), design)
    kernel = as_kernel(kernel)
    g, sample = checked_pilot(pilot, sample)

    def curve(h: Array) -> tuple[Array, Array]:
        source, omega = build_pilot(sample, design, kernel, scheme, g)
        target = build_target(sample, source, omega, declared.boundaries, _largest_usable(h))
        return _bootstrap_mise(target, sample.status, h, kernel)

    # A concrete sample stays so, for a bias function that cannot be traced.
    return _criterion(within_budget(curve) if is_traced(sample, g) else curve, sample, h)


def _cox(sample: Sample, x: Array, _h: Array, _kernel: Kernel) -> Array:
    return estimators.cox_cdf(sample, x)


def _ordinary(sample: Sample, x: Array, h: Array, kernel: Kernel) -> Array:
    return estimators.jones(sample.unweighted(), x, h, kernel)


def _estimate(
    estimator: Callable[..., Array],
    sample: Sample,
    x: Numbers,
    h: Numbers,
    kernel: str | Kernel,
    omega: Elementwise | None = None,
) -> Array:
    """The estimator at each x and h, divided by ω(x) / μ̂ if ω is given."""
    points, bandwidths = as_points(x, sample.dtype), as_positive("h", h, sample.dtype)
    try:
        jnp.broadcast_shapes(points.shape, bandwidths.shape)
    except ValueError:
        raise ValueError(
            f"h has shape {bandwidths.shape}, which does not broadcast with x's {points.shape}"
        ) from None
    report(sample.status)

    def at_points(x: Array, h: Array) -> Array:
        result = _evaluate(estimator, sample, x, h, as_kernel(kernel))
        if omega is not None:
            result = _over_bias(result, sample, omega(jnp.asarray(x)), omega(sample.values))
        return result if estimator is _cox else _unless_merged(result, sample, h)

    return at_any_points(at_points, points, bandwidths)


@compiled()
def _over_bias(density: Array, sample: Sample, at_points: Array, at_values: Array) -> Array:
    ratio = at_points / jnp.sum(sample.masses * at_values)
    # Where ω is 0 the result is 0, unless the sample has failed and it is NaN.
    return jnp.where(ratio > 0, density, 0 * density) / jnp.where(ratio > 0, ratio, 1)


def _criterion(scores_and_status: Callable[[Array], Any], sample: Sample, h: Numbers) -> Array:
    def at_bandwidths(h: Array) -> Array:
        scores, status = scores_and_status(h)
        report(status)
        return _unless_merged(scores, sample, h)

    return at_any_points(at_bandwidths, as_positive("h", h, sample.dtype))


def _unless_merged(result: Array, sample: Sample, h: Array) -> Array:
    """NaN where h is too fine for traced values, which `jit` may have rounded without a word."""
    if not is_traced(sample.recorded):
        return result
    return jnp.where(too_fine(h, sample.low, sample.high), jnp.nan, result)


@compiled("estimator", "kernel", terms=("sample", "x"))
def _evaluate(
    estimator: Callable[..., Array], sample: Sample, x: Array, h: Array, kernel: Kernel
) -> Array:
    valid, h = usable(h)
    return nan_if_failed(
        sample.status, jnp.where(valid, sample.placed * estimator(sample, x, h, kernel), jnp.nan)
    )


@compiled()
def _largest_usable(h: Array) -> Array:
    return lax.stop_gradient(jnp.max(h, where=usable(h)[0], initial=0))


def _curve(criterion: Elementwise, h: Array, unit: Array, status: Array) -> tuple[Array, Array]:
    """A criterion that takes and gives lengths in `unit`, at each h."""
    valid, relative = usable(h / unit)
    scores = map_over(criterion, relative.ravel()).reshape(h.shape) / unit
    return nan_if_failed(status, jnp.where(valid, scores, jnp.nan)), status


@compiled("kernel", terms=("sample", "sample", "h"))
def _cv_score(
    sample: Sample, boundaries: Boundaries, h: Array, kernel: Kernel
) -> tuple[Array, Array]:
    summary = moments(sample)
    problem = PairProblem(sample, boundaries, summary.spread, criteria.cv_weighing(sample))
    if sample.length <= plan.MOST_EXACT_PAIRS or h.size == 0:
        pairs = all_pairs(problem)
    else:
        relative = usable(h / summary.spread)[1]
        lags = lag_range(kernel, relative.min(), relative.max())
        pairs = pair_table.pairs_up_to(problem, *lags, summary.mean, pair_table.EVALUATION)

    def criterion(h: Array) -> Array:
        return sample.placed**2 * criteria.cv(pairs, summary.concentration, kernel, h)

    return _curve(
        criterion, h, summary.spread, worst(sample.status, unresolved_unless(pairs.resolved))
    )


@compiled("kernel", terms=("target", "h"))
def _bootstrap_mise(target: Target, status: Array, h: Array, kernel: Kernel) -> tuple[Array, Array]:
    def criterion(h: Array) -> Array:
        return mise(target, kernel, h) + target.beyond

    return _curve(criterion, h, target.unit, worst(status, unresolved_unless(target.resolved)))


@takes_design
def bootstrap_sample(
    key: Array,
    y: Numbers,
    scheme: str = "jones",
    pilot: Numbers | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """Draw a smooth bootstrap sample, biased in the same way as y.

    Draws are kept to the interval around the data on which ω(z) ≥ min ω(Yᵢ) / 2, so that none
    gets an unbounded mass.

    Args:
        key: A JAX random key.
        y: One sample.
        scheme: `"jones"` draws from ω(z) f̂_g(z), with f̂_g Jones's estimate. `"common"` draws
            from the ordinary kernel estimate of y's own density.
        pilot: The pilot bandwidth g. The default is the optimal pilot g₀ for `"jones"`, and
            (σ̂ / 0.2) n^(−1/9) / 8, converted from the Epanechnikov kernel, for `"common"`.
        shape: The shape of the result. The default is the sample's size n, and must be
            replaced when `counts` is traced.
        kernel: As in `fit`.
        **design: `bias`, though not as an array, and `counts`, as in `fit`.

    Examples:
        >>> draws = lb.bootstrap_sample(jax.random.key(0), [1.0, 1.5, 2.0, 2.5, 4.0])
        >>> draws.shape, bool(draws.min() >= 0.5)
        ((5,), True)
    """
    g, sample = checked_pilot(pilot, prepare(y, design))
    report(sample.status)
    sizes = as_shape(_sample_size(y, design.get("counts")) if shape is None else shape)
    smoother = as_kernel(kernel)
    source, omega = build_pilot(sample, design, smoother, scheme, g)
    if source.corrects_bias:
        draws = draw_tilted(key, sizes, source, omega)
    else:
        draws = draw_from_pilot(key, sizes, source)
    if is_traced(draws):
        draws = implicit_root(cdf_of_draws(source, omega), draws)
    return nan_if_failed(sample.status, draws)


def _sample_size(y: Numbers, counts: Numbers | None) -> int:
    if counts is None:
        return len(as_vector("y", y))
    if is_traced(total := as_vector("counts", counts).sum()):
        raise ValueError("the sample's size is not known when counts is traced: give shape")
    return int(total)
