"""The CSV and the picture that `lbjax fit` writes."""

import argparse
import math
import textwrap
from typing import Any

import jax
import numpy as np

from .._core.status import Status
from .._display.legend import place_legend
from .._display.picture import common_range, located_range, per_unit_of_axis, step_points
from .._display.plotting import axes, panels, plain, rendered
from .._engine.output import csv_text
from .._fitting.result import Fit
from ..models._model import Model
from .figures import in_words
from .groups import Group
from .printing import bias_name
from .sizes import Sizes, basis_label
from .text import remark

_MOST_TOGETHER = 6
_MOST_PANELS = 100
_TITLE_WIDTH = 28  # in letters
_MOST_STEPS = 2**13
_OF_A_DOUBT = "firebrick"


def grid_table(
    groups: dict[str, Group], name: str, by: str | None, arguments: argparse.Namespace
) -> bytes:
    """Tidy: a row for each group and point."""
    header = [
        "density" if arguments.curve == "pdf" else arguments.curve,
        *["lower", "upper"] * arguments.band,
    ]
    header.insert(0, "x" if name in header else name)
    rows: list[list[Any]] = [header if by is None else ["group" if by in header else by, *header]]
    for label, group in groups.items():
        result = group.fit
        x, heights = (_steps if arguments.steps else _smooth)(result, arguments.curve)
        columns = [x, heights]
        if arguments.band:
            limits = result.band(jax.random.key(0), x, curve=arguments.curve)
            columns += [limits.lower, limits.upper]
            if arguments.curve == "pdf":  # the band holds the exact density, and not the grid's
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


def picture(
    groups: dict[str, Group],
    name: str,
    by: str | None,
    truth: Model | None,
    arguments: argparse.Namespace,
) -> bytes:
    options = {"band": arguments.band, "curve": arguments.curve}
    if by is None:
        (group,) = groups.values()
        ax = _sizes(group.sizes, arguments, options) if group.sizes else group.fit.plot(**options)
        if truth is not None and arguments.curve == "pdf":
            x = np.asarray(ax.lines[0].get_xdata())
            per = per_unit_of_axis(x, ax.get_xscale() == "log")
            ax.plot(x, per * truth.pdf(x), color="C3", linewidth=1.2, label="true", zorder=4)
            place_legend(ax)
        ax.set_title(_doubt(group, arguments), loc="right", color=_OF_A_DOUBT, fontsize="medium")
        ax.set_xlabel(plain(name))
    elif arguments.layout == "together" or (not arguments.layout and len(groups) <= _MOST_TOGETHER):
        ax = axes(None)
        _share_range(ax, groups, arguments)
        for k, (label, group) in enumerate(groups.items()):
            dashes = ("-", "--", ":", "-.")[k // 10 % 4]  # once the colours run out
            named = plain(label) + _from(group) + " (doubtful)" * bool(_doubt(group, arguments))
            group.fit.plot(ax, label=named, naive=False, rug=False, linestyle=dashes, **options)
        place_legend(ax, title=plain(by), ncols=1 + len(groups) // 15)
        ax.set_xlabel(plain(name))
    else:
        ax = _side_by_side(groups, name, arguments, options)
    if arguments.edges and by:
        pans = (g.sizes.above.get(arguments.basis) for g in groups.values() if g.sizes)
        ax.figure.suptitle(basis_label(arguments.basis, *pans), fontsize="medium")
    return rendered(ax.figure, arguments.plot.suffix.lstrip(".").lower() or "png")


def _doubt(group: Group, arguments: argparse.Namespace) -> str:
    """Why what is drawn cannot be trusted. Heaps that were smoothed over are no such reason."""
    status = Status(int(group.fit.status))
    of_errors_alone = status in (Status.FEW_CLUSTERS, Status.COARSE, Status.OPEN_CLASS)
    if status in (Status.OK, Status.HEAPED) or (of_errors_alone and not arguments.band):
        return ""
    return f"doubtful: {in_words(status.name)}"


def _from(group: Group) -> str:
    """Curves with different starts describe different populations, which a legend must say."""
    return f", from {start:g}" if (start := float(group.fit.start)) > 0 else ""


def _share_range(ax: Any, groups: dict[str, Group], arguments: argparse.Namespace) -> None:
    if not arguments.edges and arguments.curve != "hazard":
        ax.set_xscale(arguments.scale)
        ax.set_xlim(common_range([g.fit for g in groups.values()], arguments.scale == "log"))


def _sizes(sizes: Sizes, arguments: argparse.Namespace, options: dict[str, Any]) -> Any:
    """With the amounts' own basis dashed, if that is another."""
    label = basis_label(arguments.basis, sizes.above.get(arguments.basis))
    ax = sizes.fits[arguments.basis].plot(label=label, naive=False, **options)
    own = {"none": "number"}.get(bias := str(bias_name(arguments)), bias)
    if own != arguments.basis and (fit := sizes.fits.get(own)) is not None:
        fit.plot(
            ax, label=f"by {own}", naive=False, rug=False, curve=arguments.curve, ls="--", lw=1.2
        )
    return ax


def _side_by_side(
    groups: dict[str, Group], name: str, arguments: argparse.Namespace, options: dict[str, Any]
) -> Any:
    if len(groups) > _MOST_PANELS:
        raise ValueError(f"{len(groups)} groups are too many panels: give --layout together")
    figure, each = panels(list(groups), math.ceil(math.sqrt(len(groups))), (2.5, 1.7), sharex=True)
    _share_range(each[0], groups, arguments)
    for ax, group in zip(each, groups.values(), strict=True):
        group.fit.plot(ax, label=ax.get_title() + _from(group), naive=False, **options)
        lines = str(ax.lines[0].get_label()).replace(" (", "\n(").splitlines()
        ax.set_title(
            "\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in lines), fontsize="medium"
        )
        ax.legend().remove()
        if doubt := _doubt(group, arguments):
            ax.set_title(f"{ax.get_title()}\n{doubt}", color=_OF_A_DOUBT, fontsize="medium")
        figure.supylabel(ax.get_ylabel(), fontsize="medium")
        ax.set_ylabel("")
    figure.supxlabel(plain(name), fontsize="medium")
    return each[0]
