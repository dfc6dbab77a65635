"""`lbjax study`."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from .._display.plotting import rendered
from .._engine.output import write_whole
from ..study import Result, _run
from ..study._store import SETTINGS
from .printing import add_bias_and_kernel, as_bias, can_plot

_FORMATS: dict[str, Callable[[Result], str]] = {
    "table": repr,
    "csv": Result.to_csv,
    "latex": Result.to_latex,
}
_REPORTS = ("tables.csv", "tables.tex", "densities.png", "comparison.png")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, default in (
        ("models", _run.PAPER_MODELS),
        ("sizes", _run.PAPER_SIZES),
        ("methods", _run.PAPER_METHODS),
    ):
        words = list(map(str, default))
        add(f"--{name}", nargs="+", default=words, help=f"default: {' '.join(words)}")
    add("--replications", type=int, default=1000, help="default: 1000")
    add("--seed", type=int, default=0, help="default: 0")
    add_bias_and_kernel(parser, "epanechnikov", "length")
    add("--as-published", action="store_true", help="follow the paper's conventions and compare")
    add("--format", choices=_FORMATS, default="table", help="what to print (default: table)")
    add("--out", type=Path, metavar="DIR", help="save cells, tables and pictures, and resume")
    add("--chunk", type=int, help="how many replications are in memory at once")
    add("--no-progress", action="store_true", help="hide the progress bar")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out and not (arguments.out / SETTINGS).exists():
        for path in (arguments.out / name for name in _REPORTS):
            if os.path.lexists(path):
                raise ValueError(
                    f"{path} is not a study's, and would be replaced: use another folder"
                )
    result = _run.run(
        _whole_numbers("--models", arguments.models),
        _whole_numbers("--sizes", arguments.sizes),
        _words(arguments.methods),
        arguments.replications,
        arguments.seed,
        arguments.kernel,
        arguments.as_published,
        bias=as_bias(arguments.bias or "length"),
        out=arguments.out,
        chunk=arguments.chunk,
        progress=not arguments.no_progress,
    )
    if arguments.out:
        reports = [result.to_csv().encode(), result.to_latex().encode()]
        if can_plot():
            reports += [rendered(figure, "png") for figure in (result.plot_models(), result.plot())]
        write_whole({arguments.out / n: c for n, c in zip(_REPORTS, reports, strict=False)})
    print(_FORMATS[arguments.format](result).rstrip("\n"))


def _words(given: list[str]) -> list[str]:
    return " ".join(given).replace(",", " ").split()


def _whole_numbers(flag: str, given: list[str]) -> list[int]:
    try:
        return [int(word) for word in _words(given)]
    except ValueError:
        raise ValueError(f"{flag} takes whole numbers, not {' '.join(given)!r}") from None
