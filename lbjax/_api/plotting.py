"""What to draw of a fit, and drawing it with matplotlib, which is imported only then."""

import io
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._curve.distribution import STEPPED, Kde
from .._designs.classes import Bars
from .._designs.log_spline import widen_steadily
from .._engine.host import on_host
from .._engine.status import printable
from .._samples.sample import Sample, observations_on_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .result import Fit

_HEIGHTS = {"pdf": "density", "cdf": "share up to this size"}  # others go by their own name
_MARKERS = "os^vDPX*"
_ROOM_FOR_A_BAND = 1.5  # times its curve's peak. A higher one runs off the top
_MARGIN = 0.04  # around the legend. Sizes here are shares of the axes' own
_PLACES = np.linspace(0, 1, 400)
_MOST_HEIGHT = 0.6  # a taller legend goes beside the axes
_POINTS = 512
_MOST_RUG_MARKS = 1000


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ModuleNotFoundError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return matplotlib.pyplot


def plain(text: object) -> str:
    """Text that matplotlib draws as it is, and not as mathematics."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # which a legend would leave out


def rendered(figure: "Figure", image_format: str) -> bytes:
    stream = io.BytesIO()
    try:
        figure.savefig(stream, format=image_format, dpi=130)
    finally:
        pyplot().close(figure)
    return stream.getvalue()


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        ax = pyplot().figure(figsize=(7, 4), layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    titles: Sequence[str], across: int, size: tuple[float, float], sharex: bool = False
) -> tuple["Figure", list["Axes"]]:
    """A figure with a panel for each title, `across` in a row, each of a size in inches."""
    down = math.ceil(len(titles) / across)
    whole = max(size[0] * across + 0.5, 5), size[1] * down + 0.7
    figure = pyplot().figure(figsize=whole, layout="constrained")
    grid = figure.subplots(down, across, sharex=sharex, squeeze=False).ravel()
    for ax, title in zip(grid, titles, strict=False):
        ax.set_title(plain(title), fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    for k in range(len(titles), len(grid)):
        grid[k].remove()
        grid[k - across].tick_params(labelbottom=True)
    return figure, list(grid[: len(titles)])


def is_logarithmic(ax: "Axes | None") -> bool | None:
    """None if nothing has settled it yet. Curves that share an axis must be in one unit."""
    if ax is None or ax.get_xscale() == "log":
        return None if ax is None else True
    return False if any(a.has_data() for a in ax.get_shared_x_axes().get_siblings(ax)) else None


def _use_log_axis(ax: "Axes") -> None:
    """With plain numbers, at 1, 2 and 5 where there is room."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.log10(ax.dataLim.x1 / ax.dataLim.minposx)
    if decades > 0.6:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    else:
        ax.xaxis.set_major_locator(ticker.AutoLocator())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


class Curves(NamedTuple):
    x: np.ndarray
    heights: Any
    kind: str
    log_axis: bool
    stepped: bool
    left_out: str  # what lies beyond x, for the legend
    naive: Any = None
    band: tuple[Any, Any] | None = None
    rug: np.ndarray | None = None
    bars: tuple[np.ndarray, np.ndarray] | None = None  # edges and heights


