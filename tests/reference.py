"""The formulas as direct float64 sums and quadrature, sharing nothing with the package."""

import functools

import numpy as np
import pytest
from scipy import optimize, stats

_PROFILES = {
    "epanechnikov": lambda a: 0.75 * (1 - a**2),
    "biweight": lambda a: 15 / 16 * (1 - a**2) ** 2,
    "triweight": lambda a: 35 / 32 * (1 - a**2) ** 3,
    "triangular": lambda a: 1 - a,
    "rectangular": lambda a: 0.5 + 0 * a,
    "cosine": lambda a: np.cos(np.pi * a / 2) ** 2,
    "optcosine": lambda a: np.pi / 4 * np.cos(np.pi * a / 2),
}
KERNELS = ["gaussian", *_PROFILES]
METHODS = [
    "rule_of_thumb",
    "rule_of_thumb_iqr",
    "cv",
    "bootstrap_opt",
    "bootstrap_rt",
    "bootstrap_mise",
    "sheather_jones",
    "auto",
]


def approx(expected, **tolerances):
    """`pytest.approx` for one number, which may be a JAX scalar."""
    return pytest.approx(float(expected), **tolerances)


def gamma_sample(n, seed=0):
    """A length-biased sample of the gamma density with shape 3."""
    return np.random.default_rng(seed).gamma(4.0, size=n)


def awkward_sample(kind, n):
    rng = np.random.default_rng(1)
    if kind == "lognormal":
        return rng.lognormal(0, 2, n)
    y = rng.gamma(4.0, size=n)
    if kind == "outlier":
        y[0] *= 1e6
    return np.round(y, 1) + 0.1 if kind == "rounded" else y


def kernel(name, u):
    a = np.abs(u)
    if name == "gaussian":
        return np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
    return np.where(a <= 1, _PROFILES[name](np.minimum(a, 1)), 0)


@functools.cache
def _convolution_table(name):
    step = 1e-4
    heights = kernel(name, np.arange(-1 + step / 2, 1, step))
    return step * np.arange(len(heights) + 1), np.r_[
        np.correlate(heights, heights, "full")[len(heights) - 1 :], 0
    ] * step


def self_convolution(name, u):
    if name == "gaussian":
        return kernel(name, u / np.sqrt(2)) / np.sqrt(2)
    return np.interp(np.abs(u), *_convolution_table(name))


def masses(y, power=1):
    weights = np.asarray(y, float) ** -power
    return weights / weights.sum()


def spread(y, p):
    return np.sqrt(p @ (y - p @ y) ** 2)


def density(y, p, x, h, name="gaussian"):
    blocks = np.array_split(np.asarray(x, float), 1 + len(y) * len(x) // 2**22)
    return np.concatenate([kernel(name, (block[:, None] - y) / h) @ p / h for block in blocks])


def cv_function(y, p, name="gaussian", boundary=None):
    i, j = np.triu_indices(len(y), 1)
    q = p / (1 - p)
    both, left_out = 2 * p[i] * p[j], p[i] * q[j] + p[j] * q[i]
    lags = [np.abs(y[i] - y[j])] + ([] if boundary is None else [y[i] + y[j] - 2 * boundary])

    def cv(h):
        total = p @ p * self_convolution(name, 0.0)
        for lag in lags:
            near = lag < (12 if name == "gaussian" else 2) * h
            u = lag[near] / h
            total += both[near] @ self_convolution(name, u) - 2 * left_out[near] @ kernel(name, u)
        return total / h

    return cv


def minimiser(function, low, high, points=60):
    grid = np.geomspace(low, high, points)
    best = np.argmin([function(h) for h in grid])
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)]
    return optimize.minimize_scalar(function, bounds=bracket, options={"xatol": low * 1e-7}).x


