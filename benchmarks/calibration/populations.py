"""Populations whose every figure is known, to draw samples from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

SHARES = np.linspace(0.05, 0.95, 19)
REAL_SAMPLES = Path(__file__).parents[3] / "shared" / "data"


class Population(NamedTuple):
    values: np.ndarray  # in rising order: a fine mesh, or all the values of a discrete population
    masses: np.ndarray
    densities: np.ndarray | None
    low: float = 0.0  # of the support

    @classmethod
    def with_density(cls, density, high, low=0.0):
        edges = low + (high - low) * np.linspace(0, 1, 40_001) ** 3
        values = (edges[1:] + edges[:-1]) / 2
        masses = density(values) * np.diff(edges)
        return cls(values, masses / masses.sum(), density(values) / masses.sum(), low)

    @classmethod
    def of_values(cls, values, masses, low=0.0):
        distinct, slots = np.unique(np.asarray(values, float), return_inverse=True)
        return cls(distinct, np.bincount(slots, masses) / np.sum(masses), None, low)

    def rounded(self, rounding):
        return self.of_values(rounding(self.values), self.masses, self.low)

    def biased(self, bias):
        factors = bias(self.values) / (self.masses @ bias(self.values))
        densities = None if self.densities is None else self.densities * factors
        return self._replace(masses=self.masses * factors, densities=densities)

    def quantile(self, shares):
        cumulative = np.cumsum(self.masses)
        if self.densities is not None:
            return np.interp(shares, cumulative - self.masses / 2, self.values)
        return self.values[np.searchsorted(cumulative[:-1], shares)]

    def truths(self):
        """The points at which bands are tried, with the CDF and the density there."""
        x = self.quantile(SHARES)
        if self.densities is not None:
            return x, SHARES, np.interp(x, self.values, self.densities)
        return x, (x[:, None] >= self.values) @ self.masses, np.full_like(x, np.nan)

    def restricted_mean(self, limits):
        """The mean of the values, with each counted as at most the limit."""
        widths = np.diff(self.values, prepend=0)
        areas = np.cumsum(widths * np.cumsum(self.masses[::-1])[::-1])
        return np.interp(limits, self.values, areas)

    def of_survivors(self, start, until):
        """The restricted mean and the median of the values above `start`."""
        ended = np.interp(start, self.values, np.cumsum(self.masses), left=0)
        of_the_ended = np.interp(start, self.values, np.cumsum(self.masses * self.values), left=0)
        mean = (self.restricted_mean(until) - of_the_ended) / (1 - ended)
        return np.stack([mean, self.quantile((1 + ended) / 2)])


def _smooth(law, high, low=0.0):
    return Population.with_density(law.pdf, high, low)


def _mixture(high, *parts):
    return Population.with_density(lambda x: sum(share * law.pdf(x) for share, law in parts), high)


SMOOTH = {
    "gamma(4)": _smooth(stats.gamma(4), 50),
    "lognormal(0.6)": _smooth(stats.lognorm(0.6), 100),
    "Weibull(3)": _smooth(stats.weibull_min(3), 3),
    "two peaks": _mixture(45, (1, stats.gamma(8)), (1, stats.gamma(50, scale=0.4))),
    "gamma(3)": _smooth(stats.gamma(3), 50),
    "gamma(4, 8)": _smooth(stats.gamma(4, scale=8), 400),
    "exponential": _smooth(stats.expon(), 50),
    "1 + exponential": _smooth(stats.expon(scale=1.8), 80, low=1.0),
    "lognormal(0.4)": _smooth(stats.lognorm(0.4), 30),
    "lognormal(0.5)": _smooth(stats.lognorm(0.5), 60),
    "log-logistic(4)": _smooth(stats.fisk(4), 3000),
    "lognormal(1)": _smooth(stats.lognorm(1), 3000),
    "uniform": _smooth(stats.uniform(1, 2), 3, low=1.0),
}
# No raw sample was drawn from these until the method was fixed. That for classes was set on them,
# and the test of two groups on Rayleigh.
HELD_OUT = {
    "inverse Gaussian": _smooth(stats.invgauss(0.3), 15),
    "log-logistic(8)": _smooth(stats.fisk(8), 100),
    "beta(3, 2)": _smooth(stats.beta(3, 2), 1),
    "Rayleigh": _smooth(stats.rayleigh(), 9),
    "2 + half-normal": _smooth(stats.halfnorm(2, 3), 25, low=2.0),
    "a shoulder": _mixture(30, (3, stats.gamma(12, scale=0.4)), (1, stats.norm(8.5, 1.6))),
}
# The method for classes was set on these too.
MORE_SHAPES = {
    "triangular": _smooth(stats.triang(0.7, 1, 4), 5, low=1.0),
    "Gompertz": _smooth(stats.gompertz(0.02, 1), 9, low=1.0),
    "Fréchet(6)": _smooth(stats.invweibull(6), 300),
    "a cut normal": _smooth(stats.norm(10, 4), 15, low=4.0),
    "a small second peak": _mixture(
        30, (9, stats.lognorm(0.35)), (1, stats.lognorm(0.2, scale=2.7))
    ),
    "three peaks": _mixture(200, *((1, stats.lognorm(0.3, scale=s)) for s in (1, 3, 8))),
}
# No constant was set on these.
HELD_OUT_OF_CLASSES = {
    "inverse gamma(9)": _smooth(stats.invgamma(9, scale=8), 200),
    "Burr(3, 3)": _smooth(stats.burr12(3, 3), 100),
    "Rosin-Rammler(1.8) from 0.2": _smooth(stats.weibull_min(1.8), 7, low=0.2),
    "a trapezium": _smooth(stats.trapezoid(0.2, 0.7, 2, 8), 10, low=2.0),
    "a cut lognormal": _smooth(stats.lognorm(0.6), 2.5),
    "a small first peak": _mixture(
        60, (1, stats.lognorm(0.25)), (5, stats.lognorm(0.35, scale=3.5))
    ),
}


def real_table(name):
    separator = ";" if name == "shrub" else ","
    return pandas.read_csv(REAL_SAMPLES / f"{name}.csv", sep=separator)
