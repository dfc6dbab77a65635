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


def test_two_fits_share_axes_whole_and_labelled():
    ax = lb.fit(Y, 0.5).plot(label="wide", naive=False)
    taller = lb.fit(Y / 4, 0.1)
    taller.plot(ax, label="narrow", naive=False, lw=3, linestyle=":")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["wide", "narrow"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color() and ax.lines[1].get_linewidth() == 3
    assert ax.get_ylim()[0] == 0 and ax.get_ylim()[1] > taller.grid()[1].max()


@pytest.mark.parametrize("curve", ["cdf", "survival", "hazard"])
def test_other_curves_on_a_log_axis(curve):
    fit = lb.fit(Y, 0.2, scale="log")
    ax = fit.plot(curve=curve, color="red", smooth=True)
    x, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, getattr(fit, curve)(x))
    assert (ax.get_xscale(), ax.lines[1].get_color()) == ("log", "red")


@pytest.mark.parametrize("curve", ["cdf", "survival"])
@pytest.mark.parametrize("n", [100, 2000])
def test_the_cdf_and_survival_are_drawn_as_steps(curve, n):
    y = reference.gamma_sample(n)
    line = lb.fit(y, 0.5).plot(curve=curve).lines[0]
    x, heights = line.get_data()
    between = np.linspace(x[0], x[-1], 300)
    drawn = heights[np.searchsorted(x, between, "right") - 1]
    exact = (between[:, None] >= y) @ reference.masses(y)
    assert line.get_drawstyle() == "steps-post"
    np.testing.assert_allclose(
        drawn if curve == "cdf" else 1 - drawn, exact, atol=1e-6 if n == 100 else 1 / 500
    )


@pytest.mark.slow
def test_survival_is_drawn_to_the_last_exit_with_a_band_before_the_first_event():
    y = np.r_[np.linspace(2, 3, 12), np.full(48, 100.0)]
    ax = lb.fit(y, 0.5, event=y < 50, bias=None).plot(curve="survival", band=True, rug=False)
    assert ax.lines[0].get_xdata()[-1] == approx(100)
    assert ax.collections[0].get_paths()[0].contains_point((1.5, 0.97))


def test_classes_are_bars_under_the_curve():
    ax = lb.fit_classes([1, 2, 4, 8, 16, 32], [1, 4, 3, 1, 1], bias=None).plot()
    areas = [np.log10(1 + bar.get_width() / bar.get_x()) * bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(areas, [0.1, 0.4, 0.3, 0.1, 0.1], atol=1e-3)
    assert ax.get_xscale() == "log"


def test_areas_are_shares_on_either_axis_and_a_later_curve_follows_the_first():
    logged, linear = lb.fit(Y, 0.2, scale="log"), lb.fit(Y, 0.5)
    for first, second, scale in ((logged, linear, np.log10), (linear, logged, np.positive)):
        ax = second.plot(first.plot(naive=False), naive=False)
        assert ("log" in ax.get_ylabel()) == (ax.get_xscale() == "log") == (first is logged)
        for fit, line in zip((first, second), ax.lines, strict=True):
            x, heights = line.get_data()
            share = np.diff(fit.cdf(x[[0, -1]]))[0]
            assert np.trapezoid(heights, scale(x)) == approx(share, rel=1e-3)


def test_a_pan_is_told_and_not_drawn():
    edges, grams = [0, 40, 50, 63, 80, 100, 125, 250, 500], [35, 0.3, 5, 7, 8, 7, 20, 17.7]
    (line,) = lb.fit_classes(edges, grams, bias="volume", basis="volume").plot().lines
    x, heights = line.get_data()
    assert line.get_label() == "corrected (35% below 40)" and 40 < x[0] < 41
    assert heights.max() < 1.2 * 0.08 / np.log10(100 / 80)


@pytest.mark.filterwarnings("ignore::lbjax.DoubtfulResultWarning")
@pytest.mark.parametrize("last_edge", [np.inf, 1e5])
def test_nothing_is_drawn_in_an_empty_end_class(last_edge):
    edges, grams = [0, 63, 90, 125, 180, 250, 355, 500, last_edge], [1, 5, 13, 22, 27, 21, 11, 0]
    ax = lb.fit_classes(edges, grams, bias="volume", basis="volume", weighed=3000).plot(band=True)
    assert 490 < ax.lines[0].get_xdata()[-1] <= 500
    assert ax.get_ylim()[1] < 3 * 0.27 / np.log10(250 / 180)


def test_a_band_does_not_flatten_its_curve():
    edges, counts = [*range(0, 61, 10), np.inf], [90, 70, 50, 35, 20, 10, 5]
    ax = lb.fit_classes(edges, counts, bias=None, size=280).plot(band=True)
    peak, band = ax.lines[0].get_ydata().max(), ax.collections[0].get_paths()[0].vertices[:, 1]
    assert peak < ax.get_ylim()[1] < 1.6 * peak < band.max()


def test_a_notebook_shows_a_summary():
    assert "<th>bandwidth</th><td>0.5</td>" in lb.fit(Y, 0.5)._repr_html_()


@pytest.mark.parametrize("curve", ["pdf", "cdf", "survival", "hazard"])
def test_no_legend_lies_on_a_curve(curve):
    rng = np.random.default_rng(0)
    ax = None
    for y in (1 + rng.random(100), 1 + rng.beta(0.5, 0.5, 100)):
        ax = lb.fit(y, 0.1, support=(1, 2)).plot(ax, curve=curve, label="a rather long name")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
    assert not any(path.intersects_bbox(box, filled=False) for path in paths)


def test_a_curve_fills_limits_that_were_set_as_far_as_its_support_goes():
    fit = lb.fit(reference.gamma_sample(100), 0.5)
    ax = fit.plot()
    ax.set_xlim(-5, 40)
    x = fit.plot(ax, naive=False).lines[-1].get_xdata()
    assert (x[0], x[-1]) == (0, 40)
