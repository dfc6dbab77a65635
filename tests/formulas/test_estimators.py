import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference

Y = reference.gamma_sample(100)
X = np.linspace(-1, 12, 40)


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_density_is_the_direct_sum(kernel, float64):
    expected = reference.density(Y, reference.masses(Y), X, 0.7, kernel)
    np.testing.assert_allclose(lb.density(Y, X, 0.7, kernel=kernel), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("bias", "power"),
    [
        ("length", 1),
        ("area", 2),
        ("volume", 3),
        (None, 0),
        (jnp.sqrt, 0.5),
        (np.sqrt, 0.5),
        (1e200 * Y**2, 2),
    ],
)
def test_every_form_of_bias_agrees_with_scipy(bias, power):
    peer = stats.gaussian_kde(Y, bw_method=0.3, weights=Y**-power)
    h = np.sqrt(peer.covariance.item())
    np.testing.assert_allclose(lb.density(Y, X, h, bias=bias), peer(X), atol=1e-6)


def test_a_long_sample_at_many_points():
    y, x = reference.gamma_sample(70_001), np.linspace(0, 12, 37)
    expected = reference.density(y, reference.masses(y), x, 0.2)
    np.testing.assert_allclose(lb.density(y, x, 0.2), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jit(lb.density)(y, x, 0.2), expected, atol=1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, lambda f: jax.grad(lambda *a: f(*a).sum())])
def test_the_whole_matrix_is_never_built(transform):
    shapes = (
        jax.ShapeDtypeStruct((10**6,), jnp.float32),
        jax.ShapeDtypeStruct((10**4,), jnp.float32),
    )
    compiled = jax.jit(transform(lambda y, x: lb.density(y, x, 0.1))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


def test_bandwidths_broadcast_against_points():
    h = np.array([[0.3], [0.9]])
    expected = [reference.density(Y, reference.masses(Y), X, width) for width in h[:, 0]]
    np.testing.assert_allclose(lb.density(Y, X, h), expected, atol=1e-6)
    assert lb.density(Y, 2.0, 0.5).shape == ()
    assert lb.density(Y, [], 0.5).shape == (0,)


def test_distribution_functions():
    p = reference.masses(Y)
    np.testing.assert_allclose(lb.cdf(Y, X), (X[:, None] >= Y) @ p, atol=1e-6)
    np.testing.assert_allclose(lb.cdf(Y, X, 0.4), stats.norm.cdf(X[:, None], Y, 0.4) @ p, atol=1e-6)


def test_bhattacharyyas_estimator():
    ordinary = reference.density(Y, reference.masses(Y, 0), X, 0.5)
    expected = np.where(X > 0, stats.hmean(Y) * ordinary / np.where(X > 0, X, 1), 0)
    np.testing.assert_allclose(lb.bhattacharyya_density(Y, X + 0.0, 0.5), expected, atol=1e-6)


def test_odd_points_give_the_limit_or_nan():
    x, fit = [-np.inf, np.inf, np.nan], lb.fit(Y, 0.5)
    for density in (lb.density(Y, x, 0.5), fit.pdf(x), np.exp(fit.logpdf(x))):
        np.testing.assert_array_equal(density, [0, 0, np.nan])
    for cdf in (lb.cdf(Y, x), lb.cdf(Y, x, 0.5), fit.cdf(x)):
        np.testing.assert_allclose(cdf, [0, 1, np.nan], atol=1e-6)


def test_local_cdf_bandwidth_is_bose_and_duttas():
    sigma = reference.spread(Y, reference.masses(Y))
    expected = 0.5 * sigma * (100 * np.maximum(X, Y.min())) ** (-1 / 3)
    np.testing.assert_allclose(lb.local_cdf_bandwidth(Y, X, 0.5), expected, rtol=1e-5)


@pytest.mark.exhaustive
def test_local_bandwidth_is_finite_and_narrows_at_a_sharp_peak():
    model = lb.models.mixture([lb.models.normal(6, 1), lb.models.normal(6, 0.1)], [2, 1])
    x, keys = jnp.linspace(0, 12, 1201), jax.random.split(jax.random.key(0), 30)

    def errors(key):
        y = model.sample(key, 500)
        local, overall = lb.local_bandwidth(y, x), lb.select_bandwidth(y).bandwidth
        return local, [jnp.sum((lb.density(y, x, h) - model.pdf(x)) ** 2) for h in (local, overall)]

    local, (local_error, overall_error) = jax.jit(jax.vmap(errors))(keys)
    assert np.all(np.isfinite(local) & (local > 0))
    assert np.all(local[:, 600] < local[:, 500])
    assert local_error.mean() < overall_error.mean()
