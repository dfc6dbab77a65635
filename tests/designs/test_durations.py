"""Censored durations, against lifelines, plain EM, resampling and the figures of R's survival."""

import pickle
import warnings

import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

KEY, X = jax.random.key(0), np.linspace(0.1, 9, 30)


def cohort(n=120, seed=0, rounded=True):
    rng = np.random.default_rng(seed)
    total = rng.gamma(4, size=n)
    entry = total * rng.random(n)
    y = np.minimum(total, entry + rng.exponential(3, n))
    event = y == total
    return (np.ceil(y * 4) / 4, np.floor(entry * 4) / 4, event) if rounded else (y, entry, event)


Y, ENTRY, EVENT = cohort()
W = 1.0 + np.arange(len(Y)) % 3


def vardi_by_em(y, event, weights):
    times, slots = np.unique(y, return_inverse=True)
    d, c = (np.bincount(slots, weights * kind) / weights.sum() for kind in (event, ~event))
    q = d + c
    for _ in range(3000):
        q = d + q / times * np.cumsum(c / np.cumsum((q / times)[::-1])[::-1])
    return times, q / times / np.sum(q / times)


@pytest.mark.parametrize("entry", [None, ENTRY])
def test_the_step_function_is_that_of_lifelines(entry):
    fitter = pytest.importorskip("lifelines").KaplanMeierFitter()
    expected = 1 - fitter.fit(Y, EVENT, entry=entry, weights=W).survival_function_at_times(X)
    for repeats in ({"weights": W / 7}, {"counts": W}):
        ours = lb.cdf(Y, X, event=EVENT, entry=entry, bias=None, **repeats)
        np.testing.assert_allclose(ours, expected, atol=2e-6)


def test_vardis_masses_are_the_limit_of_plain_em():
    times, masses = vardi_by_em(Y, EVENT, W)
    design = {"event": EVENT, "weights": W, "bias": "length"}
    np.testing.assert_allclose(lb.cdf(Y, times, **design), np.cumsum(masses), atol=5e-5)
    np.testing.assert_allclose(
        lb.density(Y, X, 0.5, **design), reference.density(times, masses, X, 0.5), atol=5e-5
    )


def test_with_nothing_censored_vardi_is_plain_length_bias():
    y = reference.gamma_sample(120)
    plain, timed = lb.fit(y), lb.fit(y, event=np.ones(120, bool))
    for name in ("bandwidth", "mean", "mean_error", "effective_size", "total"):
        assert getattr(timed, name) == approx(getattr(plain, name), rel=1e-4)


def test_vardis_error_is_the_jackknifes():
    def mean(weights):
        times, masses = vardi_by_em(Y, EVENT, weights)
        return times @ masses

    clusters, base = np.arange(len(Y)) % 10, mean(np.ones(len(Y)))
    influences = np.array([mean(1 + 1e-5 * (clusters == k)) - base for k in range(10)]) / 1e-5
    error = lb.fit(Y, 0.5, event=EVENT, cluster=clusters).mean_error
    assert error == approx(np.sqrt(10 / 9 * influences @ influences), rel=2e-3)


def test_mass_beyond_the_last_exit_stays_unplaced():
    y, event = np.minimum(Y, 4), EVENT & (Y <= 4)
    fit, left = (
        lb.fit(y, 0.5, event=event, entry=ENTRY * (ENTRY < 4)),
        1 - lb.cdf(y, 9, event=event, entry=ENTRY * (ENTRY < 4)),
    )
    fit = pickle.loads(pickle.dumps(fit))
    assert left > 0.2
    np.testing.assert_allclose([fit.unplaced, *fit.survival([4, 100])], left, rtol=1e-5)
    assert np.trapezoid(*fit.grid()[::-1]) == approx(1 - left, rel=1e-3)
    assert fit.quantile(0.95) == np.inf and fit.cdf(fit.quantile(0.3)) == approx(0.3, rel=1e-4)
    assert np.isinf(fit.sample(KEY, 20_000)).mean() == approx(left, abs=0.01)
    assert fit.hazard(2.0) == approx(fit.pdf(2.0) / (1 - fit.cdf(2.0)), rel=1e-4)
    assert "restricted_mean" in repr(fit)
    with pytest.warns(lb.DoubtfulResultWarning, match="restricted"):
        steps = np.arange(0, 4, 0.25)
        assert fit.mean == approx(
            np.sum(1 - lb.cdf(y, steps, event=event, entry=ENTRY * (ENTRY < 4))) / 4, rel=1e-5
        )
    with pytest.raises(ValueError, match="unplaced"):
        fit.biased("length")


