"""The comparisons that `--by` prints."""

import argparse
import contextlib
import warnings
from typing import cast

import numpy as np

from .._core.status import Status
from .._core.text import first_few, printable
from .._display.text import aligned
from .._fitting.compare import common_start, compare
from .._input.columns import read_columns
from .._input.design import Design
from .._input.two_groups import two_groups
from .figures import Report, as_json, figure, in_words, of_estimate, with_interval
from .groups import Group, design_of
from .printing import held_warnings
from .rows import Rows, Subgroups


def check_reference(groups: list[Group], arguments: argparse.Namespace) -> None:
    labels = [group.label for group in groups]
    if arguments.against is not None and arguments.against not in labels:
        raise ValueError(
            f"--against {arguments.against!r} is no group: the groups are {first_few(labels)}"
        )


def share_start(groups: list[Group], used: Rows, arguments: argparse.Namespace) -> None:
    """Two groups are compared unasked, so their own figures and curves take the same start."""
    if not arguments.entry or len(groups) != 2:
        return
    rows, second = _both(Subgroups(used), *groups)
    # A group that cannot be fitted is reported when that is tried.
    with contextlib.suppress(ValueError):
        columns = read_columns(rows.values, design := cast(Design, design_of(rows, arguments)))
        if start := common_start(columns, two_groups(second, columns), design):
            arguments.start = float(start)


def _both(subgroups: Subgroups, first: Group, second: Group) -> tuple[Rows, np.ndarray]:
    """Their rows, and a mask of the second's."""
    rows = subgroups.of(np.r_[first.members, second.members])
    return rows, np.arange(len(rows.values)) >= len(first.members)


def compared(
    fitted: dict[str, Group], used: Rows, arguments: argparse.Namespace
) -> tuple[list[Report], dict[str, list[str]]]:
    """Each group against the reference, and the warnings of each comparison.

    The intervals hold all at once (Bonferroni), and so do the adjusted p-values (Holm).
    """
    if arguments.edges or (arguments.against is None and len(fitted) != 2):
        return [], {}
    reference = next(iter(fitted)) if arguments.against is None else arguments.against
    if reference not in fitted or len(fitted) < 2:
        warnings.warn(
            f"nothing is compared: that needs a fit of {reference!r} and of another group",
            stacklevel=1,
        )
        return [], {}
    subgroups = Subgroups(used)
    level, reports, said = 1 - 0.05 / (len(fitted) - 1), [], {}
    for group in (group for group in fitted.values() if group.label != reference):
        rows, second = _both(subgroups, fitted[reference], group)
        with held_warnings() as caught:
            try:
                result = compare(rows.values, second, level=level, **design_of(rows, arguments))
            except ValueError as error:  # as when all of one group left before the other entered
                said[group.label] = [f"not made: {error}"]
                continue
        # What concerns one group was said when it was fitted.
        said[group.label] = [
            str(w.message) for w in caught if not getattr(w.message, "_subject", "")
        ]
        report = {"group": group.label, "against": reference, "level": level}
        report |= {name: of_estimate(getattr(result, name)) for name in ("mean", "median")}
        report |= {
            name: getattr(result, name) for name in ("statistic", "pvalue", "start", "until")
        }
        reports.append(as_json(report | {"status": Status(int(result.status)).name}))
    adjusted = 0.0
    for k, report in enumerate(sorted(reports, key=lambda report: report["pvalue"])):
        adjusted = report["adjusted_pvalue"] = min(
            max(adjusted, (len(reports) - k) * report["pvalue"]), 1
        )
    return reports, said


def as_table(reports: list[Report], by: str) -> list[str]:
    if not reports:
        return []
    title = f"Each group less {printable(reports[0]['against'])}"
    if len(reports) > 1:
        title += f" (the intervals and p-values allow for {len(reports)} comparisons)"
    rows = [[printable(by), "mean", "95% interval", "median", "95% interval", "D", "p", "status"]]
    for report in reports:
        cells = [*with_interval(report["mean"]), *with_interval(report["median"])]
        cells += [figure(report["statistic"], 3), figure(report["adjusted_pvalue"], 2)]
        times = {"from": report["start"], "up to": report["until"]}
        span = "".join(f", {word} {time:g}" for word, time in times.items() if time is not None)
        rows.append([printable(report["group"]), *cells, in_words(report["status"]) + span])
    return ["", title, *aligned(rows)]
