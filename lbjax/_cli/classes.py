"""From the forms in which size classes are reported to a fit on each basis.

The form comes from the flags and the cells, and never from a column's name.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import Fit, fit_classes
from .._engine.host import ColumnError, refuse
from .flags import BASES, BIAS_POWERS, Flags, as_bias
from .printing import remark
from .rows import Group, Rows

_ROUNDING = 1.005  # Rounded shares may add up to this much of the whole.
_MOST_IN_FINEST = 0.05  # of a sieving that has no pan, before that looks forgotten


class Sizes(NamedTuple):
    fits: dict[str, Fit]  # by basis
    above: dict[str, float]  # the edge of the pan, for each basis that must leave it out
    open_classes: dict[str, Any]  # the edge and the share of each that holds something
    classes: int
    items: float | None
    power: float  # of the size that the amounts measure


def as_classes(rows: Rows, flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    """A pair of edges and an amount for each class, in the order of the file."""
    edges, signs, amounts = rows.design["edges"], rows.design["signs"], rows.values
    if np.sum(given := ~np.isnan(amounts)) < 2:
        raise ValueError("a table of classes needs at least two rows")
    if single := edges.shape[1] == 1:
        gaps = np.isnan(edges[:, 0])
        refuse(gaps, edges[:, 0], "the column of edges", "missing", "write pan for the pan")
        edges = _with_signs(edges[:, 0], signs[:, 0], amounts, flags)[:, None]
    else:
        edges = _pairs_with_signs(edges, signs)
    edges = _from_phi(edges) if flags.phi else _from_sizes(edges, flags)
    order = slice(None, None, -1 if edges[0, 0] > edges[-1, 0] else 1)
    edges, amounts, given = edges[order], amounts[order], given[order]
    if single and (turns := edges[1:, 0] < edges[:-1, 0]).any():
        pair = " and ".join(f"{size:g}" for size in edges[turns.argmax() :][:2, 0][order])
        raise ValueError(
            f"the sizes {pair} are out of order: sort the rows, use one unit, give openings and "
            "not mesh numbers, give --phi for φ, and tell samples apart with --by"
        )
    if flags.cumulative:
        edges, amounts = _differences(edges[given], amounts[given], flags)
        return edges[order], amounts[order]
    if missing := np.sum(~given[: 1 + np.flatnonzero(given)[-1]]):
        raise ValueError(f"{missing} of the classes have no amount: write 0 where there was none")
    if not given.all():
        remark(f"took the empty amounts from the size {edges[~given][0, 0]:g} up as 0")
    _ask_if_totals(amounts[given], flags)
    # A pan shows that the sizes are lower edges, and so does a last size with no density.
    evident = not given[-1] if flags.density else edges[0, 0] == 0
    if single and not (flags.listed or evident):
        raise ValueError(
            "say which size of its class each row gives: --listed lower (as for sieves), upper or "
            "middle. If the amounts are heights of a curve, give --density log or linear too"
        )
    edges, amounts = _paired(edges[:, 0], flags) if single else edges, np.nan_to_num(amounts)
    if flags.density:
        amounts = _times_widths(edges, amounts, flags.density)
    # What passed the finest sieve is often washed away, and has no row.
    sieved = flags.bias == "volume" and not (flags.counts or flags.support or flags.density)
    if sieved and edges.min() > 0 and amounts[0] > _MOST_IN_FINEST * amounts.sum():
        remark(f"took it that nothing is below {edges.min():g}: otherwise, add a row for the pan")
    return edges[order], amounts[order]


def _ask_if_totals(amounts: np.ndarray, flags: Flags) -> None:
    """Shares that add up to the whole are no running totals, and a tally often falls."""
    rising, falling = (np.diff(amounts) >= 0).all(), (np.diff(amounts) <= 0).all()
    whole = np.isclose(amounts.sum(), [1, 100], 0.002).any()
    answered = flags.per_class or flags.density or whole or (flags.counts and falling)
    if rising != falling and len(amounts) > 2 and not answered:
        raise ValueError(
            f"the amounts only ever {'rise' if rising else 'fall'} with size. If they are running "
            "totals give --cumulative, and if each is one class's give --per-class"
        )


def tell_of_unlisted_sizes(groups: list[Group], flags: Flags) -> None:
    """A table that was made by counting rows leaves out each group's empty classes."""
    sizes = {group.label: group.rows.design["edges"] for group in groups}
    every = np.unique(np.concatenate(list(sizes.values())))
    for label, own in sizes.items():
        lacking = np.setdiff1d(every[(every > own.min()) & (every < own.max())], own)
        if len(lacking) and own.shape[1] == 1 and not flags.cumulative:
            remark(
                f"group {label!r} lacks the size {lacking[0]:g}, so a class beside it was taken as "
                "wider: if that class was empty, list it with 0"
            )


