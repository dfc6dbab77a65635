"""The study's two pictures."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._display.plotting import plain, pyplot
from ..models._model import Model, central_range
from ._tally import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _panels(names: Sequence[object]) -> tuple["Figure", list["Axes"]]:
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = pyplot().figure(
        figsize=(max(3.4 * columns, 5), 2.6 * rows + 0.6), layout="constrained"
    )
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
    for ax, name in zip(panels, names, strict=True):
        ax.set_title(plain(f"Model {name}"), fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, panels


def densities(models: Sequence[Model]) -> "Figure":
    figure, panels = _panels([model.name for model in models])
    for ax, model in zip(panels, models, strict=True):
        x = np.linspace(
            *((0.0, 1.0) if isinstance(model.name, int) else central_range(model, 2e-3)), 600
        )
        ax.plot(x, model.pdf(x))
        ax.set_ylim(bottom=0)
    return figure


def comparison(rows: Sequence[Row]) -> "Figure":
    models, sizes, methods = (
        list(dict.fromkeys(r[key] for r in rows)) for key in ("model", "n", "method")
    )
    errors = {(row["model"], row["n"], row["method"]): row["m1"] for row in rows}
    sizes, (figure, panels) = sorted(sizes), _panels(models)
    for ax, model in zip(panels, models, strict=True):
        lines = []
        for method in methods:
            ratios = [errors[model, n, method] / errors[model, n, "mise"] for n in sizes]
            style = {"ise": "k:", "mise": "k-"}.get(method, "o-")
            lines += ax.plot(sizes, ratios, style, markersize=4, linewidth=1.2)
        ax.set_xscale("log")
        ax.set_xticks(sizes, list(map(str, sizes)))
        ax.minorticks_off()
        ax.set_xlabel("n")
    figure.supylabel("mean ISE over that of the MISE bandwidth", fontsize="medium")
    columns = min(len(methods), 5 if len(models) > 2 else 3)
    figure.legend(
        lines, list(map(plain, methods)), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure
