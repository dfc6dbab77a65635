"""What the command prints: its warnings, and the summaries as lines or as tables."""

import math
import re
import warnings
from typing import Any

from .._engine.status import aligned, printable

Report = dict[str, Any]  # what --json prints for one fit, estimate or comparison
_SIZES = {"d10": "D10", "d50": "D50", "d90": "D90", "mean": "mean"}
_IN_PHI = {"mean_phi": "mean φ", "std_phi": "std φ"}
_MEANS = {"area": " (Sauter)", "volume": " (De Brouckere)"}


def remark(text: str) -> None:
    warnings.warn(text, stacklevel=1)


def held_warnings() -> Any:
    """A context that gives a list of the warnings, and shows none."""
    return warnings.catch_warnings(record=True, action="always", category=UserWarning)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def in_flags(message: object) -> str:
    """The library's advice, with flags in place of its keywords."""
    text = str(message).replace("bias=None", "--bias none").replace("smooth=False", "--steps")
    text = re.sub(r"support=\((\S+), (\S+)\)", r"--support \1,\2", text)
    text = re.sub(r'\b(scale|bias|basis)="(\w+)"', r"--\1 \2", text)
    keywords = r"\b(start|weights|strata|event|entry|support|size|weighed)=(?=(\d)?)"
    return re.sub(keywords, lambda m: f"--{m[1]}{' ' * bool(m[2])}", text)


def in_words(status: str) -> str:
    return status if status == "OK" else status.lower().replace("_", " ")


def basis_label(basis: str, *pans: float | None) -> str:
    """`pans` has for each sample the edge of the pan that the basis leaves out, or None."""
    edges = {edge for edge in pans if edge is not None}
    above = f"{min(edges):g}" if len(edges) == 1 else "the pan"
    return f"by {basis}" + f", above {above}" * bool(edges)


def _figure(value: float | None, digits: int = 7, limits: list[float | None] | None = None) -> str:
    """With at least `digits` digits, and enough to show two of the distance between the limits."""
    low, high = (limit or 0 for limit in limits or (0, 0))
    if low < high:
        digits = max(digits, 2 + math.ceil(math.log10(max(-low, high) / (high - low))))
    if value is not None and 1 <= abs(value) < 1e9:  # Its whole part needs no exponent.
        digits = max(digits, len(f"{abs(value):.0f}"))
    return "unknown" if value is None else f"{value:.{digits}g}"


def _interval(limits: list[float | None] | None) -> str:
    return " to ".join(_figure(limit, 4, limits) for limit in limits or ())


def _with_interval(estimate: Report) -> list[str]:
    return [_figure(estimate["value"], 5, estimate["interval"]), _interval(estimate["interval"])]


def _size(sizes: Report, name: str) -> str:
    """A figure of classes, or its limits if it rests on an open class."""
    if name not in sizes.get("limits", {}):
        return _figure(sizes.get(name), 5)
    low, high = sizes["limits"][name]
    if low and high:
        return f"{low:.4g} to {high:.4g}"
    return f"above {low:.4g}" if low else f"below {high:.4g}" if high else "unknown"


def _estimate(summary: Report, name: str, digits: int) -> str:
    """The mean or the median."""
    sizes = summary["bases"][summary["basis"]] if "bases" in summary else {"limits": {}}
    own, limits = name.replace("median", "d50"), summary[f"{name}_interval"]
    if own in sizes["limits"] and not (summary[name] and limits):
        return _size(sizes, own)
    return _figure(summary[name], digits, limits)


def _basis(summary: Report, basis: str) -> str:
    return basis_label(basis, summary["bases"][basis]["above"])


def _warning_of_sizes(sizes: Report) -> str:
    """An open class needs none, since the figures' limits show what it leaves unknown."""
    status = sizes.get("status", "OK")
    return "" if status in ("OK", "OPEN_CLASS") else f"doubtful ({in_words(status)})"


def _listed(report: Report, *keys: str) -> str:
    return ", ".join(f"{key}: {report[key]}" for key in keys if report.get(key))


