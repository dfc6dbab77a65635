"""The flags of `lbjax fit`, and the combinations that are refused."""

import argparse
import contextlib
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._display.plotting import pyplot
from .._distribution.distribution import CURVES, STEPPED
from .._distribution.kde import CORRECTIONS
from .._engine.output import same_file
from .._input.rules import LABELS
from .._selection.bandwidth import METHODS
from .printing import add_bias_and_kernel

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_LAYOUTS = "together", "panels"
# Flags that name a column of the design, and how its cells are read.
COLUMNS = {
    "counts": "number",
    "weights": "number",
    "event": "event",
    "censored": "event",
    "entry": "number",
}
OTHER_COLUMNS = "mean_of", "total_of"
BASES = "number", "length", "area", "volume"
_RIVALS = (
    ("counts", "size", "weighed"),
    ("cumulative", "per_class", "density"),
    ("cumulative", "listed"),
    ("counts", "density"),
    ("each_column", "column"),
    ("each_column", "counts"),
)
_FOR_CLASSES = sorted({"phi", "total", "basis"}.union(*_RIVALS) - {"counts", "column"})
_NOT_FOR_CLASSES = (
    "weights",
    "cluster",
    "strata",
    "against",
    *OTHER_COLUMNS,
    "event",
    "censored",
    "entry",
    "start",
    "boundary",
    "compare",
    "demo",
    "steps",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the file").add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a text table, .xlsx or Parquet, or - for standard input",
    )
    add("--demo", action="store_true", help="fit a simulated sample, and draw lbjax-demo.png")
    add(
        "--column",
        metavar="NAME",
        help="the values; this and other columns by name, or number from 1",
    )
    add("--by", metavar="NAME", help="fit each group of this column, and compare two")
    add("--against", metavar="LABEL", help="compare each other group with this one")

    add = parser.add_argument_group("in place of a guess about the file").add_argument
    add("--sheet", metavar="NAME", help="the workbook's sheet, or its number from 1")
    add("--visible", action="store_true", default=None, help="leave out a workbook's hidden rows")
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8, cp1251, gbk or cp932")
    add("--separator", type=_separator, help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--skip", type=_lines, metavar="N", help="the number of lines above the table")
    add("--header", type=int, choices=(0, 1, 2), help="its rows: none, names, or names and units")
    add("--last-line", type=_lines, metavar="N", help="the line on which the table ends")
    add("--missing", type=_words, metavar="WORD,...", help="what marks a gap; NA is then a label")
    add("--no-totals", action="store_true", help="read rows that look like totals as data")

    group = parser.add_argument_group("how the sample was collected")
    add_bias_and_kernel(group, "gaussian", "length, or none with --weights or --entry")
    add = group.add_argument
    add("--weights", metavar="NAME", help="how many units each row stands for")
    add("--counts", metavar="NAME", help="how often each row was seen")
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "NAME"}
    add("--cluster", **several, help="the columns that name a cluster")
    add("--strata", **several, help="the columns that name a stratum")
    add(
        "--event", metavar="NAME", help="1, TRUE or yes where a duration ended, and is not censored"
    )
    add("--censored", metavar="NAME", help="in place of --event: 1, TRUE or yes where censored")
    add("--entry", metavar="NAME", help="the time from onset at which each came under observation")
    add("--start", type=float, metavar="TIME", help="condition durations on surviving to this time")

    add = parser.add_argument_group("size classes").add_argument
    add("--edges", metavar="LOW,HIGH", help="two columns of edges, or one of sieve sizes")
    add(
        "--listed", choices=("lower", "upper", "middle"), help="what a single column of sizes gives"
    )
    add("--phi", action=argparse.BooleanOptionalAction, help="the edges are in φ = −log₂(mm)")
    add("--each-column", action="store_true", help="every other numeric column is a sample")
    add("--cumulative", action="store_true", help="the amounts are running totals")
    add("--total", type=_positive, metavar="WHOLE", help="what running totals would reach")
    add("--per-class", action="store_true", help="the amounts are each class's own, not totals")
    add("--density", choices=("log", "linear"), help="the amounts are as in dN/dlogD, or dN/dD")
    add("--size", type=float, metavar="N", help="the number of items in a tally")
    add(
        "--weighed", type=float, metavar="N", help="the number of items that were weighed or imaged"
    )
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
    add("--layout", choices=_LAYOUTS, help="for groups (default: together, up to 6)")
    # Flags could always be cut short, and these short forms must not have become ambiguous.
    parser.add_argument("--c", "--co", dest="column", help=argparse.SUPPRESS)
    parser.add_argument("--st", dest="start", type=float, help=argparse.SUPPRESS)
    parser.add_argument(
        *(f"--{'weigh'[:k]}" for k in range(1, 6)), dest="weights", help=argparse.SUPPRESS
    )
    parser.add_argument("--en", dest="entry", help=argparse.SUPPRESS)
    parser.add_argument("--l", "--la", dest="layout", choices=_LAYOUTS, help=argparse.SUPPRESS)
    parser.add_argument("--h", "--he", action="help", dest="help", help=argparse.SUPPRESS)
    parser.add_argument("--m", dest="missing", type=_words, help=argparse.SUPPRESS)
    parser.add_argument(
        *(f"--{'tota'[:k]}" for k in range(1, 5)),
        dest="total",
        type=_positive,
        help=argparse.SUPPRESS,
    )
    parser.add_argument("--p", dest="plot", type=Path, help=argparse.SUPPRESS)