def test_a_start_leaves_out_those_who_ended_before_it():
    y, entry, event = np.r_[0.1, Y + 1], np.r_[0, ENTRY + 1], np.r_[True, EVENT]
    conditioned = lb.cdf(y, X + 1, event=event, entry=entry, start=0.5)
    np.testing.assert_allclose(conditioned, lb.cdf(Y, X, event=EVENT, entry=ENTRY), atol=1e-6)


def test_rows_never_at_risk_are_counted_and_left_out():
    with pytest.warns(lb.DoubtfulResultWarning, match="2 rows have entry equal to exit"):
        ours = lb.cdf(np.r_[Y, 2, 3], X, event=np.r_[EVENT, 1, 0], entry=np.r_[ENTRY, 2, 3])
    np.testing.assert_allclose(ours, lb.cdf(Y, X, event=EVENT, entry=ENTRY), atol=1e-6)


def test_the_stationarity_statistic_is_the_double_sum():
    a, v = ENTRY[:, None], Y - ENTRY
    psi = EVENT * (a > v) * 1.0 - (a < v)
    z = np.sqrt(len(Y)) * psi.mean() / np.std(psi.mean(axis=1) + psi.mean(axis=0))
    with pytest.warns(lb.DoubtfulResultWarning, match="this coarse"):
        assert lb.stationarity_test(Y, entry=ENTRY, event=EVENT).statistic == approx(z, rel=1e-4)
    with pytest.warns(lb.DoubtfulResultWarning, match="contradict length bias"):
        fit = lb.fit(Y, 0.5, event=EVENT, entry=0.9 * Y, bias="length")
    assert fit.status == lb.Status.NOT_STATIONARY


@pytest.mark.parametrize("rounded", ["entry", "y"])
def test_rounding_of_one_time_alone_is_noticed(rounded):
    y, entry, event = map(np.asarray, lb.models.gamma(3.0).cohort(KEY, 1000, follow_up=2))
    y, entry = (y, np.floor(4 * entry) / 4) if rounded == "entry" else (np.ceil(4 * y) / 4, entry)
    with pytest.warns(lb.DoubtfulResultWarning, match="this coarse"):
        assert lb.stationarity_test(y, entry=entry, event=event).status == lb.Status.COARSE


@pytest.mark.exhaustive
def test_the_stationarity_test_keeps_its_level_with_few_clusters():
    def pvalue(y, entry, event):
        return lb.stationarity_test(y, entry=entry, event=event, cluster=np.arange(100) % 8).pvalue

    pvalues = jax.jit(jax.vmap(pvalue))(*lb.models.gamma(3.0).cohort(KEY, (2000, 100), follow_up=2))
    assert np.mean(pvalues < 0.05) == approx(0.05, abs=0.015)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("unit", "testable"), [(1, False), (1 / 4, False), (1 / 365, True)])
