"""The CSV and the picture that `lbjax fit` writes."""

import argparse
import math
import warnings
from typing import Any

import jax
import numpy as np

from .._display.picture import step_points
from .._display.plotting import axes, panels, plain, rendered
from .._files.output import csv_text
from .._fitting.result import Fit
from ..models._model import Model

_MOST_TOGETHER = 6
_MOST_PANELS = 100
_MOST_STEPS = 2**13


def grid_table(
    fits: dict[str, Fit], name: str, by: str | None, arguments: argparse.Namespace
) -> bytes:
    """Tidy: a row for each group and point."""
    header = [
        "density" if arguments.curve == "pdf" else arguments.curve,
        *["lower", "upper"] * arguments.band,
    ]
    header.insert(0, "x" if name in header else name)
    rows: list[list[Any]] = [header if by is None else ["group" if by in header else by, *header]]
    for label, result in fits.items():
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
    return x, density if curve == "pdf" else getattr(result, curve)(x)


def _steps(result: Fit, curve: str) -> tuple[Any, Any]:
    x, complete = step_points(result._kde.sample, _MOST_STEPS)
    if not complete:
        warnings.warn(f"the steps are too many, so {len(x)} of them are written", stacklevel=1)
    return x, getattr(result, curve)(x, smooth=False)


def picture(
    fits: dict[str, Fit],
    name: str,
    by: str | None,
    truth: Model | None,
    arguments: argparse.Namespace,
) -> bytes:
    options = {"band": arguments.band, "curve": arguments.curve}
    if by is None:
        ax = next(iter(fits.values())).plot(**options)
        if truth is not None and arguments.curve == "pdf":
            x = np.asarray(ax.lines[0].get_xdata())
            ax.plot(x, truth.pdf(x), color="C3", linewidth=1.2, label="true", zorder=4)
            ax.legend(frameon=False)
        ax.set_xlabel(plain(name))
    elif arguments.layout == "together" or (not arguments.layout and len(fits) <= _MOST_TOGETHER):
        ax = axes(None)
        for k, (label, result) in enumerate(fits.items()):
            dashes = ("-", "--", ":", "-.")[k // 10 % 4]  # once the colours run out
            result.plot(ax, label=plain(label), naive=False, rug=False, linestyle=dashes, **options)
        ax.legend(frameon=False, title=plain(by), ncols=1 + len(fits) // 15)
        ax.set_xlabel(plain(name))
    else:
        ax = _side_by_side(fits, name, options)
    return rendered(ax.figure, arguments.plot.suffix.lstrip(".").lower() or "png")  # type: ignore[arg-type]


def _side_by_side(fits: dict[str, Fit], name: str, options: dict[str, Any]) -> Any:
    if len(fits) > _MOST_PANELS:
        raise ValueError(f"{len(fits)} groups are too many panels: give --layout together")
    figure, each = panels(list(fits), math.ceil(math.sqrt(len(fits))), (2.5, 1.7), sharex=True)
    for ax, result in zip(each, fits.values(), strict=True):
        result.plot(ax, naive=False, **options)
        ax.legend().remove()
        figure.supylabel(ax.get_ylabel(), fontsize="medium")
        ax.set_ylabel("")
    figure.supxlabel(plain(name), fontsize="medium")
    return each[0]
