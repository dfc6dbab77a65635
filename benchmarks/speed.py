"""Time against peers, with accuracy against float64 direct sums beside it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.stats
from KDEpy import FFTKDE

import lbjax as lb
from lbjax._curve.bandwidths import METHODS

from .measure import biased_sample, duration, new_process, peak_error, race, table

BANDWIDTH = 0.1
CV_BANDWIDTHS = np.geomspace(0.02, 2, 200)


def direct_density(y: np.ndarray, x: np.ndarray, h: float, weights: np.ndarray) -> np.ndarray:
    p = weights / weights.sum()
    return np.array([np.exp(-0.5 * ((point - y) / h) ** 2) @ p for point in x]) / (
        h * np.sqrt(2 * np.pi)
    )


def direct_cv(y: np.ndarray, bandwidths: np.ndarray = CV_BANDWIDTHS) -> np.ndarray:
    p = 1 / y / np.sum(1 / y)
    squares, left_out = (y[:, None] - y) ** 2, p / (1 - p)
    # One array serves every bandwidth: new ones would time the system's page faults, not the sums.
    terms, scores = np.empty_like(squares), []

    def sums(variance: float) -> np.ndarray:
        return np.exp(np.multiply(squares, -0.5 / variance, out=terms), out=terms) @ p

    for h in bandwidths:
        square, cross = p @ sums(2 * h * h) / np.sqrt(2), left_out @ (sums(h * h) - p)
        scores.append((square - 2 * cross) / (h * np.sqrt(2 * np.pi)))
    return np.array(scores)


def direct_cv_on(count: int) -> Callable[[], object]:
    samples = biased_sample((count, 500))
    return lambda: [direct_cv(y) for y in samples]


def _kinds(y: np.ndarray) -> dict[str, tuple[dict[str, Any], Callable[[], np.ndarray]]]:
    """Our keywords for each kind of fit, and how a user of KDEpy would get its weights."""
    rng, rounded, omega = np.random.default_rng(1), np.ceil(10 * y) / 10, y + 1
    counts, weights = rng.integers(1, 5, len(y)), rng.uniform(1, 9, len(y))
    return {
        "length bias": ({}, lambda: 1 / y),
        "a bias function": ({"bias": lambda value: value + 1}, lambda: 1 / (y + 1)),
        "a bias array": ({"bias": omega}, lambda: 1 / omega),
        "counts": ({"counts": counts}, lambda: counts / y),
        "weights": ({"weights": weights}, lambda: weights),
        "values rounded to 0.1": ({"y": rounded}, lambda: 1 / rounded),
        "h = 0.015": ({"bandwidth": 0.015}, lambda: 1 / y),
    }


def grid() -> None:
    def cells(y: np.ndarray, changes: dict[str, Any], weigh: Callable[[], np.ndarray]) -> list[str]:
        options = {"y": y, "bandwidth": BANDWIDTH, "support": (-np.inf, np.inf)} | changes
        y, h = options["y"], options["bandwidth"]
        timings = race(
            lambda: lb.fit(**options).grid(1024),
            lambda: FFTKDE(bw=h).fit(y, weights=weigh()).evaluate(1024),
            rounds=15 if len(y) <= 10**6 else 4,
            burst=3,
        )
        found = [f"{duration(timings[0].seconds)}, {timings[1].seconds / timings[0].seconds:.1f}×"]
        for timing in timings * (len(y) <= 10**6):
            x, density = (np.asarray(part, float)[16:400:8] for part in timing.result)
            found.append(peak_error(density, direct_density(y, x, h, weigh())))
        return found

    samples = [biased_sample(n) for n in (10**6, 10**7)]
    kinds = [_kinds(y) for y in samples]
    rows = (
        [name, *cells(samples[0], *kinds[0][name]), *cells(samples[1], *kinds[1][name])]
        for name in kinds[0]
    )
    table(("fit and grid", "n = 10⁶", "our error", "KDEpy's", "n = 10⁷"), rows)


def default_fit() -> None:
    def cells(y: np.ndarray) -> list[str]:
        jitted = jax.jit(lambda y: lb.fit(y).grid(1024))
        *ours, peer = race(
            lambda: lb.fit(y).grid(1024),
            lambda: jitted(y),
            lambda: FFTKDE(bw="ISJ").fit(y, weights=1 / y).evaluate(1024),
            rounds=9,
            burst=3,
        )
        return [
            f"{len(y):,}",
            *(f"{duration(t.seconds)}, {peer.seconds / t.seconds:.1f}×" for t in ours),
        ]

    table(("n", "outside jit", "under jit"), (cells(biased_sample(n)) for n in (100, 10**4, 10**6)))


def jitted_grid() -> None:
    def cells(y: np.ndarray) -> list[str]:
        work, on_device = jax.jit(lambda y: lb.fit(y, BANDWIDTH).grid(1024)), jax.device_put(y)
        *ours, peer = race(
            lambda: work(on_device),
            lambda: work(y),
            lambda: FFTKDE(bw=BANDWIDTH).fit(y, weights=1 / y).evaluate(1024),
            rounds=15 if len(y) <= 10**6 else 5,
            burst=3,
        )
        return [
            f"{len(y):,}",
            *(f"{duration(t.seconds)}, {peer.seconds / t.seconds:.1f}×" for t in ours),
        ]

    rows = (cells(biased_sample(n)) for n in (10**6, 10**7))
    table(("n", "from a JAX array", "from NumPy's float64"), rows)


def batched_cv() -> None:
    samples = biased_sample((1000, 500))
    choose = jax.jit(jax.vmap(lambda y: lb.select_bandwidth(y, "cv").bandwidth))
    ours, peer = race(lambda: choose(samples), direct_cv_on(1), rounds=11)
    baseline = 1000 * peer.seconds
    errors = []
    for y, h in zip(samples[:8], np.asarray(ours.result, float), strict=False):
        coarse = CV_BANDWIDTHS[direct_cv(y).argmin()]
        fine = coarse * np.linspace(0.97, 1.03, 121)
        errors.append(np.abs(np.array([h, coarse]) / fine[direct_cv(y, fine).argmin()] - 1))
    row = [duration(ours.seconds), duration(baseline), f"{baseline / ours.seconds:,.0f}×"]
    row += [*(f"{error:.0e}" for error in np.max(errors, axis=0)), duration(ours.compilation)]
    table(("lbjax", "NumPy", "faster by", "our error in h", "its error", "compilation"), [row])


def batched_selectors() -> None:
    """A long tail is too wide for a lattice, so that sample takes the slow path."""

    def cells(method: str, size: int) -> list[str]:
        tame = biased_sample((1000, size)).astype(np.float32)
        wild = tame.copy()
        wild[0] = 1 + np.random.default_rng(0).pareto(0.7, size)
        fit = jax.jit(jax.vmap(lambda y: lb.fit(y, method).bandwidth))
        without, with_one = race(lambda: fit(tame), lambda: fit(wild), rounds=15)
        return [duration(without.seconds), f"{with_one.seconds / without.seconds:.2f}×"]

    rows = ([method, *cells(method, 500), *cells(method, 4000)] for method in METHODS)
    table(("1000 fits", "n = 500", "with a long tail", "n = 4,000", "with a long tail"), rows)


def exact_density() -> None:
    y, x = biased_sample(10**4), np.linspace(0, 15, 10**4)
    factor = BANDWIDTH / np.sqrt(np.cov(y, aweights=1 / y))
    jax_kde = jax.jit(lambda y, x: jax.scipy.stats.gaussian_kde(y, float(factor), 1 / y)(x))
    timings = race(
        lambda: lb.density(y, x, BANDWIDTH),
        lambda: jax_kde(y, x),
        lambda: scipy.stats.gaussian_kde(y, factor, 1 / y)(x),
        rounds=3,
    )
    exact = direct_density(y, x, BANDWIDTH, 1 / y)
    rows = [
        [
            name,
            duration(t.seconds),
            f"{t.seconds / timings[0].seconds:.0f}×",
            peak_error(t.result, exact),
            duration(t.compilation),
        ]
        for name, t in zip(
            ("lbjax", "JAX's gaussian_kde", "SciPy's gaussian_kde"), timings, strict=True
        )
    ]
    table(("", "time", "over ours", "error", "first call's extra"), rows)


def selectors() -> None:
    y = biased_sample(10**6)

    def rows() -> Iterator[list[object]]:
        for method in METHODS:
            works = (lambda h=h: lb.fit(y, bandwidth=h).grid(1024) for h in (method, BANDWIDTH))
            chosen, fixed = race(*works, burst=3)
            x, density = map(np.asarray, chosen.result)
            ise = np.trapezoid((density - scipy.stats.gamma.pdf(x, 3)) ** 2, x)
            ratio = f"{chosen.seconds / fixed.seconds:.1f}×"
            yield [
                method,
                duration(chosen.seconds),
                ratio,
                f"{ise:.1e}",
                duration(chosen.compilation),
            ]

    table(("selector", "fit and grid", "over a fixed h", "ISE", "compilation"), rows())


def study() -> None:
    commands = {
        "`lb.study.run()`": ("-c", "import lbjax as lb; lb.study.run(progress=False)"),
        "`lbjax study`": ("-m", "lbjax", "study", "--no-progress"),
    }
    works = (functools.partial(new_process, *words) for words in commands.values())
    *ours, peer = race(*works, direct_cv_on(10), rounds=1)
    rows = (
        [name, duration(t.seconds), t.seconds / (10 * peer.seconds)]
        for name, t in zip(commands, ours, strict=True)
    )
    table(("a new process", "time", "over NumPy CV on 100 samples"), rows)


PARTS = {
    part.__name__: part
    for part in (
        grid,
        jitted_grid,
        default_fit,
        batched_cv,
        batched_selectors,
        exact_density,
        selectors,
        study,
    )
}
