"""Size classes: densities recovered from exact shares, and from counted ones."""

import itertools
import warnings

import jax
import numpy as np
from scipy import stats

import lbjax as lb

from .measure import in_batches, table

POWERS = {None: 0, "length": 1, "area": 2, "volume": 3}
X = np.geomspace(0.2, 3000, 6001)


def truths():
    densities = {
        "lognormal": stats.lognorm(0.5, scale=30).pdf(X),
        "gamma": stats.gamma(5, scale=7).pdf(X),
        "two peaks": 2 * stats.lognorm(0.25, scale=15).pdf(X) + stats.lognorm(0.2, scale=60).pdf(X),
    }
    return {name: density / np.trapezoid(density, X) for name, density in densities.items()}


def _cumulative(density):
    cumulative = np.r_[0, np.cumsum((density[1:] + density[:-1]) * np.diff(X))]
    return cumulative / cumulative[-1]


def _edges(density, power, count, layout, tail):
    """Classes over all but a sliver of the population and of the sampled amount."""
    low = np.interp(tail, _cumulative(density), X)
    high = np.interp(1 - tail, _cumulative(density * X**power), X)
    widths = np.ones(count) if layout == "geometric" else np.resize([1, 0.6, 1.3, 0.8, 1.2], count)
    return low * (high / low) ** (np.r_[0, np.cumsum(widths)] / widths.sum())


def exact_errors(density, bias, count, layout):
    """The largest error of the density over its peak, and the relative error of the mean."""
    edges = _edges(density, POWERS[bias], count, layout, 1e-5)
    shares = np.diff(np.interp(edges, X, _cumulative(density * X ** POWERS[bias])))
    fit = lb.fit_classes(edges, shares, bias=bias)
    error = np.abs(fit.pdf(X[::10]) - density[::10]).max() / density.max()
    return float(error), abs(float(fit.mean) / np.trapezoid(X * density, X) - 1)


def exact_classes() -> None:
    def cell(density, count):
        cases = itertools.product(POWERS, ("geometric", "uneven"))
        worst = np.max(
            [exact_errors(density, bias, count, layout) for bias, layout in cases], axis=0
        )
        return f"{worst[0]:.2%}, {worst[1]:.3%}"

    counts = (12, 16, 30)
    rows = ([name, *(cell(density, k) for k in counts)] for name, density in truths().items())
    table(("worst error of density and mean", *(f"{k} classes" for k in counts)), rows)


def counted_errors(bias):
    def errors(y, shared):
        edges, x, density = shared
        counts = ((edges[:-1] <= y[:, None]) & (y[:, None] < edges[1:])).sum(axis=0)
        grouped = lb.fit_classes(edges, counts, bias=bias, size=counts.sum())
        band, bulk = grouped.band(jax.random.key(0), x), density > 0.1 * density.max()
        covered = (band.lower <= density) & (density <= band.upper) & bulk
        squares = [(fit.pdf(x) - density) ** 2 for fit in (grouped, lb.fit(y, bias=bias))]
        return *(jax.numpy.trapezoid(s, x) for s in squares), covered.sum() / bulk.sum()

    batched = in_batches(errors, 20)

    def compare(density, replications):
        """ISE over that of a fit to the raw values, and the coverage of the pointwise band."""
        uniform = np.random.default_rng(0).random((replications, 500))
        y = np.interp(uniform, _cumulative(density * X ** POWERS[bias]), X)
        edges = _edges(density, POWERS[bias], 15, "geometric", 1e-3)
        grouped, raw, covered = np.mean(batched(y, (edges, X[::20], density[::20])), axis=1)
        return float(grouped / raw), float(covered)

    return compare


def counted_classes() -> None:
    comparisons = [counted_errors(bias) for bias in POWERS]
    with warnings.catch_warnings(action="ignore"):
        rows = (
            [name, *("{:.2f}, {:.1%}".format(*compare(density, 200)) for compare in comparisons)]
            for name, density in truths().items()
        )
        table(("ISE over the raw fit's, and coverage", *map(str, POWERS)), rows)


PARTS = {part.__name__: part for part in (exact_classes, counted_classes)}
