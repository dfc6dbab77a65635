"""`smooth=False`: the distribution of the masses themselves."""

import pickle

import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

Y = np.round(reference.gamma_sample(100), 1)
X, SHARES = np.r_[-np.inf, 0, np.sort(Y)[::7], 2.55, 99, np.inf], np.array([0, 0.1, 0.5, 0.93, 1])


@pytest.mark.parametrize("options", [{}, {"scale": "log"}, {"support": (0.1, 30)}], ids=str)
def test_steps_are_the_masses_whatever_the_smoothing(options):
    fit, masses = lb.fit(Y, 0.7, **options), reference.masses(Y)
    below = (X[:, None] >= Y) @ masses
    np.testing.assert_allclose(fit.cdf(X, smooth=False), below, atol=1e-6)
    np.testing.assert_allclose(fit.survival(X, smooth=False), 1 - below, atol=1e-6)
    expected = np.quantile(Y, SHARES, weights=masses, method="inverted_cdf")
    np.testing.assert_allclose(fit.quantile(SHARES, smooth=False), expected, rtol=1e-6)
    assert fit.median == fit.quantile(0.5, smooth=False)


@pytest.mark.filterwarnings("ignore:one value holds")
def test_steps_level_off_at_the_unplaced_share():
    fit = lb.fit([1, 2, 3, 4, 5], 0.5, event=[0, 1, 0, 1, 0], bias=None)
    np.testing.assert_allclose(fit.survival([1, 2, 4, 9], smooth=False), [1, 0.75, 0.375, 0.375])
    quantiles = fit.quantile([0, 0.25, 0.625, 0.63, 1], smooth=False)
    np.testing.assert_array_equal(quantiles, [2, 2, 4, np.inf, np.inf])


def test_a_tiny_share_beyond_keeps_its_digits():
    fit = lb.fit([1, 1.5, 1.2, 1.1, 1e3], 0.5, bias="volume")
    masses = reference.masses(np.array([1, 1.5, 1.2, 1.1, 1e3]), 3)
    assert fit.survival(2, smooth=False) == approx(masses[-1], rel=1e-5)
    assert fit.quantile(1, smooth=False) == 1e3


def test_steps_under_jit_vmap_and_grad():
    def share(power, y):
        return lb.fit(y, 0.5, bias=lambda v: v**power).cdf(2.55, smooth=False)

    slopes = jax.jit(jax.vmap(jax.grad(share), (None, 0)))(1.0, np.stack([Y, Y[::-1]]))
    exact = (reference.masses(Y, 1.001) - reference.masses(Y, 0.999)) @ (Y <= 2.55) / 0.002
    np.testing.assert_allclose(slopes, exact, rtol=1e-3)
    bad = jax.jit(lambda q: lb.fit(Y, 0.5).quantile(q, smooth=False))(np.array([-1, 2, np.nan]))
    assert np.isnan(bad).all()


def test_classes_have_no_steps():
    fit = lb.fit_classes([1, 2, 4, 8, 16], [1, 4, 3, 2], bias=None)
    assert fit.cdf(4, smooth=False) == fit.cdf(4) == approx(0.5, abs=1e-3)


WHOLE = np.random.default_rng(0).geometric(0.3, 100)


@pytest.mark.parametrize("y", [WHOLE, np.minimum(WHOLE, 2)], ids=["geometric", "two values"])
def test_discrete_values_get_their_steps_unless_the_curve_is_asked_for(y):
    fit = lb.fit(y, 0.6, bias=None)
    assert fit.survival(1) == approx(np.mean(y > 1)) and fit.cdf(1.5) == approx(np.mean(y <= 1))
    assert fit.quantile(0.2) == 1 and fit.status == lb.Status.COARSE
    assert fit.cdf(1, smooth=True) < 0.7 * fit.cdf(1)
    assert pickle.loads(pickle.dumps(fit)).cdf(1) == fit.cdf(1)


@pytest.mark.parametrize("at", [0.0, 3.0])
def test_a_point_mass_keeps_its_share(at):
    y = np.r_[np.full(90, at), np.random.default_rng(0).gamma(3, size=210)]

    def figures(y):
        fit = lb.fit(y, 0.6, bias=None)
        return fit.cdf(at), fit.survival(at - 1e-3), fit.quantile(np.mean(y <= at) - 0.01)

    for found in figures(y), jax.jit(figures)(y):
        np.testing.assert_allclose(found, [np.mean(y <= at), np.mean(y > at - 1e-3), at], rtol=1e-5)
    band = lb.fit(y, 0.6, bias=None).band(jax.random.key(0), at, curve="cdf")
    assert np.mean(y <= at) - 0.08 < band.lower < np.mean(y <= at)


def test_each_fit_of_a_batch_gets_the_steps_or_the_curve():
    def shares(y):
        fit = lb.fit(y, 0.6, bias=None)
        slope = jax.grad(fit.cdf)(2.5)
        return fit.cdf(2.5), fit.cdf(2.5, smooth=False), fit.cdf(2.5, smooth=True), slope

    default, steps, curve, slopes = jax.jit(jax.vmap(shares))(np.stack([WHOLE, Y]))
    np.testing.assert_allclose(default, [steps[0], curve[1]], rtol=1e-6)
    np.testing.assert_allclose(slopes, [0, lb.fit(Y, 0.6, bias=None).pdf(2.5)], rtol=1e-3)
