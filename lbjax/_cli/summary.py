"""What `lbjax fit` prints: one object for each fit, as JSON or as text."""

import argparse
import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.status import Status
from .._core.text import printable
from .._designs.durations import same_time
from .._display.text import aligned
from .._distribution.kde import Kde
from .._fitting.stationarity import stationarity_test
from .._input.labels import as_labels
from .._selection.bandwidth import METHODS, checked_selection, select
from .._selection.search import Selection
from .figures import Report, as_json, figure, in_words, interval
from .groups import Group
from .printing import bias_name
from .rows import Rows
from .sizes import basis_label, described

_SIZES = {"d10": "D10", "d50": "D50", "d90": "D90", "mean": "mean"}
_IN_PHI = {"mean_phi": "mean φ", "std_phi": "std φ"}
_MEANS = {"area": " (Sauter)", "volume": " (De Brouckere)"}


def summarise(
    group: Group, column: str, skipped: int, whole: Report, arguments: argparse.Namespace
) -> Report:
    """`whole` is the `layout` of all the groups' rows."""
    sizes, result = group.sizes, group.fit
    uncertain = not sizes or sizes.items is not None
    counts = group.rows.seen
    summary: Report = {
        "column": column,
        "n": sizes.items if sizes else int(counts.sum()),
        "skipped": skipped,
        "naive_mean": None
        if sizes
        else np.average(group.rows.values[counts > 0], weights=counts[counts > 0]),
        "effective_size": result.effective_size,
        "design_effect": result.design_effect if uncertain else None,
        "mean": result.mean,
        "mean_error": result.mean_error if uncertain else None,
        "mean_interval": result.mean_interval() if uncertain else None,
        "median": result._quantile(0.5, smooth=False),
        "median_interval": result.quantile_interval(0.5) if uncertain else None,
        "std": result.std,
        "bias": bias_name(arguments),
        "status": Status(int(result.status)).name,
        "interval_status": Status(int(result.interval_status)).name,
    }
    summary |= described(sizes, arguments) if sizes else _of_values(group, whole, arguments)
    if sizes and summary["bases"][arguments.basis]["d50"] is None:
        summary["median"] = None
    return as_json(summary)


def layout(rows: Rows) -> Report:
    """The numbers of clusters and strata, and of the clusters or else the rows that are empty."""
    drawn, found = rows.drawn, {}
    if "strata" in rows.design:
        strata = rows.design["strata"][drawn > 0]
        found["strata"] = int(as_labels("strata", strata, len(strata)).max(initial=-1)) + 1
    if rows.units is not None and "cluster" in rows.design:
        found["clusters"] = len(np.unique(rows.units[drawn > 0]))
    return found | _empty(rows, found)


def _empty(rows: Rows, whole: Report) -> Report:
    if rows.units is not None and "clusters" in whole:
        return {"empty": whole["clusters"] - len(np.unique(rows.units[rows.seen > 0]))}
    return {"empty": int(rows.drawn.sum() - rows.seen.sum())} if "weights" in rows.design else {}


def _selected(kde: Kde, method: str, design: Any) -> Selection | None:
    """None if the method does not apply to this design. Its status is shown, and not raised."""
    with contextlib.suppress(ValueError):
        chosen = select(kde.sample, method, design, kde.kernel, kde.support, kde.scale)
        return checked_selection(kde.sample, *chosen, kde.scale)
    return None


def _of_values(group: Group, whole: Report, arguments: argparse.Namespace) -> Report:
    result, rows, design = group.fit, group.rows, group.rows.design
    summary: Report = {
        "kernel": arguments.kernel,
        "scale": arguments.scale,
        "method": arguments.bandwidth if isinstance(arguments.bandwidth, str) else "given",
        "bandwidth": result.bandwidth,
    }
    if "weights" in design:
        summary["total"] = result.total
    summary |= whole | _empty(rows, whole)
    if "event" in design or "entry" in design:
        ended = np.nan_to_num(design.get("event", 1)) * rows.seen
        summary["estimator"] = (
            "Vardi" if design["bias"] else "product-limit" if "entry" in design else "Kaplan-Meier"
        )
        summary |= {"events": int(ended.sum()), "unplaced": result.unplaced, "start": result.start}
    if "entry" in design:
        columns = {key: design[key] for key in design.keys() - {"bias", "start"}}
        test = stationarity_test(rows.values, **columns)
        summary["entry_equals_exit"] = int(
            np.sum(same_time(rows.values, design["entry"]) & (rows.seen > 0))
        )
        summary["stationarity"] = {
            "statistic": test.statistic,
            "pvalue": test.pvalue,
            "status": Status(int(test.status)).name,
        }
    if arguments.json or arguments.compare:
        chosen = {method: _selected(result._kde, method, design) for method in METHODS}
        summary["bandwidths"] = {method: s and s.bandwidth for method, s in chosen.items()}
        summary["statuses"] = {
            m: Status(int(s.status)).name if s else "NOT_APPLICABLE" for m, s in chosen.items()
        }
    return summary


