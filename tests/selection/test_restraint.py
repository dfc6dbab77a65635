"""Samples on which the least squared error would smooth more than the data can bear."""

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from ..reference import approx


@pytest.mark.exhaustive
@pytest.mark.parametrize(("shape", "follow_up"), [(1.0, 0.2), (3.0, 0.09)])
def test_the_curve_keeps_the_median_under_heavy_censoring(shape, follow_up):
    y, _, event = lb.models.gamma(shape).cohort(jax.random.key(0), (60, 500), follow_up=follow_up)

    def survival(y, event):
        fit = lb.fit(y, event=event)
        return [fit.survival(stats.gamma(shape).median(), smooth=s) for s in (True, False)]

    smooth, steps = np.mean(jax.jit(jax.vmap(survival))(y, event), axis=1)
    assert event.mean() < 0.2 and smooth == approx(steps, abs=0.035)


def test_a_bound_does_not_push_the_curve_off_its_masses(real_table):
    trees = real_table("german_nfi_trees.csv")
    fit = lb.fit(trees["dbh_cm"], bias="area", cluster=trees["tract"], support=(7, np.inf))
    x, density = fit.grid()
    assert np.trapezoid(x * density, x) == approx(fit.mean, abs=float(fit.mean_error) / 2)
    assert fit.quantile(0.5) == approx(fit.median, rel=0.1)


@pytest.mark.slow
def test_heaps_among_large_values_do_not_smooth_the_small_ones_on_the_log_scale():
    rng = np.random.default_rng(0)
    whole = np.ceil(rng.lognormal(5.5, 1.4, 1090))
    heaped = np.where((whole > 100) & (rng.random(1090) < 0.3), np.round(whole / 50) * 50, whole)
    plain, rounded = jax.jit(jax.vmap(lambda y: lb.fit(y, scale="log")))(np.stack([whole, heaped]))
    assert rounded.bandwidth == approx(plain.bandwidth, rel=0.15)
