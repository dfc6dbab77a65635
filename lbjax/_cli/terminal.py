"""What both commands share."""

import argparse
import importlib.util
import sys
import warnings

from .._core.bias import POWERS
from .._core.kernels import KERNELS
from .._core.text import printable


def say(kind: str, message: object) -> None:
    print(f"lbjax: {kind}: {printable(message)}", file=sys.stderr)


def add_bias_and_kernel(parser: argparse.ArgumentParser, kernel: str) -> None:
    parser.add_argument(
        "--bias",
        choices=[*POWERS, "none"],
        default="length",
        help="what made a value likely to be sampled (default: length)",
    )
    parser.add_argument(
        "--kernel",
        choices=KERNELS,
        default=kernel,
        metavar="K",
        help=f"{', '.join(KERNELS)} (default: {kernel})",
    )


def bias_of(arguments: argparse.Namespace) -> str | None:
    return None if arguments.bias == "none" else arguments.bias


def can_plot() -> bool:
    """For pictures that were not asked for by name, and so are no reason to fail."""
    found = importlib.util.find_spec("matplotlib") is not None
    if not found:
        warnings.warn("no picture was drawn: pip install matplotlib", stacklevel=1)
    return found