def draw_curves(
    ax: "Axes | None", curves: Curves, label: str | None, options: dict[str, Any]
) -> "Axes":
    """The limits are left to matplotlib, so that they grow with each call."""
    ax, x = axes(ax), curves.x
    stepped: dict[str, Any] = {"drawstyle": "steps-post"} if curves.stepped else {}
    defaults: dict[str, Any] = {"zorder": 3} | ({} if "lw" in options else {"linewidth": 2})
    defaults |= {} if "ds" in options else stepped
    named = (label or "corrected") + (curves.left_out and f" ({curves.left_out})")
    (line,) = ax.plot(x, curves.heights, label=named, **defaults | options)
    colour = line.get_color()
    line.sticky_edges.y.append(0)
    ax.update_datalim([(x[0], 0)])
    if curves.naive is not None:
        name = "naive" if label is None else f"{label}, naive"
        ax.plot(
            x, curves.naive, "--", color=colour, linewidth=1.2, alpha=0.7, label=name, **stepped
        )
    if curves.band is not None:
        name = "95% pointwise band" if label is None else "_band"
        step: Any = "post" if curves.stepped else None
        top = max(ax.dataLim.y1, _ROOM_FOR_A_BAND * np.max(curves.heights))
        ax.fill_between(
            x, *curves.band, step=step, color=colour, alpha=0.18, linewidth=0, label=name
        )
        ax.dataLim.y1 = min(ax.dataLim.y1, top)
    if curves.rug is not None:
        along_the_bottom = ax.get_xaxis_transform()
        ax.vlines(curves.rug, 0, 0.03, colour, linewidth=0.6, alpha=0.4, transform=along_the_bottom)
    if curves.bars is not None:
        edges, heights = curves.bars
        widths = np.diff(edges := np.clip(edges, x[0], x[-1]))
        style: dict[str, Any] = {
            "color": colour,
            "alpha": 0.25,
            "edgecolor": "white",
            "align": "edge",
        }
        ax.bar(edges[:-1][widths > 0], heights[widths > 0], widths[widths > 0], **style)
    if curves.log_axis:
        _use_log_axis(ax)
    ax.autoscale_view()
    name = _HEIGHTS.get(curves.kind, curves.kind)
    if curves.log_axis and curves.kind == "pdf":
        name = "density per unit of log₁₀"
    ax.set_ylabel(ax.get_ylabel() or name)
    place_legend(ax)
    return ax


def draw_criterion(
    ax: "Axes | None", h: np.ndarray, scores: np.ndarray, methods: Sequence[str], label: str
) -> "Axes":
    """`h` and `scores` start with the choice of each method, and go on with the curve."""
    chosen = h[: len(methods)]
    ax = axes(ax)
    ax.plot(h[len(chosen) :], scores[len(chosen) :], color="0.3", linewidth=1.3)
    for k, method in enumerate(methods):
        marker, text = _MARKERS[k % len(_MARKERS)], f"{method}: {chosen[k]:.3g}"
        ax.plot(chosen[k], scores[k], marker, markersize=8, alpha=0.8, label=text)
    ax.set(xlabel="bandwidth h", ylabel=label)
    _use_log_axis(ax)
    place_legend(ax, fontsize="small")
    return ax


def place_legend(ax: "Axes", **options: Any) -> None:
    """In a free corner. If there is none, the top is raised to make one."""
    box = ax.legend(frameon=False, loc="upper right", **options).get_window_extent()
    width, height = np.add(box.transformed(ax.transAxes.inverted()).size, _MARGIN)
    curves = _heights(ax)
    under = {"right": curves[:, 1 - width <= _PLACES], "left": curves[:, width >= _PLACES]}
    tops = {side: np.fmax.reduce(part, None, initial=0) for side, part in under.items()}
    bottoms = {side: np.fmin.reduce(part, None, initial=1) for side, part in under.items()}
    free = [f"upper {side}" for side, top in tops.items() if top < 1 - height]
    free += [f"lower {side}" for side, bottom in bottoms.items() if bottom > height + _MARGIN]
    may_grow = ax.get_autoscaley_on() and ax.get_yscale() == "linear"
    if not free and height < _MOST_HEIGHT and may_grow:
        side, (low, high) = min(tops, key=tops.__getitem__), ax.get_ylim()
        ax.update_datalim([(0, low + (high - low) * tops[side] / (1 - height))], updatex=False)
        ax.autoscale_view()
        free = [f"upper {side}"]
    place: Any = {"loc": free[0]} if free else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(frameon=False, **place | options)


def _heights(ax: "Axes") -> np.ndarray:
    """Rows of the curves' heights at even places across the axes, and NaN where they have none."""
    ax.get_xlim()  # which brings the limits up to date
    rows = [np.full_like(_PLACES, np.nan)]
    for line in ax.lines:
        to_shares = line.get_transform() - ax.transAxes
        x, y = to_shares.transform(np.asarray(line.get_path().vertices)).T
        if len(order := np.argsort(x, kind="stable")):
            rows.append(np.interp(_PLACES, x[order], y[order], np.nan, np.nan))
    return np.array(rows)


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
