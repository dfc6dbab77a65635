"""The CSV and the picture that `lbjax fit` writes."""

import math
import textwrap
from typing import Any

import jax
import numpy as np

from .. import Fit, Status
from .._api.plotting import (
    axes,
    common_range,
    located_range,
    panels,
    per_unit_of_axis,
    place_legend,
    plain,
    rendered,
    step_points,
)
from .._engine.output import csv_text
from .classes import Sizes
from .flags import Flags
from .printing import basis_label, in_words, remark
from .rows import Group

_MOST_TOGETHER = 6
_MOST_PANELS = 100
_TITLE_WIDTH = 28  # in letters
_MOST_STEPS = 2**13
_WARNING_COLOUR = "firebrick"


def grid_table(groups: list[Group], name: str, by: str | None, flags: Flags) -> bytes:
    """Tidy: a row for each group and point."""
    header = ["density" if flags.curve == "pdf" else flags.curve, *["lower", "upper"] * flags.band]
    header.insert(0, "x" if name in header else name)
    rows: list[list[Any]] = [header if by is None else ["group" if by in header else by, *header]]
    for group in groups:
        label, result = group.label, group.fit
        x, heights = (_steps if flags.steps else _smooth)(result, flags.curve)
        columns = [x, heights]
        if flags.band:
            limits = result.band(jax.random.key(0), x, curve=flags.curve)
            columns += [limits.lower, limits.upper]
            if flags.curve == "pdf":  # the band holds the exact density, and not the grid's
                columns[1] = result.pdf(x)
        rows += [[label] * (by is not None) + row for row in np.column_stack(columns).tolist()]
    return csv_text(rows).encode()


def _smooth(result: Fit, curve: str) -> tuple[Any, Any]:
    x, density = jax.device_get(result.grid())
    low, high = located_range(result._kde)
    if low < high and (low > x[0] or high < x[-1]):
        remark("the curve is not written inside a pan or an open class")
        first, last = np.interp([low, high], x, places := np.arange(len(x)))
        x = np.interp(np.linspace(first, last, len(x)), places, x)
        density = result.pdf(x)
    return x, density if curve == "pdf" else getattr(result, curve)(x)


def _steps(result: Fit, curve: str) -> tuple[Any, Any]:
    x, complete = step_points(result._kde.sample, _MOST_STEPS)
    if not complete:
        remark(f"the steps are too many, so {len(x)} of them are written")
    return x, getattr(result, curve)(x, smooth=False)


def picture(groups: list[Group], name: str, by: str | None, truth: Any, flags: Flags) -> bytes:
    options = {"band": flags.band, "curve": flags.curve}
    if by is None:
        (group,) = groups
        ax = _sizes(group.sizes, flags, options) if group.sizes else group.fit.plot(**options)
        if truth is not None and flags.curve == "pdf":
            x = np.asarray(ax.lines[0].get_xdata())
            per = per_unit_of_axis(x, ax.get_xscale() == "log")
            ax.plot(x, per * truth.pdf(x), color="C3", linewidth=1.2, label="true", zorder=4)
            place_legend(ax)
        ax.set_title(_warning(group, flags), loc="right", color=_WARNING_COLOUR, fontsize="medium")
        ax.set_xlabel(plain(name))
    elif flags.layout == "together" or (not flags.layout and len(groups) <= _MOST_TOGETHER):
        ax = axes(None)
        _share_range(ax, groups, flags)
        for k, group in enumerate(groups):
            dashes = ("-", "--", ":", "-.")[k // 10 % 4]  # once the colours run out
            named = plain(group.label) + _from(group) + " (doubtful)" * bool(_warning(group, flags))
            group.fit.plot(ax, label=named, naive=False, rug=False, linestyle=dashes, **options)
        place_legend(ax, title=plain(by), ncols=1 + len(groups) // 15)
        ax.set_xlabel(plain(name))
    else:
        ax = _side_by_side(groups, name, flags, options)
    if flags.edges and by:
        pans = (g.sizes.above.get(flags.basis) for g in groups if g.sizes)
        ax.figure.suptitle(basis_label(flags.basis, *pans), fontsize="medium")
    return rendered(ax.figure, flags.plot.suffix.lstrip(".").lower() or "png")


def _warning(group: Group, flags: Flags) -> str:
    """Why what is drawn cannot be trusted. Heaps that were smoothed over are no such reason."""
    status = Status(int(group.fit.status))
    of_errors_alone = status in (Status.FEW_CLUSTERS, Status.COARSE, Status.OPEN_CLASS)
    if status in (Status.OK, Status.HEAPED) or (of_errors_alone and not flags.band):
        return ""
    return f"doubtful: {in_words(status.name)}"


def _from(group: Group) -> str:
    """Curves with different starts describe different populations, which a legend must say."""
    return f", from {start:g}" if (start := float(group.fit.start)) > 0 else ""


def _share_range(ax: Any, groups: list[Group], flags: Flags) -> None:
    if not flags.edges and flags.curve != "hazard":
        ax.set_xscale(flags.scale)
        ax.set_xlim(common_range([g.fit for g in groups], flags.scale == "log"))


def _sizes(sizes: Sizes, flags: Flags, options: dict[str, Any]) -> Any:
    """With the amounts' own basis dashed, if that is another."""
    label = basis_label(flags.basis, sizes.above.get(flags.basis))
    ax = sizes.fits[flags.basis].plot(label=label, naive=False, **options)
    own = {"none": "number"}.get(bias := str(flags.bias), bias)
    if own != flags.basis and (fit := sizes.fits.get(own)) is not None:
        fit.plot(ax, label=f"by {own}", naive=False, rug=False, curve=flags.curve, ls="--", lw=1.2)
    return ax


def _side_by_side(groups: list[Group], name: str, flags: Flags, options: dict[str, Any]) -> Any:
    if len(groups) > _MOST_PANELS:
        raise ValueError(f"{len(groups)} groups are too many panels: give --layout together")
    labels = [group.label for group in groups]
    figure, each = panels(labels, math.ceil(math.sqrt(len(groups))), (2.5, 1.7), sharex=True)
    _share_range(each[0], groups, flags)
    for ax, group in zip(each, groups, strict=True):
        group.fit.plot(ax, label=ax.get_title() + _from(group), naive=False, **options)
        lines = str(ax.lines[0].get_label()).replace(" (", "\n(").splitlines()
        title = "\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in lines)
        ax.set_title(title, fontsize="medium")
        ax.legend().remove()
        if warning := _warning(group, flags):
            ax.set_title(f"{title}\n{warning}", color=_WARNING_COLOUR, fontsize="medium")
        figure.supylabel(ax.get_ylabel(), fontsize="medium")
        ax.set_ylabel("")
    figure.supxlabel(plain(name), fontsize="medium")
    return each[0]
