"""The counted shortcut for long concrete samples, against the full path that jit takes."""

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._coarsen import rounding_is_harmless

from . import reference
from .reference import approx

N = 200_000
RNG = np.random.default_rng(0)
SAMPLES = {
    "gamma": (RNG.gamma(4, size=N), "length", True),
    "lognormal": (RNG.lognormal(0, 0.8, N), "area", True),
    "either sign": (RNG.normal(size=N), None, True),
    "far from 0": (RNG.normal(300, 1, N), "length", True),
    "rounded": (reference.awkward_sample("rounded", N), "length", False),
    "on the cells' edges": (RNG.integers(2**14, 2**15 + 2**10, N) / 2**13, "length", False),
    "one heavy mass": (np.r_[1e-4, RNG.gamma(4, size=N)], "length", False),
    "outlier": (np.r_[1e7, RNG.normal(size=N)], None, False),
}


@pytest.mark.parametrize(("y", "bias", "counted"), SAMPLES.values(), ids=SAMPLES)
def test_the_shortcut_is_taken_only_where_it_changes_nothing(y, bias, counted):
    fit = lb.fit(y, 0.05, bias=bias, support=(-np.inf, np.inf))
    estimate = fit._estimate
    assert rounding_is_harmless(estimate.sample, fit.bandwidth, estimate.kernel) == counted
    x, density = fit.grid(200)
    y = np.float32(y).astype(float)
    p = reference.masses(y, {"length": 1, "area": 2, None: 0}[bias])
    expected = reference.density(y, p, x, 0.05)
    np.testing.assert_allclose(density, expected, atol=1e-3 * expected.max())
    assert fit.effective_size == approx(1 / (p @ p), rel=1e-5)


@pytest.mark.parametrize("method", reference.METHODS)
def test_selectors_agree_with_the_full_path(method):
    def choose(y):
        return lb.select_bandwidth(y, method).bandwidth

    y = SAMPLES["gamma"][0]
    assert choose(y) == approx(jax.jit(choose)(y), rel=1e-2 if method in ("cv", "auto") else 1e-3)


def test_float64(float64):
    y = SAMPLES["gamma"][0]
    x, density = lb.fit(y, 0.05, support=(-np.inf, np.inf)).grid(200)
    expected = reference.density(y, reference.masses(y), x, 0.05)
    np.testing.assert_allclose(density, expected, atol=1e-3 * expected.max())
