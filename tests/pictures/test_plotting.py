import numpy as np
import pytest
from scipy.stats import norm

import lbjax as lb

from .. import reference
from ..reference import approx

pyplot = pytest.importorskip("matplotlib.pyplot")
Y = reference.gamma_sample(100)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_fit_shows_both_densities_a_band_and_a_rug():
    fit, ax = lb.fit(Y, 0.5), pyplot.subplots()[1]
    assert fit.plot(ax, band=True) is ax
    corrected, naive = ax.lines
    x = corrected.get_xdata()
    np.testing.assert_allclose(corrected.get_ydata(), fit.pdf(x))
    ordinary = reference.density(Y, reference.masses(Y, 0), x, 0.5)
    np.testing.assert_allclose(naive.get_ydata(), ordinary / norm.cdf(Y / 0.5).mean(), atol=1e-6)
    assert len(ax.collections[1].get_segments()) == 100
    assert len(fit.plot().collections) == 1


def test_an_outlier_does_not_squeeze_the_picture():
    assert lb.fit(reference.awkward_sample("outlier", 100), 0.5).plot().get_xlim()[1] < 30


def test_selectors_are_marked_on_the_criterion():
    curve, *marks = lb.plot_criterion(Y, methods=["cv", "rule_of_thumb"]).lines
    assert [mark.get_label().split(":")[0] for mark in marks] == ["cv", "rule_of_thumb"]
    assert marks[0].get_ydata()[0] == approx(curve.get_ydata().min(), rel=1e-4)
    assert marks[1].get_xdata()[0] == approx(reference.rule_of_thumb(Y, reference.masses(Y)))
