"""Intervals for the mean and quantiles, and bands for the CDF."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lbjax as lb
from lbjax._samples.influences import student_critical

from .. import reference
from ..reference import approx

KEY = jax.random.key(0)


@pytest.mark.parametrize("dof", [1, 2.5, 30, 1e6])
def test_students_quantile(dof):
    ours = student_critical(jnp.array([0.5, 0.95, 0.99]), jnp.float32(dof))
    np.testing.assert_allclose(ours, stats.t.ppf([0.75, 0.975, 0.995], dof), rtol=2e-4)


def test_a_plain_symmetric_sample_gets_students_interval():
    y = stats.norm.ppf(np.linspace(0.01, 0.99, 20))
    ours = lb.fit(y, 0.5, bias=None).mean_interval(0.9)
    np.testing.assert_allclose(
        [ours.lower, ours.upper], stats.t.interval(0.9, 19, 0, stats.sem(y)), rtol=1e-4
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("clusters", [None, np.arange(300) % 30])
def test_they_cover_under_area_bias(clusters):
    rng, truth = np.random.default_rng(0), stats.lognorm(0.5)
    z = rng.normal(size=(1000, 300))
    if clusters is not None:
        z = 0.8 * z + 0.6 * rng.normal(size=(1000, 30))[:, clusters]
    x = truth.ppf([0.2, 0.5, 0.8])

    def covers(y):
        fit = lb.fit(y, 0.15, bias="area", cluster=clusters)
        pairs = [
            (fit.mean_interval(), truth.mean()),
            (fit.quantile_interval(0.5), 1),
            (fit.band(KEY, x, curve="survival"), truth.sf(x)),
            (fit.band(KEY, x), truth.pdf(x)),
        ]
        return [jnp.mean((band.lower <= true) & (true <= band.upper)) for band, true in pairs]

    shares = np.mean(jax.jit(jax.vmap(covers))(np.exp(0.5 + 0.5 * z)), axis=1)
    assert np.all((shares >= 0.92) & (shares <= 0.98)), shares


def test_too_heavy_a_tail_of_masses_warns():
    fit = lb.fit(np.random.default_rng(0).gamma(3.3, size=2000), 0.3, bias="volume")
    with pytest.warns(lb.DoubtfulResultWarning, match="heavy a tail"):
        assert fit.mean_error > 0


def test_a_band_closes_in_as_the_data_thin_out():
    y = np.random.default_rng(0).gamma(5, 4, 1000)
    upper = lb.fit(y, 1.5, bias="area").band(KEY, [70.0, 100.0]).upper
    one_tree = np.array([70.0, 100.0]) ** -2 / np.sum(y**-2.0)
    np.testing.assert_allclose(upper, one_tree, rtol=0.5)


def test_a_band_does_not_spike_at_a_bound_that_no_value_nears():
    band = lb.fit(1 + reference.gamma_sample(100), 0.3).band(KEY, [0.0, 0.5])
    assert band.upper[0] == approx(band.upper[1], rel=0.2)


def test_a_band_for_the_cdf_holds_it_and_ends_at_0_and_1():
    fit, x = lb.fit(reference.gamma_sample(100), 0.5), np.r_[-1, np.linspace(0.1, 20, 40), np.inf]
    narrow, wide = (fit.band(KEY, x, simultaneous=both, curve="cdf") for both in (False, True))
    ordered = np.stack(
        [0 * x.clip(0, 1), wide.lower, narrow.lower, fit.cdf(x), narrow.upper, wide.upper]
    )
    assert np.all(np.diff(ordered, axis=0) >= -1e-7) and wide.upper.max() <= 1
    assert (wide.upper[0], wide.lower[-1]) == (0, 1)
