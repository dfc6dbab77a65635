import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import lbjax as lb
from lbjax import theory

from .. import reference
from ..reference import approx

MODEL, TRUTH = lb.models.gamma(8.0), stats.gamma(8)
X = np.array([4.0, 7.0, 11.0])


def simulate(n, x, h, replications, power=1, kernel="gaussian"):
    """Independent of the package: under a power bias a gamma density gains that much shape."""
    samples = np.random.default_rng(0).gamma(8 + power, size=(replications, n))
    return np.array(
        [reference.density(y, reference.masses(y, power), x, h, kernel) for y in samples]
    )


def roughness(order):
    """Each derivative of a gamma density is a difference of two with neighbouring shapes."""
    signs = np.polynomial.polynomial.polypow([-1, 1], order)
    return quad(lambda x: (signs @ stats.gamma.pdf(x, 8 - np.arange(order + 1))) ** 2, 0, 60)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bias", "power", "kernel"), [("length", 1, "gaussian"), ("area", 2, "epanechnikov")]
)
def test_pointwise_moments_match_monte_carlo(bias, power, kernel):
    estimates, options = (
        simulate(1000, X, 0.8, 5000, power, kernel),
        {"bias": bias, "kernel": kernel},
    )
    np.testing.assert_allclose(
        theory.mean(MODEL, X, 0.8, kernel=kernel), estimates.mean(0), rtol=0.005
    )
    variance = theory.variance(MODEL, X, 0.8, 1000, **options, self_normalised=True)
    np.testing.assert_allclose(variance, estimates.var(0), rtol=0.06)
    mse = theory.mse(MODEL, X, 0.8, 1000, **options, self_normalised=True)
    np.testing.assert_allclose(mse, np.mean((estimates - TRUTH.pdf(X)) ** 2, 0), rtol=0.06)


def test_the_papers_variance_is_its_formula_and_misses_a_term_that_monte_carlo_shows():
    x, h, n = 4.0, 1.5, 500
    first = quad(lambda z: stats.norm.pdf(x, z, h) * TRUTH.pdf(z), 0, 40)[0]
    second = quad(lambda z: stats.norm.pdf(x, z, h) ** 2 * 8 * TRUTH.pdf(z) / z, 0, 40)[0]
    variance = theory.variance(MODEL, x, h, n)
    assert variance == approx((second - first**2) / n, rel=1e-4)
    assert variance > 1.3 * simulate(n, [x], h, 2000).var()


@pytest.mark.exhaustive
def test_asymptotic_errors_approach_monte_carlo():
    n, h, x = 20_000, 0.1, np.linspace(0.5, 24, 95)
    squared = (simulate(n, x, h, 150) - TRUTH.pdf(x)) ** 2
    assert theory.amise(MODEL, h, n) == approx(np.trapezoid(squared.mean(0), x), rel=0.08)
    body = (x > 4) & (x < 11)
    assert np.mean(squared.mean(0)[body] / theory.amse(MODEL, x[body], h, n)) == approx(1, abs=0.1)


def test_optimal_bandwidths_match_their_formulas():
    noise, gaussian = 8 / 7 / 500, 1 / (2 * np.sqrt(np.pi))
    assert theory.h_amise(MODEL, 500) == approx((gaussian * noise / roughness(2)) ** 0.2, rel=1e-4)
    pilot = (2.5 * 0.75 * gaussian * noise / roughness(3)) ** (1 / 7)
    assert theory.optimal_pilot(MODEL, 500) == approx(pilot, rel=1e-4)
    curvature = stats.gamma.pdf(X[:, None], [6, 7, 8]) @ [1, -2, 1]
    local = (gaussian * 8 * TRUTH.pdf(X) / X / 500 / curvature**2) ** 0.2
    np.testing.assert_allclose(theory.h_amse(MODEL, X, 500), local, rtol=1e-4)


def test_h_amise_is_near_the_simulated_optimum():
    rows = lb.study.run([MODEL], [5000], [], 200, kernel="gaussian", progress=False).rows()
    assert theory.h_amise(MODEL, 5000) == approx(rows[-1]["mean_bandwidth"], rel=0.06)


def test_divergent_integrals_are_infinite_and_say_so():
    with pytest.warns(lb.DoubtfulResultWarning, match="f / ω diverges at 0"):
        assert theory.amise(lb.models.paper(1), 0.1, 100) == np.inf
    with pytest.warns(lb.DoubtfulResultWarning, match="derivative 2 .* diverges at 0"):
        assert theory.h_amise(lb.models.paper(3), 100) == 0
    with pytest.warns(lb.DoubtfulResultWarning, match="diverges"):
        variance = theory.variance(lb.models.paper(1), [0.05, 0.5], 0.1, 100, kernel="epanechnikov")
    assert variance[0] == np.inf > variance[1]
    assert np.isfinite(theory.amise(lb.models.paper(1), 0.1, 100, interval=(0.05, 1)))


def test_an_integrable_pole_is_integrated():
    """For a gamma density with shape 1.3, ∫γ = 1.3 / 0.3, and much of it lies next to 0."""
    model, x, h = lb.models.gamma(1.3), 5.0, 1e-2
    mean, kept = theory.mean(model, x, h), theory.variance(model, x, h, 1, self_normalised=True)
    inflation = (kept - theory.variance(model, x, h, 1)) / mean**2 - 1 + 2 * 1.3 / x
    assert inflation == approx(1.3 / 0.3, rel=2e-3)


def test_ise_matches_quadrature():
    y = np.random.default_rng(0).gamma(9, size=100)
    fit, x = lb.fit(y, 0.6, support=(-np.inf, np.inf)), np.linspace(-5, 40, 20001)
    expected = np.trapezoid(
        (reference.density(y, reference.masses(y), x, 0.6) - TRUTH.pdf(x)) ** 2, x
    )
    for truth in (MODEL, lambda x: jax.scipy.stats.gamma.pdf(x, 8.0)):
        assert theory.ise(fit, truth) == approx(expected, rel=1e-4)


def test_bootstrap_amise_is_its_formula_and_least_at_the_bootstrap_bandwidth():
    y = reference.gamma_sample(100)
    p = reference.masses(y)
    curvature = reference.gaussian_roughness(y, p, 0.7 * np.sqrt(2), 2)
    expected = 0.4**4 * curvature / 4 + p @ p / (2 * np.sqrt(np.pi) * 0.4)
    assert theory.bootstrap_amise(y, 0.4, 0.7) == approx(expected, rel=1e-4)
    h = lb.select_bandwidth(y, "bootstrap_opt", kernel="epanechnikov").bandwidth
    nearby = theory.bootstrap_amise(y, h * jnp.array([0.99, 1, 1.01]), kernel="epanechnikov")
    assert nearby.argmin() == 1


@pytest.mark.slow
def test_bootstrap_amise_approaches_the_closed_form_mise():
    y = np.random.default_rng(0).gamma(9, size=20_000)
    assert theory.bootstrap_amise(y, 0.15, 1.0) == approx(
        lb.bootstrap_mise(y, 0.15, pilot=1.0), rel=0.06
    )