def summary_lines(summary: Report) -> list[str]:
    def estimate(name: str) -> str:
        value, limits = _estimate(summary, name, 7), _interval(summary[f"{name}_interval"])
        return f"{value:<12} {limits and f'95% interval {limits}'}".rstrip()

    counts = ("classes", "n", "events", "strata", "clusters")
    rows = {key: _figure(summary[key], 10) for key in counts if summary.get(key) is not None}
    if summary.get("empty"):
        rows["empty clusters" if "clusters" in summary else "empty rows"] = str(summary["empty"])
    for name, key in (("population total", "total"), ("effective size", "effective_size")):
        if summary.get(key) is not None:
            rows[name] = _figure(summary[key])
    if summary.keys() & {"clusters", "strata"}:
        rows["design effect"] = _figure(summary["design_effect"], 4)
    if summary["naive_mean"] is not None:
        rows["naive mean"] = _figure(summary["naive_mean"], 7, summary["mean_interval"])
    for name, key, side in (("pan", "pan", "below"), ("open class", "open_class", "above")):
        if part := summary.get(key):
            rows[name] = f"{100 * part['share']:.3g}% of the amount, {side} {part['edge']:g}"
    if bases := summary.get("bases"):
        rows["figures"] = _basis(summary, summary["basis"])
    if summary.get("start"):
        rows["given survival to"] = _figure(summary["start"])
    kind = "restricted" if summary.get("unplaced") else "corrected"
    rows[f"{kind} mean"] = estimate("mean")
    if summary["mean_error"] is not None:
        rows["standard error"] = _figure(summary["mean_error"], 4)
    rows["median"] = estimate("median")
    if not (bases and "mean" in bases[summary["basis"]]["limits"]):
        rows[f"{kind} std"] = _figure(summary["std"])
    if summary.get("unplaced"):
        rows["unplaced"] = f"{summary['unplaced']:.4g} of the mass, beyond the last exit"
    if summary["interval_status"] != "OK" and summary["mean_interval"]:
        rows["intervals"] = f"doubtful ({in_words(summary['interval_status'])})"
    if "bandwidth" in summary:
        note = ", of the logarithm" * (summary["scale"] == "log")
        rows["bandwidth"] = f"{summary['bandwidth']:.7g} ({summary['method']}{note})"
    if test := summary.get("stationarity"):
        verdict = "onsets may be steady, as --bias length needs"
        if test["status"] == "COARSE":
            verdict = "times this coarse cannot be tested"
        elif test["pvalue"] < 0.05:
            verdict = "onsets were not steady: do not use --bias length"
        z, p = test["statistic"], test["pvalue"]
        rows["stationarity test"] = f"z = {z:.5g}, p = {p:.3g} ({verdict})"
    title = f"{printable(summary['column'])} ({_listed(summary, 'bias', 'estimator', 'kernel')})"
    lines = [title, *(f"  {name:<20}{text}" for name, text in rows.items())]
    if "bandwidths" in summary:
        lines.append("Bandwidth by selector")
        for method, h in summary["bandwidths"].items():
            note = f" ({in_words(summary['statuses'][method])})".replace(" (OK)", "")
            lines.append(f"  {method:<20}{math.nan if h is None else h:.7g}{note}")
    return lines + (_table_of_sizes(summary) if bases else [])


def _table_of_sizes(summary: Report) -> list[str]:
    names = _SIZES | (_IN_PHI if "mean_phi" in summary["bases"]["number"] else {})
    rows = [["Sizes" + " in mm" * (names != _SIZES), *names.values(), ""]]
    for basis, sizes in summary["bases"].items():
        cells = [_size(sizes, name) + _MEANS.get(basis, "") * (name == "mean") for name in names]
        rows.append([_basis(summary, basis), *cells, _warning_of_sizes(sizes)])
    return aligned(rows)


