"""Samples on which an interval must hold, or say that it does not."""

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx

KEY, rng = jax.random.key(0), np.random.default_rng


def limits(band):
    return np.array([band.lower, band.upper])


@pytest.mark.slow
def test_nothing_is_claimed_beyond_a_censored_last_exit():
    t = rng(0).exponential(10, 500)
    fit = lb.fit(np.minimum(t, 3), 0.5, event=t <= 3, bias=None)
    np.testing.assert_allclose(limits(fit.quantile_interval(0.5)), [3, np.inf], atol=0.02)
    np.testing.assert_array_equal(limits(fit.band(KEY, 5.0)), [0, np.inf])
    survival = limits(fit.band(KEY, [3.0, 5.0], curve="survival"))
    exact = stats.binomtest(int(np.sum(t > 3)), 500).proportion_ci(method="wilson")
    np.testing.assert_allclose(survival, [[exact.low, 0], [exact.high] * 2], atol=2e-3)


@pytest.mark.slow
def test_one_event_at_the_last_exit_changes_no_claim():
    times, ends = rng(1).exponential(10, 500), rng(2).uniform(0, 10, 500)
    y, event, x = np.minimum(times, ends), times <= ends, np.array([3.0, 6.0, 14.0])
    censored = lb.fit(y, event=event & (y < y.max()), bias=None)
    ended = lb.fit(y, event=event | (y == y.max()), bias=None)
    assert ended.bandwidth == approx(censored.bandwidth, rel=0.2)
    for curve in ("survival", "pdf"):
        ours, expected = (limits(fit.band(KEY, x, curve=curve)) for fit in (ended, censored))
        np.testing.assert_allclose(ours, expected, atol=6e-3)
    theirs = pytest.importorskip("lifelines").KaplanMeierFitter().fit(y, event).confidence_interval_
    band = ended.band(KEY, 6.0, curve="survival")
    np.testing.assert_allclose(limits(band), theirs.loc[:6.0].iloc[-1], atol=5e-3)
    assert ended.mean_interval().upper == ended.quantile_interval(0.9).upper == np.inf


@pytest.mark.slow
def test_a_median_that_is_not_reached_lies_beyond_the_follow_up():
    y = np.r_[np.linspace(0.2, 3, 12), np.full(48, 100.0)]
    fit = lb.fit(y, 0.5, event=y < 50, bias=None)
    np.testing.assert_array_equal(limits(fit.quantile_interval([0.5, 0.9])).T, [[100, np.inf]] * 2)


@pytest.mark.slow
def test_late_events_leave_early_limits_alone():
    y = np.r_[np.linspace(0.2, 3, 12), np.linspace(50, 100, 48)]
    fit = lb.fit(y, 0.01, event=(y < 50) | (y > 98), bias=None)
    for x in (0.1, 1.0):
        exact = stats.binomtest(int(np.sum(y > x)), 60).proportion_ci(method="wilson")
        np.testing.assert_allclose(limits(fit.band(KEY, x, curve="survival")), exact, atol=0.01)
    assert fit.quantile_interval(0.5).lower > 50


@pytest.mark.slow
def test_survival_in_whole_years_is_banded_at_its_steps_and_says_so():
    y = rng(0).geometric(0.3, 500)
    fit = lb.fit(y, event=np.ones(500), bias=None)
    band = fit.band(KEY, 1.0, curve="survival")
    assert band.lower < fit.survival(1) == approx(np.mean(y > 1), rel=1e-5)
    with pytest.warns(lb.DoubtfulResultWarning, match="tied on so few steps"):
        fit.band(KEY, 1.0)
    exact = stats.binomtest(int(np.sum(y > 1)), 500).proportion_ci(method="wilson")
    np.testing.assert_allclose(limits(band), exact, atol=2e-3)
    assert fit.status == fit.interval_status == lb.Status.COARSE


