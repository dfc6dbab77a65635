"""The flags of both commands, and the combinations that are refused."""

import contextlib
import math
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._curve.bandwidths import METHODS
from .._curve.distribution import CORRECTIONS, CURVES
from .._designs.keywords import POWERS, Bias
from .._engine.status import printable
from .._paper.kernels import KERNELS
from ..study._run import PAPER_METHODS, PAPER_MODELS, PAPER_SIZES

Flags = Namespace
BASES = "number", "length", "area", "volume"
BIAS_POWERS = POWERS | {"none": 0}
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DESIGN = "weights cluster strata event censored entry mean-of total-of"
# Each flag on the left needs one of those on the right.
_NEEDS = {
    "listed phi each-column cumulative per-class density size weighed basis": "edges",
    "total": "cumulative",
    "total-of": "weights",
    "against": "by",
    "band": "out plot demo",
    "steps": "out plot",
}
# No flag on the left goes with one on the right.
_EXCLUDES = {
    "demo": f"{_DESIGN} counts by sheet edges",
    "edges": f"{_DESIGN} against start bandwidth kernel boundary compare steps",
    "mean-of total-of": "event censored entry",
    "event": "censored",
    "counts": "size weighed density each-column",
    "size": "weighed",
    "cumulative": "per-class density listed",
    "per-class": "density",
    "each-column": "column",
}


def say(kind: str, message: object) -> None:
    print(f"lbjax: {kind}: {printable(message)}", file=sys.stderr)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)


