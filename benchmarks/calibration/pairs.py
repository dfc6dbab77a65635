"""Two groups from one population: how often the test rejects, and the differences are covered."""

import functools
import itertools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import lbjax as lb

from ..measure import in_batches
from .cells import POPULATIONS, POWERS, REAL_SAMPLES, STRATA, entered, followed, resampled, sampled
from .coverage import padded
from .populations import Population, real_table

# For the intervals, the second group's values are so many times as large.
_LARGER = 1.25
_UNEQUAL = (60, 100), (60, 400), (120, 700)


class Pair(NamedTuple):
    name: str
    truth: Population
    draw: Callable[[np.random.Generator, int], dict[str, np.ndarray]]  # with a column "group"
    options: dict[str, Any]


def apart(first, second=None, labels="own"):
    """Two samples. With shared `labels` the groups meet in each cluster, but vary independently."""
    name = f"{first.name}, against {second.name if second else 'the same'}"
    second = second or first
    timed = "event" in first.draw(np.random.default_rng(0), 1)

    def draw(rng, count):
        parts = [dict(cell.draw(rng, count)) for cell in (first, second)]
        for k, (cell, part) in enumerate(zip((first, second), parts, strict=True)):
            part["group"] = np.full(part["y"].shape, k)
            if not timed:
                part["bias"] = part["y"] ** POWERS[cell.options["bias"]]
            for own in part.keys() & {"cluster", "strata"} if labels == "own" else ():
                part[own] = 2 * part[own] + k
        return {
            name: np.hstack([part.get(name, np.ones_like(part["y"])) for part in parts])
            for name in sorted(parts[0] | parts[1])
        }

    name += ", in the same clusters" * (labels != "own")
    return Pair(name, first.truth, draw, first.options if timed else {})


def mixed(cell, clumped=False):
    """One sample, whose rows are dealt to the groups: evenly, or by a share for each cluster."""
    timed = "event" in cell.draw(np.random.default_rng(0), 1)

    def draw(rng, count):
        columns = dict(cell.draw(rng, count))
        shape, shares = columns["y"].shape, 0.5
        if clumped:
            shares = np.take_along_axis(rng.beta(1, 1, shape), columns["cluster"], axis=1)
        if not timed:
            columns["bias"] = np.maximum(columns["y"], 1e-9) ** POWERS[cell.options["bias"]]
        return columns | {"group": (rng.random(shape) < shares).astype(int)}

    name = f"{cell.name}, dealt {'unevenly' if clumped else 'evenly'}"
    return Pair(name, cell.truth, draw, cell.options if timed else {})


def remeasured(cell, error, lost=0.0, new=0.0):
    """The same items twice, each time with a relative error of about this size.

    By chance, a share is `lost` before the second visit, and a share is `new` to it.
    """

    def draw(rng, count):
        columns = dict(cell.draw(rng, count))
        shape = columns["y"].shape
        columns["bias"] = columns["y"] ** POWERS[cell.options["bias"]]
        columns.setdefault("cluster", np.broadcast_to(np.arange(shape[1]), shape))
        twice = {name: np.hstack([column, column]) for name, column in columns.items()}
        twice["y"] *= 1 + error * rng.normal(size=twice["y"].shape)
        if lost or new:
            chance = rng.random(shape)
            twice["weights"] = np.hstack([chance >= new, chance < 1 - lost]).astype(float)
        return twice | {"group": np.hstack([np.zeros(shape, int), np.ones(shape, int)])}

    name = f"{cell.name}, measured twice to {100 * error:g}%"
    name += f", {lost:.0%} lost, {new:.0%} new" * bool(lost or new)
    return Pair(name, cell.truth, draw, {})


