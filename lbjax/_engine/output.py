"""Writing files whole, and names as plain text."""

import contextlib
import csv
import io
import itertools
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .status import printable

# Quotes protect only a row's first cell from another separator, so each part gets an apostrophe.
_FORMULA = re.compile(r"(^|[;,\t\r\n])(?=[ \"]*[=+\-@])")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
_unfinished: set[Path] = set()  # files that are being written under a passing name


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Write all the files or none, so that no failure leaves one of them half written."""
    staged: dict[Path, Path] = {}
    streams: dict[Path, bytes] = {}
    try:
        for path, content in files.items():
            if _is_stream(path):
                streams[path] = content
                continue
            target = path.resolve()
            staged[target] = target.with_name(f".{uuid.uuid4().hex}.partial")
            _unfinished.add(staged[target])
            try:
                if target.exists():  # renaming over it would ignore its write protection
                    os.close(os.open(target, os.O_WRONLY))
                with staged[target].open("wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
            if target.exists():
                shutil.copymode(target, staged[target])
        for path, content in streams.items():
            _append(path, content)
        for target, partial in staged.items():
            partial.replace(target)
    finally:
        discard_unfinished(staged.values())


def discard_unfinished(partials: Iterable[Path] = _unfinished) -> None:
    for partial in list(partials):
        if partial.exists():
            partial.unlink()
        _unfinished.discard(partial)


def _own_descriptor(path: Path) -> int | None:
    """The open descriptor that a path leads to, as /dev/stdout does when output goes to a log."""
    named = [int(path.name)] if path.parent.name == "fd" and path.name.isdecimal() else []
    for descriptor in (*named, 1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _is_stream(path: Path) -> bool:
    """Whether a path is a pipe, a device or a file being written to, which cannot be replaced."""
    return path.exists() and (not path.is_file() or _own_descriptor(path) is not None)


def _append(path: Path, content: bytes) -> None:
    descriptor = _own_descriptor(path)
    sys.stdout.flush()
    with path.open("ab") if descriptor is None else os.fdopen(os.dup(descriptor), "wb") as stream:
        stream.write(content)


def same_file(first: Path, second: Path) -> bool:
    """By a link or by another letter case too, which some file systems ignore."""
    if first.exists() and second.exists():
        return first.samefile(second) and first.is_file()
    if first.exists() or second.exists():
        return False
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()


def unused(path: Path) -> Path:
    """The path, numbered if that is needed to keep a file that is there."""
    numbered = (path.with_stem(f"{path.stem}-{k}") for k in itertools.count(2))
    return next(p for p in itertools.chain([path], numbered) if not os.path.lexists(p))


def latex_text(text: object) -> str:
    return "".join(_LATEX.get(c, c) for c in printable(text))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which no text would be run as a formula, whichever separator a spreadsheet takes."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(
        (_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row)
        for row in rows
    )
    return stream.getvalue()
