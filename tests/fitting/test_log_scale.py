import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import lbjax as lb

from .. import reference
from ..reference import approx

Y = np.random.default_rng(0).lognormal(1, 0.8, 100)


def test_it_is_the_estimate_of_the_logarithms_transformed_back():
    x, p = np.geomspace(0.1, 30, 9), reference.masses(Y)
    fit = lb.fit(Y, "rule_of_thumb", scale="log")
    assert fit.bandwidth == approx(reference.rule_of_thumb(np.log(Y), p), rel=1e-5)
    expected = reference.density(np.log(Y), p, np.log(x), float(fit.bandwidth)) / x
    np.testing.assert_allclose(fit.pdf(x), expected, rtol=1e-4)
    assert fit.mean == approx(p @ Y, rel=1e-5)
    assert (fit.pdf(0.0), fit.cdf(-1.0), fit.logpdf(0.0), fit.quantile(0.0)) == (0, 0, -np.inf, 0)


@pytest.mark.parametrize("support", [None, (0.3, 40)])
def test_every_method_describes_one_distribution(support):
    fit = lb.fit(Y, 0.3, scale="log", support=support)
    x, density = map(np.asarray, fit.grid(4096))
    integral = cumulative_trapezoid(density, x, initial=0)
    np.testing.assert_allclose(np.diff(np.log(x)), np.log(x[1] / x[0]), rtol=2e-3)
    np.testing.assert_allclose(fit.cdf(x), integral, atol=2e-4)
    np.testing.assert_allclose(fit.survival(x), 1 - integral, atol=2e-4)
    np.testing.assert_allclose(np.exp(fit.logpdf(x)), density, atol=1e-4)
    np.testing.assert_allclose(fit.cdf(fit.quantile([0.1, 0.9])), [0.1, 0.9], atol=1e-5)
    draws = np.asarray(fit.sample(jax.random.key(0), 5000))
    assert stats.kstest(draws, lambda v: np.interp(v, x, integral)).pvalue > 1e-3


def test_the_bias_follows_the_values_onto_the_scale():
    ours = lb.select_bandwidth(Y, "bootstrap_mise", scale="log").bandwidth
    by_hand = lb.select_bandwidth(np.log(Y), "bootstrap_mise", bias=jax.numpy.exp).bandwidth
    assert ours == approx(by_hand, rel=1e-3)


@pytest.mark.slow
def test_a_long_tail_on_the_linear_scale_names_the_option():
    y = np.random.default_rng(0).lognormal(4, 2, 2000)
    with pytest.warns(lb.DoubtfulResultWarning, match='scale="log"'):
        fit = lb.fit(y)
    with pytest.warns(lb.DoubtfulResultWarning, match='integrates to 8.5.*scale="log"'):
        fit.grid()
    assert fit.status == lb.Status.UNRESOLVED
    assert np.trapezoid(*lb.fit(y, scale="log").grid()[::-1]) == approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_tail_is_measured_as_a_share_of_the_whole_of_a_long_sample():
    def status(far):
        y = np.r_[np.linspace(1, 2, 100_000 - far), np.linspace(100, 200, far)]
        return jax.jit(lambda y: lb.fit(y, "rule_of_thumb_iqr").status)(y)

    assert (status(400), status(600)) == (lb.Status.OK, lb.Status.UNRESOLVED)


def test_a_change_of_basis_says_whether_one_value_dominates():
    y = np.random.default_rng(3).lognormal(0, 1, 100)
    with pytest.warns(lb.DoubtfulResultWarning, match="most of the mass"):
        by_volume = lb.fit(y, 0.3, bias=None, scale="log").biased("volume")
    assert by_volume.status == lb.Status.DOMINATED
    assert by_volume.biased(lambda size: size**-3).status == lb.Status.OK
    traced = jax.jit(lambda y: lb.fit(y, 0.3, bias=None, scale="log").biased("volume").status)
    assert traced(y) == lb.Status.DOMINATED
