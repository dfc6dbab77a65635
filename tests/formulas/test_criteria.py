import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

H = np.array([0.08, 0.3, 1.1, 4.0])


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_cv_is_the_direct_sum(kernel, float64):
    y = reference.gamma_sample(90)
    expected = map(reference.cv_function(y, reference.masses(y), kernel), H)
    np.testing.assert_allclose(lb.cv_score(y, H, kernel=kernel), list(expected), atol=1e-7)


def test_cv_matches_refitting_without_each_value(float64):
    y, x = reference.gamma_sample(12), np.linspace(-10, 25, 20001)
    p = reference.masses(y)
    others = [np.delete(y, i) for i in range(12)]
    left_out = [
        reference.density(o, reference.masses(o), y[[i]], 0.8)[0] for i, o in enumerate(others)
    ]
    expected = np.trapezoid(reference.density(y, p, x, 0.8) ** 2, x) - 2 * p @ left_out
    assert lb.cv_score(y, 0.8) == approx(expected, rel=1e-10)


@pytest.mark.parametrize("n", [1500, 4200])
@pytest.mark.parametrize("kind", ["gamma", "lognormal", "outlier", "rounded"])
def test_binned_cv_is_close_to_the_direct_sum(kind, n):
    y = reference.awkward_sample(kind, n)
    h = H / 10 if kind == "lognormal" else H
    expected = map(reference.cv_function(y, reference.masses(y)), h)
    np.testing.assert_allclose(lb.cv_score(y, h), list(expected), rtol=1e-3)


@pytest.mark.parametrize("n", [100, 1500])
def test_cv_reflects_at_a_declared_bound(n):
    y = 1 + np.random.default_rng(0).exponential(size=n)
    expected = map(reference.cv_function(y, reference.masses(y), wall=1.0), H)
    np.testing.assert_allclose(lb.cv_score(y, H, support=(1, np.inf)), list(expected), rtol=1e-3)


def test_cv_survives_a_mass_that_rounds_to_one():
    y = np.array([1e-8, 1, 2])
    with pytest.warns(lb.DoubtfulResultWarning, match="most of the mass"):
        score = lb.cv_score(y, 1.0)
    assert score == approx(reference.cv_function(y, reference.masses(y))(1.0), rel=1e-4)


@pytest.mark.parametrize("scheme", ["jones", "common"])
@pytest.mark.parametrize(("kernel", "pilot"), [("gaussian", 0.4), ("epanechnikov", 2.0)])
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
