"""From the flags to the columns that they name."""

import argparse
import contextlib
import itertools
import sys
from pathlib import Path

from .._input.rules import LABELS
from .flags import COLUMNS, OTHER_COLUMNS
from .formats import MOST_BYTES, check_size
from .request import NoSuchColumnError, Overrides, Wanted
from .table import Table, read_table

_PIECE = 2**24


def read(arguments: argparse.Namespace) -> Table:
    """The values come first, and the labels of groups last. The others' role is their flag."""
    piped, given = arguments.file == "-", {f: getattr(arguments, f) for f in Overrides._fields}
    try:
        check_size(0 if piped else Path(arguments.file).stat().st_size)
        with contextlib.ExitStack() as opened:
            file = (
                sys.stdin.buffer if piped else opened.enter_context(Path(arguments.file).open("rb"))
            )
            pieces = iter(lambda: file.read(_PIECE), b"")
            data = b"".join(itertools.islice(pieces, 1 + MOST_BYTES // _PIECE))
        # A comma or an equals sign may be part of a name. Each reading gets its own try, since the
        # name also decides the code page, the sheet and the header.
        errors = []
        for wanted in dict.fromkeys(
            _wanted(arguments, *s) for s in itertools.product((True, False), repeat=2)
        ):
            try:
                return read_table(data, wanted, **given)
            except NoSuchColumnError as error:
                errors.append(error)
        raise errors[0]
    except ValueError as error:
        raise ValueError(f"{'standard input' if piped else arguments.file}: {error}") from None
    except ModuleNotFoundError as error:
        package = str(error.name).split(".")[0]
        raise ImportError(f"this file needs {package}: pip install {package}") from None


def _wanted(arguments: argparse.Namespace, split: bool, split_others: bool) -> tuple[Wanted, ...]:
    def named(kind: str, split: bool, *words: str) -> list[Wanted]:
        return [Wanted(name, kind) for w in words for name in (w.split(",") if split else [w])]

    if arguments.edges:
        if len(edges := named("edge", split, arguments.edges)) > 2:
            raise ValueError("--edges takes one column or two, as in LOW,HIGH")
        amounts = [Wanted(None, "amount", arguments.each_column)]
        if names := arguments.counts or arguments.column:
            amounts = named("amount", split_others, names)
        wanted = [*amounts, *edges, *(edge._replace(kind="sign") for edge in edges)]
    else:
        wanted = [Wanted(arguments.column)]
        for flag, kind in COLUMNS.items():
            wanted += [Wanted(name, kind, role=flag) for name in [getattr(arguments, flag)] if name]
        for flag in LABELS:
            labels = named("label", split, *getattr(arguments, flag) or [])
            wanted += [column._replace(role=flag) for column in labels]
        for flag in OTHER_COLUMNS:
            for word in getattr(arguments, flag) or []:
                name, equals, label = word.partition("=") if split_others else (word, "", "")
                kind = "label" if equals else "number"
                wanted.append(Wanted(name, kind, role=flag + equals + label.strip()))
    return (*wanted, *[Wanted(arguments.by, "label")] * bool(arguments.by))
