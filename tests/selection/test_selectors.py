import warnings

import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

CLOSED_FORMS = {
    "rule_of_thumb": reference.rule_of_thumb,
    "rule_of_thumb_iqr": lambda y, p: reference.rule_of_thumb(y, p, reference.iqr_scale(y, p)),
    "bootstrap_opt": lambda y, p: reference.first_bootstrap(y, p, True),
    "bootstrap_rt": lambda y, p: reference.first_bootstrap(y, p, False),
}
KINDS = ["gamma", "lognormal", "outlier", "rounded"]


def select(y, method, **options):
    return float(lb.select_bandwidth(y, method, **options).bandwidth)


@pytest.mark.parametrize("n", [100, 500, pytest.param(4200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", CLOSED_FORMS)
def test_closed_forms_match_direct_sums(method, kind, n):
    y = reference.awkward_sample(kind, n)
    assert select(y, method) == approx(CLOSED_FORMS[method](y, reference.masses(y)), rel=1e-3)


@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize("kind", KINDS)
def test_sheather_jones_solves_its_equation(kind, n):
    y = reference.awkward_sample(kind, n)
    expected = reference.sheather_jones(y, reference.masses(y))
    assert select(y, "sheather_jones") == approx(expected, rel=1e-2)


@pytest.mark.parametrize("n", [100, 500, pytest.param(4200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_cv_finds_the_minimum_of_the_direct_sum(kind, n):
    y = reference.awkward_sample(kind, n)
    # Two heavy values of this sample nearly tie, which truly sends CV below any default bound.
    bounds = (0.0015, 1) if (kind, n) == ("lognormal", 500) else None
    ours, cv = select(y, "cv", bounds=bounds), reference.cv_function(y, reference.masses(y))
    if n > 500:  # each direct sum takes a second, so only check 1% each way
        assert cv(ours) < min(cv(ours * 1.02), cv(ours / 1.02))
    else:
        assert ours == approx(reference.minimiser(cv, ours / 3, ours * 5), rel=1e-2)


def test_cv_finds_the_global_minimum_among_several(float64):
    several = 0
    for seed in range(30):
        y = np.random.default_rng(seed).normal(8, 1, 30)
        cv, grid = reference.cv_function(y, reference.masses(y)), np.geomspace(0.01, 3, 500)
        scores = np.array([cv(h) for h in grid])
        several += np.sum((scores[1:-1] < scores[2:]) & (scores[1:-1] < scores[:-2])) > 1
        with warnings.catch_warnings(action="ignore"):
            assert cv(select(y, "cv", bounds=(0.01, 3))) <= scores.min() + 1e-10
    assert several >= 3


@pytest.mark.filterwarnings("ignore:the bandwidth is at the lower bound")
@pytest.mark.parametrize("n", [100, pytest.param(300, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    "kernel",
    [
        "epanechnikov",
        "triangular",
        "rectangular",
        pytest.param("biweight", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
def test_cv_is_no_worse_than_a_dense_scan_for_compact_kernels(kernel, n):
    for seed in range(3):
        y = reference.gamma_sample(n, seed)
        cv = reference.cv_function(y, reference.masses(y), kernel)
        best = min(map(cv, np.geomspace(0.2, 4, 150)))
        assert cv(select(y, "cv", kernel=kernel, bounds=(0.2, 4))) <= best + 1e-3 * abs(best)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_second_bootstrap_minimises_its_quadrature(kind):
    y = reference.awkward_sample(kind, 100)
    to_gaussian = (1 / (2 * np.sqrt(np.pi)) / 15) ** 0.2
    pilot = reference.spread(y, reference.masses(y)) / 0.2 * 100 ** (-1 / 9) / 8 * to_gaussian
    ours, mise = select(y, "bootstrap_mise"), reference.bootstrap_mise_function(y, "common", pilot)
    assert mise(ours) < min(mise(ours * 1.02), mise(ours / 1.02))


def test_a_kernel_without_curvature_borrows_a_gaussian_pilot():
    y, ratio = reference.gamma_sample(100), (15 * 2 * np.sqrt(np.pi)) ** 0.2
    for method in ("bootstrap_opt", "bootstrap_rt"):
        assert select(y, method, kernel="epanechnikov") == approx(
            ratio * select(y, method), rel=1e-5
        )


@pytest.mark.parametrize("method", ["cv", "bootstrap_mise", "rule_of_thumb"])
@pytest.mark.parametrize(
    ("bounds", "status", "end"),
    [((2.0, 3.0), lb.Status.AT_LOWER_BOUND, 2.0), ((0.01, 0.05), lb.Status.AT_UPPER_BOUND, 0.05)],
)
def test_a_minimum_on_a_bound_is_reported(method, bounds, status, end):
    with pytest.warns(lb.DoubtfulResultWarning, match="bound"):
        selection = lb.select_bandwidth(reference.gamma_sample(100), method, bounds=bounds)
    assert (selection.status, selection.bandwidth) == (status, approx(end, rel=1e-5))


def test_ties_drive_cv_to_its_lower_bound():
    with pytest.warns(lb.DoubtfulResultWarning, match="ties"):
        assert lb.fit([1, 2, 3] * 5, "cv").status == lb.Status.AT_LOWER_BOUND


def test_a_zero_iqr_falls_back_to_the_standard_deviation():
    assert select([1, 1, 1, 1, 2], "rule_of_thumb_iqr") == select([1, 1, 1, 1, 2], "rule_of_thumb")


@pytest.mark.parametrize(
    "method", ["cv", "sheather_jones", "bootstrap_opt", "bootstrap_mise", "auto"]
)
@pytest.mark.exhaustive
def test_a_declared_bound_is_not_taken_for_a_sharp_feature(method):
    """Half a normal density with its bound declared is as smooth as the whole one."""
    half = np.abs(np.random.default_rng(0).normal(size=(24, 500)))

    def median(support):
        choose = jax.vmap(lambda y: lb.select_bandwidth(y, method, bias=None, support=support))
        return np.median(jax.jit(choose)(half).bandwidth)

    assert median((0, np.inf)) > 1.4 * median((-np.inf, np.inf))


@pytest.mark.slow
def test_cdf_cross_validation_minimises_its_definition():
    y = reference.gamma_sample(40)
    p = reference.masses(y)
    expected = reference.minimiser(lambda h: reference.cdf_cv(y, p, h), 0.3, 1.2, points=5)
    assert lb.select_cdf_bandwidth(y, "cv").bandwidth == approx(expected, rel=2e-3)