def _size(sizes: Report, name: str) -> str:
    """A figure of classes, or its limits if it rests on an open class."""
    if name not in sizes.get("limits", {}):
        return figure(sizes.get(name), 5)
    low, high = sizes["limits"][name]
    if low and high:
        return f"{low:.4g} to {high:.4g}"
    return f"above {low:.4g}" if low else f"below {high:.4g}" if high else "unknown"


def _estimate(summary: Report, name: str, digits: int) -> str:
    """The mean or the median."""
    sizes, own = (
        summary.get("bases", {}).get(summary.get("basis"), {}),
        name.replace("median", "d50"),
    )
    if own in sizes.get("limits", {}) and not (summary[name] and summary[f"{name}_interval"]):
        return _size(sizes, own)
    return figure(summary[name], digits, summary[f"{name}_interval"])


def _basis(summary: Report, basis: str) -> str:
    return basis_label(basis, summary["bases"][basis]["above"])


def _doubt_of_sizes(sizes: Report) -> str:
    """What an open class leaves unknown is shown by the figures' limits."""
    status = sizes.get("status", "OK")
    return "" if status in ("OK", "OPEN_CLASS") else f"doubtful ({in_words(status)})"


def _table_of_sizes(summary: Report) -> list[str]:
    names = _SIZES | (_IN_PHI if "mean_phi" in summary["bases"]["number"] else {})
    body = [
        [
            _basis(summary, basis),
            *(_size(sizes, n) + _MEANS.get(basis, "") * (n == "mean") for n in names),
            _doubt_of_sizes(sizes),
        ]
        for basis, sizes in summary["bases"].items()
    ]
    return aligned([["Sizes" + " in mm" * (names != _SIZES), *names.values(), ""], *body])


def as_lines(summary: Report) -> list[str]:
    def estimate(name: str) -> str:
        value, limits = _estimate(summary, name, 7), interval(summary[f"{name}_interval"])
        return f"{value:<12} {limits and f'95% interval {limits}'}".rstrip()

    restricted, rows = bool(summary.get("unplaced")), {}
    for key in (
        "classes",
        "n",
        "events",
        "strata",
        "clusters",
        "total",
        "effective_size",
        "naive_mean",
    ):
        if summary.get(key) is not None:
            name = "population total" if key == "total" else key.replace("_", " ")
            limits = summary["mean_interval"] if key == "naive_mean" else None
            rows[name] = figure(summary[key], 10 if key == "n" else 7, limits)
        if key == "clusters" and summary.get("empty"):
            rows["empty clusters" if key in summary else "empty rows"] = str(summary["empty"])
        if key == "effective_size" and summary.keys() & {"clusters", "strata"}:
            rows["design effect"] = figure(summary["design_effect"], 4)
    for key, side in (("pan", "below"), ("open_class", "above")):
        if part := summary.get(key):
            rows[key.replace("_", " ")] = (
                f"{100 * part['share']:.3g}% of the amount, {side} {part['edge']:g}"
            )
    if "basis" in summary:
        rows["figures"] = _basis(summary, summary["basis"])
    if summary.get("start"):
        rows["given survival to"] = figure(summary["start"])
    rows["restricted mean" if restricted else "corrected mean"] = estimate("mean")
    if summary["mean_error"] is not None:
        rows["standard error"] = figure(summary["mean_error"], 4)
    rows |= {
        "median": estimate("median"),
        "restricted std" if restricted else "corrected std": figure(summary["std"]),
    }
    if "bases" in summary and "mean" in summary["bases"][summary["basis"]]["limits"]:
        del rows["corrected std"]
    if restricted:
        rows["unplaced"] = f"{summary['unplaced']:.4g} of the mass, beyond the last exit"
    if summary["interval_status"] != "OK" and summary["mean_interval"]:
        rows["intervals"] = f"doubtful ({in_words(summary['interval_status'])})"
    if "bandwidth" in summary:
        note = ", of the logarithm" * (summary["scale"] == "log")
        rows["bandwidth"] = f"{summary['bandwidth']:.7g} ({summary['method']}{note})"
    if test := summary.get("stationarity"):
        verdict = (
            "onsets were not steady: do not use --bias length"
            if test["pvalue"] < 0.05
            else "onsets may be steady, as --bias length needs"
        )
        if test["status"] == Status.COARSE.name:
            verdict = "times this coarse cannot be tested"
        rows["stationarity test"] = (
            f"z = {test['statistic']:.5g}, p = {test['pvalue']:.3g} ({verdict})"
        )
    settings = ", ".join(
        f"{key}: {summary[key]}" for key in ("bias", "estimator", "kernel") if key in summary
    )
    lines = [
        f"{printable(summary['column'])} ({settings})",
        *(f"  {name:<20}{text}" for name, text in rows.items()),
    ]
    if "bases" in summary:
        lines += _table_of_sizes(summary)
    if "bandwidths" in summary:
        lines.append("Bandwidth by selector")
        for method, h in summary["bandwidths"].items():
            status = summary["statuses"][method]
            note = "" if status == "OK" else f" ({in_words(status)})"
            lines.append(f"  {method:<20}{math.nan if h is None else h:.7g}{note}")
    return lines


