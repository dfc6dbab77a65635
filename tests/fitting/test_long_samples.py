"""Long concrete samples, against direct sums and against the path that jit takes."""

import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..grids import WHOLE_LINE, assert_grid_matches
from ..reference import approx

N = 200_000
RNG = np.random.default_rng(0)
SAMPLES = {
    "gamma": (RNG.gamma(4, size=N), "length"),
    "lognormal": (RNG.lognormal(0, 0.8, N), "area"),
    "either sign": (RNG.normal(size=N), None),
    "far from 0": (RNG.normal(30, 1, N), "length"),
    "on the cells' edges": (RNG.integers(2**14, 2**15 + 2**10, N) / 2**13, "length"),
    "on a lattice": (np.round(RNG.uniform(16, 32, N) * 1030) / 1030, "length"),
    "few digits in its spread": (RNG.normal(3000, 1, N), "length"),
    "rounded": (reference.awkward_sample("rounded", N), "length"),
    "a tall spike": (np.r_[np.full(5000, 2.0), RNG.gamma(4, size=N)], "length"),
    "one heavy mass": (np.r_[1e-4, RNG.gamma(4, size=N)], "length"),
    "outlier": (np.r_[1e7, RNG.normal(size=N)], None),
    "farther from 0": (RNG.normal(300, 1, N), "length"),
}


def fit_on_the_line(y, h, bias="length", kernel="gaussian"):
    return lb.fit(y, h, bias=bias, kernel=kernel, support=WHOLE_LINE)


def assert_matches_direct_sums(fit, y, bias="length", kernel="gaussian", points=200):
    power = {"length": 1, "area": 2, None: 0}[bias]
    assert_grid_matches(fit, y, float(fit.bandwidth), kernel, points, power)
    p = reference.masses(y.astype(fit.bandwidth.dtype).astype(float), power)
    assert fit.effective_size == approx(1 / (p @ p), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("y", "bias"), SAMPLES.values(), ids=SAMPLES)
def test_awkward_samples_stay_accurate(y, bias):
    assert_matches_direct_sums(fit_on_the_line(y, 0.05, bias), y, bias)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "triangular"])
@pytest.mark.parametrize("name", ["gamma", "on a lattice", "farther from 0"])
def test_narrow_kernels_stay_accurate(name, kernel):
    y = SAMPLES[name][0]
    for h in (0.0151, 0.0403):
        assert_matches_direct_sums(
            fit_on_the_line(y, h, kernel=kernel), y, kernel=kernel, points=64
        )


@pytest.mark.parametrize("size", [300, 6000, 40_000])
def test_a_narrow_kernel_cut_off_at_a_bound_does_not_wrap_round(size):
    y = np.random.default_rng(2).uniform(0.001, 1, N) ** 0.5
    fit = lb.fit(y, 0.002)
    x, density = fit.grid(size)
    rows = np.r_[:40, size - 40 : size]
    np.testing.assert_allclose(density[rows], fit.pdf(x[rows]), atol=1e-3 * float(density.max()))


def test_a_kernel_with_a_jump_stays_accurate():
    y = SAMPLES["on a lattice"][0]
    assert_matches_direct_sums(
        fit_on_the_line(y, 0.5, kernel="rectangular"), y, kernel="rectangular"
    )


def test_a_sample_of_many_pieces():
    y = np.random.default_rng(1).gamma(4, size=2**21 + 5)
    fit = fit_on_the_line(y, 0.2)
    assert_matches_direct_sums(fit, y, points=16)


@pytest.mark.parametrize("method", reference.METHODS)
@pytest.mark.exhaustive
def test_selectors_agree_with_the_full_path(method):
    def choose(y):
        return lb.select_bandwidth(y, method).bandwidth

    y = SAMPLES["gamma"][0]
    assert choose(y) == approx(jax.jit(choose)(y), rel=1e-2 if method in ("cv", "auto") else 1e-3)


def test_float64(float64):
    y = SAMPLES["gamma"][0]
    fit = fit_on_the_line(y, 0.05)
    assert_matches_direct_sums(fit, y)


@pytest.mark.slow
def test_a_tie_of_a_million_values_has_its_true_mass():
    y = np.r_[np.ones(1_004_000), np.linspace(2, 3, 996_000)]
    fit = fit_on_the_line(y, 0.5, bias=None)
    assert fit.median == 1
    assert fit.quantile(0.6, smooth=False) == approx(np.quantile(y, 0.6), rel=2e-4)


@pytest.mark.slow
def test_kaplan_meier_on_a_million_whole_numbers():
    rng = np.random.default_rng(0)
    ends, losses = np.ceil(rng.exponential(3, 10**6)), np.ceil(rng.uniform(0, 4, 10**6))
    y, event = np.minimum(ends, losses), ends <= losses
    times = np.arange(1.0, 5)
    expected = np.cumprod([1 - np.sum(event & (y == t)) / np.sum(y >= t) for t in times])
    fit = lb.fit(y, 0.5, event=event, bias=None)
    np.testing.assert_allclose(fit.survival(times, smooth=False), expected, atol=3e-5)


@pytest.mark.filterwarnings("ignore:so few clusters")
@pytest.mark.slow
def test_the_error_of_the_mean_with_huge_sorted_clusters():
    values = np.sort(np.random.default_rng(0).integers(1, 4, (4, 250_000)), axis=1)
    fit = lb.fit(
        values.ravel(), 0.5, bias=None, support=(0, 9), cluster=np.arange(4).repeat(250_000)
    )
    assert fit.mean_error == approx(values.mean(axis=1).std(ddof=1) / 2, rel=0.02)
