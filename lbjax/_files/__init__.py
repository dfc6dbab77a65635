"""Reading one column of numbers from a table, in the forms that people save them."""

from .column import Column, read_column

__all__ = ["Column", "read_column"]