def renewed(n, step):
    """A steady state: every site is older by `step` on the second visit, unless it was renewed."""

    def draw(rng, count):
        age, since_renewal = rng.exponential(size=(2, count, n))
        y = np.hstack([age, np.where(since_renewal < step, since_renewal, age + step)])
        group, site = np.divmod(np.broadcast_to(np.arange(2 * n), y.shape), n)
        return {"y": y, "group": group, "cluster": site, "bias": np.ones_like(y)}

    return Pair(f"{n} sites, about {step:.0%} renewed", POPULATIONS["exponential"], draw, {})


def plain_pairs():
    densities, biases = ("gamma(4)", "lognormal(0.6)", "two peaks"), (None, "length", "area")
    for density, bias, n in itertools.product(densities, biases, (50, 150, 1000)):
        yield apart(sampled(density, bias, n))
    for n in (50, 150):
        yield apart(sampled("gamma(4, 8)", "length", n, steps=(1, 5, 10)))
        yield apart(sampled("gamma(4)", None, n, weights="lognormal(1)"))
        yield apart(sampled("1 + exponential", "area", n))
        yield apart(sampled("exponential", "length", n))
        yield apart(sampled("Weibull(3)", "volume", 2 * n))


def unlike_pairs():
    for density, bias, (n, m) in itertools.product(
        ("gamma(4)", "lognormal(0.6)"), (None, "length", "area"), ((50, 50), (50, 900), (300, 300))
    ):
        if bias or n < m:
            yield apart(sampled(density, bias, n), sampled(density, None, m))
    for density, (n, m) in itertools.product(("gamma(4)", "1 + exponential"), _UNEQUAL):
        yield apart(sampled(density, "area", n), sampled(density, "area", m))
        yield apart(sampled(density, "area", 2 * n), sampled(density, None, m))
    for n in (50, 300):
        yield apart(sampled("gamma(4)", "area", n), sampled("gamma(4)", "length", n))
        yield apart(
            sampled("gamma(4)", None, n, weights="lognormal(1)"), sampled("gamma(4)", None, n)
        )
    # The masses of these two have a variance that is just infinite.
    for n, m in ((50, 50), (50, 900), (100, 200)):
        yield apart(sampled("exponential", "length", n), sampled("exponential", None, m))
    yield apart(sampled("Rayleigh", "area", 100), sampled("Rayleigh", "length", 200))
    yield apart(sampled("Rayleigh", "area", 150), sampled("Rayleigh", None, 850))


def clustered_pairs():
    for bias, clusters, n in itertools.product(
        (None, "length", "area"), ("8", "8 unequal", "30"), (50, 480)
    ):
        one, both = (sampled("gamma(4)", bias, size, clusters) for size in (n, 2 * n))
        yield from (apart(one), apart(one, labels="shared"), mixed(both), mixed(both, True))
    for bias, clusters in itertools.product((None, "length"), (None, "30")):
        yield from (remeasured(sampled("gamma(4)", bias, 150, clusters), e) for e in (0.02, 0.1))
    for bias in (None, "area"):
        yield apart(sampled("gamma(4)", bias, 100, "4"))
        yield apart(sampled("gamma(4)", bias, 100, "8"), sampled("gamma(4)", bias, 900, "100"))


def revisited_pairs():
    for bias, clusters, (lost, new) in itertools.product(
        (None, "length", "area"), (None, "8", "30"), ((0.1, 0), (0.3, 0), (0.15, 0.15))
    ):
        yield remeasured(sampled("gamma(4)", bias, 150, clusters), 0.02, lost, new)
    yield from itertools.starmap(renewed, itertools.product((50, 150), (0.02, 0.1, 0.3)))
    yield from (remeasured(sampled("gamma(4)", None, n), 0.001) for n in (50, 150))


def stratified_pairs():
    for bias, strata in itertools.product((None, "area"), STRATA):
        one, both = (sampled("gamma(4)", bias, size, strata) for size in (120, 240))
        yield from (apart(one), mixed(both), mixed(both, True))


