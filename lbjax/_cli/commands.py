"""The steps of `lbjax fit` and `lbjax study`."""

import contextlib
import importlib.util
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import compare, fit, models, study
from .._api.compare import common_start
from .._api.plotting import pyplot, rendered
from .._designs.columns import read_columns, two_groups
from .._engine.host import ColumnError, refuse
from .._engine.output import same_file, unused, write_whole
from .._engine.status import first_few, printable
from ..study._store import SETTINGS
from . import classes, outputs, printing, summary
from .columns import Column
from .flags import Flags, as_bias
from .printing import Report, held_warnings, in_flags, remark
from .rows import Group, Rows, Subgroups, read, split
from .table import Table

_DEMO_SIZE = 1000
_STUDY_FILES = "tables.csv", "tables.tex", "densities.png", "comparison.png"
_Warnings = dict[str, list[str]]  # by the label of the group that they concern


def run_fit(flags: Flags) -> None:
    source = "/dev/stdin" if flags.file == "-" else flags.file
    paths = [Path(path) for path in (source, flags.out, flags.plot) if path]
    if any(same_file(*pair) for pair in itertools.combinations(paths, 2)):
        raise ValueError("FILE, --out and --plot must be different files")
    if flags.plot:
        pyplot()  # If matplotlib is missing, this says so before any work is done.
    jax.config.update("jax_enable_x64", True)  # A file's numbers deserve every digit.
    truth = None
    if flags.demo:
        truth = models.mixture([models.gamma(6, 6), models.gamma(36, 12)], [3, 2])
        values = np.asarray(truth.sample(jax.random.key(0), _DEMO_SIZE, as_bias(flags.bias)))
        table = Table([Column("simulated size", cells=values)], np.arange(_DEMO_SIZE))
        flags.plot = flags.plot or (unused(Path("lbjax-demo.png")) if _can_plot() else None)
    else:
        table = read(flags)
    used, groups = split(table, flags)
    by = table.having("by")[0].name if flags.by else "sample" if len(groups) > 1 else None
    labels = [group.label for group in groups]
    if flags.against is not None and flags.against not in labels:
        listed = first_few(labels)
        raise ValueError(f"--against {flags.against!r} is no group: the groups are {listed}")
    if flags.entry and len(groups) == 2:
        _share_start(groups, used, flags)
    if flags.edges:
        classes.tell_of_unlisted_sizes(groups, flags)

    design, divisors = summary.design_sizes(used), summary.clusters_of_totals(used, groups)
    reports: dict[str, Report] = {}
    said: _Warnings = {}
    for group in groups:
        with _as_one_of_several(group, reports, said) if by else contextlib.nullcontext():
            _fit_group(group, table, flags)
            report = summary.of_fit(group, table, len(table.lines) - len(used.lines), design, flags)
            reports[group.label] = report | summary.of_other_columns(group, divisors)
    if not (fitted := [group for group in groups if "error" not in reports[group.label]]):
        reason = reports[labels[0]]["error"]
        raise ValueError(f"no group could be fitted; for {labels[0]!r}, {reason}")
    comparisons, said_of_pairs = _comparisons(fitted, used, flags)
    sizes = table.having("edges") or table.having("values")
    axis = "size (mm)" if flags.phi else sizes[0].name if len(sizes) == 1 else "size"
    with held_warnings() as caught:
        files = {flags.out: outputs.grid_table(fitted, axis, by, flags)} if flags.out else {}
        if flags.plot:
            files[flags.plot] = outputs.picture(fitted, axis, by, truth, flags)
    _warn_once(said, "group")
    _warn_once(said_of_pairs, "the comparison of group")
    # A band warns as the group's intervals did, and that has been said with the group's name.
    for message in (str(warning.message) for warning in caught):
        if not any(message in messages for messages in said.values()):
            remark(message)
    write_whole(files)

    if flags.json:
        of_groups = {"groups": reports} | ({"comparisons": comparisons} if comparisons else {})
        print(json.dumps(of_groups if by else reports[labels[0]]))
        return
    lines = printing.table_of_groups(reports, by, design) if by else printing.summary_lines(report)
    lines += printing.table_of_other_columns(reports, by)
    lines += printing.table_of_comparisons(comparisons, by)
    print("\n".join([*lines, *(f"Wrote {printable(path)}" for path in files)]))


def _design(rows: Rows, flags: Flags) -> Any:
    return rows.design | {"bias": as_bias(flags.bias), "start": flags.start}


def _fit_group(group: Group, table: Table, flags: Flags) -> None:
    """Its errors name the file's columns and lines, and not the library's arrays."""
    rows = group.rows
    if flags.by and not len(group.members):
        raise ValueError("every one of its rows has a missing cell")
    if flags.by and not rows.seen.any():
        raise ValueError("every one of its rows has a weight or count of 0")
    try:
        if flags.edges:
            group.sizes = classes.fit_sizes(*classes.as_classes(rows, flags), flags)
            group.fit = group.sizes.fits[flags.basis]
            return
        if not isinstance(flags.bias, str):
            unusable, advice = (rows.values <= 0) & (rows.seen > 0), "a power needs positive values"
            refuse(unusable, rows.values, "y", "zero or negative", advice)
        options = {key: getattr(flags, key) for key in ("kernel", "support", "boundary", "scale")}
        group.rows = rows._replace(design=_design(rows, flags))
        group.fit = fit(rows.values, flags.bandwidth, **options, **group.rows.design)
    except ColumnError as error:
        keywords = {"values": "y", "censored": "event"}
        names = {keywords.get(c.role, c.role): repr(c.name) for c in table.columns}
        # Running totals give one class more than they have rows, and a file may have none.
        line = rows.lines[min(error.row, len(rows.lines) - 1)] if len(rows.lines) else 0
        worded = error.worded(names.get(error.column, error.column), f"on {table.unit} {line}")
        raise ValueError(worded) from None


