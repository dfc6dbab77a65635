"""First and second derivatives, forward and reverse, on each side of each threshold in the plan.

One parameter t moves the data, the bias, the bandwidth and the points at once. The derivatives are
compared with finite differences of the float64 reference, or where it has no such function, of the
package's own values.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import lbjax as lb
from lbjax._engine.compiling import assuming

from .. import reference as direct
from ..reference import approx

X, KEY = np.array([0.6, 2.0, 5.0]), jax.random.key(0)


def moved(y, t):
    return y * (1 + 0.1 * t * np.sin(y)), 1 + 0.3 * t, 1 + 0.2 * t


def bounded(y, s, **design):
    return lb.fit(y, 0.5 * s, support=(0, 30), boundary="reflect", **design)


def reflected(y, p, x, s):
    return direct.density(y, p, x, 0.5 * s) + direct.density(y, p, -x, 0.5 * s)


def reflected_cdf(y, p, x, s):
    return p @ (stats.norm.cdf((x - y) / (0.5 * s)) - stats.norm.cdf((-x - y) / (0.5 * s)))


def grid_points(y, s):
    return np.linspace(0, y.max() + 1.01 * 2.5 * s, 256)[:100]


def selected(method):
    return lambda y, s, **design: lb.select_bandwidth(y, method, **design).bandwidth


def cohort(estimator, use):
    """The bias becomes weights, and every third duration is censored."""

    def function(y, s, bias):
        rows = np.arange(len(y))
        timed = {"bias": "length"} if estimator == "Vardi" else {"entry": 0.05 * (rows % 7)}
        return use(lb.fit(y, 0.5 * s, weights=bias(y), event=rows % 3 > 0, **timed))

    return function


def classes(size):
    def function(y, s, bias):
        edges = s * np.array([1, 2, 3, 4.5, 6, 9, 14])
        fit = lb.fit_classes(edges, y[:6] * np.array([1, 4, 9, 6, 3, 1]), bias=bias, size=size)
        return fit.mean + fit.pdf(5.0) + fit.biased("area").quantile(0.5)

    return function


def weighed_with_open_ends(y, s, bias):
    edges = jnp.concatenate([jnp.zeros(1), s * np.array([2, 3, 4.5, 6, 9]), jnp.full(1, np.inf)])
    grams = y[:6] * np.array([1, 4, 9, 6, 3, 1])
    fit = lb.fit_classes(edges, grams, bias="volume", basis="volume", weighed=500)
    return limits(fit.mean_interval()) + fit.pdf(5.0) + limits(fit.quantile_interval(0.5))


def limits(band):
    return band.lower + 2 * band.upper


CLUSTERS = np.arange(5000) % 9
# Each function, its reference, and its sizes. A first size of None keeps it out of the usual runs.
TABLE = {
    "density": (
        lambda y, s, **d: lb.density(y, X * s, 0.5 * s, **d),
        lambda y, p, s: direct.density(y, p, X * s, 0.5 * s),
        [60, 5000],
    ),
    "cdf": (
        lambda y, s, **d: lb.cdf(y, 2 * s, 0.5 * s, **d),
        lambda y, p, s: p @ stats.norm.cdf((2 * s - y) / (0.5 * s)),
        [None, 60],
    ),
    "cv_score": (
        lambda y, s, **d: lb.cv_score(y, 0.3 * s, **d),
        lambda y, p, s: direct.cv_function(y, p)(0.3 * s),
        [60, 2000],
    ),
    "logpdf": (
        lambda y, s, **d: bounded(y, s, **d).logpdf(X),
        lambda y, p, s: np.log(reflected(y, p, X, s)),
        [None, 60, 5000],
    ),
    "hazard": (
        lambda y, s, **d: bounded(y, s, **d).hazard(2.0),
        lambda y, p, s: reflected(y, p, X[1:2], s) / (1 - reflected_cdf(y, p, 2.0, s)),
        [None, 60],
    ),
    "grid": (
        lambda y, s, **d: bounded(y, s, **d).grid(256)[1][:100] ** 2,
        lambda y, p, s: reflected(y, p, grid_points(y, s), s) ** 2,
        [None, 60, 5000],
    ),
    "quantile": (
        lambda y, s, **d: bounded(y, s, **d).quantile(0.3 * s),
        lambda y, p, s: optimize.brentq(
            lambda x: reflected_cdf(y, p, x, s) - 0.3 * s, 0, 20, xtol=1e-14
        ),
        [None, 60],
    ),
    "rule_of_thumb": (selected("rule_of_thumb"), lambda y, p, s: direct.rule_of_thumb(y, p), [60]),
    "bootstrap_opt": (
        selected("bootstrap_opt"),
        lambda y, p, s: direct.first_bootstrap(y, p, True),
        [None, 60],
    ),
    "sheather_jones": (
        selected("sheather_jones"),
        lambda y, p, s: direct.sheather_jones(y, p),
        [None, 60, 1500],
    ),
    "cv": (
        selected("cv"),
        lambda y, p, s: direct.minimiser(direct.cv_function(y, p), 0.15, 2, 12),
        [None, 60, 1500],
    ),
    "auto": (selected("auto"), None, [None, 60]),
    "bootstrap_mise": (selected("bootstrap_mise"), None, [None, 60]),
    "MISE* curve": (lambda y, s, **d: lb.bootstrap_mise(y, 0.5 * s, **d), None, [None, 60]),
    "cdf plug-in": (lambda y, s, **d: lb.select_cdf_bandwidth(y, **d).bandwidth, None, [None, 60]),
    "local": (
        lambda y, s, **d: (
            lb.local_cdf_bandwidth(y, X * s, **d) + lb.bhattacharyya_density(y, X * s, s, **d)
        ),
        None,
        [None, 60],
    ),
    "log scale": (lambda y, s, **d: lb.fit(y, 0.3 * s, scale="log", **d).pdf(X), None, [None, 60]),
    "mean interval": (
        lambda y, s, **d: limits(bounded(y, s, cluster=CLUSTERS[: len(y)], **d).mean_interval()),
        None,
        [None, 60],
    ),
    "quantile interval": (
        lambda y, s, **d: limits(bounded(y, s, **d).quantile_interval(0.4)),
        None,
        [None, 60],
    ),
    "band": (
        lambda y, s, **d: limits(lb.fit(y, 0.5 * s, **d).band(KEY, X[1:])),
        None,
        [None, 60, 5000],
    ),
    "cdf band": (
        lambda y, s, **d: limits(lb.fit(y, 0.5 * s, **d).band(KEY, X[1:], curve="cdf")),
        None,
        [None, 60],
    ),
    "Vardi": (cohort("Vardi", lambda fit: fit.pdf(2.0)), None, [60]),
    "Vardi's error": (cohort("Vardi", lambda fit: fit.mean_error), None, [None, 60]),
    "product-limit": (
        cohort("product-limit", lambda fit: fit.survival(2.0) + fit.mean_error),
        None,
        [None, 60],
    ),
    "counted classes": (classes(80.0), None, [None, 60]),
    "weighed classes": (weighed_with_open_ends, None, [None, 60]),
}
IMPLICIT = ("quantile", "grid")
# One for each derivative rule of our own: a solver, a root, binning and sums in blocks.
IN_CI = {("cv", 60), ("quantile", 60), ("grid", 60), ("density", 5000)}


def marks_of(name, n):
    if n != TABLE[name][2][0]:
        return [pytest.mark.slow if (name, n) in IN_CI else pytest.mark.exhaustive]
    return [] if name in ("density", "cv_score") else [pytest.mark.toolchain]


CASES = [
    pytest.param(name, n, marks=marks_of(name, n))
    for name, (_, _, sizes) in TABLE.items()
    for n in filter(None, sizes)
]


@pytest.mark.parametrize(("name", "n"), CASES)
def test_two_derivatives_match_finite_differences(name, n, float64):
    (function, by_reference, _), y = TABLE[name], direct.gamma_sample(n, 3)

    def ours(t):
        values, power, s = moved(y, t)
        return jnp.sum(function(values, s, bias=lambda v: v**power))

    def theirs(t):
        values, power, s = moved(y, t)
        return np.sum(by_reference(values, direct.masses(values, power), s))

    forward, reverse = (lambda t: jax.jvp(ours, (t,), (1.0,))), jax.grad(ours)
    # Naming the platform halves the tracing.
    forwards = jax.jit(assuming(accelerated=False)(lambda t: jax.jvp(forward, (t,), (1.0,))))
    # Long enough that neither a lattice nor a solver's tolerance shows in the differences.
    step = (
        2e-2
        if name == "cv"
        else 2e-3
        if name == "band" or "mise" in name.lower() or "Vardi" in name
        else 2e-4
    )
    if by_reference:
        below, at, above = (theirs(t) for t in (-step, 0.0, step))
        first, second = (above - below) / (2 * step), (above - 2 * at + below) / step**2
    else:
        first, second = np.subtract(forwards(step)[0], forwards(-step)[0]) / (2 * step)
    tolerance = 2e-3 if n <= 256 and "mise" not in name.lower() else 5e-2
    # Reverse over reverse takes long to compile, and only differs where a rule is our own.
    twice = jax.value_and_grad(reverse) if n == TABLE[name][2][0] or name in IMPLICIT else None
    twice = twice or (lambda t: jax.jvp(reverse, (t,), (1.0,)))
    for found in (forwards(0.0)[1], jax.jit(assuming(accelerated=False)(twice))(0.0)):
        assert found[0] == approx(first, rel=tolerance)
        assert found[1] == approx(second, rel=tolerance, abs=0.1 * tolerance * abs(first))


def test_the_curvature_of_binned_cv_in_float32():
    curvature = jax.hessian(functools.partial(lb.cv_score, direct.gamma_sample(2000)))(0.3)
    assert curvature == approx(0.0217, rel=0.02)


@pytest.mark.toolchain
def test_a_third_derivative_through_binning_raises():
    def score(t):
        return lb.cv_score(direct.gamma_sample(2000) * t, 0.3)

    with pytest.raises(NotImplementedError, match="only two derivatives"):
        jax.eval_shape(jax.grad(jax.grad(jax.grad(score))), 1.0)


def test_draws_move_with_the_distribution():
    y = direct.gamma_sample(100)

    def drawn(t):
        return (
            lb.fit(y, 0.6, bias=lambda v: v**t, support=(-np.inf, np.inf))
            .sample(KEY, 20_000)
            .mean()
        )

    exact = (direct.masses(y, 1.001) - direct.masses(y, 0.999)) @ y / 0.002
    assert jax.jit(jax.grad(drawn))(1.0) == approx(exact, rel=0.03)
    model = lb.models.gamma(3.0)
    from_model = jax.grad(lambda t: model.sample(KEY, 50_000, lambda v: v**t).mean())
    assert jax.jit(from_model)(1.0) == approx(1, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["jones", "common"])
def test_bootstrap_draws_scale_with_the_data(scheme):
    def drawn(s):
        return lb.bootstrap_sample(KEY, s * direct.gamma_sample(60), scheme, shape=200).mean()

    value, gradient = jax.jit(jax.value_and_grad(drawn))(1.0)
    assert gradient == approx(value, rel=2e-3)


def test_a_negative_value_leaves_the_batchs_gradient_to_the_others():
    batch = np.stack([direct.gamma_sample(60, seed) for seed in range(3)])
    batch[1, 5] = -1

    def total(t):
        return jnp.nansum(jax.vmap(lambda y: lb.fit(y, 0.5, bias=lambda v: v**t).mean)(batch))

    exact = sum((direct.masses(y, 1.501) - direct.masses(y, 1.499)) @ y / 0.002 for y in batch[::2])
    assert jax.jit(jax.grad(total))(1.5) == approx(exact, rel=1e-3)
