"""What --mean-of and --total-of print."""

from .._core.text import printable
from .._display.text import aligned
from .figures import Report, figure, in_words, of_estimate, with_interval
from .groups import Group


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
    each = {"per_cluster": of_estimate(total, clusters)} if clusters else {}
    return {"of": name} | of_estimate(total) | each


def as_table(reports: dict[str, Report], by: str | None) -> list[str]:
    rows = []
    for label, report in reports.items():
        figures = [(f"mean of {e['of']}", e) for e in report.get("mean_of", [])]
        for total in report.get("total_of", []):
            name = f"total of {total['of']}" if total["of"] else "total number"
            figures += [(name, total), ("  per cluster", total.get("per_cluster"))]
        for name, estimate in filter(lambda pair: pair[1], figures):
            error, status = figure(estimate["error"], 4), in_words(estimate["status"])
            rows.append([*map(printable, (label, name)), *with_interval(estimate), error, status])
    header = [printable(by), "figure", "estimate", "95% interval", "standard error", "status"]
    return ["", *aligned([row[not by :] for row in (header, *rows)])] if rows else []
