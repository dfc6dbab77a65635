"""Heaps and point masses. The full figures come from benchmarks/field.py."""

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx


def heaped(periods, n=2000):
    rng = np.random.default_rng(1)
    y, period = rng.gamma(4, 8, n), rng.choice(periods, n)
    return np.maximum(np.round(y / period) * period, 1)


@pytest.mark.parametrize("periods", [(5, 1, 1), (10, 5, 1, 1), (12, 1e-4), (7, 1, 1)])
def test_auto_smooths_over_heaps_and_says_so(periods):
    y, x = heaped(periods), np.linspace(0, 100, 501)
    with pytest.warns(lb.DoubtfulResultWarning, match="heaped"):
        chosen = lb.select_bandwidth(y)

    def error(h):
        return np.sum(
            (reference.density(y, reference.masses(y), x, h) - stats.gamma.pdf(x, 3, scale=8)) ** 2
        )

    assert chosen.status == lb.Status.HEAPED
    assert error(float(chosen.bandwidth)) < 1.4 * min(map(error, np.geomspace(1, 8, 15)))


def test_heaps_are_seen_in_counts_in_other_units_and_under_jit():
    y = heaped((5, 1, 1))
    values, counts = np.unique(y, return_counts=True)
    with pytest.warns(lb.DoubtfulResultWarning, match="heaped"):
        expected, logged = lb.select_bandwidth(y), lb.select_bandwidth(y, scale="log")
    tally = jax.jit(lambda y, c: lb.select_bandwidth(y, counts=c))(values / 12, counts)
    assert tally.status == logged.status == lb.Status.HEAPED
    assert 12 * tally.bandwidth == approx(expected.bandwidth, rel=0.02)


def test_a_real_comb_without_ties_is_followed():
    rng = np.random.default_rng(0)
    y = np.round(rng.normal(50, 16, 2000) / 5) * 5 + rng.normal(0, 0.4, 2000)
    assert lb.select_bandwidth(y, bias=None).bandwidth < 0.4


@pytest.mark.exhaustive
def test_plain_rounding_is_seldom_called_heaping():
    y = np.ceil(np.random.default_rng(0).exponential(8, (200, 120)))
    statuses = jax.jit(jax.vmap(lambda y: lb.select_bandwidth(y, bias=None).status))(y)
    assert np.mean(statuses == lb.Status.HEAPED) < 0.02


def test_weeks_out_of_work_are_heaped(real_table):
    weeks = real_table("unemployment.csv")["weeks"]
    with pytest.warns(lb.DoubtfulResultWarning, match="heaped"):
        fit = lb.fit(weeks[weeks > 0], bias=None, support=(0, np.inf))
    assert np.all(np.diff(fit.pdf(np.linspace(6, 32, 100))) < 0)


@pytest.mark.parametrize("method", reference.METHODS)
def test_a_point_mass_is_doubtful_under_every_selector(method):
    y = np.r_[np.full(85, 3.0), reference.gamma_sample(15)]
    with pytest.warns(lb.DoubtfulResultWarning) as caught:
        assert lb.select_bandwidth(y, method).status == lb.Status.POINT_MASS
    assert "ties at one number" in str(caught[0].message)
