"""How often the intervals of `mean_of` and `total_of` cover, in samples with empty plots."""

import functools
import itertools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import lbjax as lb

from ..measure import in_batches
from .cells import POWERS, REAL_SAMPLES, STRATA, resampled, sampled
from .coverage import padded
from .populations import real_table

# Each figure's method, and the column that it is given.
FIGURES = {
    "mean volume": ("mean_of", "volume"),
    "a common species' share": ("mean_of", "common"),
    "a rare one's": ("mean_of", "rare"),
    "number": ("total_of", "one"),
    "volume": ("total_of", "volume"),
    "the rare one's volume": ("total_of", "rare volume"),
}
_SPECIES = {"common": 0.4, "rare": 0.08}


class Cruise(NamedTuple):
    name: str
    totals: dict[str, float]  # of each column
    draw: Callable[[np.random.Generator, int], dict[str, np.ndarray]]


class Result(NamedTuple):
    cell: str
    doubted: dict[str, float]
    covered: dict[str, float]
    widths: dict[str, float]  # over that of ± 1.96 standard errors


def simulated(density, bias, n, clusters=None, weights=None):
    """Half of the rows are trees, and the rest have a weight of 0. Trees and species clump."""
    cell, power = sampled(density, bias, n, clusters, weights), POWERS[bias]

    def draw(rng, count):
        columns = dict(cell.draw(rng, count))
        y = columns["y"]

        def clumped(share):
            labels = columns.get("cluster", np.broadcast_to(np.arange(n), y.shape))
            chances = rng.beta(2 * share, 2 - 2 * share, y.shape)
            return rng.random(y.shape) < np.take_along_axis(chances, labels, axis=1)

        given = columns.get("weights", 1 / n) / (n * np.exp(0.5) if weights else 1)
        columns["weights"] = 2 * given * clumped(0.5) / y**power
        columns["volume"] = y**2.5 * rng.gamma(16, 1 / 16, y.shape)
        return columns | {name: clumped(share) for name, share in _SPECIES.items()}

    values, masses = cell.truth.values, cell.truth.masses
    one, volume = (masses @ values**k / (masses @ values**power) for k in (0, 2.5))
    totals = {"one": one, "volume": volume, "rare volume": _SPECIES["rare"] * volume}
    return Cruise(cell.name, totals | {k: one * share for k, share in _SPECIES.items()}, draw)


def with_a_variable_stratum(plots, shares, spreads):
    """Plots of eight rows in two strata, whose volumes have these coefficients of variation."""
    strata, plot = np.repeat([0, 1], plots), np.repeat(np.arange(sum(plots)), 8)
    weights, shapes = (np.divide(shares, plots) / 8)[strata], np.power(spreads, -2.0)[strata]

    def draw(rng, count):
        y = rng.gamma(5, size=(count, len(plot)))
        stocking = rng.gamma(shapes, 1 / shapes, (count, len(strata)))[:, plot]
        columns = {"y": y, "volume": y, "weights": stocking * weights[plot]}
        columns |= {name: rng.random(y.shape) < share for name, share in _SPECIES.items()}
        labels = {"cluster": plot, "strata": strata[plot]}
        return columns | {name: np.broadcast_to(column, y.shape) for name, column in labels.items()}

    totals = _SPECIES | {"one": 1, "volume": 5, "rare volume": 5 * _SPECIES["rare"]}
    return Cruise(f"strata of {plots} plots, shares {shares}, spreads {spreads}", totals, draw)


def real(plots):
    """So many of the real cruise's plots, the empty ones among them."""
    table = real_table("ufc_cruise").fillna(0)
    known = {"y": table["dbh_cm"], "volume": table["volume_m3"]}
    known |= {"common": table["species"] == "WC", "rare": table["species"] == "WP"}
    known, weights = {k: c.to_numpy(float) for k, c in known.items()}, table["trees_per_ha"]
    rows = resampled("cruise", 1 + table.index, weights + 1, table["plot"], plots)

    def draw(rng, count):
        drawn = rows.draw(rng, count)
        chosen, seen = drawn["y"].astype(int) - 1, drawn["weights"] > 0
        columns = {"cluster": drawn["cluster"], "weights": (drawn["weights"] - 1) * seen / plots}
        return columns | {name: column[chosen] for name, column in known.items()}

    known |= {"one": 1 + 0 * known["y"], "rare volume": known["rare"] * known["volume"]}
    totals = {name: weights @ column / table["plot"].nunique() for name, column in known.items()}
    return Cruise(rows.name, totals, draw)


def cruises():
    designs = (100, None), (600, None), (120, "8"), (240, "12 unequal"), (240, "30"), (1000, "100")
    densities = "gamma(4)", "1 + exponential"
    for density, bias, design in itertools.product(densities, (None, "area"), designs):
        yield simulated(density, bias, *design)
    for n in (100, 600):
        yield simulated("lognormal(0.6)", "length", n)
        yield simulated("gamma(4)", None, n, weights="lognormal(1)")
    for bias, strata in itertools.product((None, "area"), STRATA):
        yield simulated("gamma(4)", bias, 300, strata)
    for plots in ((2, 18), (3, 17), (5, 35)):
        for spreads in ((0.3, 0.3), (0.5, 0.25), (0.7, 0.1)):
            yield with_a_variable_stratum(plots, (0.15, 0.85), spreads)


def held_out_cruises():
    """No choice was made on these."""
    for density, bias in itertools.product(("Rayleigh", "2 + half-normal"), ("length", "area")):
        yield simulated(density, bias, 300, "14 and a large one")
        yield simulated(density, bias, 300, "100")
    yield from map(real, (12, 30, 144) if REAL_SAMPLES.is_dir() else ())


GROUPS = {group.__name__: group for group in (cruises, held_out_cruises)}


@functools.cache
def _program():
    def estimates(columns, _):
        design = {
            k: columns[k] for k in columns.keys() & {"weights", "cluster", "strata", "counts"}
        }
        fit = lb.fit(columns["y"], 1.0, **design)
        z = columns | {"one": 1, "rare volume": columns["rare"] * columns["volume"]}
        return {name: getattr(fit, method)(z[of]) for name, (method, of) in FIGURES.items()}

    return in_batches(estimates, 50)


def measured(cruise: Cruise, replications: int) -> Result:
    columns = cruise.draw(np.random.default_rng(zlib.crc32(cruise.name.encode())), replications)
    result = Result(cruise.name, {}, {}, {})
    for name, found in _program()(padded(columns), None).items():
        method, column = FIGURES[name]
        truth = cruise.totals[column] / (cruise.totals["one"] if method == "mean_of" else 1)
        result.doubted[name] = np.mean(found.status != lb.Status.OK)
        result.covered[name] = np.mean((found.lower <= truth) & (truth <= found.upper))
        varies = found.error > 0
        widths = (found.upper - found.lower)[varies] / (2 * 1.96 * found.error[varies])
        result.widths[name] = np.median(widths)
    return result
