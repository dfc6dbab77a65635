"""From the flags to the columns that they name."""

import argparse
import contextlib
import itertools
import sys
from pathlib import Path

from .._files.formats import MOST_BYTES, check_size
from .._files.request import NoSuchColumnError, Overrides, Wanted
from .._files.table import Table, read_table
from .flags import COLUMNS


def read(arguments: argparse.Namespace) -> Table:
    """The values, the columns of the design, the labels of clusters, and last those of groups."""
    piped, given = arguments.file == "-", {f: getattr(arguments, f) for f in Overrides._fields}
    try:
        check_size(0 if piped else Path(arguments.file).stat().st_size)
        with (
            contextlib.nullcontext(sys.stdin.buffer)
            if piped
            else Path(arguments.file).open("rb") as file
        ):
            data = b"".join(
                itertools.islice(iter(lambda: file.read(2**24), b""), 1 + MOST_BYTES // 2**24)
            )
        try:
            return read_table(data, _wanted(arguments, split=True), **given)
        except NoSuchColumnError as error:
            with contextlib.suppress(NoSuchColumnError):  # a name with a comma in it
                return read_table(data, _wanted(arguments, split=False), **given)
            raise error
    except ValueError as error:
        raise ValueError(f"{'standard input' if piped else arguments.file}: {error}") from None
    except ModuleNotFoundError as error:
        package = str(error.name).split(".")[0]
        raise ImportError(f"this file needs {package}: pip install {package}") from None


def _wanted(arguments: argparse.Namespace, split: bool) -> list[Wanted]:
    def named(kind: str, *words: str) -> list[Wanted]:
        return [Wanted(name, kind) for w in words for name in (w.split(",") if split else [w])]

    if arguments.edges:
        if len(edges := named("edge", arguments.edges)) > 2:
            raise ValueError("--edges takes one column or two, as in LOW,HIGH")
        wanted = [Wanted(arguments.counts or arguments.column, "amount"), *edges]
    else:
        design = [
            Wanted(name, kind)
            for flag, kind in COLUMNS.items()
            if (name := getattr(arguments, flag))
        ]
        wanted = [Wanted(arguments.column), *design, *named("label", *arguments.cluster or [])]
    return wanted + [Wanted(arguments.by, "label")] * bool(arguments.by)
