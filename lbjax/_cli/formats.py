"""From the bytes of a text file, a workbook or a Parquet file to cells, each by its library."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import chardet

from .columns import (
    UNCALCULATED,
    Column,
    Number,
    RowError,
    Wanted,
    convert,
    find_columns,
    folded,
    is_number,
    learn_format,
)
from .flags import Flags
from .printing import counted, remark

Row = list[str]
MOST_BYTES = 2**31
_ONE_COLUMN = "\x1f"  # No table has this separator, so it splits nothing.
_SEPARATORS = "\t", ";", "|", ",", " "  # The first wins among those that fit equally well.
PREVIEW = 1000  # rows, from which the layout is found
_SAVE_AGAIN = "save it as CSV or as an ordinary .xlsx workbook"
# A formula over a range of the column {0}, or the one in an Excel table's row of totals.
_SUMMARY_FORMULA = r"(?<![!$\w])\$?{0}\$?\d+:\$?{0}\$?\d|SUBTOTAL\(\d+,[^:]*\["


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError("it holds more than the limit of 2 GiB: split it, or draw a sample")


def filled_width(row: Row) -> int:
    return next((k for k in range(len(row), 0, -1) if row[k - 1].strip()), 0)


def has_number(row: Row) -> bool:
    return any(map(is_number, row))


def usual_width(rows: list[Row]) -> int:
    typical = list(filter(has_number, rows)) or list(filter(None, rows)) or [[""]]
    return collections.Counter(map(len, typical)).most_common(1)[0][0]


def text_rows(data: bytes, names: set[str], flags: Flags) -> tuple[Iterator[Row], str]:
    """A row for each line after --skip, and their separator. `names` are those of columns."""
    data = data.removesuffix(b"\x1a")  # Old programs end a file with it.
    split = functools.partial(_split, data, flags.encoding or _encoding(data, names), flags)
    separator = flags.separator or _separator(split, names, flags.decimal)
    return split(separator), separator


def _encoding(data: bytes, names: set[str]) -> str:
    """The likeliest encoding in which a column's name appears, or else the likeliest of all."""
    # Unless they are left out, the Thai code pages win for units such as µm.
    options: Any = {"encoding_era": chardet.EncodingEra.MODERN_WEB, "exclude_encodings": ["cp874"]}
    options["max_bytes"] = 2**16 if data.isascii() else len(data)
    guesses = chardet.detect_all(data, ignore_threshold=True, **options)
    if not (encodings := [guess["encoding"] for guess in guesses if guess["encoding"]]):
        raise ValueError(f"it is not text, .xlsx or Parquet: {_SAVE_AGAIN}, or give --encoding")
    heads = ((each, folded(data[: 2**16].decode(each, "replace"))) for each in encodings)
    foreign = [name for name in names if not name.isascii()]
    encoding = next((e for e, head in heads if any(n in head for n in foreign)), encodings[0])
    if not encoding.lower().startswith(("ascii", "utf")):
        remark(f"it was read as {encoding}, and not UTF-8: if labels look wrong, give --encoding")
    return encoding


def _separator(split: Callable[[str], Iterator[Row]], names: set[str], decimal: str | None) -> str:
    """The one that gives the columns' names, numbers, rows of one width, and a header."""
    merits = {}
    for separator in (*_SEPARATORS, _ONE_COLUMN):
        rows: list[Row] = []
        # Either this is the wrong separator, or reading the whole file will name the faulty line.
        with contextlib.suppress(RowError):
            rows.extend(filter(filled_width, itertools.islice(split(separator), PREVIEW)))
        width, numeric = usual_width(rows), list(filter(has_number, rows))
        if separator == _ONE_COLUMN:  # A line such as "1 234" is more likely to be two cells.
            numeric = [row for row in numeric if " " not in row[0].strip()]
        if width > 1 or separator == _ONE_COLUMN:
            regular = round(sum(len(row) == width for row in numeric) / max(len(numeric), 1), 1)
            headed = any(len(row) == width and not has_number(row) for row in rows)
            named = not names.isdisjoint(folded(cell) for row in rows for cell in row)
            mostly = 2 * len(numeric) >= sum(bool(re.search(r"\d", "".join(row))) for row in rows)
            merits[separator] = named, mostly, regular, headed
    best = max(merits, key=merits.__getitem__)
    # With no header, lines such as 1,53 are ambiguous. `rows` now holds whole lines.
    if best == "," and all(re.fullmatch(r"[+-]?\d+(,\d+)?", row[0]) for row in rows):
        if decimal is None:
            problem = f"{rows[0][0]!r} could be two columns or one with decimal commas"
            raise ValueError(f"{problem}: give --separator , or --decimal ,")
        return _ONE_COLUMN if decimal == "," else best
    return best