def test_times_in_completed_units_are_not_taken_for_growing_onsets(unit, testable):
    y, entry, event = lb.models.gamma(3.0).cohort(KEY, (100, 1000), follow_up=2)
    y, entry = (np.floor(np.asarray(time, float) / unit) * unit for time in (y, entry))
    tests = jax.jit(jax.vmap(lambda y, a, e: lb.stationarity_test(y, entry=a, event=e)))(
        y, entry, event
    )
    assert np.all(tests.status == (lb.Status.OK if testable else lb.Status.COARSE))
    if testable:
        assert np.mean(tests.pvalue < 0.05) < 0.1
        return
    with pytest.warns(lb.DoubtfulResultWarning, match="this coarse cannot be tested"):
        lb.stationarity_test(y[0], entry=entry[0], event=event[0])


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.0, pytest.param(0.3, marks=pytest.mark.exhaustive)])
def test_batches_of_simulated_cohorts_recover_the_model(growth):
    model = lb.models.gamma(3.0)
    batch = model.cohort(KEY, (200, 120), dropout=0.2, follow_up=4, growth=growth)

    def estimates(y, entry, event):
        designs = {"entry": entry}, {}
        return [lb.cdf(y, 3.0, event=event, **design) for design in designs], lb.stationarity_test(
            y, entry=entry, event=event
        ).pvalue

    (product_limit, vardi), pvalues = jax.jit(jax.vmap(estimates))(*batch)
    assert product_limit.mean() == approx(0.5768, abs=0.015)
    assert (abs(vardi.mean() - 0.5768) < 0.015) == (growth == 0)
    assert np.mean(pvalues < 0.05) < 0.09 if growth == 0 else np.mean(pvalues < 0.05) > 0.7


def test_channing_house_gives_the_figures_of_r(real_table):
    house, ages = real_table("channing.csv"), np.array([900, 960, 1020, 1080])
    late, men = house[house["entry"] >= 780], house[house["sex"] == "male"]
    whole = {"event": house["died"], "entry": house["entry"]}
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(
            1 - lb.cdf(house["exit"], ages, **whole),
            [0.6701984, 0.5658696, 0.3872337, 0.2179879],
            atol=1e-6,
        )
        fit = lb.fit(house["exit"], 24, **whole)
        band = lb.fit(late["exit"], 6, event=late["died"], entry=late["entry"]).band(
            KEY, ages, curve="survival"
        )
        assert 1 - lb.cdf(
            men["exit"], 960, event=men["died"], entry=men["entry"], start=816
        ) == approx(0.6377614, abs=1e-6)
    assert fit.median == 991 and fit.unplaced == approx(0.0173, abs=1e-4)
    np.testing.assert_allclose(
        (band.upper - band.lower) / 3.92, [0.04153, 0.04114, 0.03724, 0.03340], rtol=0.15
    )
    assert lb.stationarity_test(house["exit"], **whole).statistic == approx(16.861, abs=1e-3)
    density = lb.density(late["exit"] - 780, ages - 780, 24, event=late["died"])
    np.testing.assert_allclose(density, [0.00217376, 0.00291320, 0.00534671, 0.00347888], rtol=1e-4)


@pytest.mark.parametrize("design", [{}, {"start": 0.3}, {"bias": "length"}], ids=str)
@pytest.mark.filterwarnings("ignore::lbjax.DoubtfulResultWarning")
def test_times_that_differ_by_rounding_errors_are_ties(design, float64):
    y, entry, event = cohort(rounded=False)
    y, entry = np.ceil(y * 10) / 10, np.round(entry * 10) / 10
    onsets = np.random.default_rng(0).integers(400, 900, (2, len(y))) / 10
    computed = (onsets[0] + y) - onsets[0], (onsets[1] + entry) - onsets[1]
    assert np.any(computed[0] != y) and np.any(y == entry)

    def figures(y, entry):
        fit = lb.fit(y, 0.5, entry=entry, event=event, **design)
        steps = lb.cdf(y, np.arange(40) / 10, entry=entry, event=event, **design)
        return np.r_[fit.mean, fit.median, steps]

    np.testing.assert_allclose(figures(*computed), figures(y, entry), rtol=1e-7)


@pytest.mark.slow
def test_a_restricted_mean_has_a_gradient_outside_jit():
    y = reference.gamma_sample(100)

    def mean(stretch):
        return lb.fit(y * stretch, 0.5, event=y < y.max(), bias=None).mean

    with pytest.warns(lb.DoubtfulResultWarning, match="restricted"):
        assert jax.grad(mean)(1.0) == approx(y.mean(), rel=1e-5)
