"""The counted shortcut for long concrete samples, against the full path that jit takes."""

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._samples.coarsen import counts_serve_density

from .. import reference
from ..grids import WHOLE_LINE, assert_grid_matches
from ..reference import approx

N = 200_000
RNG = np.random.default_rng(0)
SAMPLES = {
    "gamma": (RNG.gamma(4, size=N), "length", True),
    "lognormal": (RNG.lognormal(0, 0.8, N), "area", True),
    "either sign": (RNG.normal(size=N), None, True),
    "far from 0": (RNG.normal(30, 1, N), "length", True),
    "on the cells' edges": (RNG.integers(2**14, 2**15 + 2**10, N) / 2**13, "length", True),
    "on a lattice": (np.round(RNG.uniform(16, 32, N) * 1030) / 1030, "length", True),
    "few digits in its spread": (RNG.normal(3000, 1, N), "length", False),
    "rounded": (reference.awkward_sample("rounded", N), "length", False),
    "a count that overflows": (np.r_[np.full(5000, 2.0), RNG.gamma(4, size=N)], "length", False),
    "one heavy mass": (np.r_[1e-4, RNG.gamma(4, size=N)], "length", False),
    "outlier": (np.r_[1e7, RNG.normal(size=N)], None, False),
    "farther from 0": (RNG.normal(300, 1, N), "length", False),
}


def fit_on_the_line(y, h, bias="length", kernel="gaussian"):
    return lb.fit(y, h, bias=bias, kernel=kernel, support=WHOLE_LINE)


def is_counted(fit):
    return counts_serve_density(fit._estimate.sample, fit.bandwidth, fit._estimate.kernel)


def assert_matches_direct_sums(fit, y, bias="length", kernel="gaussian", points=200):
    power = {"length": 1, "area": 2, None: 0}[bias]
    assert_grid_matches(fit, y, float(fit.bandwidth), kernel, points, power)
    p = reference.masses(y.astype(fit.bandwidth.dtype).astype(float), power)
    assert fit.effective_size == approx(1 / (p @ p), rel=1e-5)


@pytest.mark.parametrize(("y", "bias", "counted"), SAMPLES.values(), ids=SAMPLES)
def test_the_shortcut_is_taken_only_where_it_changes_nothing(y, bias, counted):
    fit = fit_on_the_line(y, 0.05, bias)
    assert is_counted(fit) == counted
    assert_matches_direct_sums(fit, y, bias)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "triangular"])
@pytest.mark.parametrize("name", ["gamma", "on a lattice", "farther from 0"])
def test_the_narrowest_kernel_that_is_counted_stays_accurate(name, kernel):
    y = SAMPLES[name][0]
    estimate = fit_on_the_line(y, 1.0, kernel=kernel)._estimate
    least = float(estimate.sample.counted.finest) / np.sqrt(estimate.kernel.variance)
    assert not is_counted(fit_on_the_line(y, 0.99 * least, kernel=kernel))
    fit = fit_on_the_line(y, 1.01 * least, kernel=kernel)
    assert is_counted(fit)
    assert_matches_direct_sums(fit, y, kernel=kernel)


def test_a_kernel_with_a_jump_is_never_counted():
    y = SAMPLES["on a lattice"][0]
    fit = fit_on_the_line(y, 0.5, kernel="rectangular")
    assert not is_counted(fit)
    assert_matches_direct_sums(fit, y, kernel="rectangular")


def test_a_sample_that_needs_several_tallies():
    y = np.random.default_rng(1).gamma(4, size=2**21 + 5)
    fit = fit_on_the_line(y, 0.2)
    assert is_counted(fit)
    assert_matches_direct_sums(fit, y, points=16)


@pytest.mark.parametrize("method", reference.METHODS)
def test_selectors_agree_with_the_full_path(method):
    def choose(y):
        return lb.select_bandwidth(y, method).bandwidth

    y = SAMPLES["gamma"][0]
    assert choose(y) == approx(jax.jit(choose)(y), rel=1e-2 if method in ("cv", "auto") else 1e-3)


def test_float64(float64):
    y = SAMPLES["gamma"][0]
    fit = fit_on_the_line(y, 0.05)
    assert is_counted(fit)
    assert_matches_direct_sums(fit, y)
