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
from .._engine.output import unused, write_whole
from . import comparisons, flags, groups, other_columns, outputs, reading, summary
from .figures import Report
from .printing import as_bias, bias_name, can_plot, held_warnings, in_flags
from .table import Table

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

    used, members = groups.split(table, arguments)
    comparisons.check_reference(members, arguments)
    comparisons.share_start(members, used, arguments)
    skipped, whole = len(table.lines) - len(used.lines), summary.layout(used)
    divisors = other_columns.clusters_to_share(used, members)
    reports: dict[str, Report] = {}
    fits: dict[str, groups.Group] = {}
    said: dict[str, list[str]] = {}
    for group in members:
        with _said_of(group, reports, said) if by else contextlib.nullcontext():
            group = groups.fitted(group, table, arguments)
            column = table.names[0] if arguments.by else group.label
            report = summary.summarise(group, column, skipped, whole, arguments)
            reports[group.label] = report | other_columns.estimates(
                group, divisors.get(group.label)
            )
            fits[group.label] = group
    if not fits:
        label, report = next(iter(reports.items()))
        raise ValueError(f"no group could be fitted; for {label!r}, {report['error']}")
    differences, of_pairs = comparisons.compared(fits, used, arguments) if by else ([], {})
    files = {}
    # A band's doubts are those of the group's intervals, which have been said with its name.
    with held_warnings() as caught:
        if arguments.out:
            files[arguments.out] = outputs.grid_table(fits, name, by, arguments)
        if arguments.plot:
            files[arguments.plot] = outputs.picture(fits, name, by, truth, arguments)
    _warn_once(said, "group")
    _warn_once(of_pairs, "the comparison of group")
    for message in (str(warning.message) for warning in caught):
        if not any(message in messages for messages in said.values()):
            warnings.warn(message, stacklevel=1)
    write_whole(files)
    if arguments.json:
        of_groups = {"groups": reports} | ({"comparisons": differences} if differences else {})
        print(json.dumps(of_groups if by else reports[table.names[0]]))
        return
    text = summary.as_table(reports, by, whole) if by else summary.as_lines(reports[table.names[0]])
    text += other_columns.as_table(reports, by) + comparisons.as_table(differences, by or "")
    print("\n".join([*text, *(f"Wrote {printable(path)}" for path in files)]))


@contextlib.contextmanager
def _said_of(
    group: groups.Group, reports: dict[str, Report], said: dict[str, list[str]]
) -> Iterator[None]:
    """Keep the group's warnings, and let the others go on if it cannot be fitted."""
    with held_warnings() as caught:
        try:
            yield
        except ValueError as error:
            empty = 0 if group.members is None else np.sum(group.rows.seen == 0)
            size = int(len(group.rows.values) - empty)
            reports[group.label] = {"n": size, "status": "NOT_FITTED", "error": in_flags(error)}
            warnings.warn(f"not fitted: {error}", stacklevel=1)
    said[group.label] = [str(warning.message) for warning in caught]


def _warn_once(said: dict[str, list[str]], subject: str) -> None:
    """Give each message once, with all the groups that share it."""
    sharing: dict[str, list[str]] = {}
    for label, messages in said.items():
        for message in dict.fromkeys(messages):
            sharing.setdefault(message, []).append(repr(label))
    for message, labels in sharing.items():
        warnings.warn(
            f"{subject}{'s' * (len(labels) > 1)} {', '.join(labels)}: {message}", stacklevel=1
        )