def cohort_pairs():
    for estimator in ("Vardi", "product-limit", "Kaplan-Meier"):
        for n, censored in itertools.product((50, 150), (0.3, 0.6)):
            yield apart(followed(estimator, "gamma(3)", n, censored))
        yield apart(*(followed(estimator, "gamma(3)", 150, share) for share in (0.1, 0.6)))
        ending = (followed(estimator, "gamma(3)", 100, s, censoring="uniform") for s in (0.2, 0.8))
        yield apart(*ending)
        yield apart(followed(estimator, "gamma(3)", 150, 0.6, censoring="at one time"))
        yield mixed(followed(estimator, "gamma(3)", 300, 0.4, clusters="12 unequal"), True)


def late_pairs():
    """The groups enter at different times, or so sparsely that a curve could fall to 0 early."""
    for n in (50, 150):
        steady = followed("product-limit", "gamma(3)", n, 0.3)
        early, sparse = (entered(k, "gamma(3)", n) for k in ("from 2 to 4", "sparse at first"))
        yield from (
            apart(steady, early),
            apart(steady, sparse),
            apart(early, sparse),
            apart(sparse),
        )


def held_out_pairs():
    """No choice was made on these."""
    for density, bias in itertools.product(
        ("inverse Gaussian", "beta(3, 2)", "a shoulder"), POWERS
    ):
        yield apart(sampled(density, bias, 100))
        yield apart(sampled(density, bias, 100), sampled(density, "length", 200))
        yield mixed(sampled(density, bias, 300, "14 and a large one"), True)
    if REAL_SAMPLES.is_dir():
        cruise = real_table("ufc_cruise").dropna(subset="dbh_cm")
        trees = real_table("german_nfi_trees")
        for count, clumped in itertools.product((30, 100), (False, True)):
            columns = cruise["dbh_cm"], cruise["trees_per_ha"], cruise["plot"]
            yield mixed(resampled("cruise", *columns, count), clumped)
            columns = trees["dbh_cm"], trees["dbh_cm"] ** -2, trees["tract"]
            yield mixed(resampled("German trees", *columns, count // 2), clumped)


GROUPS = {
    group.__name__: group
    for group in (
        plain_pairs,
        unlike_pairs,
        clustered_pairs,
        revisited_pairs,
        stratified_pairs,
        cohort_pairs,
        late_pairs,
        held_out_pairs,
    )
}


class Result(NamedTuple):
    cell: str
    doubted: float
    rejected: float  # of all samples
    rejected_if_trusted: float
    covered: dict[str, float]
    width: float  # of the interval for the means, over that of ± 1.96 standard errors


@functools.cache
def _program(**options):
    def compared(columns, _):
        same = lb.compare(**columns, **options)
        factor = 1 + (_LARGER - 1) * columns["group"]
        scaled = {name: columns[name] * factor for name in columns.keys() & {"y", "entry"}}
        other = lb.compare(**columns | scaled, **options)
        return same.pvalue, same.status, other.mean, other.median, other.start, other.until

    return in_batches(compared, 50)


def measured(pair: Pair, replications: int) -> Result:
    columns = pair.draw(np.random.default_rng(zlib.crc32(pair.name.encode())), replications)
    pvalues, statuses, mean, median, start, until = _program(**pair.options)(padded(columns), None)
    first, second = (k * pair.truth.of_survivors(start / k, until / k) for k in (1, _LARGER))
    truths = {"mean": (mean, second[0] - first[0]), "median": (median, second[1] - first[1])}
    covered = {name: np.mean((e.lower <= t) & (t <= e.upper)) for name, (e, t) in truths.items()}
    rejected, trusted = pvalues <= 0.05, statuses == lb.Status.OK
    if_trusted = rejected[trusted].mean() if trusted.any() else np.nan
    width = float(np.nanmedian((mean.upper - mean.lower) / (2 * 1.96 * mean.error)))
    return Result(pair.name, 1 - trusted.mean(), rejected.mean(), if_trusted, covered, width)
