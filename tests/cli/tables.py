"""Reading a table, with what the reader says of it."""

import warnings
from types import SimpleNamespace

from lbjax._cli.request import Wanted
from lbjax._cli.table import read_table


def read(data, *wanted, **options):
    """The rows that have no gap. Each of `wanted` is a column, or a column and its kind."""
    wanted = [Wanted(*w) if isinstance(w, tuple) else Wanted(w) for w in wanted]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read_table(data.encode() if isinstance(data, str) else data, wanted, **options)
    kept = ~table.gaps.any(axis=0)
    return SimpleNamespace(
        name=table.names[0],
        values=table.columns[0][kept],
        columns=[column[kept].tolist() for column in table.columns],
        lines=table.lines[kept].tolist(),
        skipped=int((~kept).sum()),
        remarks=[str(warning.message) for warning in caught],
    )


def read_column(data, column=None, **options):
    return read(data, column, **options)
