"""The figures of a fit or a comparison, as the objects that --json prints."""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from .. import Band, Comparison, Estimate, Status, stationarity_test
from .._curve.bandwidths import METHODS, checked_selection, select
from .._designs.columns import as_labels
from .._designs.durations import same_time
from .._samples.sample import observations_on_host
from .classes import Sizes
from .flags import Flags
from .printing import Report
from .rows import Group, Rows
from .table import Table

_SHARES = {"d10": 0.1, "d50": 0.5, "d90": 0.9}
# A figure is given as limits if it could move by this share when an open class moves to twice or
# half its edge.
_MOST_MOVED = 0.02
_STEP, _ENDLESS = 1.03, 1000  # between the places that are tried, and from the edge to the last
_MOST_OPEN_FOR_PHI = 0.05
_SELDOM = 0.2  # of the clusters


def _as_json(value: Any) -> Any:
    """With null for what is not finite."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | Band):
        return list(map(_as_json, value if isinstance(value, list) else [value.lower, value.upper]))
    if value is None or isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else None


def _name(status: Any) -> str:
    return Status(int(status)).name


def _of_estimate(estimate: Estimate, divisor: int = 1) -> Report:
    figures = estimate.value, estimate.error, estimate.lower, estimate.upper
    value, error, *limits = (_as_json(float(figure) / divisor) for figure in figures)
    return {"value": value, "error": error, "interval": limits, "status": _name(estimate.status)}


def of_comparison(result: Comparison) -> Report:
    report = {"mean": _of_estimate(result.mean), "median": _of_estimate(result.median)}
    report |= {name: getattr(result, name) for name in ("statistic", "pvalue", "start", "until")}
    return _as_json(report) | {"status": _name(result.status)}


def of_fit(group: Group, table: Table, skipped: int, design: Report, flags: Flags) -> Report:
    """`design` is what `design_sizes` gives for the rows of all the groups."""
    sizes, result, seen = group.sizes, group.fit, group.rows.seen
    uncertain = not sizes or sizes.items is not None
    naive = None if sizes else np.average(group.rows.values[seen > 0], weights=seen[seen > 0])
    summary: Report = {
        "column": table.columns[0].name if flags.by else group.label,
        "n": sizes.items if sizes else int(seen.sum()),
        "skipped": skipped,
        "naive_mean": naive,
        "effective_size": result.effective_size,
        "design_effect": result.design_effect if uncertain else None,
        "mean": result.mean,
        "mean_error": result.mean_error if uncertain else None,
        "mean_interval": result.mean_interval() if uncertain else None,
        "median": result._quantile(0.5, smooth=False),
        "median_interval": result.quantile_interval(0.5) if uncertain else None,
        "std": result.std,
        "bias": flags.bias,
        "status": _name(result.status),
        "interval_status": _name(result.interval_status),
    }
    summary |= _of_classes(sizes, flags) if sizes else _of_values(group, design, flags)
    if sizes and summary["bases"][flags.basis]["d50"] is None:
        summary["median"] = None
    return _as_json(summary)


def design_sizes(rows: Rows) -> Report:
    """The numbers of strata and clusters, and of the clusters or else the rows that are empty."""
    drawn, found = rows.drawn, {}
    if "strata" in rows.design:
        strata = rows.design["strata"][drawn > 0]
        found["strata"] = int(as_labels("strata", strata, len(strata)).max(initial=-1)) + 1
    if "cluster" in rows.design:
        found["clusters"] = len(np.unique(rows.units[drawn > 0]))
    return found | _empty(rows, found)


def _empty(rows: Rows, design: Report) -> Report:
    if "clusters" in design:
        return {"empty": design["clusters"] - len(np.unique(rows.units[rows.seen > 0]))}
    return {"empty": int(rows.drawn.sum() - rows.seen.sum())} if "weights" in rows.design else {}


def _of_values(group: Group, whole: Report, flags: Flags) -> Report:
    result, rows, design = group.fit, group.rows, group.rows.design
    method = flags.bandwidth if isinstance(flags.bandwidth, str) else "given"
    summary: Report = {"kernel": flags.kernel, "scale": flags.scale, "method": method}
    summary["bandwidth"] = result.bandwidth
    if "weights" in design:
        summary["total"] = result.total
    summary |= whole | _empty(rows, whole)
    if "event" in design or "entry" in design:
        unbiased = "product-limit" if "entry" in design else "Kaplan-Meier"
        summary["estimator"] = "Vardi" if design["bias"] else unbiased
        ended = np.nan_to_num(design.get("event", 1)) * rows.seen
        summary |= {"events": int(ended.sum()), "unplaced": result.unplaced, "start": result.start}
    if "entry" in design:
        columns = {key: design[key] for key in design.keys() - {"bias", "start"}}
        test = stationarity_test(rows.values, **columns)
        at_once = same_time(rows.values, design["entry"]) & (rows.seen > 0)
        summary["entry_equals_exit"] = int(at_once.sum())
        figures = {"statistic": test.statistic, "pvalue": test.pvalue}
        summary["stationarity"] = figures | {"status": _name(test.status)}
    if flags.json or flags.compare:
        kde, bandwidths = result._kde, dict.fromkeys(METHODS)
        statuses = dict.fromkeys(METHODS, "NOT_APPLICABLE")
        for method in METHODS:
            with contextlib.suppress(ValueError):  # A method may not apply to this design.
                chosen = select(kde.sample, method, design, kde.kernel, kde.support, kde.scale)
                selection = checked_selection(kde.sample, *chosen, kde.scale)
                bandwidths[method], statuses[method] = selection.bandwidth, _name(selection.status)
        summary |= {"bandwidths": bandwidths, "statuses": statuses}
    return summary


def clusters_of_totals(used: Rows, groups: list[Group]) -> dict[str, int]:
    """For each group, the clusters that its total is spread over, if that has one meaning."""
    if not used.others or "cluster" not in used.design:
        return {}
    units, drawn, seen = used.units, used.drawn > 0, used.seen
    members = {group.label: group.members for group in groups}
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


def of_other_columns(group: Group, divisors: dict[str, int]) -> Report:
    """Each total is also divided by the group's clusters, as a plot's own weights need."""
    found: Report = {}
    for (method, name), column in group.rows.others.items():
        # The first total is the number of units.
        first = [(None, 1)] if method == "total_of" and method not in found else []
        for of, z in (*first, (name, column)):
            report = {"of": of} | _of_estimate(estimate := getattr(group.fit, method)(z))
            if method == "total_of" and (clusters := divisors.get(group.label)):
                report["per_cluster"] = _of_estimate(estimate, clusters) | {"clusters": clusters}
            found.setdefault(method, []).append(report)
    return found


def _of_classes(sizes: Sizes, flags: Flags) -> Report:
    bases = {}
    for k, (basis, fit) in enumerate(sizes.fits.items()):
        values, masses, counts = observations_on_host(fit._kde.sample)
        masses, (low, high) = masses * counts, map(float, fit._kde.sample.response.located)
        quantiles = zip(_SHARES, fit._quantile(list(_SHARES.values())).tolist(), strict=True)
        found = {name: size if low <= size <= high else None for name, size in quantiles}
        found["mean"] = np.average(values, weights=masses)
        if flags.phi:
            phi, beyond = -np.log2(values), (values < low) | (values > high)
            known = np.average(beyond, weights=masses) <= _MOST_OPEN_FOR_PHI
            mean = found["mean_phi"] = np.average(phi, weights=masses) if known else math.nan
            found["std_phi"] = np.average((phi - mean) ** 2, weights=masses) ** 0.5
        found["limits"] = _limits(values, masses, low, high, k - sizes.power)
        bases[basis] = found | {"above": sizes.above.get(basis), "status": _name(fit.status)}
    return {"classes": sizes.classes, "basis": flags.basis, **sizes.open_classes, "bases": bases}


def _limits(
    values: np.ndarray, masses: np.ndarray, low: float, high: float, power: float
) -> dict[str, list[float]]:
    """For each figure that rests on an open class, the least and greatest that it could be.

    The masses are the amounts times size to this power. An open class keeps its amount, and is
    tried at each distance beyond its edge: a figure is most extreme with all of it in one place.
    """

    def figures(down: float, up: float) -> list[float]:
        moved = np.where(values < low, low / down, np.where(values > high, high * up, values))
        weights = masses * (moved / values) ** power
        reached = np.cumsum(weights) / weights.sum()
        return [
            *moved[np.searchsorted(reached, list(_SHARES.values()))],
            weights @ moved / weights.sum(),
        ]

    if np.isinf([low, high]).all():
        return {}
    factors = np.append(np.exp(np.arange(0, np.log(_ENDLESS), np.log(_STEP))), 1e30)

    def extremes(farthest: float) -> tuple[np.ndarray, np.ndarray]:
        downs, ups = (factors[factors <= (farthest if np.isfinite(e) else 1)] for e in (low, high))
        # While one end moves, the other stays at its nearest or its farthest.
        moves = {*itertools.product(downs, ups[[0, -1]]), *itertools.product(downs[[0, -1]], ups)}
        found = np.array([figures(*move) for move in moves])
        return found.min(axis=0), found.max(axis=0)

    near, (least, most) = extremes(2), extremes(np.inf)
    least = np.where(least < low, least / _STEP * (least > low / _ENDLESS), least)
    most = np.where(most > high * _ENDLESS, np.inf, np.where(most > high, most * _STEP, most))
    moved = near[1] - near[0] > _MOST_MOVED * np.abs(near[0])
    return {name: [least[k], most[k]] for k, name in enumerate([*_SHARES, "mean"]) if moved[k]}
