"""Reading one column, as most tests of the reader do."""

from types import SimpleNamespace

from lbjax._files.table import Wanted, read_table


def read_column(data, column=None, **options):
    table = read_table(data, [Wanted(column)], **options)
    return SimpleNamespace(name=table.names[0], values=table.columns[0], **vars(table))
