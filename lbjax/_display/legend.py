"""A legend that lies on no curve. Matplotlib's own choice is only the place that covers least."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.04  # around the legend. Sizes here are shares of the axes' own
_PLACES = np.linspace(0, 1, 400)
_MOST_HEIGHT = 0.6  # a taller legend goes beside the axes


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
