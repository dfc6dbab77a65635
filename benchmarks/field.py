"""Samples as they come from the field: heaped, clustered and long-tailed."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lbjax as lb

from .measure import geometric_mean_and_worst, in_batches, table

BIASES = {0: None, 1: "length", 2: "area"}
# The share of answers that is rounded to each period. The rest go to the last, or stay as they are.
HEAPINGS = {
    "5s among whole numbers": {5: 0.25, 1: 0.75},
    "10s and 5s": {10: 0.2, 5: 0.3, 1: 0.5},
    "12s and 6s": {12: 0.3, 6: 0.15, 1: 0.55},
    "7s among exact values": {7: 0.4, 0: 0.6},
    "faint 10s": {10: 0.08, 1: 0.92},
}


def _tabulated(density, high):
    x = np.linspace(0, high, 40_001)[1:]
    return x, density(x) / np.trapezoid(density(x), x)


def _draw(truth, power, normal):
    """Biased values from standard normal ones, so that their correlation carries over."""
    x, density = truth
    cumulative = np.cumsum(density * x**power)
    return np.interp(stats.norm.cdf(normal), cumulative / cumulative[-1], x)


def _over_best(power, options=lambda _: {}):
    """The ISE of "auto", and of a ladder of fixed bandwidths."""

    def errors(y, shared):
        (x, density), ladder, extra = shared
        fit = lb.fit(y, bias=BIASES[power], support=(0, np.inf), **options(extra))

        binned = jnp.histogram(y, 1024, weights=y**-power)
        nodes, masses = (binned[1][1:] + binned[1][:-1]) / 2, binned[0] / binned[0].sum()

        def ise(h):
            terms = (jax.scipy.stats.norm.pdf(x[:, None], side * nodes, h) for side in mirrors)
            estimate = sum(terms) @ masses
            return jnp.trapezoid((estimate / jnp.trapezoid(estimate, x) - density) ** 2, x)

        return jax.lax.map(ise, jnp.append(ladder, fit.bandwidth)), fit.status

    mirrors = (1,) if power else (1, -1)
    batched = in_batches(errors, 20)

    def ratio(y, truth, extra=None):
        ladder = np.geomspace(0.03, 0.8, 24) * y.std()
        found, statuses = batched(y, ([part[::100] for part in truth], ladder, extra))
        found = found.mean(axis=0)
        return float(found[-1] / found[:-1].min()), statuses

    return ratio


def heaps() -> None:
    truths = {
        "Weibull": _tabulated(stats.weibull_min(2.2, scale=55).pdf, 200),
        "lognormal": _tabulated(stats.lognorm(0.45, scale=48).pdf, 400),
        "two peaks": _tabulated(
            lambda x: 2 * stats.norm.pdf(x, 45, 13) + stats.norm.pdf(x, 100, 17), 220
        ),
    }
    rng, sizes, everything = np.random.default_rng(0), (300, 2000, 20_000), []
    ratios = {power: _over_best(power) for power in (0, 1)}

    def rows():
        for name, shares in HEAPINGS.items():
            cells = []
            for n in sizes:
                found = []
                for truth, power in itertools.product(truths.values(), ratios):
                    y = _draw(truth, power, rng.normal(size=(40 if n < 10**4 else 20, n)))
                    period = rng.choice(list(shares), y.shape, p=list(shares.values()))
                    rounded = np.maximum(np.round(y / np.maximum(period, 1)) * period, 1)
                    found.append(ratios[power](np.where(period > 0, rounded, y), truth))
                everything.extend(ratio for ratio, _ in found)
                said = np.mean([statuses == lb.Status.HEAPED for _, statuses in found])
                cells.append(f"{geometric_mean_and_worst([r for r, _ in found])}, {said:.0%}")
            yield [name, *cells]

    table(("ISE over the best, and share called heaped", *(f"n = {n:,}" for n in sizes)), rows())
    print(f"\nAll cells: {geometric_mean_and_worst(everything)}")


def _smooth_truths():
    return {
        "gamma(4)": _tabulated(stats.gamma(4).pdf, 40),
        "lognormal(0.6)": _tabulated(stats.lognorm(0.6).pdf, 40),
        "Weibull(3)": _tabulated(stats.weibull_min(3).pdf, 3),
        "two peaks": _tabulated(
            lambda x: stats.gamma.pdf(x, 8) + stats.gamma.pdf(x, 50, scale=0.4), 45
        ),
    }


def clustered_bandwidths() -> None:
    """Each cluster is narrow, as a stand of one age is."""
    rng = np.random.default_rng(0)
    ratios = _over_best(1, lambda labels: {"cluster": labels}), _over_best(1)

    def row(clusters, likeness):
        labels, cells = np.arange(600) % clusters, []
        for truth in _smooth_truths().values():
            z = likeness**0.5 * rng.normal(size=(60, clusters))[:, labels]
            y = _draw(truth, 1, z + (1 - likeness) ** 0.5 * rng.normal(size=z.shape))
            cells.append([ratio(y, truth, labels)[0] for ratio in ratios])
        return [clusters, likeness, *map(geometric_mean_and_worst, np.transpose(cells))]

    cases = itertools.product((30, 100), (0.0, 0.5, 0.9, 0.99))
    table(("clusters", "correlation", "with `cluster`", "without"), itertools.starmap(row, cases))


def log_scale() -> None:
    def errors(y, shared):
        x, density, ladder, power = shared
        fit = functools.partial(lb.fit, y, bias=y**power, support=(0, np.inf))
        fits = fit(scale="log").pdf(x), jax.lax.map(lambda h: fit(h).pdf(x), ladder)
        return [jnp.trapezoid((estimate - density) ** 2, x) for estimate in fits]

    batched, rng = in_batches(errors), np.random.default_rng(0)

    def cell(sigma, power, n):
        x = np.exp(sigma * np.linspace(-5, 5, 300))
        shared = x, stats.lognorm(sigma).pdf(x), np.geomspace(0.02, 0.6, 16), power
        logged, linear = batched(rng.lognormal(power * sigma**2, sigma, (200, n)), shared)
        return float(logged.mean() / linear.mean(axis=0).min())

    cases = itertools.product((0, 1), (0.5, 1.0))
    rows = ([BIASES[k], sigma, cell(sigma, k, 200), cell(sigma, k, 2000)] for k, sigma in cases)
    table(("bias", "lognormal σ", "n = 200", "n = 2,000"), rows)


PARTS = {part.__name__: part for part in (heaps, clustered_bandwidths, log_scale)}
