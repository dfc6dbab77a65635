"""`lbjax fit`."""

import argparse
import itertools
import json
import math
import re
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import models
from .._core.status import Status
from .._core.text import printable
from .._files.column import Column, read_column
from .._files.output import csv_text, same_file, unused, write_whole
from .._fitting.boundary import CORRECTIONS
from .._fitting.fit import fit
from .._fitting.result import Fit
from .._pictures.plotting import plain, pyplot, rendered
from .._selection.bandwidth import METHODS, choose
from .._selection.search import Selection
from .terminal import add_bias_and_kernel, bias_of, can_plot

_DEMO_PICTURE = Path("lbjax-demo.png")
_DEMO_SIZE = 1000
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a text table, or - for standard input")
    add("--demo", action="store_true", help=f"fit a simulated sample and draw {_DEMO_PICTURE}")
    add("--column", metavar="NAME", help="its name, or its number from 1")
    add_bias_and_kernel(parser, "gaussian")
    add(
        "--bandwidth",
        type=_bandwidth,
        default="auto",
        metavar="METHOD|NUMBER",
        help=f"{', '.join(METHODS)}, or a number (default: auto)",
    )
    add("--support", type=_support, metavar="LOW,HIGH", help="where the density lives, as in 7,inf")
    add("--boundary", choices=CORRECTIONS, help="how to treat the bounds of the support")
    add("--band", action="store_true", help="add a 95%% pointwise band to --out and --plot")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--out", type=Path, metavar="CSV", help="write the density on a grid")
    add("--plot", type=Path, metavar="PICTURE", help="draw the density (.png, .svg or .pdf)")
    add("--separator", type=_separator, help="a character, tab or space (default: detect it)")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detect it)")
    parser.set_defaults(run=run)


def attach_support(words: Sequence[str]) -> list[str]:
    """Let --support take two words, or one that starts with a minus, which argparse refuses."""
    joined, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        if word == "--support" and rest:
            count = 1 if "," in rest[0] else 2
            word, rest = f"--support={','.join(rest[:count])}", rest[count:]
        joined.append(word)
    return joined


def _bandwidth(text: str) -> str | float:
    try:
        return text if text in METHODS else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor one of {', '.join(METHODS)}"
        ) from None


def _support(text: str) -> tuple[float, float]:
    try:
        low, high = text.split(",")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, as in 7,inf") from None


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return separator


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    # A file's numbers deserve every digit, and this process is the command's own.
    jax.config.update("jax_enable_x64", True)
    bias, truth = bias_of(arguments), None
    if arguments.demo:
        truth = models.mixture([models.gamma(6, 6), models.gamma(36, 12)], [3, 2])
        values = np.asarray(truth.sample(jax.random.key(0), _DEMO_SIZE, bias))
        column = Column("simulated size", values, 0, int)
        arguments.plot = arguments.plot or (unused(_DEMO_PICTURE) if can_plot() else None)
    else:
        column = _read(arguments)
    options = {name: getattr(arguments, name) for name in ("kernel", "support", "boundary")}
    try:
        result = fit(column.values, arguments.bandwidth, bias=bias, **options)
    except ValueError as error:
        message = re.sub(
            r"at position (\d+)", lambda m: f"on line {column.line_of(int(m[1]))}", str(error)
        )
        raise ValueError(re.sub(r"\by\b", lambda _: repr(column.name), message, count=1)) from None

    summary, files = _summarise(result, column, arguments), {}
    if arguments.out:
        files[arguments.out] = _table(result, column, arguments.band).encode()
    if arguments.plot:
        files[arguments.plot] = _picture(result, column, truth, arguments)
    write_whole(files)
    print(json.dumps(summary) if arguments.json else _as_text(summary, list(files)))


def _check(arguments: argparse.Namespace) -> None:
    if arguments.demo == (arguments.file is not None):
        raise ValueError("give either a FILE (- for standard input) or --demo")
    if arguments.band and not (arguments.out or arguments.plot or arguments.demo):
        raise ValueError("--band needs somewhere to go: add --out or --plot")
    source = "/dev/stdin" if arguments.file == "-" else arguments.file
    paths = [Path(path) for path in (source, arguments.out, arguments.plot) if path]
    if any(same_file(*pair) for pair in itertools.combinations(paths, 2)):
        raise ValueError("FILE, --out and --plot must be different files")
    if arguments.plot:
        pyplot()


