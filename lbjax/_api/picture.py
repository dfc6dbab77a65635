"""What to draw of a fit."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._curve.distribution import STEPPED
from .._curve.kde import Kde
from .._designs.classes import Bars
from .._designs.open_classes import widen_steadily
from .._engine.host import on_host
from .._samples.sample import Sample, observations_on_host
from .plotting import Curves, is_logarithmic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .result import Fit


_POINTS = 512
_MOST_RUG_MARKS = 1000


def curves_of(
    fit: "Fit", curve: str, smooth: bool, naive: bool, band: bool, rug: bool, ax: "Axes | None"
) -> Curves:
    """All that `Fit.plot` draws, as NumPy arrays."""
    sample, bars, log_axis = fit._kde.sample, fit._bars and fit._bars.unpadded(), is_logarithmic(ax)
    if log_axis is None:
        log_axis = bool(widen_steadily(bars.edges)) if bars else not fit._kde.scale.linear
    x = _points_to_draw(fit._kde, bars, curve, log_axis)
    if ax is not None and not ax.get_autoscalex_on() and bars is None and curve != "hazard":
        x = _filling(x, sorted(ax.get_xlim()), fit._kde, log_axis)
    per = per_unit_of_axis(x, log_axis) if curve == "pdf" else 1
    if stepped := curve in STEPPED and sample.response.stepped and not smooth:
        x = _steps_to_draw(sample, x)
    options = {"smooth": not stepped} if curve in STEPPED else {}
    shown = Curves(
        x,
        per * on_host(getattr(fit, curve)(x, **options))[0],
        curve,
        log_axis,
        stepped,
        _left_out(fit),
    )
    values, masses, counts = observations_on_host(sample)
    if naive and np.ptp(masses[counts > 0]) > 1e-4:
        shown = shown._replace(naive=per * on_host(getattr(fit._naive(), curve)(x, **options))[0])
    if band:
        limits = jax.device_get(fit.band(jax.random.key(0), x, curve=curve))
        shown = shown._replace(band=(per * limits.lower, per * limits.upper))
    if rug and bars is None:
        marks = np.sort(values[(x[0] <= values) & (values <= x[-1]) & (masses > 0)])
        shown = shown._replace(rug=marks[:: max(math.ceil(len(marks) / _MOST_RUG_MARKS), 1)])
    elif rug and bars is not None and curve == "pdf":
        edges, ratios = on_host(*bars[:2])
        widths = np.diff(np.log10(np.maximum(edges, 1e-30)) if log_axis else edges)
        shares = ratios * np.diff(*on_host(fit.cdf(edges)))
        shown = shown._replace(bars=(edges, shares / np.maximum(widths, 1e-30)))
    return shown


def per_unit_of_axis(x: np.ndarray, log_axis: bool) -> np.ndarray | int:
    """The factor for a density at x, so that areas in the picture are shares."""
    return x * math.log(10) if log_axis else 1


def _left_out(fit: "Fit") -> str:
    """The shares of the open classes, which are told and not drawn."""
    if fit._bars is None:
        return ""
    low, high = on_host(*fit._kde.sample.response.located)
    below, up_to = 100 * on_host(fit.cdf([low, high]))[0]
    parts = (low, below, "below"), (high, 100 - up_to, "above")
    return ", ".join(
        f"{share:.2g}% {side} {edge:g}" for edge, share, side in parts if 0.05 <= share < 99.5
    )


def located_range(kde: Kde) -> tuple[float, float]:
    ends = on_host(*kde.sample.response.located)
    low, high = on_host(*kde.located) if np.isfinite(ends).any() else ends
    return float(low), float(high)


def _points_to_draw(kde: Kde, bars: Bars | None, curve: str, log_axis: bool) -> np.ndarray:
    """Points over the bulk of the corrected distribution."""
    (support, h), (least, most) = jax.device_get((kde.support, kde.bandwidth)), located_range(kde)
    if bars is not None:
        # A curve runs on into an empty end class, which may be open and far wider than the rest.
        edges, ratios = on_host(*bars[:2])
        least, most = max(least, edges[:-1][ratios != 0][0]), min(most, edges[1:][ratios != 0][-1])
    forward, back = (np.log, np.exp) if log_axis else (np.positive, np.positive)
    values, masses, counts = observations_on_host(kde.sample)
    shown = (values > 0) | (not log_axis)
    if (located := shown & (least <= values) & (values <= most)).any():
        shown = located
    followed_to = values.max() if jax.device_get(kde.sample.placed) < 1 else -np.inf
    values, masses = values[shown], (masses * counts)[shown]
    # The far tails of a long-tailed sample would squeeze the rest into a sliver.
    values = forward(values)
    first, last = np.quantile(values, [0.05, 0.95], weights=masses, method="inverted_cdf")
    margin = 3 * float(h) * kde.kernel.variance**0.5 * (bars is None)
    if log_axis == kde.scale.linear:  # the bandwidth is of another scale than the axis
        margin = (last - first) / 10 * (bars is None)
    beyond = (last - first) * (1.25 if bars is None else 0.6)
    if bars is not None and log_axis:  # which has room for every class that holds something
        beyond = np.inf
    low = max(values.min(), first - beyond) - margin
    # A hazard rests on ever fewer survivors.
    high = last if curve == "hazard" and last > first else min(values.max(), last + beyond) + margin
    high = max(back(high), followed_to) if curve in STEPPED else back(high)
    low, high = max(back(low), support.low), min(high, support.high)
    return np.clip(back(np.linspace(forward(low), forward(high), _POINTS)), low, high)


def _filling(x: np.ndarray, limits: list[float], kde: Kde, log_axis: bool) -> np.ndarray:
    """Points between limits that were set, as far as the fit is known there. Or else x."""
    support, placed, last = jax.device_get((kde.support, kde.sample.placed, kde.sample.high))
    low, high = max(limits[0], support.low), min(limits[1], support.high if placed == 1 else last)
    if low >= high or (log_axis and low <= 0):
        return x
    return (np.geomspace if log_axis else np.linspace)(float(low), float(high), len(x))


def common_range(fits: list["Fit"], log_axis: bool) -> tuple[float, float]:
    """Limits that hold nearly all of each fit's masses. No one bandwidth stretches them."""
    forward, back = (np.log, np.exp) if log_axis else (np.positive, np.positive)
    ends, margins = [], []
    for fit in fits:
        values, masses, counts = observations_on_host(fit._kde.sample)
        bulk = np.quantile(values, [0.01, 0.99], weights=masses * counts, method="inverted_cdf")
        ends += [*bulk, values.max()] if jax.device_get(fit.unplaced) > 0 else [*bulk]
        margins.append(2 * float(fit.bandwidth) * fit._kde.kernel.variance**0.5)
    low, high = forward([min(ends), max(ends)])
    margin = min(np.median(margins), (high - low) / 10) or np.median(margins)
    least = min(jax.device_get(fit._kde.support.low) for fit in fits)
    most = max(jax.device_get(fit._kde.support.high) for fit in fits)
    return max(back(low - margin), least), min(back(high + margin), most)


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
