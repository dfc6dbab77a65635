"""Tables of any length: an instrument's thousands of channels, and loops over short ones."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from ..reference import approx

pytestmark = pytest.mark.optimised
CHANNELS, TRUTH = np.linspace(0, 200, 4097), stats.lognorm(0.5, scale=20)


@pytest.mark.slow
def test_a_chromatogram_gives_its_number_average():
    edges = np.geomspace(2e3, 4e6, 701)
    fit = lb.fit_classes(edges, np.diff(stats.lognorm(1, scale=1.65e5).cdf(edges)))
    assert fit.mean == approx(1.65e5 * np.exp(-0.5), rel=1e-3) and "classes=700" in repr(fit)


@pytest.mark.slow
def test_each_of_4096_ragged_shares_is_given_back():
    amounts = np.diff(TRUTH.cdf(CHANNELS)) * (1 + np.arange(4096) // 3 % 2)
    amounts[500:520] = 0
    fit = pickle.loads(pickle.dumps(lb.fit_classes(CHANNELS, amounts, bias=None)))
    shares = amounts / amounts.sum()
    np.testing.assert_allclose(fit.cdf(CHANNELS[1:]), shares.cumsum(), atol=shares.max() / 10)
    assert fit.pdf(CHANNELS[510]) < 1e-6 and fit.status == lb.Status.OK


@pytest.mark.slow
def test_counts_in_4096_channels_have_the_error_of_the_items_themselves():
    items = TRUTH.rvs(20_000, random_state=0)
    fit = lb.fit_classes(CHANNELS, np.histogram(items, CHANNELS)[0], bias=None, size=20_000)
    assert fit.mean == approx(items.mean(), rel=1e-3)
    assert fit.mean_error == approx(stats.sem(items), rel=0.1)
    np.testing.assert_allclose(fit.pdf([10, 20, 40]), TRUTH.pdf([10, 20, 40]), rtol=0.06)


@pytest.mark.exhaustive
def test_merged_classes_have_derivatives():
    edges = np.geomspace(2, 200, 201)
    amounts, middles = np.diff(TRUTH.cdf(edges)), np.sqrt(edges[1:] * edges[:-1])
    mean = jax.jit(jax.value_and_grad(lambda *t: lb.fit_classes(*t, bias=None).mean, (0, 1)))
    value, (by_edges, by_amounts) = mean(edges, amounts)
    assert by_edges @ edges == approx(value, rel=1e-3)
    np.testing.assert_allclose(by_amounts[60:140], (middles - value)[60:140], atol=0.05)


@pytest.mark.slow
def test_tables_of_different_lengths_share_their_programs(compilations):
    counts = []
    for classes in (9, 11, 14, 16):
        edges = np.geomspace(4, 100, classes + 1)
        tally = np.round(900 * np.diff(TRUTH.cdf(edges)))
        for size in (None, tally.sum()):
            fit = lb.fit_classes(edges, tally, bias=None, size=size)
            assert fit.biased("length").mean == approx(20 * np.exp(0.375), rel=0.02)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]
