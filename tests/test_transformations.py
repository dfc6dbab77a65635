"""jit, vmap and grad, and the precision of results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb

from . import reference
from .reference import approx

X = np.array([0.5, 2.0, 6.0], np.float32)


def selector(method, **fixed):
    return lambda y, **options: lb.select_bandwidth(y, method, **fixed, **options).bandwidth


def bounded(y, boundary="linear", **options):
    return lb.fit(y, "rule_of_thumb", support=(0.1, 30), boundary=boundary, **options)


FUNCTIONS = {method: selector(method) for method in reference.METHODS} | {
    "epanechnikov cv": selector("cv", kernel="epanechnikov"),
    "rectangular cv": selector("cv", kernel="rectangular"),
    "cdf cv": lambda y, **o: lb.select_cdf_bandwidth(y, "cv", **o).bandwidth,
    "cdf plug-in": lambda y, **o: lb.select_cdf_bandwidth(y, **o).bandwidth,
    "density": lambda y, **o: lb.density(y, X, 0.5, **o),
    "cdf": lambda y, **o: lb.cdf(y, X, 0.5, **o) + lb.cdf(y, X, **o),
    "bhattacharyya": lambda y, **o: lb.bhattacharyya_density(y, X, 0.5, **o),
    "cv_score": lambda y, **o: lb.cv_score(y, X, **o),
    "bootstrap_mise curve": lambda y, **o: lb.bootstrap_mise(y, X, **o),
    "local": lambda y, **o: lb.local_bandwidth(y, X, **o),
    "pdf": lambda y, **o: bounded(y, **o).pdf(X),
    "logpdf": lambda y, **o: bounded(y, "reflect", **o).logpdf(X),
    "quantile": lambda y, **o: bounded(y, "reflect", **o).quantile(X / 10),
    "grid": lambda y, **o: lb.fit(y, 0.5, **o).grid(16)[1],
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


@each_function
def test_a_batch_matches_its_members_and_a_failure_stays_alone(function, float64):
    """In float32 under the float64 flag, where any careless constant would promote the result."""
    batch = np.stack([reference.gamma_sample(60, seed) for seed in range(3)]).astype(np.float32)
    counts = np.ones((3, 60), int)
    batch[0, 50:], counts[0, 50:], batch[1, 7] = np.nan, 0, np.nan
    results = jax.jit(jax.vmap(lambda y, c: function(y, counts=c)))(batch, counts)
    assert results.dtype == jnp.float32
    assert np.isnan(results[1]).all()
    np.testing.assert_allclose(results[0], function(batch[0, :50]), rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(results[2], function(batch[2]), rtol=1e-3, atol=1e-7)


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


@pytest.mark.parametrize("method", ["cv", "auto"])
def test_gradients_of_binned_searches_match_finite_differences(method, float64):
    assert_gradients_match_differences(selector(method), 400, 1e-2)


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


def test_a_slow_path_in_one_sample_leaves_its_neighbour_as_it_was():
    tame, wild = (reference.awkward_sample(kind, 500) for kind in ("gamma", "outlier"))
    choose = jax.jit(jax.vmap(selector("cv")))
    assert choose(np.stack([tame, wild]))[0] == choose(np.stack([tame, tame]))[0]


def test_a_bias_function_is_read_afresh_at_each_call():
    y, power = reference.gamma_sample(60), [1.0]

    def bias(values):
        return values ** power[0]

    lb.select_bandwidth(y, "bootstrap_mise", bias=bias)
    power[0] = 2.0
    expected = lb.select_bandwidth(y, "bootstrap_mise", bias="area").bandwidth
    assert lb.select_bandwidth(y, "bootstrap_mise", bias=bias).bandwidth == approx(
        expected, rel=1e-3
    )
