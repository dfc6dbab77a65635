"""The paper's printed tables, and the selectors as they must have been run to give them."""

import csv
import functools
from importlib import resources

import jax.numpy as jnp

from .._curve.bandwidths import METHODS, Selector
from .._designs.keywords import Design
from .._engine.compiling import compiled
from .._paper import criteria
from .._paper.kernels import EPANECHNIKOV
from .._paper.selectors import Request, Selection, pairs_for_pilot, unresolved_unless
from .._samples.sample import moments

MEASURES = ("m1", "m2", "m3", "m4")
_COLUMNS = {
    "ise": "ise",
    "rule_of_thumb": "rt",
    "cv": "cv",
    "bootstrap_opt": "bopt",
    "bootstrap_rt": "brt",
    "bootstrap_mise": "b",
    "mise": "mise",
}
# The printed rule of thumb was evidently run with μ₂ in place of μ₂².
_SLIP = EPANECHNIKOV.variance**0.2
# R(K″), taking K″ as −3/2 on (−1, 1) and ignoring the corners.
_PIECEWISE_CURVATURE = 9 / 2


@functools.cache
def _tables() -> dict[tuple[int, int, str], dict[str, str]]:
    lines = resources.files(__package__).joinpath("_paper_tables.csv").read_text().splitlines()
    return {(int(r["model"]), int(r["n"]), r["measure"]): r for r in csv.DictReader(lines)}


def printed(model: str | int, n: int, method: str, measure: str) -> float | None:
    """A figure of the paper, misprints included and not multiplied by 100, if it has one."""
    row = _tables().get((model, n, measure), {}) if isinstance(model, int) else {}
    text = row.get(_COLUMNS.get(method, ""))
    return round(float(text) / 100, 4) if text else None


def _rule_of_thumb(request: Request, design: Design) -> Selection:
    correct = METHODS["rule_of_thumb"](request, design)
    return Selection(_SLIP * correct.bandwidth, correct.status)


@compiled("optimal")
def _bootstrap_plug_in(request: Request, optimal: bool) -> Selection:
    summary = moments(request.sample)
    if optimal:
        terms = _PIECEWISE_CURVATURE, summary.concentration, criteria.NORMAL_ROUGHNESS[3]
        pilot = summary.spread * criteria.pilot_formula(EPANECHNIKOV, *terms)
    else:
        pilot = _SLIP * criteria.rescaled_pilot(summary, EPANECHNIKOV)
    pairs = pairs_for_pilot(request, summary, EPANECHNIKOV, pilot)
    overlap = pairs.sum(lambda at: jnp.sum(at.weights[0] * jnp.maximum(1 - at.distance / 2, 0)))
    curvature = _PIECEWISE_CURVATURE * (summary.concentration + overlap)
    h = pilot * criteria.amise_bandwidth(EPANECHNIKOV, summary.concentration, curvature)
    return Selection(h, unresolved_unless(pairs.resolved))


PUBLISHED_METHODS: dict[str, Selector] = METHODS | {
    "rule_of_thumb": _rule_of_thumb,
    "bootstrap_opt": lambda request, _: _bootstrap_plug_in(request, optimal=True),
    "bootstrap_rt": lambda request, _: _bootstrap_plug_in(request, optimal=False),
}
