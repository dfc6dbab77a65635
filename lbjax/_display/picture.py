"""What to draw of a fit."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._designs.classes import Bars
from .._distribution.distribution import STEPPED
from .._distribution.kde import Kde
from .._samples.sample import Sample, observations_on_host
from .plotting import Curves

if TYPE_CHECKING:
    from .._fitting.result import Fit

_POINTS = 512
_MOST_RUG_MARKS = 1000


def curves_of(fit: "Fit", curve: str, smooth: bool, naive: bool, band: bool, rug: bool) -> Curves:
    """All that `Fit.plot` draws, as NumPy arrays."""
    sample, bars = fit._kde.sample, fit._bars
    x, log_axis = _points_to_draw(fit._kde, bars, curve)
    if stepped := curve in STEPPED and sample.observed and not smooth:
        x = _steps_to_draw(sample, x)
    options = {"smooth": False} if stepped else {}
    shown = Curves(x, getattr(fit, curve)(x, **options), curve, log_axis, stepped)
    values, masses, counts = observations_on_host(sample)
    if naive and np.ptp(masses[counts > 0]) > 1e-4:
        shown = shown._replace(naive=getattr(fit._naive(), curve)(x, **options))
    if band:
        limits = fit.band(jax.random.key(0), x, curve=curve)
        shown = shown._replace(band=(limits.lower, limits.upper))
    if rug and bars is None:
        marks = np.sort(values[(x[0] <= values) & (values <= x[-1]) & (masses > 0)])
        shown = shown._replace(rug=marks[:: max(math.ceil(len(marks) / _MOST_RUG_MARKS), 1)])
    elif rug and bars is not None and curve == "pdf":
        edges, ratios = jax.device_get(bars)
        shown = shown._replace(bars=(edges, ratios * np.diff(fit.cdf(edges)) / np.diff(edges)))
    return jax.device_get(shown)


def _points_to_draw(kde: Kde, bars: Bars | None, curve: str) -> tuple[np.ndarray, bool]:
    """Points over the bulk of the corrected distribution, and whether the axis is logarithmic."""
    support, h = jax.device_get((kde.support, kde.bandwidth))
    log_axis = not kde.scale.linear
    if bars is not None:
        edges = jax.device_get(bars.edges)
        widths = np.diff(edges[1:-1])
        log_axis = bool(edges[1] > 0 and len(widths) > 1 and widths[-1] > 3 * widths[0])
    forward, back = (np.log, np.exp) if log_axis else (np.positive, np.positive)
    values, masses, counts = observations_on_host(kde.sample)
    shown = (values > 0) | (not log_axis)
    followed_to = values.max() if jax.device_get(kde.sample.placed) < 1 else -np.inf
    values, masses = values[shown], (masses * counts)[shown]
    # The far tails of a long-tailed sample would squeeze the rest into a sliver.
    values = forward(values)
    first, last = np.quantile(values, [0.05, 0.95], weights=masses, method="inverted_cdf")
    margin = 3 * float(h) * kde.kernel.variance**0.5 * (bars is None)
    beyond = (last - first) * (1.25 if bars is None else 0.6)
    low = max(values.min(), first - beyond) - margin
    # A hazard rests on ever fewer survivors.
    high = last if curve == "hazard" and last > first else min(values.max(), last + beyond) + margin
    high = max(back(high), followed_to) if curve in STEPPED else back(high)
    low, high = max(back(low), support.low), min(high, support.high)
    return np.clip(back(np.linspace(forward(low), forward(high), _POINTS)), low, high), log_axis


def step_points(sample: Sample, most: int) -> tuple[np.ndarray, bool]:
    """The values at which the masses step, and whether that is all of them.

    Of too many, it gives those at evenly spaced shares, which keeps every large step.
    """
    values, masses, counts = observations_on_host(sample)
    if len(distinct := np.unique(values[counts > 0])) <= most:
        return distinct, True
    shares = np.linspace(0, 1, most)
    return np.unique(
        np.quantile(values, shares, weights=masses * counts, method="inverted_cdf")
    ), False


def _steps_to_draw(sample: Sample, x: np.ndarray) -> np.ndarray:
    """The steps within the range of x, padded so that every picture shares compiled code."""
    # A band has no width at the support's bound, but it has just inside.
    ends = x[0], x[0] + (x[1] - x[0]) / 16, x[-1]
    points = np.sort(np.clip(np.r_[ends, step_points(sample, len(x) - 3)[0]], x[0], x[-1]))
    return np.pad(points, (0, len(x) - len(points)), "edge")
