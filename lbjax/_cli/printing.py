"""What both commands share."""

import argparse
import importlib.util
import math
import re
import sys
import warnings
from typing import Any

from .._core.bias import POWERS, Bias
from .._core.kernels import KERNELS
from .._core.text import printable

_POWERS = POWERS | {"none": 0}


def say(kind: str, message: object) -> None:
    print(f"lbjax: {kind}: {printable(message)}", file=sys.stderr)


def held_warnings() -> Any:
    """A context that gives a list of the warnings, and shows none."""
    return warnings.catch_warnings(record=True, action="always", category=UserWarning)


def add_bias_and_kernel(parser: Any, kernel: str, default: str) -> None:
    parser.add_argument(
        "--bias",
        type=_bias,
        metavar="NAME|POWER",
        help=f"what made a value likely to be sampled: {', '.join(_POWERS)}, or a power "
        f"such as 1.5 (default: {default})",
    )
    parser.add_argument(
        "--kernel",
        choices=KERNELS,
        default=kernel,
        metavar="K",
        help=f"{', '.join(KERNELS)} (default: {kernel})",
    )


def _bias(text: str) -> str | float:
    try:
        power = _POWERS[text] if text in _POWERS else float(text)
    except ValueError:
        power = math.nan
    if not math.isfinite(power):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a power nor one of {', '.join(_POWERS)}"
        )
    return next((name for name, known in _POWERS.items() if known == power), power)


def bias_name(arguments: argparse.Namespace) -> str | float:
    default = "none" if arguments.weights or arguments.entry else "length"
    return default if arguments.bias is None else arguments.bias


def bias_power(arguments: argparse.Namespace) -> float:
    return _POWERS[bias] if isinstance(bias := bias_name(arguments), str) else bias


def as_bias(given: str | float) -> Bias:
    if isinstance(given, str):
        return None if given == "none" else given
    return lambda y: y**given


def in_flags(message: object) -> str:
    """The library's advice, in the command's words."""
    text = re.sub(r"support=\((\S+), (\S+)\)", r"--support \1,\2", str(message))
    text = re.sub(r'\b(scale|bias|basis)="(\w+)"', r"--\1 \2", text).replace(
        "bias=None", "--bias none"
    )
    text = text.replace("smooth=False", "--steps")
    return re.sub(
        r"\b(start|weights|strata|event|entry|support|size|weighed)=(?=(\d)?)",
        lambda m: f"--{m[1]}{' ' * bool(m[2])}",
        text,
    )


def can_plot() -> bool:
    """For pictures that were not asked for by name, and so are no reason to fail."""
    found = importlib.util.find_spec("matplotlib") is not None
    if not found:
        warnings.warn("no picture was drawn: pip install matplotlib", stacklevel=1)
    return found
