"""The calibration table: a row for each cell, then each group in brief, then every miss."""

from collections.abc import Iterator

import numpy as np

from ..measure import table
from . import cells, other_columns, pairs
from .coverage import KINDS, Result, measured

GROUPS = cells.GROUPS | pairs.GROUPS | other_columns.GROUPS
REPLICATIONS = 1000
REJECTIONS = 0.025, 0.075  # the range in which those of a test at 5% must lie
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
        seldom = _listed(too_seldom(result))
        widths = compared_widths(result).items()
        wide = ", ".join(f"{kind} {width:.2f}×" for kind, width in widths if width > MOST_WIDTH)
        if seldom or wide:
            yield [result.cell, f"{result.doubted:.0%}", seldom, wide]


def misses_of_a_pair(result: pairs.Result) -> dict[str, float]:
    missed = {k: share for k, share in result.covered.items() if share < LEAST_COVERAGE}
    if not REJECTIONS[0] <= result.rejected_if_trusted <= REJECTIONS[1]:
        missed["rejections"] = result.rejected_if_trusted
    return missed if result.doubted < DOUBTED else {}


def misses_of_a_cruise(result: other_columns.Result) -> dict[str, float]:
    seldom = {k: share for k, share in result.covered.items() if share < LEAST_COVERAGE}
    return {k: share for k, share in seldom.items() if result.doubted[k] < DOUBTED}


def _listed(shares: dict[str, float]) -> str:
    return ", ".join(f"{kind} {share:.1%}" for kind, share in shares.items())


def _spread(shares: list[float]) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in np.quantile(shares or [np.nan], [0, 0.5, 1]))


def _of_pairs(groups: list[str], replications: int) -> None:
    found: dict[str, list[pairs.Result]] = {}

    def rows() -> Iterator[list[object]]:
        for group in groups:
            for pair in pairs.GROUPS[group]():
                found.setdefault(group, []).append(r := pairs.measured(pair, replications))
                shares = r.doubted, r.rejected, r.rejected_if_trusted, *r.covered.values()
                yield [r.cell, *(f"{s:.1%}" for s in shares), r.width, _listed(misses_of_a_pair(r))]

    def in_brief(group: str, results: list[pairs.Result]) -> list[object]:
        trusted = [result for result in results if result.doubted < DOUBTED]
        shares = zip(*((r.rejected_if_trusted, *r.covered.values()) for r in trusted), strict=True)
        counts = len(results), len(results) - len(trusted)
        return [group.replace("_", " "), *counts, *(_spread(list(s)) for s in shares)]

    kinds = "rejected if trusted", "mean covered", "median covered"
    table(("two groups", "doubted", "rejected", *kinds, "width", "misses"), rows())
    print()
    table(
        ("least, median, most", "cells", "doubted", *kinds), (in_brief(*g) for g in found.items())
    )


def _of_cruises(groups: list[str], replications: int) -> None:
    found, figures = [], other_columns.FIGURES

    def rows() -> Iterator[list[str]]:
        for group in groups:
            for cruise in other_columns.GROUPS[group]():
                found.append(r := other_columns.measured(cruise, replications))
                each = (
                    f"{r.covered[k]:.1%} ({r.doubted[k]:.0%}, {r.widths[k]:.2f}×)" for k in figures
                )
                yield [r.cell, *each, _listed(misses_of_a_cruise(r))]

    def in_brief(figure: str) -> list[object]:
        covered = [r.covered[figure] for r in found if r.doubted[figure] < DOUBTED]
        return [figure, len(found), len(found) - len(covered), _spread(covered)]

    table(("coverage (doubted, width over ± 1.96 errors)", *figures, "misses"), rows())
    print()
    table(("figure", "cells", "doubted", "coverage: least, median, most"), map(in_brief, figures))


def calibration(groups: list[str] | None = None, replications: int = REPLICATIONS) -> None:
    for known, report in ((cells, _of_fits), (pairs, _of_pairs), (other_columns, _of_cruises)):
        if chosen := [group for group in groups or GROUPS if group in known.GROUPS]:
            report(chosen, replications)
            print()


def _of_fits(groups: list[str], replications: int) -> None:
    found: dict[str, list[Result]] = {}

    def rows() -> Iterator[list[str]]:
        for group in groups:
            for cell in cells.GROUPS[group]():
                found.setdefault(group, []).append(result := measured(cell, replications))
                yield _row(result)

    table(("coverage in % (the plain interval's, our width over its)", "doubted", *KINDS), rows())
    print()
    header = "cells", "doubted", "most doubt in the rest", "coverage: least, median", "worst point"
    table(("group", *header, "width: median, most"), (_in_brief(*item) for item in found.items()))
    print()
    everything = [result for results in found.values() for result in results]
    table(("cell", "doubted", "covers too seldom", "too wide"), _misses(everything))