def gaussian_roughness(y, p, width, order):
    """Σ pᵢpⱼ φ⁽²ʳ⁾ at a pair's distance, which is R(f̂⁽ʳ⁾) at the bandwidth width / √2."""
    hermite, total = np.polynomial.HermiteE.basis(2 * order), 0.0
    for rows in np.array_split(np.arange(len(y)), 1 + len(y) // 500):
        u = np.minimum(np.abs(y[rows, None] - y) / width, 40)
        total += p[rows] @ (hermite(u) * kernel("gaussian", u)) @ p
    return (-1) ** order * total / width ** (2 * order + 1)


def rule_of_thumb(y, p, scale=None):
    return (4 / 3 * p @ p) ** 0.2 * (scale or spread(y, p))


def iqr_scale(y, p):
    low, high = np.quantile(y, [0.25, 0.75], weights=p, method="inverted_cdf")
    return (high - low) / (2 * stats.norm.ppf(0.75))


def first_bootstrap(y, p, optimal):
    if optimal:
        g = spread(y, p) * (2.5 * (3 / 8) * (p @ p) / (15 / 16)) ** (1 / 7)
    else:
        g = rule_of_thumb(y, p) * len(y) ** (1 / 5 - 1 / 7)
    return (p @ p / (2 * np.sqrt(np.pi) * gaussian_roughness(y, p, g * np.sqrt(2), 2))) ** 0.2


def sheather_jones(y, p):
    n, scale = 1 / (p @ p), min(spread(y, p), iqr_scale(y, p))
    second = gaussian_roughness(y, p, 1.24 * scale * n ** (-1 / 7), 2)
    factor = 1.357 * (second / gaussian_roughness(y, p, 1.23 * scale * n ** (-1 / 9), 3)) ** (1 / 7)

    def excess(h):
        return (
            2 * np.sqrt(np.pi) * n * gaussian_roughness(y, p, factor * h ** (5 / 7), 2)
        ) ** -0.2 - h

    return optimize.brentq(excess, scale / 50, 2 * scale, xtol=1e-12)


def bootstrap_world(y, scheme, g, name="gaussian", points=1500):
    """Nodes, their weights, and the resampling's true density there, under length bias."""
    p = masses(y, 1 if scheme == "jones" else 0)
    cut = y.min() / 2
    edges = np.union1d(
        np.geomspace(cut, y.max() + 6 * g, points), np.linspace(cut, y.max() + 6 * g, points)
    )
    z, dz = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    target = density(y, p, z, g, name) / (1 if scheme == "jones" else z)
    return z, dz, target / (target @ dz)


def bootstrap_mise_function(y, scheme, g, name="gaussian"):
    z, dz, target = bootstrap_world(y, scheme, g, name)
    m, lags = target * dz, z[:, None] - z

    def mise(h):
        square, cross = (m @ f(name, lags / h) @ m / h for f in (self_convolution, kernel))
        variance = self_convolution(name, 0.0) * (m @ z) * (m @ (1 / z)) / h - square
        return square - 2 * cross + m @ target + variance / len(y)

    return mise


def cdf_cv(y, p, h):
    x, n = np.linspace(y.min() - 4, y.max() + 4, 40001), len(y)
    smooth = stats.norm.cdf((x - y[:, None]) / h) * p[:, None]
    left_out = (smooth.sum(axis=0) - smooth) / (1 - p[:, None])
    step = np.clip((x - y[:, None]) / (x[1] - x[0]) + 0.5, 0, 1)
    return np.trapezoid(left_out**2 - 2 * n * p[:, None] * step * left_out, x).mean()


def survey_error(influences, cluster=None, strata=None):
    """The root of Σ K / (K − 1) Σ (z − z̄)², over the clusters' totals z in each stratum."""
    cluster = np.arange(len(influences)) if cluster is None else cluster
    strata, variance = np.zeros(len(influences)) if strata is None else strata, 0
    for stratum in np.unique(strata):
        rows = strata == stratum
        totals = np.bincount(np.unique(cluster[rows], return_inverse=True)[1], influences[rows])
        variance += len(totals) * np.var(totals, ddof=1)
    return np.sqrt(variance)


def mean_influences(z, weights):
    return weights * (z - np.average(z, weights=weights)) / weights.sum()
