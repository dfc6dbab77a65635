"""Means and totals of another column."""

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx, mean_influences, survey_error

ROWS, RNG = np.arange(120), np.random.default_rng(2)
Y, Z, PLOT = 3 + reference.gamma_sample(120), RNG.normal(3, 2, 120), ROWS // 4
W = RNG.uniform(1, 2, 120) * (PLOT % 5 > 0)


def fitted(y=Y, weights=W):
    return lb.fit(y, 0.5, weights=weights, bias="length", cluster=PLOT, strata=ROWS // 40)


@pytest.mark.parametrize("scale", [1e-30, 1, -1e30])
def test_values_and_errors_are_those_of_direct_sums(scale):
    z, units, labels = np.where(W > 0, scale * Z, np.nan), W / Y, (PLOT, ROWS // 40)
    mean, total = fitted().mean_of(z), fitted().total_of(z)
    errors = survey_error(mean_influences(Z, units), *labels), survey_error(units * Z, *labels)
    values = np.average(Z, weights=units), units @ Z
    np.testing.assert_allclose([mean.value, total.value], scale * np.array(values), rtol=1e-5)
    np.testing.assert_allclose([mean.error, total.error], abs(scale) * np.array(errors), rtol=1e-5)
    assert all(e.lower < e.value < e.upper and e.status == 0 for e in (mean, total))


def test_the_values_themselves_and_ones_give_the_fits_own_figures():
    fit = fitted()
    assert fit.mean_of(Y).error == approx(fit.mean_error, rel=1e-5)
    assert fit.total_of(1).value == approx(fit.total, rel=1e-5)
    assert fit.biased("area").total_of(Z).value == approx(W * Y @ Z, rel=1e-5)


@pytest.mark.parametrize("hits", [0, 3, 60])
def test_a_share_of_a_plain_sample_has_about_wilsons_limits(hits):
    share = lb.fit(Y, 0.5, bias=None).mean_of(hits > ROWS)
    wilson = stats.binomtest(hits, 120).proportion_ci(method="wilson")
    np.testing.assert_allclose([share.lower, share.upper], wilson, rtol=0.03, atol=1e-6)


def test_a_share_that_no_plot_shows_may_fill_whole_plots():
    share = lb.fit(Y, 0.5, bias=None, cluster=ROWS // 15).mean_of(ROWS < 0)
    assert share.upper >= stats.binomtest(0, 8).proportion_ci(method="wilson").high


def test_a_share_of_none_or_of_all_lies_in_its_own_interval():
    fit = fitted()
    assert fit.mean_of(ROWS < 0).lower == 0 and fit.mean_of(ROWS >= 0).upper == 1


def test_a_total_that_few_plots_hold_is_doubted():
    with pytest.warns(lb.DoubtfulResultWarning, match="so few clusters"):
        assert fitted().total_of(Y * (PLOT < 5)).status == lb.Status.FEW_CLUSTERS


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (np.where(ROWS % 50 == 7, np.nan, Z), "z has 3 values that are missing.*position 7"),
        (Z[:-1], "z has length 119, but y has length 120"),
        (np.r_[Z, 1], "z has length 121"),
        (np.stack([Z, Z], axis=1), "one row for each of y"),
        (["oak"] * 120, "real numbers"),
        (1.7e9 + Z, "float32 cannot tell the values of z apart"),
        (1e300 * Z, "beyond the range of float32"),
    ],
)
def test_a_bad_column_is_refused(z, message):
    with pytest.raises(ValueError, match=message):
        fitted().mean_of(z)


def test_a_gap_in_a_pandas_column_is_placed():
    marks = pytest.importorskip("pandas").array([True] * 119 + [None], dtype="boolean")
    with pytest.raises(ValueError, match=r"z has 1 value that is missing.*position 119"):
        fitted().mean_of(marks)


def test_durations_and_classes_are_refused():
    with pytest.raises(ValueError, match="censored row"):
        lb.fit(Y, 0.5, event=ROWS % 4 > 0).mean_of(Z)
    with pytest.raises(ValueError, match="classes have no rows"):
        lb.fit_classes([1, 2, 3, 4], [3.1, 5.2, 2.3]).total_of([1, 2, 3])


@pytest.mark.slow
def test_batches_keep_a_gap_to_its_own_sample():
    fits, gap = jax.vmap(fitted)(np.stack([Y, 2 * Y])), np.where(ROWS == 7, np.nan, Z)
    whole = float(fitted().total_of(Z).upper)
    np.testing.assert_allclose(fits.total_of(Z).upper, [whole, whole / 2], rtol=1e-5)
    found = jax.jit(lambda z: fits.total_of(z))(np.stack([Z, gap]))
    assert found[0].upper == approx(whole, rel=1e-5) and np.isnan(found.value[1])
    assert found.status.tolist() == [0, lb.Status.NOT_FINITE]
    assert np.isnan(jax.jit(lambda fit: fit.mean_of(np.r_[Z, 1]).value)(fitted()))


def test_the_cruise_gives_the_figures_of_survey(real_table, float64):
    table = real_table("ufc_cruise.csv")
    design = {"weights": table["trees_per_ha"] / 144, "cluster": table["plot"]}
    fit, volume = lb.fit(table["dbh_cm"], 2, **design), table["volume_m3"]
    found = [
        (e.value, e.error) for e in (fit.total_of(1), fit.total_of(volume), fit.mean_of(volume))
    ]
    expected = [(660.77994, 51.70172), (150.64643, 8.251162), (0.2279828, 0.0124022)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