def parse(words: Sequence[str]) -> Flags:
    about = "Density estimation from length-biased samples."
    parser = _Parser(prog="lbjax", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"lbjax {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="{fit,study}")
    on_the_cpu = "It computes on the CPU. To use a GPU, set JAX_PLATFORMS=cuda."
    shared: Any = {"epilog": on_the_cpu, "allow_abbrev": False}
    fit = commands.add_parser("fit", help="estimate the true density from a file", **shared)
    _add_for_fit(fit)
    _add_for_study(commands.add_parser("study", help="run the paper's simulation study", **shared))
    words = list(words)
    # --support may take two words, or one that starts with a minus, which argparse would refuse.
    while "--support" in words[:-1]:
        k = words.index("--support")
        end = k + (2 if "," in words[k + 1] else 3)
        words[k:end] = [f"--support={','.join(words[k + 1 : end])}"]
    flags = parser.parse_args(words)
    if flags.command == "fit":
        _check(flags, fit)
        flags.basis = flags.basis or "number"
        flags.bias = flags.bias or ("none" if flags.weights or flags.entry else "length")
    return flags


def _add_for_fit(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the file").add_argument
    add("file", nargs="?", metavar="FILE", help="a text table, .xlsx or Parquet, or - for stdin")
    add("--demo", action="store_true", help="fit a simulated sample, and draw lbjax-demo.png")
    add("--column", metavar="NAME", help="the values; give any column by name, or number from 1")
    add("--by", metavar="NAME", help="fit each group of this column, and compare two")
    add("--against", metavar="LABEL", help="compare each other group with this one")

    add = parser.add_argument_group("in place of a guess about the file").add_argument
    add("--sheet", metavar="NAME", help="the workbook's sheet, or its number from 1")
    add("--visible", action="store_true", help="leave out a workbook's hidden rows")
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8, cp1251, gbk or cp932")
    add("--separator", type=_separator, help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--skip", type=_lines, metavar="N", help="the number of lines above the table")
    add("--header", type=int, choices=(0, 1, 2), help="its rows: none, names, or names and units")
    add("--last-line", type=_lines, metavar="N", help="the line on which the table ends")
    add("--missing", type=_words, metavar="WORD,...", help="what marks a gap; NA is then a label")
    add("--skip-unlabelled", action="store_true", help="even if labels may hold for the rows below")
    add("--no-totals", action="store_true", help="read rows that look like totals as data")

    add = parser.add_argument_group("how the sample was collected").add_argument
    _add_bias_and_kernel(add, "gaussian", "length, or none with --weights or --entry")
    add("--weights", metavar="NAME", help="how many units each row stands for")
    add("--counts", metavar="NAME", help="how often each row was seen")
    several: Any = {"action": "extend", "nargs": "+", "metavar": "NAME", "default": []}
    add("--cluster", **several, help="the columns that name a cluster")
    add("--strata", **several, help="the columns that name a stratum")
    add("--event", metavar="NAME", help="1, TRUE or yes where a duration ended uncensored")
    add("--censored", metavar="NAME", help="in place of --event: 1, TRUE or yes where censored")
    add("--entry", metavar="NAME", help="the time from onset at which each came under observation")
    add("--start", type=float, metavar="TIME", help="condition durations on surviving to this time")

    add = parser.add_argument_group("size classes").add_argument
    add("--edges", metavar="LOW,HIGH", help="two columns of edges, or one of sieve sizes")
    add("--listed", choices=("lower", "upper", "middle"), help="what one column of sizes gives")
    add("--phi", action=BooleanOptionalAction, help="the edges are in φ = −log₂(mm)")
    add("--each-column", action="store_true", help="every other numeric column is a sample")
    add("--cumulative", action="store_true", help="the amounts are running totals")
    add("--total", type=_positive, metavar="WHOLE", help="what running totals would reach")
    add("--per-class", action="store_true", help="the amounts are each class's own, not totals")
    add("--density", choices=("log", "linear"), help="the amounts are as in dN/dlogD, or dN/dD")
    add("--size", type=float, metavar="N", help="the number of items in a tally")
    add("--weighed", type=float, metavar="N", help="the number of items weighed or imaged")
    add("--basis", choices=BASES, help="of the summary, curve and picture (default: number)")

    add = parser.add_argument_group("smoothing").add_argument
    methods = f"{', '.join(METHODS)}, or a number (default: auto)"
    add("--bandwidth", type=_bandwidth, default="auto", metavar="METHOD|NUMBER", help=methods)
    add("--scale", choices=("linear", "log"), default="linear", help="log for a long tail")
    add("--support", type=_support, metavar="LOW,HIGH", help="where the density lives, as in 7,inf")
    add("--boundary", choices=CORRECTIONS, help="how to treat the bounds of the support")

    add = parser.add_argument_group("output").add_argument
    add("--mean-of", **several, help="other columns' means, or a share, as in species=oak")
    add("--total-of", **several, help="other columns' totals, by --weights")
    add("--compare", action="store_true", help="print the bandwidth of every selector")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--out", type=Path, metavar="CSV", help="write the curve on a grid")
    add("--plot", type=Path, metavar="PICTURE", help="draw the curve (.png, .svg or .pdf)")
    add("--curve", choices=CURVES, default="pdf", help="what to write and draw (default: pdf)")
    add("--steps", action="store_true", help="write the CDF or survival unsmoothed, at each value")
    add("--band", action="store_true", help="add a 95%% pointwise band to --out and --plot")
    add("--layout", choices=("together", "panels"), help="for groups (default: together, up to 6)")


def _add_for_study(parser: ArgumentParser) -> None:
    add = parser.add_argument
    papers: Any = {"--models": PAPER_MODELS, "--sizes": PAPER_SIZES, "--methods": PAPER_METHODS}
    for flag, default in papers.items():
        words = list(map(str, default))
        add(flag, nargs="+", default=words, help=f"default: {' '.join(words)}")
    add("--replications", type=int, default=1000, help="default: 1000")
    add("--seed", type=int, default=0, help="default: 0")
    _add_bias_and_kernel(add, "epanechnikov", "length")
    add("--as-published", action="store_true", help="follow the paper's conventions and compare")
    formats = "table", "csv", "latex"
    add("--format", choices=formats, default="table", help="what to print (default: table)")
    add("--out", type=Path, metavar="DIR", help="save cells, tables and pictures, and resume")
    add("--chunk", type=int, help="how many replications are in memory at once")
    add("--no-progress", action="store_true", help="hide the progress bar")


def _add_bias_and_kernel(add: Any, kernel: str, bias: str) -> None:
    biases = f"what made a value likely to be sampled: {', '.join(BIAS_POWERS)}, or a power"
    add("--bias", type=_bias, metavar="NAME|POWER", help=f"{biases} such as 1.5 (default: {bias})")
    kernels = f"{', '.join(KERNELS)} (default: {kernel})"
    add("--kernel", choices=KERNELS, default=kernel, metavar="K", help=kernels)


def _check(flags: Flags, parser: ArgumentParser) -> None:
    def given(names: str) -> list[str]:
        keys = {f"--{name}": name.replace("-", "_") for name in names.split()}
        return [flag for flag, key in keys.items() if vars(flags)[key] != parser.get_default(key)]

    if flags.demo == (flags.file is not None):
        parser.error("give either a FILE (- for standard input) or --demo")
    for names, others in _EXCLUDES.items():
        if given(names) and given(others):
            parser.error(f"{given(others)[0]} does not go with {given(names)[0]}")
    for names, others in _NEEDS.items():
        if given(names) and not given(others):
            parser.error(f"{given(names)[0]} needs --{' or --'.join(others.split())}")
    if flags.edges and flags.column and flags.counts and flags.column != flags.counts:
        parser.error("give the amounts of classes as --column or as --counts, not both")
    if flags.last_line is not None and flags.last_line <= (flags.skip or 0):
        parser.error("--last-line leaves no line to read: it counts from the top of the file")
    if flags.band and flags.curve == "hazard":
        parser.error("there is no band for the hazard: use --curve survival, or leave out --band")
    if flags.steps and flags.curve not in ("cdf", "survival"):
        parser.error("only the CDF and survival have steps: add --curve cdf or --curve survival")


def as_bias(given: str | float) -> Bias:
    if isinstance(given, str):
        return None if given == "none" else given
    return lambda y: y**given


def _bias(text: str) -> str | float:
    """A power that has a name is given by its name."""
    with contextlib.suppress(ValueError):
        if math.isfinite(power := float(BIAS_POWERS.get(text, text))):
            return next((name for name, known in BIAS_POWERS.items() if known == power), power)
    raise ArgumentTypeError(f"{text!r} is neither a power nor one of {', '.join(BIAS_POWERS)}")


def _bandwidth(text: str) -> str | float:
    with contextlib.suppress(ValueError):
        return text if text in METHODS else float(text)
    raise ArgumentTypeError(f"{text!r} is neither a number nor one of {', '.join(METHODS)}")


def _support(text: str) -> tuple[float, float]:
    with contextlib.suppress(ValueError):
        low, high = text.split(",")
        return float(low or "-inf"), float(high or "inf")
    raise ArgumentTypeError(f"{text!r} is not two numbers, as in 7,inf")


def _encoding(text: str) -> str:
    with contextlib.suppress(LookupError, UnicodeError):
        "".encode(text)
        return text
    raise ArgumentTypeError(f"{text!r} is not an encoding of text")


def _lines(text: str) -> int:
    if not text.isdecimal() or len(text) > 12:
        raise ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a positive number")


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return separator
