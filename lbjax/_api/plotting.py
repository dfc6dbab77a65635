"""Drawing arrays with matplotlib, which is imported only when a picture is made."""

import io
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._engine.status import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_HEIGHTS = {"pdf": "density", "cdf": "share up to this size"}  # others go by their own name
_MARKERS = "os^vDPX*"
_ROOM_FOR_A_BAND = 1.5  # times its curve's peak. A higher one runs off the top
_MARGIN = 0.04  # around the legend. Sizes here are shares of the axes' own
_PLACES = np.linspace(0, 1, 400)
_MOST_HEIGHT = 0.6  # a taller legend goes beside the axes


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
    """A figure with a panel for each title, so many across, each of this size in inches."""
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