def as_table(summaries: dict[str, Report], name: str, whole: Report) -> list[str]:
    """A row for each group. `whole` is the `layout` of all their rows."""
    fitted = [summary for summary in summaries.values() if "error" not in summary]
    extra: dict[str, Callable[[Report], str]] = {}
    if "bandwidth" in fitted[0]:
        extra["bandwidth"] = lambda s: figure(s["bandwidth"], 4)
    if "stationarity" in fitted[0]:
        extra["stationarity p"] = lambda s: _p_value(s["stationarity"])
    if "bases" in fitted[0]:
        for size in ("d10", "d50", "d90") if fitted[0]["bias"] == "volume" else ["d50"]:
            cell = functools.partial(lambda s, d: _size(_by_volume(s), d), d=size)
            extra[f"{_SIZES[size]} by volume"] = cell
        if any(_doubt_of_sizes(_by_volume(s)) for s in fitted):
            extra["by volume"] = lambda s: _doubt_of_sizes(_by_volume(s))
        if any(s["bases"][s["basis"]]["above"] for s in fitted):
            extra["mean and median"] = lambda s: _basis(s, s["basis"])
    for method in fitted[0].get("bandwidths", {}):
        extra[method] = functools.partial(lambda s, m: figure(s["bandwidths"][m], 4), m=method)
    rows = [[printable(name), "n", "mean", "95% interval", "median", *extra, "status"]]
    for label, s in summaries.items():
        cells, status = [""] * (3 + len(extra)), "not fitted"
        if "error" not in s:
            cells = [
                _estimate(s, "mean", 5),
                interval(s["mean_interval"]),
                _estimate(s, "median", 5),
                *(cell(s) for cell in extra.values()),
            ]
            status = _doubts(s) + (f", from {s['start']:g}" if s.get("start") else "")
            status += ", restricted mean" * bool(s.get("unplaced"))
        rows.append(
            [printable(label), "" if s["n"] is None else figure(s["n"], 10), *cells, status]
        )
    columns = {summary["column"] for summary in fitted}
    title = printable(columns.pop()) if len(columns) == 1 else "amounts"
    settings = ", ".join(
        f"{key}: {fitted[0][key]}" for key in ("bias", "basis") if key in fitted[0]
    )
    settings += "".join(f", {key}: {number}" for key, number in whole.items() if number)
    return [f"{title} ({settings})", *aligned(rows)]


def _by_volume(summary: Report) -> Report:
    return summary["bases"].get("volume", {})


def _p_value(test: Report) -> str:
    return "too coarse" if test["status"] == Status.COARSE.name else figure(test["pvalue"], 3)


def _doubts(summary: Report) -> str:
    """The fit's status, and that of its intervals if it is another doubt."""
    names = dict.fromkeys((summary["status"], summary["interval_status"]))
    return ", ".join(in_words(name) for name in names if name != "OK") or "OK"
