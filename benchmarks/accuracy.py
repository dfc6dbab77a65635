"""Statistical accuracy: of the selectors, the boundary corrections and the local bandwidth."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lbjax as lb
from lbjax._curve.distribution import CORRECTIONS
from lbjax.models._model import central_range
from lbjax.study._run import PAPER_METHODS, PAPER_MODELS, PAPER_SIZES

from . import densities
from .measure import geometric_mean_and_worst, table

RIVALS = ("auto", "sheather_jones", "cv", "bootstrap_opt", "rule_of_thumb")
WHOLE_LINE = (-np.inf, np.inf)


def _scores(rows: list[dict], method: str) -> np.ndarray:
    """Mean ISE over that of h_MISE, in each cell."""
    ours, oracle = (np.array([r["m1"] for r in rows if r["method"] == m]) for m in (method, "mise"))
    return ours / oracle


def published() -> None:
    rows = lb.study.run(as_published=True, progress=False).rows()
    methods = list(dict.fromkeys(row["method"] for row in rows))
    cells = [rows[k : k + len(methods)] for k in range(0, len(rows), len(methods))]
    table(
        ("model", "n", *methods),
        (
            [
                c[0]["model"],
                c[0]["n"],
                *(f"{100 * r['m1']:.2f} / {100 * r['paper_m1']:.2f}" for r in c),
            ]
            for c in cells
        ),
    )
    for method in methods:
        gaps = {
            (r["model"], r["n"]): r["m1"] / r["paper_m1"] - 1 for r in rows if r["method"] == method
        }
        beyond = {cell: f"{gap:+.0%}" for cell, gap in gaps.items() if abs(gap) > 0.12}
        closest = max(abs(gap) for cell, gap in gaps.items() if cell not in beyond)
        print(f"\n{method}: {24 - len(beyond)} cells within {closest:.1%}; beyond 12%: {beyond}")


def corrected() -> None:
    methods = (*PAPER_METHODS, "rule_of_thumb_iqr", "sheather_jones", "auto")
    rows = lb.study.run(methods=methods, progress=False).rows()
    cells = [rows[k : k + len(methods) + 2] for k in range(0, len(rows), len(methods) + 2)]

    def figure(row: dict) -> str:
        flagged = row["failed"] + row["on_bound"] + row["unresolved"]
        return f"{100 * row['m1']:.2f}" + (f" [{flagged}]" if flagged else "")

    table(
        ("model", "n", "ise", *methods, "mise"),
        ([c[0]["model"], c[0]["n"], *map(figure, c)] for c in cells),
    )
    print("\n", {key: sum(row[key] for row in rows) for key in ("failed", "unresolved")})
    print(f"largest relative standard error of m1: {max(r['m1_se'] / r['m1'] for r in rows):.1%}\n")
    table(
        ("selector", "geometric mean / worst"),
        ([m, geometric_mean_and_worst(_scores(rows, m))] for m in methods),
    )


def beyond_the_paper() -> None:
    marron_wand, skewed = densities.marron_wand(), densities.skewed()
    everything = [*PAPER_MODELS, *marron_wand, *skewed]
    suites = {
        "Marron–Wand": (marron_wand, PAPER_SIZES, "length", 200),
        "lognormal and Weibull": (skewed, PAPER_SIZES, "length", 200),
        "all 27, area bias": (everything, (100, 500), "area", 200),
        "all 27, no bias": (everything, (100, 500), None, 200),
        "all 27, n = 5,000": (everything, (5000,), "length", 60),
        "all 27, n = 5,000, area bias": (everything, (5000,), "area", 60),
    }

    def rows() -> Iterator[list[str]]:
        for name, (models, sizes, bias, count) in suites.items():
            found = lb.study.run(models, sizes, RIVALS, count, bias=bias, progress=False).rows()
            worst = [row for row in found if row["method"] == "auto"][
                _scores(found, "auto").argmax()
            ]
            yield [
                name,
                *(geometric_mean_and_worst(_scores(found, m)) for m in RIVALS),
                f"{worst['model']}, n = {worst['n']}",
            ]

    table(("densities", *RIVALS, "auto's worst cell"), rows())


def _mean_errors(estimates: Array, x: Array, truth: Array) -> Array:
    return jnp.sum((estimates - truth) ** 2, axis=-1).mean(axis=0) * (x[1] - x[0])


def _points(model: lb.models.Model) -> np.ndarray:
    """Midpoints of cells, with a bound of the support on an edge."""
    start, end = central_range(model, 1e-4)
    start = model.support[0]
    return start + (end - start) * (np.arange(-250, 1250) + 0.5) / 1000


def boundaries() -> None:
    @functools.partial(jax.jit, static_argnames="support")
    def errors(samples: Array, x: Array, truth: Array, support: Sequence[float]) -> Array:
        def estimates(y: Array) -> Array:
            fits = [lb.fit(y, support=support, boundary=b) for b in (None, *CORRECTIONS)]
            return jnp.stack([fit.pdf(x) for fit in (lb.fit(y, support=WHOLE_LINE), *fits)])

        return _mean_errors(jax.lax.map(estimates, samples, batch_size=50), x, truth)

    def row(model: lb.models.Model) -> list[object]:
        x, ratios = _points(model), []
        for n in (100, 500):
            plain, *others = errors(
                model.sample(jax.random.key(n), (300, n)), x, model.pdf(x), model.support
            )
            ratios.append(np.array(others) / plain)
        return [
            model.name,
            *(f"{small:.2f}, {large:.2f}" for small, large in zip(*ratios, strict=True)),
        ]

    models = [*map(lb.models.paper, PAPER_MODELS), *densities.bounded()]
    table(("density", "default", *CORRECTIONS), map(row, models))


def local() -> None:
    @jax.jit
    def errors(samples: Array, x: Array, truth: Array) -> Array:
        def estimates(y: Array) -> Array:
            bandwidths = lb.local_bandwidth(y, x), lb.select_bandwidth(y).bandwidth
            return jnp.stack([lb.density(y, x, h) for h in bandwidths])

        return _mean_errors(jax.lax.map(estimates, samples, batch_size=50), x, truth)

    def row(model: lb.models.Model) -> list[object]:
        x = _points(model)
        found = [
            errors(model.sample(jax.random.key(n), (300, n)), x, model.pdf(x)) for n in (100, 500)
        ]
        return [model.name, *(float(varying / overall) for varying, overall in found)]

    sharp = [
        model for model in densities.marron_wand() if model.name in ("strongly skewed", "kurtotic")
    ]
    table(
        ("density", "n = 100", "n = 500"), map(row, [*map(lb.models.paper, PAPER_MODELS), *sharp])
    )


PARTS = {
    part.__name__: part for part in (published, corrected, beyond_the_paper, boundaries, local)
}
