"""Weights and clusters, against SciPy, direct sums and the figures of R's survey package."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx

Y, X = reference.gamma_sample(100), np.linspace(1, 9, 5)
W = np.random.default_rng(1).uniform(0.5, 3, 100)
WHOLE_LINE = (-np.inf, np.inf)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_weights_of_any_scale_give_scipys_estimate(scale):
    kde = stats.gaussian_kde(Y, 0.3, weights=W)
    h = np.sqrt(kde.covariance.item())
    fit = lb.fit(Y, h, weights=W * scale, support=WHOLE_LINE)
    np.testing.assert_allclose(fit.pdf(X), kde(X), rtol=1e-5)
    np.testing.assert_allclose(lb.density(Y, X, h, weights=W * scale), kde(X), rtol=1e-5)
    assert fit.effective_size == approx(kde.neff, rel=1e-5)


def test_weights_counts_and_a_bias_multiply():
    counts = np.arange(100) % 3
    units = W * counts / Y**2
    fit = lb.fit(Y, 0.5, weights=W, counts=counts, bias="area")
    assert fit.mean == approx(units @ Y / units.sum(), rel=1e-5)
    assert fit.total == approx(units.sum(), rel=1e-5)
    assert lb.fit(Y, 0.1, bias=1 / W).total == approx(W.sum(), rel=1e-5)
    by_volume = lb.fit([1, 2, 3], 0.5, weights=[2.78, 22.22, 75], bias="volume")
    assert by_volume.mean == approx(2, abs=1e-3)


def test_a_weight_of_zero_hides_its_row():
    y, w = np.r_[Y, np.nan, -5], np.r_[W, 0, 0]
    expected = lb.fit(Y, weights=W, bias="length").bandwidth
    assert lb.fit(y, weights=w, bias="length").bandwidth == approx(expected, rel=1e-5)
    traced = jax.jit(lambda y, w: lb.fit(y, 0.5, weights=w, bias="length").mean)
    assert traced(y, w) == approx(traced(Y, W), rel=1e-5)


@pytest.mark.parametrize(
    "labelled",
    [
        lambda k: [f"plot {j}" for j in k],
        lambda k: k * 10**12,
        lambda k: k / 10,
        lambda k: [(j // 3, "abc"[j % 3]) for j in k],
        lambda k: [1 if j == 0 else "1" if j == 1 else int(j) for j in k],
        lambda k: k.astype("datetime64[D]"),
    ],
)
def test_labels_of_any_type_give_the_linearised_error(labelled):
    k, p = np.arange(100) % 12, reference.masses(Y)
    totals = np.bincount(k, p * (Y - p @ Y))
    fit = lb.fit(Y, 0.5, cluster=labelled(k))
    assert fit.mean_error == approx(np.sqrt(12 / 11 * totals @ totals), rel=1e-4)
    assert fit.effective_size == approx(1 / (p @ p), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "failure"), [("cluster", lb.Status.BAD_CLUSTERS), ("strata", lb.Status.BAD_STRATA)]
)
def test_traced_labels_that_float32_may_have_merged_fail(name, failure):
    fit = jax.jit(lambda labels: lb.fit(Y, 0.5, **{name: labels}))
    labels = np.arange(100) % 30
    assert fit(20_240_000.0 + labels).status == failure
    expected = lb.fit(Y, 0.5, **{name: labels}).mean_error
    assert fit(2.0**24 - 1 - labels).mean_error == approx(expected, rel=1e-5)


def test_an_infinite_traced_label_fails():
    labels = np.r_[np.inf, np.arange(99) % 30]
    assert jax.jit(lambda k: lb.fit(Y, 0.5, cluster=k).status)(labels) == lb.Status.BAD_CLUSTERS


def test_copies_in_one_cluster_add_no_information():
    single = lb.fit(Y[:40], 0.5)
    copies = jax.jit(lambda k: lb.fit(np.repeat(Y[:40], 3), 0.5, cluster=k))(
        np.repeat(np.arange(40) * -1000, 3)
    )
    assert copies.mean_error == approx(single.mean_error, rel=1e-4)
    assert copies.design_effect == approx(3 * 119 / 117, rel=1e-4)
    assert copies.mean_interval().lower == approx(single.mean_interval().lower, rel=1e-4)


def test_auto_does_not_draw_the_clusters():
    rng, k = np.random.default_rng(0), np.arange(500) % 50
    y = rng.normal(size=50)[k] + 0.03 * rng.normal(size=500)
    aware, blind = (lb.select_bandwidth(y, bias=None, cluster=c).bandwidth for c in (k, None))
    assert aware == approx(1.06 * 50**-0.2, rel=0.4) and blind < aware / 3


def test_the_inventories_give_the_figures_of_survey(real_table):
    trees = real_table("german_nfi_trees.csv")
    y, options = trees["dbh_cm"], {"bias": "area", "cluster": trees["tract"]}
    assert lb.fit(y, 2, bias="area").mean_error == approx(0.6586, abs=1e-4)
    fit, edged = lb.fit(y, 2, **options), lb.fit(y, 2, weights=trees["edge_factor"], **options)
    np.testing.assert_allclose(
        [fit.mean_error, fit.median, edged.mean_error], [1.4716, 14.7, 1.5312], atol=1e-4
    )
    interval = fit.quantile_interval(0.5)
    np.testing.assert_allclose([interval.lower, interval.upper], [12.3, 19.9], rtol=0.03)
    pref = real_table("pref_trees.csv")
    with warnings.catch_warnings(action="ignore"):
        fit = lb.fit(
            pref["dbhcm"], 2, weights=pref["tfac"], cluster=np.c_[pref["stratum"], pref["cluster"]]
        )
        np.testing.assert_allclose([fit.mean, fit.mean_error], [15.543, 2.63], atol=1e-3)


@pytest.mark.parametrize(("weight", "count"), [(np.nan, 0), (0, np.nan)])
def test_a_0_in_weights_or_counts_hides_a_gap_in_the_other(weight, count):
    def mean(y, weights, counts):
        return lb.fit(y, 1.0, weights=weights, counts=counts).mean

    columns = np.c_[[[1, 2, 3, 4], [1] * 4, [1] * 4], [np.nan, weight, count]]
    assert mean(*columns) == jax.jit(mean)(*columns) == 2.5
