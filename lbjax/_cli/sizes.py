"""Classes on each basis, and what their open ends leave unknown."""

import argparse
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import refuse
from .._core.status import Status
from .._fitting.fit import fit_classes
from .._fitting.result import Fit
from .._samples.sample import observations_on_host
from .flags import BASES
from .printing import as_bias, bias_name, bias_power

_SHARES = {"d10": 0.1, "d50": 0.5, "d90": 0.9}
# A figure is given as limits if it could move by this share when an open class moves to twice or
# half its edge.
_MOST_MOVED = 0.02
_STEP, _ENDLESS = 1.03, 1000  # between the places that are tried, and from the edge to the last
_MOST_OPEN_FOR_PHI = 0.05


class Sizes(NamedTuple):
    fits: dict[str, Fit]  # by basis
    above: dict[str, float]  # the edge of the pan, for each basis that must leave it out
    open_classes: dict[str, Any]  # the edge and the share of each that holds something
    classes: int
    items: float | None


def fit_sizes(edges: np.ndarray, amounts: np.ndarray, arguments: argparse.Namespace) -> Sizes:
    """A pan could hold any number of items, so a basis below that of the amounts leaves it out."""
    bias, power = as_bias(bias_name(arguments)), bias_power(arguments)
    low, high = arguments.support or (-np.inf, np.inf)
    inside = (edges.max(axis=1) > low) & (edges.min(axis=1) < high)
    size, total = arguments.size, amounts[inside].sum()
    if arguments.counts:
        refuse(amounts % 1 != 0, amounts, "the counts", "fractional", "name them with --column")
        size = total or None
    pan = inside & (edges.min(axis=1) == 0) & (amounts > 0) & (low <= 0 < power)
    options = {"bias": bias, "weighed": arguments.weighed}
    whole = fit_classes(
        edges,
        amounts,
        basis=bias if pan.any() else None,
        size=size,
        support=arguments.support,
        **options,
    )
    by_number, above = whole, {}
    if pan.any():
        edge, share = edges[pan].max(), 1 - amounts[pan].sum() / total
        if not share:
            raise ValueError(f"all of the amount is below {edge:g}, so no size is known")
        by_number = fit_classes(
            edges, amounts, size=size and size * share, support=(edge, high), **options
        )
        above = dict.fromkeys(BASES[: math.ceil(power)], edge)

    def on_basis(k: int) -> Fit:
        start, more = (whole, k - power) if pan.any() and k >= power else (by_number, k)
        return start.biased(BASES[int(more)] if more % 1 == 0 else as_bias(more)) if more else start

    negative = whole._kde.sample.low < 0
    if negative and arguments.basis != "number":
        raise ValueError(f"sizes below 0 have no {arguments.basis}: leave out --basis")
    fits = {basis: on_basis(k) for k, basis in enumerate(BASES[: 1 if negative else None])}
    ends = map(float, whole._kde.sample.response.located)
    finest, coarsest = np.argsort(edges[inside].min(axis=1))[[0, -1]]
    opened = {
        name: {"edge": edge, "share": amounts[inside][k] / total}
        for name, edge, k in zip(("pan", "open_class"), ends, (finest, coarsest), strict=True)
        if math.isfinite(edge)
    }
    return Sizes(fits, above, opened, whole._bars.number, size or arguments.weighed)  # type: ignore[union-attr]


def basis_label(basis: str, *pans: float | None) -> str:
    """`pans` has for each sample the edge of the pan that the basis leaves out, or None."""
    edges = {edge for edge in pans if edge is not None}
    above = f"{min(edges):g}" if len(edges) == 1 else "the pan"
    return f"by {basis}" + f", above {above}" * bool(edges)


def described(sizes: Sizes, arguments: argparse.Namespace) -> dict[str, Any]:
    bases = {}
    for k, (basis, fit) in enumerate(sizes.fits.items()):
        values, masses, counts = observations_on_host(fit._kde.sample)
        masses, (low, high) = masses * counts, map(float, fit._kde.sample.response.located)
        limits = _limits(values, masses, low, high, k - bias_power(arguments))
        quantiles = np.asarray(fit._quantile(list(_SHARES.values()))).tolist()
        found = {
            name: d if low <= d <= high else None
            for name, d in zip(_SHARES, quantiles, strict=True)
        }
        found["mean"] = np.average(values, weights=masses)
        if arguments.phi:
            phi, beyond = (
                -np.log2(values),
                np.average((values < low) | (values > high), weights=masses),
            )
            mean = np.average(phi, weights=masses) if beyond <= _MOST_OPEN_FOR_PHI else math.nan
            found |= {
                "mean_phi": mean,
                "std_phi": np.average((phi - mean) ** 2, weights=masses) ** 0.5,
            }
        status = Status(int(fit.status)).name
        bases[basis] = found | {"limits": limits, "above": sizes.above.get(basis), "status": status}
    return {
        "classes": sizes.classes,
        "basis": arguments.basis,
        **sizes.open_classes,
        "bases": bases,
    }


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
