"""The wanted columns of a Parquet file, by its schema."""

from collections.abc import Sequence

import numpy as np
import pyarrow as arrow
from pyarrow import parquet, types

from .columns import CellError, convert, looks_numeric
from .formats import check_size
from .layout import Layout, decimal_mark
from .request import Column, Found, Overrides, Wanted, find_columns
from .totals import SUMMARY


def read_parquet(data: bytes, wanted: Sequence[Wanted], given: Overrides) -> Found:
    def numeric_columns() -> list[int]:
        typed = [k for k, kind in enumerate(file.schema_arrow.types) if _is_numeric(kind)]
        first = [] if typed else list(next(file.iter_batches(1), ()))
        return typed or [k for k, cells in enumerate(first) if looks_numeric(str(cells[0]))]

    def read(column: Column) -> np.ndarray:
        cells = file.read([names[column.place]]).column(0)
        if column.kind != "label" and types.is_temporal(cells.type):
            raise ValueError(f"{column.name!r} is a {cells.type}: store it as a number of days")
        as_it_stands = column.kind not in ("label", "sign") and not given.missing
        if as_it_stands and cells.type in ("double", "int64"):
            return cells.to_numpy().astype(float)
        # By way of its digits, a float32 or a decimal 0.7 becomes the 0.7 that its owner sees.
        coded = cells.cast(arrow.large_string()).fill_null("").combine_chunks().dictionary_encode()
        words, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        for word in filter(SUMMARY.fullmatch, [] if (typed := _is_numeric(cells.type)) else words):
            labelled[word] = np.flatnonzero(codes == words.index(word)).tolist()
        try:
            in_doubt = column.numeric and not typed
            mark = decimal_mark(words, Layout(), given.decimal) if in_doubt else (".", False)
            missing = [*(given.missing or ()), *["nan"] * typed]  # and never a label such as NA
            return convert(words, column.kind, *mark, missing)[codes]
        except CellError as error:
            raise CellError(int(np.argmax(codes == error.index)), str(error)) from None

    labelled: dict[str, list[int]] = {}
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        check_size(rows=file.metadata.num_rows)
        names = file.schema_arrow.names
        columns = find_columns(wanted, names, len(names), numeric_columns)
        return columns, [np.arange(file.metadata.num_rows), *map(read, columns)], labelled
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file cannot be read ({error}): save it as CSV") from None


def _is_numeric(kind: arrow.DataType) -> bool:
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
