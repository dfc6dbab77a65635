"""Gradients, compiled in full: an optimiser that recomputes a value can change its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..functions import each_function, selector
from ..reference import approx

pytestmark = pytest.mark.optimised


def assert_gradients_match_differences(function, n, tolerance):
    y, direction = reference.gamma_sample(n, 3), np.random.default_rng(0).normal(size=n)

    def scalar(y, theta):
        return jnp.sum(function(y, bias=lambda v: v**theta))

    both = jax.jit(jax.value_and_grad(scalar, argnums=(0, 1)))
    value, (by_data, by_theta) = both(y, 1.2)
    assert value.dtype == jnp.float64
    for gradient, dy, dtheta in ((by_data @ direction, direction, 0), (by_theta, 0, 1)):
        above, below = (both(y + step * dy, 1.2 + step * dtheta)[0] for step in (1e-6, -1e-6))
        assert gradient == approx((above - below) / 2e-6, rel=tolerance, abs=1e-8)


@each_function
def test_gradients_match_finite_differences(function, float64):
    assert_gradients_match_differences(function, 60, 1e-3)


@pytest.mark.parametrize(("method", "n"), [("cv", 400), ("auto", 1500), ("sheather_jones", 5000)])
def test_gradients_of_binned_searches_match_finite_differences(method, n, float64):
    assert_gradients_match_differences(selector(method), n, 1e-2)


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