def _read(arguments: argparse.Namespace) -> Column:
    piped = arguments.file == "-"
    data = sys.stdin.buffer.read() if piped else Path(arguments.file).read_bytes()
    try:
        column = read_column(data, arguments.column, arguments.separator, arguments.decimal)
    except ValueError as error:
        raise ValueError(f"{'standard input' if piped else arguments.file}: {error}") from None
    if column.skipped:
        cells = "cell" if column.skipped == 1 else "cells"
        warnings.warn(f"skipped {column.skipped} empty or NA {cells}", stacklevel=1)
    return column


def _summarise(result: Fit, column: Column, arguments: argparse.Namespace) -> dict[str, Any]:
    estimate = result._estimate

    def select(method: str) -> Selection:
        bias, walls = bias_of(arguments), estimate.support.walls
        return choose(estimate.sample, method, {"bias": bias}, estimate.kernel, walls)

    with ThreadPoolExecutor(4) as pool:  # compiling is most of the time, and it runs in parallel
        selections = dict(zip(METHODS, pool.map(select, METHODS), strict=True))
    return {
        "column": column.name,
        "n": len(column.values),
        "skipped": column.skipped,
        "effective_size": float(result.effective_size),
        "naive_mean": float(column.values.mean()),
        "mean": float(result.mean),
        "std": float(result.std),
        "bias": arguments.bias,
        "kernel": arguments.kernel,
        "method": arguments.bandwidth if isinstance(arguments.bandwidth, str) else "given",
        "bandwidth": float(result.bandwidth),
        "status": Status(int(result.status)).name,
        "bandwidths": {
            method: None if math.isnan(s.bandwidth) else float(s.bandwidth)
            for method, s in selections.items()
        },
        "statuses": {method: Status(int(s.status)).name for method, s in selections.items()},
    }


def _as_text(summary: dict[str, Any], written: list[Path]) -> str:
    lines = [
        f"{printable(summary['column'])} (bias: {summary['bias']}, kernel: {summary['kernel']})",
        f"  {'n':<20}{summary['n']}",
        f"  {'effective size':<20}{summary['effective_size']:.7g}",
        f"  {'naive mean':<20}{summary['naive_mean']:.7g}",
        f"  {'corrected mean':<20}{summary['mean']:.7g}",
        f"  {'corrected std':<20}{summary['std']:.7g}",
        f"  {'bandwidth':<20}{summary['bandwidth']:.7g} ({summary['method']})",
        "Bandwidth by selector",
    ]
    for method, h in summary["bandwidths"].items():
        status = summary["statuses"][method]
        note = "" if status == "OK" else f" ({status.lower().replace('_', ' ')})"
        lines.append(f"  {method:<20}{math.nan if h is None else h:.7g}{note}")
    return "\n".join([*lines, *(f"Wrote {printable(path)}" for path in written)])


def _table(result: Fit, column: Column, band: bool) -> str:
    x, density = result.grid()
    name = "x" if column.name in ("density", "lower", "upper") else column.name
    header, columns = [name, "density"], [x, density]
    if band:
        limits = result.band(jax.random.key(0), x)
        header += ["lower", "upper"]
        columns += [limits.lower.clip(max=density), limits.upper.clip(min=density)]
    return csv_text([header, *np.column_stack(columns).tolist()])


def _picture(
    result: Fit, column: Column, truth: models.Model | None, arguments: argparse.Namespace
) -> bytes:
    ax = result.plot(band=arguments.band)
    ax.set_xlabel(plain(column.name))
    if truth is not None:
        x = np.asarray(ax.lines[0].get_xdata())
        ax.plot(x, truth.pdf(x), color="C3", linewidth=1.2, label="true", zorder=4)
        ax.set_ylim(top=max(ax.get_ylim()[1], 1.05 * float(truth.pdf(x).max())))
        ax.legend(frameon=False)
    return rendered(ax.figure, arguments.plot.suffix.lstrip(".").lower() or "png")  # type: ignore[arg-type]