def _split(data: bytes, encoding: str, flags: Flags, separator: str) -> Iterator[Row]:
    # Bytes that cannot be decoded are spelt out, so that different labels stay different.
    text = io.TextIOWrapper(io.BytesIO(data), encoding, "backslashreplace", newline="")
    first = text.readline().removeprefix("\ufeff")
    lines: Iterator[str] = itertools.chain([first], text)
    lines = itertools.islice(lines, flags.skip, flags.last_line)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    csv.field_size_limit(MOST_BYTES - 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return _one_row_per_line(reader, separator) if b'"' in data else reader


def _one_row_per_line(reader: Any, separator: str) -> Iterator[Row]:
    """Empty rows follow a cell that spans several lines."""
    done = 0
    for row in reader:
        yield row
        if further := reader.line_num - done - 1:
            # A ditto mark or an inch sign opens a quote, which swallows the rows that follow.
            numeric = [line for line in separator.join(row).splitlines() if re.search(r"\d", line)]
            if sum(line.count(separator) >= len(row) - 1 for line in numeric) > 1:
                raise RowError(done, "a quote is out of place: it joins lines that look like rows")
            yield from [[]] * further
        done = reader.line_num


@contextlib.contextmanager
def _library_errors(what: str) -> Iterator[None]:
    """A damaged file may make a library raise anything, and styles make openpyxl warn."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"it cannot be read as {what} ({error}): {_SAVE_AGAIN}") from None


class Sheet:
    """The chosen sheet of a workbook. Its `rows` begin after --skip."""

    def __init__(self, data: bytes, names: set[str], flags: Flags) -> None:
        import openpyxl  # It is optional.

        # One loading gives the formulas, merged cells and hidden rows, and another the results.
        with _library_errors("an .xlsx workbook"):
            check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist))
            book = openpyxl.load_workbook(io.BytesIO(data))
            results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if not book.worksheets:
                raise ValueError("no sheet was found, as happens with Strict Open XML")
            heads = {sheet.title: _sheet_rows(sheet, 200) for sheet in results.worksheets}
        self.sheet, self.flags = book[_chosen_sheet(book, heads, names, flags.sheet)], flags
        with _library_errors("an .xlsx workbook"):
            self.rows = _sheet_rows(results[self.sheet.title], flags.last_line)[flags.skip :]
        self.offset = 1 + (flags.skip or 0)  # from a place in `rows` to the sheet's row number

    def fill_merged(self, columns: list[Column], start: int) -> None:
        """A merged label belongs to each row that it covers, but a value was seen only once."""
        shared, count = {column.place for column in columns if column.role != "values"}, 0
        for merged in self.sheet.merged_cells.ranges:
            place, top = merged.min_col - 1, merged.min_row - self.offset
            covered = self.rows[top : merged.max_row - self.offset + 1]
            if place in shared and top >= start and len(covered) > 1:
                count += 1
                for row in filter(any, covered):
                    row[place] = covered[0][place]
        if count:
            remark(f"gave {counted(count, 'merged cell')} to all the rows that each covers")

    def check_formulas(self, column: Column, start: int) -> list[int]:
        """Mark those with no result, and give the rows of those that sum up their own column."""
        summaries, results = [], {}
        for k, row in enumerate(self.rows[start:], start):
            cell = self.sheet.cell(k + self.offset, column.place + 1)
            if cell.data_type == "f":
                results[k] = row[column.place] = row[column.place] or UNCALCULATED
                formula = getattr(cell.value, "text", str(cell.value))  # Array formulas have text.
                if re.search(_SUMMARY_FORMULA.format(cell.column_letter), formula):
                    summaries.append(k)
        # Programs that cannot calculate save 0 as the result of every formula.
        if set(results.values()) == {"0"}:
            problem = "formulas give 0, as if never calculated: recalculate, or paste as values"
            raise RowError(min(results), problem)
        return summaries

    def settle_hidden(self, start: int) -> None:
        hidden = {k for k, row in self.sheet.row_dimensions.items() if row.hidden or row.ht == 0}
        rows = [row for k, row in enumerate(self.rows[start:], start + self.offset) if k in hidden]
        if rows := list(filter(any, rows)):
            count, visible = counted(len(rows), "hidden row"), self.flags.visible
            remark(f"left out {count}" if visible else f"read {count} (--visible leaves them out)")
            for row in rows if visible else ():
                row.clear()


def _sheet_rows(sheet: Any, most: int | None) -> list[Row]:
    from openpyxl.utils.escape import unescape

    def text(cell: Any) -> str:
        if cell.value is None:  # A space stands for the empty result of a formula.
            return " " if cell.data_type == "str" else ""
        return Number(cell.value) if cell.data_type == "n" else unescape(str(cell.value))

    sheet.reset_dimensions()  # Some programs save wrong ones.
    rows = [list(map(text, row)) for row in itertools.islice(sheet.rows, most)]
    used = collections.Counter(k for row in rows for k, cell in enumerate(row) if cell)
    # One stray cell far to the right must not widen every row.
    width = max((k + 1 for k in used if k < 256 or used[k] > 1), default=0)
    return [row[:width] + [""] * (width - len(row)) for row in rows]


def _chosen_sheet(book: Any, heads: dict[str, list[Row]], names: set[str], given: str) -> str:
    """The given one, or the only visible one that has a named column, or else that is filled."""
    hidden = {title: book[title].sheet_state != "visible" for title in heads}
    known = ", ".join(repr(title) + " (hidden)" * hidden[title] for title in heads)
    if given:
        titles = {str(k): t for k, t in enumerate(heads, 1)} | {folded(t): t for t in heads}
        if folded(given) not in titles:
            raise ValueError(f"it has no sheet {given!r}: its sheets are {known}")
        return given if given in heads else titles[folded(given)]
    cells = {t: {folded(cell) for row in rows for cell in row} for t, rows in heads.items()}
    filled = [title for title in heads if cells[title]] or list(heads)[:1]
    most = max(len(names & cells[title]) for title in filled)
    chosen = [t for t in filled if len(names & cells[t]) == most and not hidden[t]]
    if len(chosen) != 1:
        raise ValueError(f"choose a sheet with --sheet: its sheets are {known}")
    if len(filled) > 1:
        remark(f"read the sheet {chosen[0]!r}, of {known} (--sheet chooses another)")
    return chosen[0]


def read_parquet(data: bytes, wanted: Sequence[Wanted], flags: Flags) -> list[Column]:
    """Only the wanted columns are read, and only those that are not numbers are parsed."""
    import pyarrow.parquet  # It is optional.
    from pyarrow.types import is_decimal, is_floating, is_integer, is_temporal

    with _library_errors("Parquet"):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_size(8 * file.metadata.num_rows)
    if not file.metadata.num_rows:
        raise ValueError("it has no rows of data")
    names, kinds = file.schema_arrow.names, file.schema_arrow.types
    numeric = [k for k, t in enumerate(kinds) if is_integer(t) or is_floating(t) or is_decimal(t)]
    columns = find_columns(wanted, names, numeric, flags)
    for column in columns:
        name, kind = names[column.place], kinds[column.place]
        with _library_errors("Parquet"):  # A name selects every column that has it.
            cells = file.read([name]).column(names[: column.place].count(name))
            if column.kind == "label":
                cells, kind = cells.cast("large_string"), pyarrow.large_string()
        if is_temporal(kind):
            raise ValueError(f"{column.name!r} is a {kind}: store it as a number of days")
        if column.kind == "number" and (is_integer(kind) or kind == "double") and not flags.missing:
            column.cells = cells.to_numpy().astype(float)
            continue
        # NumPy prints a float32 as the 0.7 that its owner sees, and not as 0.699999988.
        values = cells.to_numpy() if is_floating(kind) else cells.to_pylist()
        as_cell = Number if column.place in numeric else str
        texts = ["" if value is None or value != value else as_cell(value) for value in values]
        if column.kind != "label":
            learn_format(column, [[text] for text in texts[:PREVIEW]], 0, "", flags)
        column.cells = convert(
            texts, column, flags, no_label=("nan",) if column.place in numeric else ()
        )
    return columns
