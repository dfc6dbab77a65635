"""From bytes to rows of text."""

import codecs
import csv
import io
import unicodedata
from collections.abc import Iterator
from typing import Any

ONE_COLUMN = "\x1f"  # as a separator, since no table has it
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 874, 932, 936, 949, 950, 850, 866)
_HEAD = 2**16


def folded(name: str) -> str:
    """A column's name without what people do not count: case, spacing and a comment mark."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("# \ufeff").split())


def as_utf8(data: bytes, column: str | None) -> bytes:
    """A byte that cannot be decoded matters only if it is in a cell that is read."""
    encoding = _encoding(data, column)
    return data if encoding == "utf-8" else data.decode(encoding, "replace").encode()


def _encoding(data: bytes, column: str | None) -> str:
    """Digits are the same in every code page, so only the column's name can tell them apart."""
    head = data[:_HEAD]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise ValueError("it is binary, not a text table: save it as CSV")
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", "replace")
    undecoded = text.count("\ufffd")
    if 2 * undecoded < len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"  # but for a stray byte or two
    pages, wanted = [f"cp{number}" for number in _CODE_PAGES], folded(column or "")
    return next((p for p in pages if wanted in folded(head.decode(p, "replace"))), pages[0])


def read_rows(data: bytes, separator: str) -> Any:
    """A `csv.reader`."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