def test_one_odd_cluster_puts_no_limit_beyond_the_values():
    y = np.r_[rng(0).normal(680, 50, 140), rng(1).normal(470, 25, 37)]
    fit = lb.fit(y, 20.0, bias=None, cluster=np.minimum(np.arange(177) // 10, 14))
    for band, estimate in (fit.mean_interval(), fit.mean), (fit.quantile_interval(0.5), fit.median):
        assert y.min() < band.lower < estimate < band.upper < y.max()


def test_a_batch_shows_which_intervals_are_doubtful():
    y = reference.gamma_sample(100)
    values, weights = np.stack([y, y, np.ceil(y / 2), y]), np.ones((4, 100))
    weights[1, :8], weights[3, 0] = 60, -1
    fits = jax.jit(jax.vmap(lambda y, w: lb.fit(y, 0.5, weights=w)))(values, weights)
    expected = [lb.Status[name] for name in ("OK", "HEAVY_MASSES", "COARSE", "BAD_WEIGHTS")]
    assert list(fits.status) == list(jax.jit(lambda f: f.interval_status)(fits)) == expected


@pytest.mark.parametrize(("n", "doubted"), [(39, True), (40, False)])
def test_a_small_angle_count_is_doubted_however_its_bias_is_given(n, doubted):
    y = rng(0).gamma(50, size=n)
    for design in ({"bias": "area"}, {"bias": lambda y: y**2}, {"weights": 1e3 / y**2}):
        fit = lb.fit(y, 2.0, support=(0, np.inf), **design)
        assert fit.interval_status == (lb.Status.HEAVY_MASSES if doubted else lb.Status.OK)
    assert fit.biased("area").interval_status == lb.Status.OK
    assert fit.biased(lambda y: y**5).interval_status == lb.Status.HEAVY_MASSES
    unrelated = lb.fit(y, 2.0, support=(0, np.inf), weights=rng(1).uniform(1, 2, n))
    assert unrelated.interval_status == lb.Status.OK


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.exhaustive
def test_the_mean_of_a_long_rounded_sample_allows_for_its_rounded_masses(power):
    exact, step = rng(0).gamma(8 + power, 4, 200_000), rng(1).choice([1, 6], 200_000)
    y = np.maximum(np.round(exact / step) * step, 1)
    fit = lb.fit(y, 3.0, bias=["length", "area"][power - 1])
    unrounded = np.average(exact, weights=exact**-power)
    assert fit.mean + 2 * fit.mean_error < unrounded < fit.mean_interval().upper < 1.02 * unrounded
    weighted = lb.fit(y - 100, 3.0, bias=None, weights=y**-power).mean_interval()
    assert weighted.upper + 100 == approx(fit.mean_interval().upper, abs=1e-3)


def test_a_doubt_about_the_bandwidth_is_none_about_the_intervals():
    weeks, step = rng(1).gamma(4, 8, 500), rng(2).choice([1, 1, 5], 500)
    with pytest.warns(lb.DoubtfulResultWarning, match="heaped"):
        fit = lb.fit(np.maximum(np.round(weeks / step) * step, 1), bias=None, support=(0, np.inf))
    assert (fit.status, fit.interval_status) == (lb.Status.HEAPED, lb.Status.OK)


@pytest.mark.parametrize(("censored", "doubted"), [(25, True), (2, False)])
def test_a_risk_set_that_empties_late_is_a_doubt_only_if_much_is_lost(censored, doubted):
    """The first thirty have all left before the other ten enter, and the last by an event."""
    rows = np.arange(40)
    y, entry = 1.0 + rows, np.where(rows < 30, 0, 30.5)
    event = (rows < 29 - censored) | (rows >= 29)
    fit = jax.jit(lambda y, entry: lb.fit(y, 2.0, entry=entry, event=event))(y, entry)
    assert fit.status == lb.Status.SMALL_RISK_SET
    assert fit.interval_status == (fit.status if doubted else lb.Status.OK)


def test_a_band_scales_with_the_unit():
    y = reference.gamma_sample(60)
    plain, huge = (limits(lb.fit(y * unit, unit / 2).band(KEY, 4 * unit)) for unit in (1, 1e20))
    np.testing.assert_allclose(huge * 1e20, plain, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "follow_up"), [(np.repeat([0.0, 3.0], [280, 120]), 1), (np.linspace(2, 4, 400), 50)]
)
def test_times_with_nobody_at_risk_are_doubted_until_a_start_is_given(entry, follow_up):
    t = stats.gamma.isf(rng(0).random(400) * stats.gamma.sf(entry, 3), 3)
    y = np.minimum(t, entry + follow_up)
    with pytest.warns(lb.DoubtfulResultWarning, match=r"few or none are at risk.*start=[23]"):
        fit = lb.fit(y, 0.3, event=t == y, entry=entry)
    assert fit.status == fit.interval_status == lb.Status.UNWATCHED
    later = lb.fit(y, 0.3, event=t == y, entry=entry, start=3.0)
    band, truth = later.band(KEY, 3.8, curve="survival"), np.divide(*stats.gamma.sf([3.8, 3], 3))
    assert later.status == lb.Status.OK and band.lower < truth < band.upper


def test_one_heavy_value_leaves_the_limits_within_a_few_errors():
    fit = lb.fit(rng(1).gamma(8, 4, 30), 5.0)
    assert 2.5 < (fit.mean - fit.mean_interval().lower) / fit.mean_error < 5

    def reach(y):
        fit = lb.fit(y, 5.0)
        return fit.mean_interval().lower, (fit.mean - fit.mean_interval().lower) / fit.mean_error

    lower, errors = jax.jit(jax.vmap(reach))(samples := rng(2).gamma(8, 4, (400, 30)))
    assert np.all(lower > samples.min(axis=1)) and np.max(errors) < 6


@pytest.mark.parametrize("origin", [0, 100])
def test_clusters_count_by_the_mass_that_they_hold(origin):
    draws = rng(3)
    y = np.r_[draws.uniform(1, 5, 15), 5 + draws.exponential(2.5, 66)].round(1)
    plots = np.r_[[0] * 12, [1] * 3, 2 + np.arange(66) % 11]
    fit = lb.fit(origin + y, weights=np.where(y < 5, 75, 6), cluster=plots)
    assert fit.interval_status == lb.Status.FEW_CLUSTERS and fit.bandwidth < 2
    assert lb.fit(y, 1.0, weights=0 * y + 6, cluster=plots).interval_status == lb.Status.OK


@pytest.mark.exhaustive
def test_a_mean_by_volume_and_a_clumped_total_keep_their_long_upper_limits():
    draws = rng(0)
    y, kept = draws.lognormal(0, 0.6, (1000, 300)), draws.random((1000, 300)) < 0.05

    def upper_limits(y, kept):
        fit = lb.fit(y, 0.3, bias=None)
        return fit.biased("volume").mean_interval().upper, fit.total_of(kept * y**2).upper

    of_mean, of_total = jax.jit(jax.vmap(upper_limits))(y, kept)
    assert np.mean(of_mean > np.exp(3.5 * 0.36)) > 0.87
    assert np.mean(of_total > 15 * np.exp(2 * 0.36)) > 0.92