def table_of_groups(summaries: dict[str, Report], by: str, design: Report) -> list[str]:
    """`design` has the numbers of strata and clusters of all the groups together."""
    fitted = {label: summary for label, summary in summaries.items() if "error" not in summary}
    cells = {label: _cells_of_group(summary) for label, summary in fitted.items()}
    first, names = next(iter(fitted.values())), list(next(iter(cells.values())))
    if "bases" in first:  # Two columns are shown only if they say something of some group.
        if not any(row["by volume"] for row in cells.values()):
            names.remove("by volume")
        if not any(", above" in row["mean and median"] for row in cells.values()):
            names.remove("mean and median")
    rows = [[printable(by), "n", *names]]
    for label, summary in summaries.items():
        row = cells.get(label, {"status": "not fitted"})
        n = "" if summary["n"] is None else _figure(summary["n"], 10)
        rows.append([printable(label), n, *(row.get(name, "") for name in names)])
    title = "amounts" if len({s["column"] for s in fitted.values()}) > 1 else first["column"]
    settings = _listed(first | design, "bias", "basis", *design)
    return [f"{printable(title)} ({settings})", *aligned(rows)]


def _cells_of_group(summary: Report) -> dict[str, str]:
    cells = {"mean": _estimate(summary, "mean", 5)}
    cells["95% interval"] = _interval(summary["mean_interval"])
    cells["median"] = _estimate(summary, "median", 5)
    if "bandwidth" in summary:
        cells["bandwidth"] = _figure(summary["bandwidth"], 4)
    if test := summary.get("stationarity"):
        coarse = test["status"] == "COARSE"
        cells["stationarity p"] = "too coarse" if coarse else _figure(test["pvalue"], 3)
    if "bases" in summary:
        by_volume = summary["bases"].get("volume", {})
        for size in ("d10", "d50", "d90") if summary["bias"] == "volume" else ["d50"]:
            cells[f"{_SIZES[size]} by volume"] = _size(by_volume, size)
        cells["by volume"] = _warning_of_sizes(by_volume)
        cells["mean and median"] = _basis(summary, summary["basis"])
    cells |= {method: _figure(h, 4) for method, h in summary.get("bandwidths", {}).items()}
    statuses = dict.fromkeys((summary["status"], summary["interval_status"]))
    status = ", ".join(in_words(name) for name in statuses if name != "OK") or "OK"
    status += f", from {summary['start']:g}" if summary.get("start") else ""
    return cells | {"status": status + ", restricted mean" * bool(summary.get("unplaced"))}


def table_of_other_columns(summaries: dict[str, Report], by: str | None) -> list[str]:
    rows = [[printable(by), "figure", "estimate", "95% interval", "standard error", "status"]]
    for label, summary in summaries.items():
        figures = [(f"mean of {mean['of']}", mean) for mean in summary.get("mean_of", [])]
        for total in summary.get("total_of", []):
            figures.append((f"total of {total['of']}" if total["of"] else "total number", total))
            if each := total.get("per_cluster"):
                figures.append((f"  per cluster of {each['clusters']}", each))
        for name, estimate in figures:
            error, status = _figure(estimate["error"], 4), in_words(estimate["status"])
            rows.append([*map(printable, (label, name)), *_with_interval(estimate), error, status])
    return ["", *aligned([row if by else row[1:] for row in rows])] if rows[1:] else []


def table_of_comparisons(reports: list[Report], by: str | None) -> list[str]:
    if not reports:
        return []
    title = f"Each group less {printable(reports[0]['against'])}"
    if len(reports) > 1:
        title += f" (the intervals and p-values allow for {len(reports)} comparisons)"
    rows = [[printable(by), "mean", "95% interval", "median", "95% interval", "D", "p", "status"]]
    for report in reports:
        cells = [*_with_interval(report["mean"]), *_with_interval(report["median"])]
        cells += [_figure(report["statistic"], 3), _figure(report["adjusted_pvalue"], 2)]
        times = {"from": report["start"], "up to": report["until"]}
        span = "".join(f", {word} {time:g}" for word, time in times.items() if time is not None)
        rows.append([printable(report["group"]), *cells, in_words(report["status"]) + span])
    return ["", title, *aligned(rows)]