def check(arguments: argparse.Namespace) -> None:
    def flagged(*names: str) -> list[str]:
        given = (
            name
            for name in names
            if (value := getattr(arguments, name)) is not None and value is not False
        )
        return [f"--{name.replace('_', '-')}" for name in given]

    if arguments.demo == (arguments.file is not None):
        raise ValueError("give either a FILE (- for standard input) or --demo")
    if arguments.demo and (named := flagged(*COLUMNS, *LABELS, *OTHER_COLUMNS, "by", "sheet")):
        raise ValueError(f"{named[0]} needs a FILE, and --demo has none")
    if arguments.against is not None and not arguments.by:
        raise ValueError("--against names a group: give their column with --by")
    if (others := flagged(*OTHER_COLUMNS)) and flagged("event", "censored", "entry"):
        raise ValueError(
            f"{others[0]} does not apply to durations, since a censored row's mass goes to others"
        )
    if arguments.total_of and not (arguments.weights or arguments.edges):
        raise ValueError("--total-of needs --weights: how many units each row stands for")
    if arguments.event and arguments.censored:
        raise ValueError("give one of --event and --censored")
    if arguments.last_line is not None and arguments.last_line <= (arguments.skip or 0):
        raise ValueError("--last-line leaves no line to read: it counts from the top of the file")
    if arguments.band and not (arguments.out or arguments.plot or arguments.demo):
        raise ValueError("--band needs somewhere to go: add --out or --plot")
    if arguments.band and arguments.curve == "hazard":
        raise ValueError(
            "there is no band for the hazard: use --curve survival, or leave out --band"
        )
    if arguments.steps and arguments.curve not in STEPPED:
        raise ValueError(
            "only the CDF and survival have steps: add --curve cdf or --curve survival"
        )
    if arguments.steps and not (arguments.out or arguments.plot):
        raise ValueError("--steps needs somewhere to go: add --out")
    if arguments.edges:
        if arguments.column and arguments.counts and arguments.column != arguments.counts:
            raise ValueError("give the amounts of classes as --column or as --counts, not both")
        unfit = flagged(*_NOT_FOR_CLASSES) + ["--bandwidth"] * (arguments.bandwidth != "auto")
        if unfit := unfit + ["--kernel"] * (arguments.kernel != "gaussian"):
            advice = ": give their amounts as --column or --counts" * (unfit[0] == "--weights")
            raise ValueError(f"{unfit[0]} does not apply to classes{advice}")
        for rivals in _RIVALS:
            if len(both := flagged(*rivals)) > 1:
                raise ValueError(f"give one of {both[0]} and {both[1]}")
        if arguments.total and not arguments.cumulative:
            raise ValueError("--total is for running totals: give --cumulative too")
        arguments.basis = arguments.basis or "number"
    elif needing := flagged(*_FOR_CLASSES):
        raise ValueError(f"{needing[0]} is for classes: give --edges too")
    source = "/dev/stdin" if arguments.file == "-" else arguments.file
    paths = [Path(path) for path in (source, arguments.out, arguments.plot) if path]
    if any(same_file(*pair) for pair in itertools.combinations(paths, 2)):
        raise ValueError("FILE, --out and --plot must be different files")
    if arguments.plot:
        pyplot()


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


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not an encoding of text") from None
    return text


def _lines(text: str) -> int:
    if not text.isdecimal() or len(text) > 12:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return separator
