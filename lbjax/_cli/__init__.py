"""The `lbjax` command."""

import argparse
import contextlib
import functools
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from .. import __version__
from .._core import compiling
from . import commands as fit
from . import flags, study
from .cache import Cache
from .printing import held_warnings, in_flags, say

_ON_THE_CPU = "It computes on the CPU. To use a GPU, set JAX_PLATFORMS=cuda."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)


def _start_jax() -> None:
    """On the CPU unless the user names a platform: only there are programs quick to compile."""
    if (named := os.environ.get("JAX_PLATFORMS")) is None:
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.devices()
    except (RuntimeError, AssertionError):  # the latter for "cuda" on a machine that has no GPU
        raise ValueError(
            f"JAX cannot start JAX_PLATFORMS={named}: install its build for that hardware, or "
            "unset the variable to use the CPU"
        ) from None


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="lbjax", description="Density estimation from length-biased samples.")
    parser.add_argument("--version", action="version", version=f"lbjax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,study}")
    add_command = functools.partial(commands.add_parser, epilog=_ON_THE_CPU)
    fitting = add_command("fit", help="estimate the true density from a file")
    flags.configure(fitting)
    fitting.set_defaults(run=fit.run)
    study.configure(add_command("study", help="run the paper's simulation study"))
    arguments = parser.parse_args(flags.attach_support(sys.argv[1:] if argv is None else argv))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    os.environ.setdefault("MPLBACKEND", "agg")
    # A cache and a platform serve the whole process, so a program that calls `main` gets neither.
    if argv is None and arguments.run is fit.run and not os.environ.get("LBJAX_NO_CACHE"):
        with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home folder
            compiling.cache = Cache()
    code = 0
    try:
        # Held back, so that a failure is the only line on stderr.
        with held_warnings() as caught:
            if argv is None:
                _start_jax()
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141  # what was written before the reader left still needs its warnings
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        say("error", in_flags(error) or "out of memory")
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say("warning", in_flags(message))
    return code
