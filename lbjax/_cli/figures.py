"""Numbers and statuses as the command gives them, in JSON or in text."""

import math
from typing import Any, TypeAlias

from .._engine.status import Status
from .._inference.critical import Band, Estimate

Report: TypeAlias = dict[str, Any]


def as_json(value: Any) -> Any:
    """As JSON has it, with null for what is not finite."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(as_json, value))
    if isinstance(value, Band):
        return [as_json(value.lower), as_json(value.upper)]
    if value is None or isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else None


def figure(value: float | None, digits: int = 7, limits: list[float | None] | None = None) -> str:
    """With so many digits, or as many more as show two of the distance between the limits."""
    low, high = (limit or 0 for limit in limits or (0, 0))
    if low < high:
        digits = max(digits, 2 + math.ceil(math.log10(max(-low, high) / (high - low))))
    if value is not None and 1 <= abs(value) < 1e9:  # whose whole part needs no exponent
        digits = max(digits, len(f"{abs(value):.0f}"))
    return "unknown" if value is None else f"{value:.{digits}g}"


def interval(limits: list[float | None] | None) -> str:
    return " to ".join(figure(limit, 4, limits) for limit in limits or ())


def of_estimate(estimate: Estimate, divisor: int = 1) -> Report:
    value, error, *limits = (
        float(n) / divisor for n in (estimate.value, estimate.error, estimate.lower, estimate.upper)
    )
    status = Status(int(estimate.status)).name
    return as_json({"value": value, "error": error, "interval": limits, "status": status})


def with_interval(estimate: Report) -> list[str]:
    return [figure(estimate["value"], 5, estimate["interval"]), interval(estimate["interval"])]


def in_words(status: str) -> str:
    return status if status == "OK" else status.lower().replace("_", " ")
