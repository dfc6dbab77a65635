"""The calibration table: a row for each cell, then each group in brief, then every miss."""

from collections.abc import Iterator

import numpy as np

from ..measure import table
from .cells import GROUPS
from .coverage import KINDS, Result, measured

REPLICATIONS = 1000
LEAST_COVERAGE, MOST_WIDTH = 0.90, 1.3
# A cell need not cover if this share of its samples say that their intervals cannot be trusted.
DOUBTED = 0.9
# Width is compared only where the plain interval covers this often.
PLAIN_COVERS = 0.93


def too_seldom(result: Result) -> dict[str, float]:
    if result.doubted >= DOUBTED:
        return {}
    return {kind: c.ours for kind, c in result.intervals.items() if c.ours < LEAST_COVERAGE}


def compared_widths(result: Result) -> dict[str, float]:
    return {kind: c.width for kind, c in result.intervals.items() if c.plain >= PLAIN_COVERS}


def _row(result: Result) -> list[str]:
    def entry(kind: str) -> str:
        if (found := result.intervals.get(kind)) is None:
            return ""
        plain = "" if np.isnan(found.plain) else f" ({100 * found.plain:.0f}, {found.width:.2f}×)"
        return f"{100 * found.ours:.1f}{plain}"

    return [result.cell, f"{result.doubted:.1%}", *map(entry, KINDS)]


def _in_brief(group: str, results: list[Result]) -> list[object]:
    trusted = [result for result in results if result.doubted < DOUBTED]
    coverages = [100 * c.ours for result in trusted for c in result.intervals.values()] or [np.nan]
    points = [100 * c.worst_point for result in trusted for c in result.intervals.values()]
    widths = [width for result in results for width in compared_widths(result).values()] or [np.nan]
    return [
        group.replace("_", " "),
        len(results),
        len(results) - len(trusted),
        f"{max((result.doubted for result in trusted), default=0):.0%}",
        f"{np.min(coverages):.1f}, {np.median(coverages):.1f}",
        f"{min(points, default=np.nan):.0f}",
        f"{np.median(widths):.2f}, {np.max(widths):.2f}",
    ]


def _misses(results: list[Result]) -> Iterator[list[str]]:
    for result in results:
        seldom = ", ".join(f"{kind} {share:.1%}" for kind, share in too_seldom(result).items())
        widths = compared_widths(result).items()
        wide = ", ".join(f"{kind} {width:.2f}×" for kind, width in widths if width > MOST_WIDTH)
        if seldom or wide:
            yield [result.cell, f"{result.doubted:.0%}", seldom, wide]


def calibration(groups: list[str] | None = None, replications: int = REPLICATIONS) -> None:
    found: dict[str, list[Result]] = {}

    def rows() -> Iterator[list[str]]:
        for group in groups or GROUPS:
            for cell in GROUPS[group]():
                found.setdefault(group, []).append(result := measured(cell, replications))
                yield _row(result)

    table(("coverage in % (the plain interval's, our width over its)", "doubted", *KINDS), rows())
    print()
    header = "cells", "doubted", "most doubt in the rest", "coverage: least, median", "worst point"
    table(("group", *header, "width: median, most"), (_in_brief(*item) for item in found.items()))
    print()
    everything = [result for results in found.values() for result in results]
    table(("cell", "doubted", "covers too seldom", "too wide"), _misses(everything))
