"""What --mean-of and --total-of print."""

import numpy as np

from .._designs.columns import as_labels
from .._engine.status import aligned, printable
from .figures import Report, figure, in_words, of_estimate, with_interval
from .groups import Group
from .rows import Rows

_SELDOM = 0.2


def clusters_to_share(used: Rows, groups: list[Group]) -> dict[str, int]:
    """For each group, the clusters that its total is spread over, if that has one meaning."""
    if not used.others or used.units is None or "cluster" not in used.design:
        return {}
    units, drawn, seen = used.units, used.drawn > 0, used.seen
    members = {g.label: np.arange(len(units)) if g.members is None else g.members for g in groups}
    if "strata" in used.design:
        # Strata may have been sampled unequally, so only a group that is one of them qualifies.
        strata, found = as_labels("strata", used.design["strata"], len(units)), {}
        distinct, observations = np.unique(units[drawn], True)[1], np.bincount(strata, seen)
        clusters = np.bincount(strata[drawn][distinct], minlength=len(observations))
        for label, rows in members.items():
            if len(own := np.unique(strata[rows])) == 1 and observations[own] == seen[rows].sum():
                found[label] = int(clusters[own[0]])
        return found
    # Groups that seldom share a cluster may be species in pure stands, or areas of their own.
    filled = np.concatenate([np.unique(units[rows][seen[rows] > 0]) for rows in members.values()])
    held = np.unique(filled, return_counts=True)[1]
    apart = len(groups) > 1 and np.sum(held > 1) <= _SELDOM * len(held)
    return {} if apart else dict.fromkeys(members, len(np.unique(units[drawn])))


def estimates(group: Group, clusters: int | None) -> Report:
    """With `clusters`, each total is also divided by them, as a plot's own weights need."""
    found: Report = {}
    for (method, name), z in group.rows.others.items():
        if method == "total_of" and method not in found:
            found[method] = [_total(group, None, 1, clusters)]
        if method == "total_of":
            found[method].append(_total(group, name, z, clusters))
        else:
            found.setdefault(method, []).append({"of": name} | of_estimate(group.fit.mean_of(z)))
    return found


def _total(group: Group, name: str | None, z: object, clusters: int | None) -> Report:
    total = group.fit.total_of(z)
    each = (
        {"per_cluster": of_estimate(total, clusters) | {"clusters": clusters}} if clusters else {}
    )
    return {"of": name} | of_estimate(total) | each


def as_table(reports: dict[str, Report], by: str | None) -> list[str]:
    rows = []
    for label, report in reports.items():
        figures = [(f"mean of {e['of']}", e) for e in report.get("mean_of", [])]
        for total in report.get("total_of", []):
            name = f"total of {total['of']}" if total["of"] else "total number"
            figures.append((name, total))
            if each := total.get("per_cluster"):
                figures.append((f"  per cluster of {each['clusters']}", each))
        for name, estimate in figures:
            error, status = figure(estimate["error"], 4), in_words(estimate["status"])
            rows.append([*map(printable, (label, name)), *with_interval(estimate), error, status])
    header = [printable(by), "figure", "estimate", "95% interval", "standard error", "status"]
    return ["", *aligned([row[not by :] for row in (header, *rows)])] if rows else []
