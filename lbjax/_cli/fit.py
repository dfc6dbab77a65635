"""`lbjax fit`."""

import argparse
import contextlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from .. import models
from .._core.text import printable
from .._files.output import unused, write_whole
from .._files.table import Table
from . import flags, groups, outputs, reading, summary
from .terminal import as_bias, bias_name, can_plot, in_flags

_DEMO_PICTURE = Path("lbjax-demo.png")
_DEMO_SIZE = 1000


def run(arguments: argparse.Namespace) -> None:
    flags.check(arguments)
    # A file's numbers deserve every digit, and this process is the command's own.
    jax.config.update("jax_enable_x64", True)
    truth = None
    if arguments.demo:
        truth = models.mixture([models.gamma(6, 6), models.gamma(36, 12)], [3, 2])
        values = truth.sample(jax.random.key(0), _DEMO_SIZE, as_bias(bias_name(arguments)))
        table = Table(["simulated size"], ["number"], [np.asarray(values)], np.arange(_DEMO_SIZE))
        arguments.plot = arguments.plot or (unused(_DEMO_PICTURE) if can_plot() else None)
    else:
        table = reading.read(arguments)
    by = table.names[-1] if arguments.by else None
    name = table.names[0]
    if arguments.edges:
        name = table.names[table.kinds.index("edge")] if table.kinds.count("edge") == 1 else "size"
        name = "size (mm)" if arguments.phi else name
        by = "sample" if table.kinds.count("amount") > 1 else by

    reports: dict[str, summary.Report] = {}
    fits: dict[str, groups.Group] = {}
    files = {}
    members = groups.split(table, arguments)
    skipped = (
        len(table.lines) - sum(len(group.lines) for group in members) if not arguments.edges else 0
    )
    for group in members:
        with _said_of(group, reports) if by else contextlib.nullcontext():
            group = groups.fitted(group, table, arguments)
            reports[group.label] = summary.summarise(
                group, table.names[0] if arguments.by else group.label, skipped, arguments
            )
            fits[group.label] = group
    if not fits:
        label, report = next(iter(reports.items()))
        raise ValueError(f"no group could be fitted; for {label!r}, {report['error']}")
    if arguments.out:
        files[arguments.out] = outputs.grid_table(fits, name, by, arguments)
    if arguments.plot:
        files[arguments.plot] = outputs.picture(fits, name, by, truth, arguments)
    write_whole(files)
    if arguments.json:
        print(json.dumps({"groups": reports} if by else reports[table.names[0]]))
    else:
        text = summary.as_table(reports, by) if by else summary.as_lines(reports[table.names[0]])
        print("\n".join([*text, *(f"Wrote {printable(path)}" for path in files)]))


@contextlib.contextmanager
def _said_of(group: groups.Group, reports: dict[str, summary.Report]) -> Iterator[None]:
    """Name the group in its warnings, and let the others go on if it cannot be fitted."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            yield
        except ValueError as error:
            reports[group.label] = {
                "n": len(group.values),
                "status": "NOT_FITTED",
                "error": in_flags(error),
            }
            warnings.warn(f"not fitted: {error}", stacklevel=1)
    for warning in caught:
        warnings.warn(f"group {group.label!r}: {warning.message}", stacklevel=1)
