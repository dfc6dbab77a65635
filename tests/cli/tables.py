"""The command's steps up to the fit, with what they say on the way."""

import warnings
from types import SimpleNamespace

import numpy as np

from lbjax._cli import rows
from lbjax._cli.columns import Wanted
from lbjax._cli.flags import parse
from lbjax._cli.table import read_table


def read(data, column=None, *others, **options):
    """The rows that have no gap. Each of `others` is a column's name and its kind."""
    flags = parse(["fit", "-"])
    vars(flags).update(options)
    wanted = [Wanted(column), *(Wanted(name, "other", kind) for name, kind in others)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read_table(data.encode() if isinstance(data, str) else data, wanted, flags)
    kept = ~np.any([column.gaps for column in table.columns], axis=0)
    return SimpleNamespace(
        name=table.columns[0].name,
        values=table.columns[0].cells[kept],
        columns=[column.cells[kept].tolist() for column in table.columns],
        lines=table.lines[kept].tolist(),
        skipped=int((~kept).sum()),
        remarks=[str(warning.message) for warning in caught],
    )


def grouped(path, words):
    """The flags, the rows that are used, their groups, and the remarks."""
    flags = parse(["fit", str(path), *words.split()])
    with warnings.catch_warnings(record=True, action="always") as caught:
        used, groups = rows.split(rows.read(flags), flags)
    said = "\n".join(str(warning.message) for warning in caught)
    return SimpleNamespace(flags=flags, used=used, groups=groups, said=said)
