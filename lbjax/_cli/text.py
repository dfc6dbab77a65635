"""From bytes to rows of text."""

import codecs
import csv
import functools
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator

from .columns import CellError
from .formats import MOST_BYTES

ONE_COLUMN = "\x1f"  # as a separator, since no table has it
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 874, 932, 936, 949, 950, 850, 866)
_RULE = rb"\|?(?: *:?-{2,}:? *\|)+(?: *:?-{2,}:? *)?|\|(?: *:?-+:? *\|){2,}"
_MARKDOWN = re.compile(rb"^[ \t]*(?:(?:```|~~~) ?[a-zA-Z]*|%s)[ \t]*(?=\r?$)" % _RULE, re.M)
_HEAD = 2**16


def remark(text: str) -> None:
    warnings.warn(text, stacklevel=1)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def folded(name: str) -> str:
    """A column's name without what people do not count: case, spacing and a comment mark."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("# \ufeff").split())


def as_utf8(data: bytes, column: str | None, encoding: str | None) -> bytes:
    """Bytes that cannot be decoded are spelt out, so that different labels stay apart."""
    if (used := encoding or _encoding(data, column)) != "utf-8" or not data.isascii():
        data = data.decode(used, "backslashreplace").removeprefix("\ufeff").encode()
    if re.search(rb"```|~~~|\| *:?-|-:? *\|", data[:_HEAD]):
        data, count = _MARKDOWN.subn(b"", data)
        if count:
            remark(f"passed over {counted(count, 'line')} of Markdown")
    return data.removesuffix(b"\x1a")  # with which old programs end a file


def _encoding(data: bytes, column: str | None) -> str:
    """Digits are the same in every code page, so only the column's name can tell them apart."""
    head = data[:_HEAD]
    if marked := [encoding for encoding, marks in _MARKS.items() if head.startswith(marks)]:
        return marked[0]
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise ValueError("it is binary, not a text table: save it as CSV, or give --encoding")
        return "utf-16-be" if even > odd else "utf-16-le"
    text = "" if data.isascii() else data.decode("utf-8", "replace")
    if not (undecoded := text.count("\ufffd")):
        return "utf-8"
    pages = [f"cp{number}" for number in _CODE_PAGES]
    page = next((p for p in pages if folded(column or "") in folded(head.decode(p, "replace"))), "")
    mostly = 2 * undecoded < len(text) - len(text.encode("ascii", "ignore"))
    page = "utf-8" if mostly else page or pages[0]
    remark(f"it is not valid UTF-8, and was read as {page}: if labels look wrong, give --encoding")
    return page


def after_lines(data: bytes, count: int) -> int:
    """The position after so many lines."""
    ends = itertools.islice(re.finditer(rb"^|\r\n?|\n", data), count, None)
    return next((end.end() for end in ends), len(data))


def read_rows(data: bytes, separator: str, offset: int = 0) -> Iterator[list[str]]:
    """A row for each line, so that empty ones follow a cell that spans several."""
    csv.field_size_limit(MOST_BYTES - 1)
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    split = functools.partial(csv.reader, delimiter=separator, skipinitialspace=True)
    latest, done = "", 0
    reader = split(((latest := line) for line in lines), strict=True)
    while True:
        try:
            for row in reader:
                if reader.line_num > done + 1 and _holds_rows(row, separator):
                    raise csv.Error("it joins lines that look like rows")
                yield row
                while (done := done + 1) < reader.line_num:
                    yield []
            return
        except csv.Error as error:
            if reader.line_num > (done := done + 1) or latest.count('"') % 2:
                raise CellError(offset + done - 1, f"a quote is out of place ({error})") from None
            yield next(split([latest]))  # as in: "Width" is that of the crown


def _holds_rows(row: list[str], separator: str) -> bool:
    """Whether each line of a row would be a whole one, as when quotes are ditto marks."""
    lines = separator.join(row).splitlines()
    return all(
        line.count(separator) == len(row) - 1 and re.search(r"\d", line) for line in lines if line
    )
