"""Writing files whole, and names as plain text."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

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


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Write all the files or none, so that no failure leaves one of them half written."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            if path.exists() and not path.is_file():
                path.write_bytes(content)  # a pipe or a device cannot be replaced
                continue
            target = path.resolve()
            staged[target] = target.with_name(f".{uuid.uuid4().hex}.partial")
            try:
                with staged[target].open("wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
            if target.exists():
                shutil.copymode(target, staged[target])
        for target, partial in staged.items():
            partial.replace(target)
    finally:
        for partial in staged.values():
            if partial.exists():
                partial.unlink()


def printable(text: object) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def latex_text(text: object) -> str:
    return "".join(_LATEX.get(c, c) for c in printable(text))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which no text would be run as a formula by a spreadsheet."""

    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return stream.getvalue()
