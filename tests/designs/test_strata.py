"""Strata and subgroups, against direct sums and the figures of R's survey package."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._samples.influences import Clusters

from .. import reference
from ..reference import approx, mean_influences, survey_error

ROWS = np.arange(120)
STRATA, CLUSTER = ROWS // 30, ROWS % 30 // 6
Y = reference.gamma_sample(120) + STRATA
W = np.random.default_rng(1).uniform(1, 2, 120)


@pytest.mark.parametrize("cluster", [CLUSTER, None], ids=["clusters", "rows"])
@pytest.mark.parametrize("strata", [STRATA, None], ids=["strata", "one"])
def test_a_subgroup_keeps_its_empty_clusters(cluster, strata):
    labels = cluster if cluster is None or strata is not None else ROWS // 6
    w = W * (CLUSTER > 1) * (STRATA != 2)
    expected = survey_error(mean_influences(Y, w), labels, strata)

    def error(y, w, **design):
        return lb.fit(y, 0.5, weights=w, **design).mean_error

    design, y = {"cluster": labels, "strata": strata}, np.where(w > 0, Y, np.nan)
    assert error(y, w, **design) == approx(expected, rel=1e-5)
    assert jax.jit(error)(y, w, **design) == approx(expected, rel=1e-5)


def test_a_count_of_zero_removes_a_cluster_and_a_larger_one_repeats_a_row():
    kept, counts = CLUSTER > 1, ROWS % 3
    fit = lb.fit(Y, 0.5, weights=W, cluster=CLUSTER, strata=STRATA, counts=kept)
    influences = mean_influences(Y[kept], W[kept])
    assert fit.mean_error == approx(survey_error(influences, CLUSTER[kept], STRATA[kept]), rel=1e-5)
    y, w, strata = (np.repeat(column, counts) for column in (Y, W * kept, STRATA))
    fit = lb.fit(Y, 0.5, weights=W * kept, strata=STRATA, counts=counts)
    assert fit.mean_error == approx(survey_error(mean_influences(y, w), None, strata), rel=1e-5)


def test_an_empty_row_with_no_cluster_is_no_part_of_the_design():
    fit = lb.fit(np.r_[Y, 1], 0.5, weights=np.r_[W, 0], cluster=[*ROWS // 6, None])
    assert fit.mean_error == approx(survey_error(mean_influences(Y, W), ROWS // 6), rel=1e-5)


def test_equal_clusters_have_their_number_less_the_strata_as_degrees_of_freedom():
    fit = lb.fit(Y, 0.5, bias=None, cluster=CLUSTER, strata=STRATA)
    assert Clusters.of(fit._kde.sample).dof == approx(20 - 4, rel=1e-5)


@pytest.mark.parametrize(
    "design",
    [{}, pytest.param({"event": ROWS % 4 > 0}, marks=pytest.mark.exhaustive)],
    ids=["values", "durations"],
)
@pytest.mark.slow
def test_strata_that_part_the_values_narrow_every_interval_and_band(design):
    y, key, x = 20 + Y + 4 * STRATA, jax.random.key(0), [29.0, 32.0]

    def widths(**strata):
        fit = lb.fit(y, 2.0, bias=None, cluster=ROWS // 6, **design, **strata)
        bands = [fit.mean_interval(), fit.quantile_interval(0.5)]
        bands += [fit.band(key, x, curve=curve, simultaneous=True) for curve in ("pdf", "cdf")]
        return np.array([np.mean(band.upper - band.lower) for band in bands])

    assert np.all(widths(strata=STRATA) < 0.9 * widths())


def test_a_stratum_with_one_cluster_is_named():
    names, cluster = np.array(["east", "north", "south", "west"])[STRATA], CLUSTER * (STRATA != 2)
    with pytest.raises(ValueError, match=r"stratum 'south' has only one cluster.*merge"):
        lb.fit(Y, cluster=cluster, strata=names)
    with pytest.raises(ValueError, match="stratum 0 has only one cluster, and so have 1 more"):
        lb.density(Y, 1.0, 1.0, strata=np.minimum(ROWS, 2))
    with pytest.raises(ValueError, match=r"strata has 1 value that is missing.*position 0"):
        lb.fit(Y, weights=W * (ROWS > 0), cluster=CLUSTER, strata=[None, *STRATA[1:]])
    fits = jax.vmap(lambda k: lb.fit(Y, 0.5, cluster=k, strata=STRATA))(
        np.stack([CLUSTER, cluster])
    )
    assert fits.status.tolist() == [0, lb.Status.BAD_STRATA] and np.isnan(fits.mean_error[1])


def test_very_few_clusters_are_doubted():
    fit = lb.fit(Y, 0.5, cluster=CLUSTER)
    with pytest.warns(lb.DoubtfulResultWarning, match="so few clusters"):
        fit.mean_interval()
    assert fit.status == lb.Status.FEW_CLUSTERS
    assert lb.fit(Y, 0.5, cluster=CLUSTER, strata=STRATA).status == lb.Status.OK


def test_nhanes_gives_the_figures_of_survey(real_table, float64):
    table = real_table("nhanes_bmi.csv")
    design = {"weights": table["weight"], "cluster": table["psu"], "strata": table["stratum"]}
    fit, sexes = lb.fit(table["bmi"], 1, **design), lb.compare(table["bmi"], table["sex"], **design)
    share, kernel = fit.mean_of(table["bmi"] <= 30), jax.scipy.stats.norm.pdf(table["bmi"] - 25)
    found = [fit.mean, fit.mean_error, share.value, share.error, fit.mean_of(kernel).error]
    found += [sexes.mean.value, sexes.mean.error, sexes.statistic]
    expected = [28.726073, 0.2097236, 0.6547181, 0.0135067, 0.0024858]
    np.testing.assert_allclose(found, [*expected, -0.4069545, 0.1907834, 0.065342], rtol=3e-5)
    assert sexes.pvalue < 0.01


def test_a_fit_stored_in_format_5_opens():
    fit = pickle.loads((Path(__file__).parents[1] / "stored" / "fit-format-5.pickle").read_bytes())
    w = 1.0 * (CLUSTER > 0)
    assert fit.total_of(ROWS).error == approx(survey_error(w * ROWS, CLUSTER, STRATA), rel=1e-5)
