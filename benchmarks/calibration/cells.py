"""The cells of the table: a population, and a way of sampling and fitting it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from .populations import (
    HELD_OUT,
    HELD_OUT_OF_CLASSES,
    MORE_SHAPES,
    REAL_SAMPLES,
    SMOOTH,
    Population,
    real_table,
)

POPULATIONS = SMOOTH | HELD_OUT | MORE_SHAPES | HELD_OUT_OF_CLASSES
POWERS = {None: 0, "length": 1, "area": 2, "volume": 3}
# The sizes of clusters, against each other. The correlation within them is 0.4.
CLUSTERS = {
    **{str(count): np.ones(count) for count in (3, 4, 5, 6, 8)},
    "8 unequal": np.geomspace(1, 4, 8),
    "10 unequal": np.geomspace(1, 8, 10),
    "12 unequal": np.geomspace(1, 8, 12),
    "14 and a large one": np.r_[np.ones(14), 3.7],
    "30": np.linspace(0.5, 1.5, 30),
    "100": np.linspace(0.5, 1.5, 100),
}
# Each stratum's share of the population, and its number of clusters. Strata part the population by
# what its clusters have in common, so they take away most of the variance between clusters.
STRATA = {
    "4 strata of 2": (np.full(4, 1 / 4), np.full(4, 2)),
    "15 strata of 2": (np.full(15, 1 / 15), np.full(15, 2)),
    "3 uneven strata of 20": (np.array([0.6, 0.3, 0.1]), np.array([4, 8, 8])),
    "3 uneven strata of 60": (np.array([0.1, 0.3, 0.6]), np.array([30, 10, 20])),
}
# Each from standard normal noise, with that noise's correlation with the values.
WEIGHTS = {
    "lognormal(1)": (np.exp, 0),
    "lognormal(1.5)": (lambda noise: np.exp(1.5 * noise), 0),
    "a tenth 30 times the rest": (lambda noise: np.where(noise > 1.2816, 30.0, 1), 0),
    "lognormal(1), rising with y": (np.exp, 0.5),
}
# How people would enter if they lived, and for how long they are then followed.
ENTRIES = {
    "from 2 to 4": (lambda rng, shape: rng.uniform(2, 4, shape), 10),
    "at 0 and 3, with a gap": (lambda rng, shape: rng.choice([0.0, 3.0], shape), 1),
    "sparse at first": (lambda rng, shape: rng.gamma(3, 1, shape), 10),
}
# Ten classes each. The last two have a caliper's limit, at 1, inside the first class.
TALLIES = {
    "a wide first class": ("Weibull(3)", np.r_[0.03, np.linspace(0.65, 1.69, 9), 3]),
    "a wide last class": ("lognormal(0.5)", np.r_[np.geomspace(0.15, 1.5, 10), 30]),
    "even classes from 0": ("1 + exponential", np.r_[1.2 * np.arange(10), np.inf]),
    "a half-empty first class": ("1 + exponential", np.r_[0.6 + 0.8 * np.arange(10), np.inf]),
}


class Cell(NamedTuple):
    name: str
    truth: Population
    # From a generator and a number of samples to `y` and other columns, with a row for each sample.
    draw: Callable[[np.random.Generator, int], dict[str, np.ndarray]]
    options: dict[str, Any]  # of `lb.fit`; "basis" is for `Fit.biased`


def _omega(bias):
    return bias if callable(bias) else lambda y: y ** POWERS[bias]


def _normal(rng, shape, clusters):
    """Standard normal numbers, which are alike within clusters, and the columns that name those."""
    if clusters is None:
        return rng.normal(size=shape), {}
    if clusters in STRATA:
        return _stratified(rng, shape, *STRATA[clusters])
    sizes = CLUSTERS[clusters]
    labels = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(shape[1]) + 0.5) / shape[1])
    shared = rng.normal(size=(shape[0], len(sizes)))[:, labels]
    z = 0.6**0.5 * rng.normal(size=shape) + 0.4**0.5 * shared
    return z, {"cluster": np.broadcast_to(labels, shape)}


def _stratified(rng, shape, shares, counts):
    strata = np.repeat(np.arange(len(counts)), counts)
    places = np.cumsum(shares)[strata] - shares[strata] * rng.random((shape[0], len(strata)))
    labels = np.arange(shape[1]) * len(strata) // shape[1]
    z = 0.6**0.5 * rng.normal(size=shape) + 0.4**0.5 * stats.norm.ppf(places)[:, labels]
    weights = (shares / np.bincount(strata[labels]))[strata[labels]]
    columns = {"cluster": labels, "strata": strata[labels], "weights": weights}
    return z, {name: np.broadcast_to(column, shape) for name, column in columns.items()}


def sampled(density, bias, n, clusters=None, weights=None, steps=None, truth=None, **options):
    """`steps` are those to which values are rounded, each as likely as the others."""
    population = truth or POPULATIONS[density]
    source = population.biased(_omega(bias))

    def draw(rng, count):
        z, columns = _normal(rng, (count, n), clusters)
        if weights:
            noise, (weigh, correlation) = rng.normal(size=z.shape), WEIGHTS[weights]
            # Lognormal weights shift the noise's mean to 1, and leave z standard normal.
            z = (1 - correlation**2) ** 0.5 * z + correlation * (noise - 1)
            columns["weights"] = weigh(noise)
        y = source.quantile(stats.norm.cdf(z))
        if steps:
            step = rng.choice(steps, y.shape)
            y = np.maximum(np.round(y / step) * step, 1)
        return columns | {"y": y}

    parts = [
        density,
        "a bias function" if callable(bias) else f"{bias or 'no'} bias",
        f"n = {n}",
        clusters and f"{clusters} clusters",
        weights and f"weights {weights}",
        steps and f"rounded to {sorted(set(steps))}",
        *(f"{option} {value}" for option, value in options.items()),
    ]
    wanted = population.biased(_omega(options.get("basis")))
    return Cell(", ".join(filter(None, parts)), wanted, draw, {"bias": bias, **options})


def followed(estimator, density, n, censored, growth=0.0, censoring="dropout", clusters=None):
    """A cohort. Kaplan and Meier's enters at its onset, and the others are prevalent."""
    population, prevalent = POPULATIONS[density], estimator != "Kaplan-Meier"
    # Those whose onset was longer ago than `entry` number exp(−growth · entry) to each recent one.
    rate = max(growth, 1e-9)
    source = population.biased(lambda y: -np.expm1(-rate * y) if prevalent else y**0)

    def draw(rng, count, scale):
        z, columns = _normal(rng, (count, n), clusters)
        total, chance = source.quantile(stats.norm.cdf(z)), rng.random(z.shape)
        entry = -np.log1p(chance * np.expm1(-rate * total)) / rate * prevalent
        spans = {"dropout": rng.exponential, "uniform": rng.random, "at one time": np.ones}
        draws = spans[censoring]
        y = np.minimum(
            total, entry + scale * (draws(z.shape) if draws is np.ones else draws(size=z.shape))
        )
        columns |= {"y": y, "event": y == total}
        return columns | ({"entry": entry} if estimator == "product-limit" else {})

    @functools.cache
    def scale():
        def excess(log_scale):
            events = draw(np.random.default_rng(0), 20_000 // n, np.exp(log_scale))["event"]
            return 1 - events.mean() - censored

        return np.exp(optimize.brentq(excess, -8, 8, xtol=1e-3))

    name = f"{estimator}, {density}, n = {n}, {censored:.0%} censored ({censoring})"
    name += ", growing onsets" * bool(growth) + f", {clusters} clusters" * bool(clusters)
    options = {"bias": "length" if estimator == "Vardi" else None}
    return Cell(name, population, lambda rng, count: draw(rng, count, scale()), options)


def entered(entries, density, n):
    """A cohort for the product-limit estimate, in which not every time has many at risk."""
    population, (enter, follow_up) = POPULATIONS[density], ENTRIES[entries]

    def draw(rng, count):
        total, entry = population.quantile(rng.random((count, 20 * n))), enter(rng, (count, 20 * n))
        rows = np.argsort(total <= entry, axis=1, kind="stable")[:, :n]
        total, entry = (np.take_along_axis(times, rows, axis=1) for times in (total, entry))
        y = np.minimum(total, entry + follow_up)
        return {"y": y, "event": y == total, "entry": entry}

    name = f"product-limit, {density}, n = {n}, entries {entries}"
    return Cell(name, population, draw, {"bias": None})


def resampled(name, values, weights, labels, count):
    """So many of a real sample's own clusters, with their rows and weights."""
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def draw(rng, samples):
        chosen = rng.integers(len(members), size=(samples, count))
        length = max(sum(len(members[k]) for k in row) for row in chosen)
        rows, cluster, seen = np.zeros((3, samples, length), int)
        for sample, row in enumerate(chosen):
            taken = np.concatenate([members[k] for k in row])
            rows[sample, : len(taken)], seen[sample, : len(taken)] = taken, 1
            cluster[sample, : len(taken)] = np.repeat(range(count), [len(members[k]) for k in row])
        return {"y": values[rows], "weights": weights[rows] * seen, "cluster": cluster}

    truth = Population.of_values(values, weights)
    return Cell(f"{name}, {count} of its clusters", truth, draw, {"bias": None})


def _tables(source, edges, n, weigh=None, low=0.0):
    """A draw of n items in classes. Of weighed ones, only those from `low` up are numbered."""

    def draw(rng, samples):
        y = np.clip(source.quantile(rng.random((samples, n))), edges[0], edges[-1])
        amounts = [np.histogram(row, edges, weights=weigh and weigh(row))[0] for row in y]
        number = {"weighed": (y >= low).sum(axis=1)} if weigh else {"size": np.full(samples, n)}
        return {
            "edges": np.tile(edges, (samples, 1)),
            "amounts": np.array(amounts, float),
            **number,
        }

    return draw


def in_classes(
    density, bias, n, count=15, below=0.0, above=0.0, weighed=False, basis=None, reach=1
):
    """Geometric classes, with a pan and an open class that hold these shares of the amount.

    They end at `reach` times the largest size.
    """
    population, omega = POPULATIONS[density], _omega(bias)
    amount = population.biased(omega)
    source = population if weighed else amount
    low, high = amount.quantile([below or 1e-5, 1 - (above or 1e-5)])
    low = low if below else min(low, source.quantile(1e-4))
    closed = np.geomspace(low, reach * high, count + 1 - bool(below) - bool(above))
    edges = np.r_[[0] * bool(below), closed, [np.inf] * bool(above)]

    parts = [
        density,
        f"{n} weighed by {bias}" if weighed else f"{n} counted, {bias or 'no'} bias",
        f"{count} classes",
        below and f"{below:.0%} in a pan",
        above and f"{100 * above:g}% open",
        basis and f"basis {basis}",
        reach > 1 and f"to {reach} times the largest size",
    ]
    draw = _tables(source, edges, n, omega if weighed else None, low)
    truth = population.biased(_omega(basis))
    return Cell(", ".join(filter(None, parts)), truth, draw, {"bias": bias, "basis": basis})


def tallied(layout, n):
    density, edges = TALLIES[layout]
    population = POPULATIONS[density]
    draw = _tables(population, edges, n)
    return Cell(f"{density}, {n} counted, {layout}", population, draw, {"bias": None})


def _each(make, *choices, **options) -> Iterator[Cell]:
    return (make(*chosen, **options) for chosen in itertools.product(*choices))


def _detection(y):
    return 0.5 + y


_FOUR = ("gamma(4)", "lognormal(0.6)", "Weibull(3)", "two peaks")
_POWER_TAILS = ("Fréchet(6)", "log-logistic(8)")
_FEW_CLUSTERS = ((60, "10 unequal"), (300, "12 unequal"), (177, "14 and a large one"))


def friendly():
    for n, clusters in ((300, None), (2000, None), (300, "30"), (2000, "100")):
        yield from _each(sampled, _FOUR, ("length", "area"), [n], [clusters])


def friendly_cohorts():
    for estimator, growth in (("Vardi", 0), ("product-limit", 0), ("product-limit", 0.3)):
        yield from _each(followed, [estimator], ["gamma(3)"], (200, 1000), (0.3, 0.7), [growth])


def small_samples():
    yield from _each(sampled, _FOUR, (None, "length", "area"), (30, 100))
    yield from _each(sampled, ["exponential"], (None, _detection), (30, 300))


def heavy_masses():
    yield from _each(sampled, _FOUR, ["volume"], (30, 300, 2000))
    yield from _each(sampled, ("exponential", "lognormal(1)"), ("length", "area"), (30, 300, 2000))


def unequal_weights():
    yield from _each(sampled, ["gamma(4)"], [None], (30, 100, 2000), [None], WEIGHTS)
    yield from _each(sampled, ["lognormal(0.6)"], [None], [300], ["12 unequal"], WEIGHTS)


def few_clusters():
    for n, clusters in _FEW_CLUSTERS:
        yield from _each(
            sampled, ("gamma(4)", "two peaks"), (None, "length", "area"), [n], [clusters]
        )


def very_few_clusters():
    yield from _each(sampled, ["gamma(4)"], (None, "area"), [120], ("3", "5", "6", "8"))


def strata():
    yield from _each(sampled, ("gamma(4)", "two peaks"), (None, "area"), [240], STRATA)
    for estimator in ("Vardi", "Kaplan-Meier"):
        yield from _each(
            followed, [estimator], ["gamma(3)"], [240], [0.4], [0], ["dropout"], STRATA
        )


def highest_at_a_bound():
    yield from _each(sampled, ["1 + exponential"], (None, "length", "area"), (30, 300, 2000))
    yield from _each(sampled, ["1 + exponential"], ["area"], [300], ("12 unequal", "30"))


def log_scale_and_basis():
    yield from _each(sampled, ["lognormal(1)"], (None, "length"), (30, 300), scale="log")
    for basis in ("length", "volume"):
        yield from _each(sampled, ["lognormal(0.4)"], [None], (30, 300), scale="log", basis=basis)
    yield from _each(sampled, ["lognormal(0.6)"], [None], (100, 300), scale="log", basis="volume")
    yield from _each(sampled, _POWER_TAILS, [None], [2000], scale="log", basis="volume")


def heaps():
    for steps in ((1, 5, 10), (1, 12), (1,) * 11 + (10,)):
        yield from _each(sampled, ["gamma(4, 8)"], (None, "length"), (300, 2000), steps=steps)


def whole_numbers():
    """The truth is the sizes before rounding, or else the whole numbers themselves."""
    yield from _each(sampled, ["gamma(4, 8)"], (None, "length"), (100, 2000), steps=(1,))
    whole = {
        "gamma(4, 8) in whole numbers": SMOOTH["gamma(4, 8)"].rounded(np.ceil),
        "geometric(0.3)": SMOOTH["exponential"].rounded(lambda y: np.ceil(-y / np.log(0.7))),
    }
    for name, truth in whole.items():
        yield from _each(sampled, [name], [None], (100, 2000), truth=truth)


def heavy_censoring():
    for estimator in ("Vardi", "product-limit", "Kaplan-Meier"):
        yield from _each(followed, [estimator], ["gamma(3)"], (30, 100), [0.3])
        yield followed(estimator, "gamma(3)", 200, 0.5, clusters="12 unequal")
        yield followed(estimator, "exponential", 500, 0.82, censoring="at one time")
        yield followed(estimator, "gamma(3)", 500, 0.97, censoring="at one time")
    yield from _each(
        followed, ["Kaplan-Meier"], ["exponential"], (100, 1000), [0.63], [0], ["uniform"]
    )
    yield from _each(followed, ["Kaplan-Meier"], ("exponential", "lognormal(1)"), (50, 300), [0.45])


def late_entries():
    yield from _each(entered, ENTRIES, ["gamma(3)"], (50, 300))


def real_populations():
    """Each real sample, with its corrected masses, is the truth."""
    if not REAL_SAMPLES.is_dir():
        print(f"The real samples are not in {REAL_SAMPLES}, so their cells are left out.")
        return
    shrubs, trees = real_table("shrub")["Width"], real_table("german_nfi_trees")
    forest, survey = real_table("pref_trees"), real_table("nhanes_bmi")
    cruise, weeks = real_table("ufc_cruise").dropna(subset="dbh_cm"), real_table("unemployment")
    weeks = weeks["weeks"][weeks["weeks"] > 0]
    clustered = {
        "German trees": (trees["dbh_cm"], trees["dbh_cm"] ** -2, trees["tract"]),
        "Priest River": (
            forest["dbh.cm"],
            forest["tf.ac"],
            100 * forest["stratum"] + forest["cluster"],
        ),
        "cruise": (cruise["dbh_cm"], cruise["trees_per_ha"], cruise["plot"]),
        "NHANES": (survey["bmi"], survey["weight"], 10 * survey["stratum"] + survey["psu"]),
    }
    for name, bias, (values, masses, *_) in (
        ("shrubs", "length", (shrubs, 1 / shrubs)),
        ("German trees", "area", clustered["German trees"]),
        ("Priest River", "area", clustered["Priest River"]),
        ("NHANES", "volume", clustered["NHANES"]),
        ("weeks out of work", "length", (weeks, 1 / weeks)),
    ):
        truth = Population.of_values(values, masses)
        yield from _each(sampled, [name], [bias], (30, 300), truth=truth)
    for name, columns in clustered.items():
        for count in (12, 30)[: 1 if name == "NHANES" else 2]:
            yield resampled(name, *columns, count)


def counted_classes():
    yield from _each(in_classes, _FOUR, POWERS, (100, 500, 5000))
    yield from _each(in_classes, _FOUR, ["length"], [500], (6, 10, 30))
    yield from _each(in_classes, _FOUR, [None], [50_000])
    yield from _each(in_classes, _FOUR, [None], [2000], basis="volume")


def open_classes():
    for above in (0.01, 0.09):
        densities = ("gamma(4)", "lognormal(0.6)", "log-logistic(4)", "two peaks")
        yield from _each(in_classes, densities, (None, "area"), (200, 2000), above=above)
    for below in (0.05, 0.3):
        yield from _each(in_classes, _FOUR, [None], (200, 2000), below=below, above=0.01)


def weighed_classes():
    densities = ("lognormal(0.5)", "gamma(4)", "Weibull(3)", "two peaks")
    for basis in (None, "volume"):
        sizes = (200, 2000, 20_000)
        yield from _each(in_classes, densities, ["volume"], sizes, weighed=True, basis=basis)
    yield from _each(
        in_classes, densities, ["volume"], [2000], below=0.05, weighed=True, basis="volume"
    )


def uneven_classes():
    yield from _each(tallied, TALLIES, (300, 3000))
    # The open class is often empty, since so few items make up its share.
    densities = ("lognormal(0.5)", "lognormal(0.6)")
    yield from _each(
        in_classes, densities, ["volume"], [5000], above=0.03, weighed=True, basis="volume"
    )


def _five_ways(densities):
    yield from _each(in_classes, densities, (None, "length", "volume"), [500])
    yield from _each(in_classes, densities, [None], [500], above=0.03)
    yield from _each(in_classes, densities, ["volume"], [2000], weighed=True, basis="volume")


def other_shapes_in_classes():
    yield from _five_ways(HELD_OUT | MORE_SHAPES)
    yield from _each(in_classes, ["a cut normal"], [None], (2000, 10_000), above=0.04)
    yield from _each(
        in_classes, _POWER_TAILS, ["volume"], (500, 2000), [30], weighed=True, basis="volume"
    )
    rising = functools.partial(in_classes, "uniform", "volume", weighed=True, basis="volume")
    for end in ({"above": 0.003}, {"above": 0.06}, {"reach": 1.1}, {"reach": 1.16}):
        yield from _each(rising, (2000, 20_000), [8], **end)
    for reach in (1.1, 1.25, 1.5):
        yield from _each(in_classes, ("beta(3, 2)", "uniform"), [None], (200, 3000), reach=reach)


def held_out_classes():
    yield from _five_ways(HELD_OUT_OF_CLASSES)


def held_out():
    yield from _each(sampled, HELD_OUT, ("length", "area"), (30, 300))
    yield from _each(sampled, HELD_OUT, ["length"], [300], ["12 unequal"])
    yield from _each(sampled, HELD_OUT, [None], [100], [None], ["lognormal(1)"])
    for estimator in ("Vardi", "product-limit"):
        yield from _each(followed, [estimator], ("inverse Gaussian", "a shoulder"), [200], [0.6])


GROUPS = {
    group.__name__: group
    for group in (
        friendly,
        friendly_cohorts,
        small_samples,
        heavy_masses,
        unequal_weights,
        few_clusters,
        very_few_clusters,
        strata,
        highest_at_a_bound,
        log_scale_and_basis,
        heaps,
        whole_numbers,
        heavy_censoring,
        late_entries,
        real_populations,
        counted_classes,
        open_classes,
        weighed_classes,
        uneven_classes,
        other_shapes_in_classes,
        held_out,
        held_out_classes,
    )
}
