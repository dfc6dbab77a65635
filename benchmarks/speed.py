"""Time against peers, with accuracy against float64 direct sums beside it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.stats
from KDEpy import FFTKDE

import lbjax as lb
from lbjax._selection.bandwidth import METHODS

from .measure import biased_sample, duration, new_process, peak_error, race, table

BANDWIDTH = 0.1
CV_BANDWIDTHS = np.geomspace(0.02, 2, 200)


def direct_density(y: np.ndarray, x: np.ndarray, h: float) -> np.ndarray:
    p = 1 / y / np.sum(1 / y)
    return np.array([np.exp(-0.5 * ((point - y) / h) ** 2) @ p for point in x]) / (
        h * np.sqrt(2 * np.pi)
    )


def direct_cv(y: np.ndarray, bandwidths: np.ndarray = CV_BANDWIDTHS) -> np.ndarray:
    p = 1 / y / np.sum(1 / y)
    squares, left_out = (y[:, None] - y) ** 2, p / (1 - p)
    scores = []
    for h in bandwidths:
        square = p @ np.exp(-squares / (4 * h * h)) @ p / np.sqrt(2)
        cross = left_out @ (np.exp(-squares / (2 * h * h)) @ p - p)
        scores.append((square - 2 * cross) / (h * np.sqrt(2 * np.pi)))
    return np.array(scores)


def direct_cv_on(count: int) -> Callable[[], object]:
    samples = biased_sample((count, 500))
    return lambda: [direct_cv(y) for y in samples]


def grid() -> None:
    def row(n: int) -> list[object]:
        y = biased_sample(n)
        ours, peer = race(
            lambda: lb.fit(y, bandwidth=BANDWIDTH).grid(1024),
            lambda: FFTKDE(bw=BANDWIDTH).fit(y, weights=1 / y).evaluate(1024),
            burst=3,
        )
        points = [np.asarray(timing.result[0], float)[16::16] for timing in (ours, peer)]
        exact = [direct_density(y, x, BANDWIDTH) for x in points]
        exact[0] /= np.average(scipy.stats.norm.cdf(y / BANDWIDTH), weights=1 / y)  # cut at 0
        errors = [
            peak_error(t.result[1][16::16], e) for t, e in zip((ours, peer), exact, strict=True)
        ]
        times = map(duration, (ours.seconds, peer.seconds))
        return [
            f"{n:,}",
            *times,
            f"{peer.seconds / ours.seconds:.1f}×",
            *errors,
            duration(ours.compilation),
        ]

    header = "n", "lbjax", "KDEpy", "faster by", "our error", "its error", "compilation"
    table(header, map(row, (10**6, 10**7)))


def uncounted_grid() -> None:
    y = biased_sample(10**6)
    cases: dict[str, dict[str, Any]] = {
        "values rounded up to 0.1": {"y": np.ceil(10 * y) / 10},
        "a bias function": {"bias": lambda value: value},
        "counts": {"counts": np.ones(len(y), int)},
        "the rectangular kernel": {"kernel": "rectangular"},
        "h = 0.015": {"bandwidth": 0.015},
    }

    def work(changes: dict[str, Any]) -> Callable[[], object]:
        return lambda: lb.fit(**{"y": y, "bandwidth": BANDWIDTH} | changes).grid(1024)

    plain, *others = race(*map(work, [{}, *cases.values()]), burst=3)
    rows = (
        [name, duration(timing.seconds), f"{timing.seconds / plain.seconds:.1f}×"]
        for name, timing in zip(cases, others, strict=True)
    )
    table(("with", "fit and grid", "over the counted fit"), rows)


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
    exact = direct_density(y, x, BANDWIDTH)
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
    command = "-m", "lbjax", "study", "--no-progress"
    ours, peer = race(lambda: new_process(*command), direct_cv_on(10), rounds=3)
    baseline = 10 * peer.seconds
    row = duration(ours.seconds), duration(baseline), ours.seconds / baseline
    table(("`lbjax study`, a new process", "NumPy CV on 100 samples", "ratio"), [row])


def start_up() -> None:
    ours = (
        "import numpy as np, lbjax as lb; y = np.random.default_rng(0).gamma(4, size=100); "
        "lb.fit(y).pdf(y).block_until_ready()"
    )
    bare = "import jax, optax; jax.jit(lambda x: x.sum())(jax.numpy.ones(100)).block_until_ready()"
    first, second = race(lambda: new_process("-c", ours), lambda: new_process("-c", bare), rounds=5)
    row = (
        duration(first.seconds),
        duration(second.seconds),
        f"{first.seconds / second.seconds:.1f}×",
    )
    table(("import, fit and pdf", "import jax and optax, jit a sum", "ratio"), [row])


PARTS = {
    part.__name__: part
    for part in (grid, uncounted_grid, batched_cv, exact_density, selectors, study, start_up)
}