@contextlib.contextmanager
def _as_one_of_several(group: Group, reports: dict[str, Report], said: _Warnings) -> Iterator[None]:
    """Keep the group's warnings, and let the others go on if it cannot be fitted."""
    with held_warnings() as caught:
        try:
            yield
        except ValueError as error:
            size = int(np.count_nonzero(group.rows.seen))
            reports[group.label] = {"n": size, "status": "NOT_FITTED", "error": in_flags(error)}
            remark(f"not fitted: {error}")
    said[group.label] = [str(warning.message) for warning in caught]


def _warn_once(said: _Warnings, subject: str) -> None:
    """Give each message once, with all the groups that share it."""
    sharing: dict[str, list[str]] = {}
    for label, messages in said.items():
        for message in dict.fromkeys(messages):
            sharing.setdefault(message, []).append(repr(label))
    for message, labels in sharing.items():
        remark(f"{subject}{'s' * (len(labels) > 1)} {', '.join(labels)}: {message}")


def _both(subgroups: Subgroups, first: Group, second: Group) -> tuple[Rows, np.ndarray]:
    """Their rows, and a mask of the second's."""
    rows = subgroups.of(np.r_[first.members, second.members])
    return rows, np.arange(len(rows.values)) >= len(first.members)


def _share_start(groups: list[Group], used: Rows, flags: Flags) -> None:
    """Two groups are compared unasked, so their own figures and curves take the same start."""
    rows, second = _both(Subgroups(used), *groups)
    with contextlib.suppress(ValueError):  # It is reported when the group is fitted.
        columns = read_columns(rows.values, design := _design(rows, flags))
        if start := common_start(columns, two_groups(second, columns), design):
            flags.start = float(start)


def _comparisons(groups: list[Group], used: Rows, flags: Flags) -> tuple[list[Report], _Warnings]:
    """Each group against the reference, with Bonferroni's intervals and Holm's p-values."""
    if flags.edges or (flags.against is None and len(groups) != 2):
        return [], {}
    others = {group.label: group for group in groups}
    reference = others.pop(groups[0].label if flags.against is None else flags.against, None)
    if not (reference and others):
        remark(f"nothing is compared: that needs a fit of {flags.against!r} and of another group")
        return [], {}
    subgroups, level, reports, said = Subgroups(used), 1 - 0.05 / len(others), [], {}
    for label, group in others.items():
        rows, second = _both(subgroups, reference, group)
        with held_warnings() as caught:
            try:
                result = compare(rows.values, second, level=level, **_design(rows, flags))
            except ValueError as error:  # as when all of one group left before the other entered
                said[label] = [f"not made: {error}"]
                continue
        # What concerns one group was said when it was fitted.
        said[label] = [str(w.message) for w in caught if not getattr(w.message, "_subject", "")]
        names: Report = {"group": label, "against": reference.label, "level": level}
        reports.append(names | summary.of_comparison(result))
    adjusted = 0.0
    for k, report in enumerate(sorted(reports, key=lambda report: report["pvalue"])):
        adjusted = min(max(adjusted, (len(reports) - k) * report["pvalue"]), 1)
        report["adjusted_pvalue"] = adjusted
    return reports, said


def _can_plot() -> bool:
    """For pictures that were not asked for by name, and so are no reason to fail."""
    if not (found := importlib.util.find_spec("matplotlib")):
        remark("no picture was drawn: pip install matplotlib")
    return bool(found)


def run_study(flags: Flags) -> None:
    paths = [flags.out / name for name in _STUDY_FILES] if flags.out else []
    if (taken := list(filter(os.path.lexists, paths))) and not (flags.out / SETTINGS).exists():
        raise ValueError(f"{taken[0]} is not a study's, and would be replaced: use another folder")
    lists = flags.models, flags.sizes, flags.methods
    numbers, sizes, methods = (" ".join(words).replace(",", " ").split() for words in lists)
    if odd := [word for word in numbers + sizes if not word.isdecimal()]:
        raise ValueError(f"--models and --sizes take whole numbers, not {odd[0]!r}")
    keys = "replications", "seed", "kernel", "as_published", "out", "chunk"
    options = {key: getattr(flags, key) for key in keys}
    options |= {"bias": as_bias(flags.bias or "length"), "progress": not flags.no_progress}
    result = study.run(list(map(int, numbers)), list(map(int, sizes)), methods, **options)
    if flags.out:
        contents = [result.to_csv().encode(), result.to_latex().encode()]
        if _can_plot():
            contents += [rendered(each, "png") for each in (result.plot_models(), result.plot())]
        write_whole(dict(zip(paths, contents, strict=False)))
    text = {"table": result.__repr__, "csv": result.to_csv, "latex": result.to_latex}[flags.format]
    print(text().rstrip("\n"))
