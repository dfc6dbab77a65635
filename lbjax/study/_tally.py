"""From replications to the paper's four measures, in memory that does not grow with them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.status import Status, has_failed
from ._step import Outcome, vertex

Row = dict[str, Any]
_KEYS = "method", "m1", "m2", "m3", "m4", "m1_se", "m2_se", "m3_se", "m4_se"
_COUNTS = "failed", "on_bound", "unresolved"
_ON_BOUND = (Status.AT_LOWER_BOUND, Status.AT_UPPER_BOUND)


def _power_sums(values: np.ndarray) -> np.ndarray:
    """For each column, the sums of powers 0 to 4 of its finite entries."""
    finite = np.isfinite(values)
    powers = np.cumprod(np.broadcast_to(np.where(finite, values, 0.0), (4, *values.shape)), axis=0)
    return np.concatenate([finite[None], powers]).sum(axis=1)


def _summary(sums: np.ndarray) -> tuple[float, float, float, float]:
    """The mean and the standard deviation, then their Monte Carlo standard errors."""
    count = round(sums[0])
    if count < 2:
        return (float(sums[1]) if count else math.nan), math.nan, math.nan, math.nan
    _, mean, second, third, fourth = (sums / count).tolist()
    variance = max(second - mean**2, 0.0)
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    deviation = math.sqrt(variance * count / (count - 1))
    deviation_error = (
        math.sqrt(max(central - variance**2, 0) / (4 * count * variance)) if variance else 0.0
    )
    return mean, deviation, deviation / math.sqrt(count), deviation_error


class Tally:
    """Running sums over the replications of one cell."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = {}

    def add(self, outcome: Outcome) -> None:
        h, errors, curve = (
            np.asarray(a, float) for a in (outcome.bandwidths, outcome.errors, outcome.curve)
        )
        statuses = np.asarray(outcome.statuses)
        terms = {
            "errors": _power_sums(errors),
            "offsets": _power_sums(h - h[:, :1]),
            "bandwidths": _power_sums(h),
            "curve": _power_sums(curve),
            "failed": np.sum(has_failed(outcome.statuses) | ~np.isfinite(errors), axis=0),
            "on_bound": np.isin(statuses, _ON_BOUND).sum(axis=0),
            "unresolved": np.sum(statuses == Status.UNRESOLVED, axis=0),
        }
        self._sums = {name: term + self._sums.get(name, 0) for name, term in terms.items()}

    def rows(self, methods: Sequence[str], grid: np.ndarray, replications: int) -> list[Row]:
        sums = self._sums
        rows = [
            _row(
                method,
                _summary(sums["errors"][:, k]),
                _summary(sums["offsets"][:, k]),
                _summary(sums["bandwidths"][:, k])[0],
                *(int(sums[name][k]) for name in _COUNTS),
            )
            for k, method in enumerate(["ise", *methods])
        ]
        return [*rows, self._mise_row(grid, replications)]

    def _mise_row(self, grid: np.ndarray, replications: int) -> Row:
        """Every moment of ISE is smooth in h, so it can be read off at the mean's minimum."""
        curve = self._sums["curve"]
        index, fraction = vertex(curve[1] - curve[1].min())
        nearest, t = int(index), float(fraction)
        parabola = np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
        h = float(grid[nearest] * (grid[1] / grid[0]) ** t)
        oracle_mean, *spreads = _summary(self._sums["bandwidths"][:, 0])
        errors = _summary(curve[:, nearest - 1 : nearest + 2] @ parabola)
        failed, on_bound = replications - int(curve[0, 0]), replications * (abs(t) == 1)
        return _row("mise", errors, (h - oracle_mean, *spreads), h, failed, on_bound, 0)


def _row(method: str, errors: Sequence[float], offsets: Sequence[float], *rest: float) -> Row:
    """`errors` and `offsets` are each a `_summary`, and `rest` has the last four of the keys."""
    figures = method, *errors[:2], *offsets[:2], *errors[2:], *offsets[2:], *rest
    return dict(zip((*_KEYS, "mean_bandwidth", *_COUNTS), figures, strict=True))
