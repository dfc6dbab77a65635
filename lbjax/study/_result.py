"""A study's figures, as rows, tables and pictures."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.plotting import panels, plain
from .._engine.output import csv_text, latex_text
from .._engine.status import aligned, printable
from ..models._model import Model, central_range
from ._error import Row
from ._published import MEASURES, printed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNTS = {"failed": "failed", "on_bound": "on a bound", "unresolved": "unresolved"}
_MEANING = (
    "m1, m2: mean and standard deviation of ISE; m3, m4: those of the bandwidth less the ISE "
    "oracle's. All times 100, with Monte Carlo standard errors in parentheses"
)
_ACROSS, _PANEL_SIZE = 3, (3.3, 2.6)


class Result:
    """What `run` returns. Printing it shows its table."""

    def __init__(
        self, rows: list[Row], models: Sequence[Model], replications: int, as_published: bool
    ) -> None:
        self._rows: list[Row] = [row | {"replications": replications} for row in rows]
        self._models, self._as_published = list(models), as_published
        for row in self._rows if as_published else ():
            row |= {
                f"paper_{m}": printed(row["model"], row["n"], row["method"], m) for m in MEASURES
            }

    def rows(self) -> list[dict[str, Any]]:
        """One dict for each model, size and method. Nothing is multiplied by 100.

        The keys are `model`, `n`, `method`; `m1` and `m2`, the mean and standard deviation of ISE;
        `m3` and `m4`, those of h − h_ISE; their standard errors `m1_se` to `m4_se`;
        `mean_bandwidth`; and `replications`, with how many `failed`, ended `on_bound` or were
        `unresolved`. The measures include all but the failed ones, which have no ISE. A study
        run `as_published` adds `paper_m1` to `paper_m4`.
        """
        return [dict(row) for row in self._rows]

    def to_csv(self) -> str:
        """The rows as CSV."""
        return csv_text([list(self._rows[0]), *(list(row.values()) for row in self._rows)])

    def to_latex(self) -> str:
        """A LaTeX table for each model, laid out as in the paper. It needs no package."""
        tables = []
        for model, lines in self._tables():
            header, *body = (" & ".join(map(latex_text, line)) + r" \\" for line in lines)
            tables += [
                r"\begin{table}\centering\scriptsize\setlength{\tabcolsep}{3pt}",
                rf"\begin{{tabular}}{{ll{'r' * (len(lines[0]) - 2)}}}\hline",
                header + r" \hline",
                *body,
                r"\hline\end{tabular}",
                rf"\caption{{Model {latex_text(model)}. {_MEANING}.}}",
                "\\end{table}\n",
            ]
        return "\n".join(tables)

    def plot(self) -> "Figure":
        """Each selector's mean ISE over that of h_MISE, against n. Needs the extra `plot`."""
        return _comparison(self._rows)

    def plot_models(self) -> "Figure":
        """The true densities. Needs the extra `plot`."""
        return _densities(self._models)

    def __repr__(self) -> str:
        blocks = [
            "\n".join([f"Model {printable(model)}", *aligned(lines, str.rjust)])
            for model, lines in self._tables()
        ]
        return "\n\n".join([*blocks, f"{_MEANING}. {self._rows[0]['replications']} replications."])

    def _tables(self) -> Iterator[tuple[str | int, list[list[str]]]]:
        for model in dict.fromkeys(row["model"] for row in self._rows):
            rows = [row for row in self._rows if row["model"] == model]
            lines = [["n", "", *map(printable, dict.fromkeys(row["method"] for row in rows))]]
            for n in dict.fromkeys(row["n"] for row in rows):
                block = list(self._lines([row for row in rows if row["n"] == n]))
                lines += [[str(n) if line is block[0] else "", *line] for line in block]
            yield model, lines

    def _lines(self, cell: list[Row]) -> Iterator[list[str]]:
        for measure in MEASURES:
            yield [measure, *(_figure(row, measure) for row in cell)]
            if self._as_published:
                yield ["paper", *(_times_100(row[f"paper_{measure}"]) for row in cell)]
        for key, label in _COUNTS.items():
            if any(row[key] for row in cell):
                yield [label, *(str(row[key]) for row in cell)]


def _times_100(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{100 * value:.2f}" if abs(value) >= 5e-5 or value == 0 else f"{100 * value:.1e}"


def _figure(row: Row, measure: str) -> str:
    if row["method"] == "ise" and measure in ("m3", "m4"):
        return "-"
    return f"{_times_100(row[measure])} ({_times_100(row[f'{measure}_se'])})"


def _densities(models: Sequence[Model]) -> "Figure":
    titles = [f"Model {model.name}" for model in models]
    figure, each = panels(titles, min(len(models), _ACROSS), _PANEL_SIZE)
    for ax, model in zip(each, models, strict=True):
        x = np.linspace(
            *((0.0, 1.0) if isinstance(model.name, int) else central_range(model, 2e-3)), 600
        )
        ax.plot(x, model.pdf(x))
        ax.set_ylim(bottom=0)
    return figure


def _comparison(rows: Sequence[Row]) -> "Figure":
    models, sizes, methods = (
        list(dict.fromkeys(r[key] for r in rows)) for key in ("model", "n", "method")
    )
    errors = {(row["model"], row["n"], row["method"]): row["m1"] for row in rows}
    sizes, titles = sorted(sizes), [f"Model {model}" for model in models]
    figure, each = panels(titles, min(len(models), _ACROSS), _PANEL_SIZE)
    for ax, model in zip(each, models, strict=True):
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
