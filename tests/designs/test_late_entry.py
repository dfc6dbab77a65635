"""The start that a product-limit estimate is conditioned on, and times that should be ties."""

import warnings

import jax
import numpy as np
import pytest

import lbjax as lb

from ..reference import approx
from .test_durations import ENTRY, EVENT, X, Y

rng = np.random.default_rng
# One person enters and dies before anybody else has entered.
LONE = {"y": np.r_[0.1, Y + 1], "entry": np.r_[0, ENTRY + 1], "event": np.r_[True, EVENT]}
ONCE = np.ones(600, int)  # With counts throughout, the comparisons share one program.


def two_waves(seed):
    """One population, of which the second group enters three years later."""
    draws, second = rng(seed), np.arange(600) >= 300
    entry = draws.integers(0, 5, 600) + 3.0 * second
    return entry + draws.exponential(10, 600), second, entry


@pytest.mark.slow
def test_two_groups_are_conditioned_on_one_start():
    y, second, entry = two_waves(0)
    with pytest.warns(lb.DoubtfulResultWarning, match="only from 3 on.* the 24 who left"):
        result = lb.compare(y, second, entry=entry, counts=ONCE)
    assert (result.start, result.status) == (3, lb.Status.OK) and result.pvalue > 0.9
    fitter = pytest.importorskip("lifelines").KaplanMeierFitter
    curves = [
        fitter().fit(y[rows], entry=np.maximum(entry[rows], 3)).survival_function_at_times(y)
        for rows in (~second & (y > 3), second)
    ]
    assert result.statistic == approx(np.abs(np.subtract(*curves)).max(), rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("spread", [0, 1], ids=["together", "one by one"])
def test_groups_that_enter_at_different_times_are_not_found_to_differ(spread):
    y, second, entry = map(np.stack, zip(*map(two_waves, range(300)), strict=True))
    delay = spread * rng(0).random(y.shape)
    found = jax.jit(jax.vmap(lambda y, a: lb.compare(y, second[0], entry=a)))(
        y + delay, entry + delay
    )
    assert 0.015 < np.mean(found.pvalue < 0.05) < 0.085 and np.all(found.start >= 3)
    assert np.mean((found.mean.lower < 0) & (found.mean.upper > 0)) > 0.91


@pytest.mark.slow
def test_a_comparison_waits_for_the_cube_root_of_each_group_unless_a_start_is_given():
    second, entry = np.arange(600) >= 300, np.r_[np.zeros(300), 1 + np.arange(300) / 64]
    y = entry + 1.5 + rng(0).exponential(10, 600)
    with warnings.catch_warnings(action="ignore"):
        assert lb.compare(y, second, entry=entry, counts=ONCE).start == entry[306]  # 6³ < 300 ≤ 7³
        assert lb.compare(y, second, entry=entry, counts=ONCE, start=1.0).start == 1
        thrice = lb.compare(y, second, entry=entry, counts=3 * ONCE)
    assert thrice.start == entry[303]  # three entries are 9 rows, and 9³ < 900


def test_groups_that_are_never_at_risk_together_are_refused():
    y, second, entry = two_waves(0)
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="start at 503"):
        lb.compare(y + 500 * second, second, entry=entry + 500 * second, counts=ONCE)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [{}, {"counts": 1.0 + np.arange(121) % 2}], ids=["", "counts"])
def test_a_curve_that_would_fall_to_0_early_starts_later(repeats):
    def figures(y, **start):
        fit = lb.fit(**LONE | {"y": y}, bandwidth=0.5, **repeats, **start)
        return fit.start, fit.status, fit.total, fit.mean_error, fit.survival(X + 1), fit.pdf(X)

    with pytest.warns(lb.DoubtfulResultWarning, match=r"at 0\.1 all end .* who survive to 1$"):
        moved = figures(LONE["y"])
    assert moved[:2] == (1, lb.Status.OK)
    for other in (figures(LONE["y"], start=1.0), jax.jit(figures)(LONE["y"])):
        np.testing.assert_allclose(np.hstack(moved), np.hstack(other), rtol=1e-4, atol=1e-6)


def test_a_cohort_that_enters_together_starts_there_without_a_doubt():
    fit = lb.fit(65 + Y, 0.5, entry=65 + ENTRY, event=EVENT)
    assert (fit.start, fit.interval_status) == (65, lb.Status.OK)


def test_a_curve_that_starts_later_has_derivatives():
    def mean(stretch):
        times = {name: stretch * LONE[name] for name in ("y", "entry")}
        return lb.fit(**LONE | times, bandwidth=0.5).mean

    np.testing.assert_allclose(*jax.jit(jax.value_and_grad(mean))(1.0), rtol=1e-5)


def test_the_men_of_channing_house_are_described_from_after_their_first_two_deaths(real_table):
    house = real_table("channing.csv")
    men = house[house["sex"] == "male"]
    with warnings.catch_warnings(action="ignore"):
        fit = lb.fit(men["exit"], 24, event=men["died"], entry=men["entry"])
        sexes = lb.compare(house["exit"], house["sex"], event=house["died"], entry=house["entry"])
        again = lb.compare(
            house["exit"], house["sex"], event=house["died"], entry=house["entry"], start=781
        )
    assert fit.start == again.start == 781 and fit.status == sexes.status == lb.Status.OK
    assert sexes.start == np.sort(men["entry"])[4] == 817  # 4³ < 96 men ≤ 5³
    assert fit.survival(960, smooth=False) == approx(0.6377614, abs=1e-6)  # from R's survival
    assert sexes.pvalue > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("first", "last", "unit"), [(400, 800, 10), (24_000, 24_300, 12)])
def test_times_that_were_subtracted_in_float32_are_tied(first, last, unit):
    draws = rng(0)
    entry = draws.integers(0, 10, 1000)
    y, onset = entry + draws.geometric(0.2, 1000), draws.integers(first, last, 1000)
    split = [np.float32((onset + t) / unit) - np.float32(onset / unit) for t in (y, entry)]
    assert len(np.unique(split[0])) > 1.5 * len(np.unique(y))

    def mean(y, entry):
        return lb.fit(y, 0.1, entry=entry).mean

    exact = mean(y / unit, entry / unit)
    np.testing.assert_allclose([mean(*split), jax.jit(mean)(*split)], exact, rtol=5e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("origin", [0, 300, 900])
def test_times_that_were_set_apart_on_purpose_stay_so(origin, dtype):
    """Users add a little to an exit on the day of entry, so that its row is at risk."""
    entry, y = (dtype(origin + np.r_[4 * t, 10 + extra]) for t, extra in ((ENTRY, 0), (Y, 0.001)))
    shares = lb.cdf(y, y[-1] + np.array([-0.001, 0.001]), entry=entry, start=origin + 5)
    assert np.diff(shares) > 0.005