def _pairs_with_signs(edges: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The smaller edge comes first. A sign opens a class only outwards: "10 to <15" is closed."""
    if (bare := np.isnan(edges).all(axis=1)).any():
        problem = "has neither edge of its class: if it is a total, remove it or give --last-line"
        raise ColumnError(f"the row {{place}} {problem}", row=int(bare.argmax()))
    outwards = np.array([-1, 1])
    if np.sum(edges[:, 0] > edges[:, 1]) > np.sum(edges[:, 0] < edges[:, 1]):
        edges, signs = edges[:, ::-1], signs[:, ::-1]
    opened = signs == outwards
    edges = np.where(np.isnan(edges) & opened[:, ::-1], edges[:, ::-1], edges)
    return np.where(opened, outwards * np.inf, edges)


def _with_signs(
    sizes: np.ndarray, signs: np.ndarray, amounts: np.ndarray, flags: Flags
) -> np.ndarray:
    """The pan is "<40" under the sieve 40, or in φ, ">4" under the sieve 4."""
    if flags.listed == "middle" and (signs.any() or np.isinf(sizes).any()):
        raise ValueError("an open class has no middle: give both edges of each class")
    upwards = -1 if flags.phi else 1
    rank = np.where(np.isfinite(sizes), upwards * sizes, -np.inf)
    finer, coarsest = signs == -upwards, rank == rank.max()
    pan = finer & ~coarsest & (np.sum(sizes == sizes[:, None], axis=1) > 1)
    if (unclear := finer & ~pan).any() and not (flags.cumulative or flags.listed == "upper"):
        raise ValueError(
            f"one class ends at {sizes[unclear][0]:g}, and none begins there: if each size is its "
            "class's upper edge, give --listed upper"
        )
    # Sizes are upper edges if running totals reach their whole at the coarsest.
    whole = amounts == np.nan_to_num(amounts).max()
    upper = whole if flags.cumulative else flags.listed == "upper"
    endless = upper & coarsest & (signs == upwards)
    if flags.phi and endless.any():
        raise ValueError("the coarsest class is open: give both edges of each class")
    return np.where(pan, -np.inf, np.where(endless, np.inf, sizes))


def _from_sizes(edges: np.ndarray, flags: Flags) -> np.ndarray:
    # Sieves in φ are whole, half or quarter steps apart, and other sieves grow by a ratio.
    sizes = np.unique(edges[np.isfinite(edges)])
    in_steps = (sizes % 0.25 == 0).all() and (np.diff(sizes) <= 1).all()
    if flags.phi is None and in_steps and (flags.bias == "volume" or (sizes < 0).any()):
        raise ValueError("if the sizes are sieves in φ give --phi, and if not give --no-phi")
    edges = np.where(edges == -np.inf, 0, edges)
    return np.where(np.isnan(edges), [0, np.inf], edges) if edges.shape[1] == 2 else edges


def _from_phi(edges: np.ndarray) -> np.ndarray:
    """To millimetres."""
    sizes, is_open = 2.0**-edges, ~np.isfinite(edges)
    if edges.shape[1] == 2:
        finest = (sizes == sizes[~is_open].min(initial=np.inf)).any(axis=1, keepdims=True)
        return np.sort(np.where(is_open, np.where(finest, 0, np.inf), sizes))
    return np.where(np.isinf(edges), 0, sizes)


def _paired(sizes: np.ndarray, flags: Flags) -> np.ndarray:
    """By default, a size is the sieve on which the amount was retained."""
    edges = np.append(0, sizes) if flags.listed == "upper" else np.append(sizes, np.inf)
    if flags.listed == "middle":
        with np.errstate(all="ignore"):
            steps, ratios = np.diff(sizes), np.diff(np.log(sizes))
            geometric = ratios.std() / ratios.mean() < steps.std() / steps.mean()
        steps = ratios if geometric else steps
        if steps.max() > 1.5 * steps.min():
            remark("uneven middles leave the edges a guess: list empty classes too, or give edges")
        middles = np.pad(np.log(sizes) if geometric else sizes, 1, "reflect", reflect_type="odd")
        edges = (middles[1:] + middles[:-1]) / 2
        edges = np.exp(edges) if geometric else np.maximum(edges, -np.inf if sizes[0] < 0 else 0)
    return np.column_stack([edges[:-1], edges[1:]])


def _times_widths(edges: np.ndarray, densities: np.ndarray, per: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        widths = np.abs(np.diff(np.log(edges) if per == "log" else edges)[:, 0])
    if (endless := ~np.isfinite(widths) & (densities != 0)).any():
        low, high = edges[endless][0]
        advice = "give both edges of each class, or --listed middle"
        raise ValueError(f"the class from {low:g} to {high:g} has a density but no width: {advice}")
    return densities * np.where(densities == 0, 0, widths)


def _differences(edges: np.ndarray, totals: np.ndarray, flags: Flags) -> tuple[np.ndarray, ...]:
    """Totals pass below the upper edges, or are retained above the lower ones."""
    passing, retained = (np.diff(totals) >= 0).all(), (np.diff(totals) <= 0).all()
    if not (passing or retained):
        raise ValueError("--cumulative needs amounts that only rise or only fall, and not both")
    if not passing:
        remark("took the totals as retained above each size: for mesh numbers, give the openings")
    sizes, most = edges[:, -1 if passing else 0], totals.max()
    ended = sizes[-1] == np.inf if passing else sizes[0] == 0
    complete = any(1 - 1e-6 <= most / whole <= _ROUNDING for whole in (1, 100))
    if not (flags.total or flags.counts or ended or complete):
        where = "above the largest size" if passing else "below the smallest size"
        raise ValueError(
            f"the running totals end at {most:g}. Give the whole with --total: 100 for per cent, "
            f"1 for fractions, or {most:g} if nothing lies {where}"
        )
    if flags.total and most > _ROUNDING * flags.total:
        raise ValueError(f"the running totals reach {most:g}, which is more than --total")
    whole = max(most, flags.total or 0)
    amounts = np.diff(totals if passing else whole - totals, prepend=0, append=whole)
    bounds = np.r_[min(sizes[0], 0), sizes, np.inf]
    if edges.shape[1] == 2:
        bounds[0 if passing else -1] = edges[0, 0] if passing else edges[-1, 1]
    pairs = np.column_stack([bounds[:-1], bounds[1:]])
    # An outermost class has no width if the table itself begins at 0, or ends at infinity.
    empty = pairs[:, 0] == pairs[:, 1]
    empty[1:-1] = False
    if empty[0] and amounts[0]:
        raise ValueError(f"{amounts[0]:g} of the amount is said to pass a size of {sizes[0]:g}")
    kept = ~empty | (amounts > 0)
    return pairs[kept], amounts[kept]


def fit_sizes(edges: np.ndarray, amounts: np.ndarray, flags: Flags) -> Sizes:
    """A pan could hold any number of items, so a basis below that of the amounts leaves it out."""
    bias, power = as_bias(flags.bias), BIAS_POWERS.get(flags.bias, flags.bias)
    low, high = flags.support or (-np.inf, np.inf)
    inside = (edges.max(axis=1) > low) & (edges.min(axis=1) < high)
    size, total = flags.size, amounts[inside].sum()
    if flags.counts:
        refuse(amounts % 1 != 0, amounts, "the counts", "fractional", "name them with --column")
        size = total or None
    pan = inside & (edges.min(axis=1) == 0) & (amounts > 0) & (low <= 0 < power)
    options = {"bias": bias, "weighed": flags.weighed}
    basis = bias if pan.any() else None
    whole = fit_classes(edges, amounts, basis=basis, size=size, support=flags.support, **options)
    by_number, above = whole, {}
    if pan.any():
        edge, share = edges[pan].max(), 1 - amounts[pan].sum() / total
        if not share:
            raise ValueError(f"all of the amount is below {edge:g}, so no size is known")
        items = size and size * share
        by_number = fit_classes(edges, amounts, size=items, support=(edge, high), **options)
        above = dict.fromkeys(BASES[: math.ceil(power)], edge)

    def on_basis(k: int) -> Fit:
        start, more = (whole, k - power) if pan.any() and k >= power else (by_number, k)
        return start.biased(BASES[int(more)] if more % 1 == 0 else as_bias(more)) if more else start

    negative = whole._kde.sample.low < 0
    if negative and flags.basis != "number":
        raise ValueError(f"sizes below 0 have no {flags.basis}: leave out --basis")
    fits = {basis: on_basis(k) for k, basis in enumerate(BASES[: 1 if negative else None])}
    ends = map(float, whole._kde.sample.response.located)
    finest, coarsest = np.argsort(edges[inside].min(axis=1))[[0, -1]]
    opened = {
        name: {"edge": edge, "share": amounts[inside][k] / total}
        for name, edge, k in zip(("pan", "open_class"), ends, (finest, coarsest), strict=True)
        if math.isfinite(edge)
    }
    classes = whole._bars.number  # type: ignore[union-attr]
    return Sizes(fits, above, opened, classes, size or flags.weighed, power)
