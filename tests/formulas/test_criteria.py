import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._paper import criteria, estimators
from lbjax._paper.kernels import EPANECHNIKOV, GAUSSIAN

from .. import reference
from ..reference import approx

H = np.array([0.08, 0.3, 1.1, 4.0])


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_cv_is_the_direct_sum(kernel, float64):
    y = reference.gamma_sample(90)
    expected = map(reference.cv_function(y, reference.masses(y), kernel), H)
    np.testing.assert_allclose(lb.cv_score(y, H, kernel=kernel), list(expected), atol=1e-7)


@pytest.mark.parametrize("kernel", [GAUSSIAN, EPANECHNIKOV], ids=repr)
def test_each_fast_form_is_its_direct_sum(kernel, float64):
    y, h, x = reference.gamma_sample(90), np.float64(1.1), np.linspace(0.5, 9, 4)
    p, name = reference.masses(y), kernel.name
    assert lb.cv_score(y, h, kernel=name) == approx(criteria.direct_cv(y, p, kernel, h), rel=1e-10)
    direct = estimators.direct_jones(y, p, x, h, kernel)
    np.testing.assert_allclose(lb.density(y, x, h, kernel=name), direct, rtol=1e-10)

    z = y.min() / 2 + (np.arange(-1000, 2000) + 0.5) * 0.008
    t = np.where(z > y.min() / 2, reference.density(y, p, z, 0.9, name), 0)
    direct = criteria.direct_mise(z, t / t.sum() / 0.008, np.abs(z), 90, kernel, h)
    assert lb.bootstrap_mise(y, h, pilot=0.9, kernel=name) == approx(direct, rel=1e-3)


def test_the_fast_roughness_is_its_direct_sum(float64):
    y = reference.gamma_sample(90)
    p, g = reference.masses(y), np.float64(0.8)
    curvature = criteria.direct_roughness(y, p, GAUSSIAN, g, 2)
    assert curvature == approx(reference.gaussian_roughness(y, p, g * np.sqrt(2), 2), rel=1e-10)
    amise = curvature / 4 + GAUSSIAN.roughness * p @ p
    assert lb.theory.bootstrap_amise(y, 1.0, g) == approx(amise, rel=1e-10)


def test_cv_matches_refitting_without_each_value(float64):
    y, x = reference.gamma_sample(12), np.linspace(-10, 25, 20001)
    p = reference.masses(y)
    others = [np.delete(y, i) for i in range(12)]
    left_out = [
        reference.density(o, reference.masses(o), y[[i]], 0.8)[0] for i, o in enumerate(others)
    ]
    expected = np.trapezoid(reference.density(y, p, x, 0.8) ** 2, x) - 2 * p @ left_out
    assert lb.cv_score(y, 0.8) == approx(expected, rel=1e-10)


@pytest.mark.parametrize("n", [1500, pytest.param(4200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["gamma", "lognormal", "outlier", "rounded"])
def test_binned_cv_is_close_to_the_direct_sum(kind, n):
    y = reference.awkward_sample(kind, n)
    h = H / 10 if kind == "lognormal" else H
    expected = map(reference.cv_function(y, reference.masses(y)), h)
    np.testing.assert_allclose(lb.cv_score(y, h), list(expected), rtol=1e-3)


@pytest.mark.parametrize("n", [100, 1500])
def test_cv_reflects_at_a_declared_bound(n):
    y = 1 + np.random.default_rng(0).exponential(size=n)
    expected = map(reference.cv_function(y, reference.masses(y), boundary=1.0), H)
    np.testing.assert_allclose(lb.cv_score(y, H, support=(1, np.inf)), list(expected), rtol=1e-3)


def test_cv_survives_a_mass_that_rounds_to_one():
    y = np.array([1e-8, 1, 2])
    with pytest.warns(lb.DoubtfulResultWarning, match="most of the mass"):
        score = lb.cv_score(y, 1.0)
    assert score == approx(reference.cv_function(y, reference.masses(y))(1.0), rel=1e-4)


@pytest.mark.parametrize("scheme", ["jones", "common"])
@pytest.mark.parametrize(
    ("kernel", "pilot"),
    [("gaussian", 0.4), pytest.param("epanechnikov", 2.0, marks=pytest.mark.slow)],
)
def test_bootstrap_mise_matches_quadrature(scheme, kernel, pilot):
    y = reference.gamma_sample(80)
    expected = map(reference.bootstrap_mise_function(y, scheme, pilot, kernel), H[1:])
    ours = lb.bootstrap_mise(y, H[1:], scheme, pilot, kernel=kernel)
    np.testing.assert_allclose(ours, list(expected), rtol=1e-3)


@pytest.mark.parametrize("criterion", [lb.cv_score, lb.bootstrap_mise])
def test_criteria_are_differentiable_in_h(criterion, float64):
    y = reference.gamma_sample(90)
    above, below = criterion(y, np.array([0.5 + 1e-6, 0.5 - 1e-6]))
    assert jax.grad(lambda h: criterion(y, h))(0.5) == approx((above - below) / 2e-6, rel=1e-5)
