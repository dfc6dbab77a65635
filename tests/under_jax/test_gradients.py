"""Gradients, compiled in full: an optimiser that recomputes a value can change its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax._engine import plan

from .. import reference
from ..functions import FUNCTIONS, selector
from ..reference import approx

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def assert_gradients_match_differences(function, n, tolerance, step):
    y, direction = reference.gamma_sample(n, 3), np.random.default_rng(0).normal(size=n)

    def scalar(y, theta):
        return jnp.sum(function(y, bias=lambda v: v**theta))

    both = jax.jit(jax.value_and_grad(scalar, argnums=(0, 1)))
    value, (by_data, by_theta) = both(y, 1.2)
    assert value.dtype == jnp.float64
    for gradient, dy, dtheta in ((by_data @ direction, direction, 0), (by_theta, 0, 1)):
        above, below = (both(y + s * dy, 1.2 + s * dtheta)[0] for s in (step, -step))
        assert gradient == approx((above - below) / (2 * step), rel=tolerance, abs=1e-8)


# The derivative of each of these goes the way of another's.
VARIANTS = {
    "rule_of_thumb_iqr",
    "bootstrap_rt",
    "epanechnikov cv",
    "bootstrap_mise curve",
    "logpdf",
    "rectangular cv",
    "cdf cv",
    "cdf plug-in",
    "local",
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.exhaustive] * (k in VARIANTS)) for k in FUNCTIONS]
)
def test_gradients_match_finite_differences(name, float64):
    # MISE* is binned at every size, and a step must span many nodes not to measure the lattice.
    assert_gradients_match_differences(FUNCTIONS[name], 60, 1e-3, 5e-3 if "mise" in name else 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "n"), [("cv", 400), ("auto", 1500), ("sheather_jones", 5000)])
def test_gradients_of_binned_searches_match_those_of_exact_sums(method, n, float64, monkeypatch):
    y, direction = reference.gamma_sample(n, 3), np.random.default_rng(0).normal(size=n)

    def gradients():
        jax.clear_caches()
        chosen = jax.grad(
            lambda s, t: selector(method)(y + s * direction, bias=lambda v: v**t), (0, 1)
        )
        return jax.jit(chosen)(0.0, 1.2)

    binned = gradients()
    monkeypatch.setattr(plan, "sums_exactly", lambda *_, **__: True)
    # "auto" reads the finest bands of the table, where binning costs its gradient 1.6%.
    np.testing.assert_allclose(binned, gradients(), rtol=2e-2 if method == "auto" else 1e-2)
    jax.clear_caches()


@pytest.mark.exhaustive
def test_a_gradient_knows_that_the_bandwidth_scales_with_the_data():
    """Euler's identity, Σ yᵢ ∂h/∂yᵢ = h, on the slow paths too."""
    both = jax.jit(jax.value_and_grad(selector("auto", support=(0, np.inf))))
    for kind in ("gamma", "lognormal", "outlier", "rounded"):
        y = reference.awkward_sample(kind, 500)
        h, gradient = both(y)
        assert gradient @ y == approx(h, rel=2e-3)


def test_a_float32_gradient_on_the_lattice_matches_differences_of_direct_sums():
    y = reference.gamma_sample(600)
    h, slope = jax.jit(jax.value_and_grad(lambda t: selector("cv")(y, bias=lambda v: v**t)))(1.0)
    criteria = (reference.cv_function(y, reference.masses(y, power)) for power in (1.01, 0.99))
    above, below = (reference.minimiser(cv, 0.9 * float(h), 1.1 * float(h), 3) for cv in criteria)
    assert slope == approx((above - below) / 0.02, rel=0.02)


def test_hidden_and_failed_entries_leave_a_shared_gradient_finite():
    batch = np.stack([reference.gamma_sample(60, seed) for seed in range(3)])
    counts = np.ones((3, 60))
    batch[0, 50:], counts[0, 50:], batch[1, 7] = np.nan, 0, np.nan

    def total(batch, theta):
        fits = jax.vmap(lambda y, c: lb.fit(y, counts=c, bias=lambda v: v**theta))(batch, counts)
        return jnp.where(fits.status == 0, fits.logpdf(2.0), 0).sum()

    by_data, by_theta = jax.jit(jax.grad(total, argnums=(0, 1)))(batch, 1.0)
    assert np.isfinite(by_theta) and by_theta != 0
    np.testing.assert_array_equal(by_data != 0, (counts > 0) & np.array([[True], [False], [True]]))
    assert np.isfinite(by_data).all()
