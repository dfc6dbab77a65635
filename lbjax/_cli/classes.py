"""The forms in which classes are reported, as a pair of edges and an amount for each class."""

import argparse
import re

import numpy as np

from .._core.arguments import ColumnError, refuse
from .class_checks import PER_CENT, ask_if_totals, is_short_of_100, tell_if_incomplete
from .text import remark

_PASSING = re.compile(r"passing|finer|under ?size", re.I)
_GRAMS = re.compile(r"(\b|_)([mk]?g|grams?)(\b|_)")
_RETAINED = re.compile(r"retained|coarser|over ?size", re.I)


def as_classes(
    edges: np.ndarray,
    signs: np.ndarray,
    amounts: np.ndarray,
    name: str,
    arguments: argparse.Namespace,
) -> tuple[np.ndarray, np.ndarray]:
    """In the order of the file. `name` is that of the amounts, and gaps in them are NaN."""
    if edges.shape[1] == 2:
        edges = _pairs_with_signs(edges, signs)
    else:
        edges = _with_signs(edges[:, 0], signs[:, 0], amounts, arguments)[:, None]
    edges = _from_phi(edges) if arguments.phi else _from_sizes(edges, arguments)
    if edges.shape[1] == 1:
        gaps = np.isnan(edges[:, 0])
        refuse(gaps, edges[:, 0], "the column of edges", "missing", "write pan for the pan")
    if np.sum(given := ~np.isnan(amounts)) < 2:
        raise ValueError("a table of classes needs at least two rows")
    order = slice(None, None, -1 if edges[0, 0] > edges[-1, 0] else 1)
    edges, amounts, given = edges[order], amounts[order], given[order]
    if edges.shape[1] == 1 and (turns := edges[1:, 0] < edges[:-1, 0]).any():
        pair = " and ".join(f"{size:g}" for size in edges[turns.argmax() :][:2, 0][order])
        raise ValueError(
            f"the sizes {pair} are out of order: sort the rows, use one unit, give openings and "
            "not mesh numbers, and tell samples apart with --by"
        )
    if arguments.cumulative:
        edges, amounts = _differences(edges[given], amounts[given], name, arguments)
        return edges[order], amounts[order]
    if missing := np.sum(~given[: 1 + np.flatnonzero(given)[-1]]):
        raise ValueError(f"{missing} of the classes have no amount: write 0 where there was none")
    if not given.all():
        remark(f"took the empty amounts from the size {edges[~given][0, 0]:g} up as 0")
    ask_if_totals(amounts[given], name, arguments)
    amounts = np.nan_to_num(amounts)
    if edges.shape[1] == 1:
        if arguments.density and not arguments.listed and given[-1]:
            raise ValueError(
                "say which size of its class each density has: --listed middle, lower or upper"
            )
        edges = _paired(edges[:, 0], arguments.listed)
    if arguments.density:
        amounts = _times_widths(edges, amounts, arguments.density)
    elif not (arguments.counts or arguments.support):
        tell_if_incomplete(edges, amounts, name, arguments)
    return edges[order], amounts[order]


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
    sizes: np.ndarray, signs: np.ndarray, amounts: np.ndarray, arguments: argparse.Namespace
) -> np.ndarray:
    """The pan is "<40" under the sieve 40, or in φ, ">4" under the sieve 4."""
    if arguments.listed == "middle" and (signs.any() or np.isinf(sizes).any()):
        raise ValueError("an open class has no middle: give both edges of each class")
    upwards = -1 if arguments.phi else 1
    rank = np.where(np.isfinite(sizes), upwards * sizes, -np.inf)
    finer, coarsest = signs == -upwards, rank == rank.max()
    pan = finer & ~coarsest & (np.sum(sizes == sizes[:, None], axis=1) > 1)
    if (unclear := finer & ~pan).any() and not (
        arguments.cumulative or arguments.listed == "upper"
    ):
        raise ValueError(
            f"one class ends at {sizes[unclear][0]:g}, and none begins there: if each size is its "
            "class's upper edge, give --listed upper"
        )
    # Sizes are upper edges if running totals reach their whole at the coarsest.
    whole = amounts == np.nan_to_num(amounts).max()
    upper = whole if arguments.cumulative else arguments.listed == "upper"
    endless = upper & coarsest & (signs == upwards)
    if arguments.phi and endless.any():
        raise ValueError("the coarsest class is open: give both edges of each class")
    return np.where(pan, -np.inf, np.where(endless, np.inf, sizes))


def _from_sizes(edges: np.ndarray, arguments: argparse.Namespace) -> np.ndarray:
    edges = np.where(edges == -np.inf, 0, edges)
    if edges.shape[1] == 2:
        return np.where(np.isnan(edges), [0, np.inf], edges)
    if arguments.phi is None and (edges < 0).any():
        remark("took the sizes as they stand, though some are negative: for sieves in φ give --phi")
    return edges


def _from_phi(edges: np.ndarray) -> np.ndarray:
    """To millimetres."""
    sizes, is_open = 2.0**-edges, ~np.isfinite(edges)
    if edges.shape[1] == 2:
        finest = (sizes == sizes[~is_open].min(initial=np.inf)).any(axis=1, keepdims=True)
        return np.sort(np.where(is_open, np.where(finest, 0, np.inf), sizes))
    return np.where(np.isinf(edges), 0, sizes)


def _paired(sizes: np.ndarray, listed: str | None) -> np.ndarray:
    """By default, a size is the sieve on which the amount was retained."""
    edges = np.append(0, sizes) if listed == "upper" else np.append(sizes, np.inf)
    if listed == "middle":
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


def _differences(
    edges: np.ndarray, totals: np.ndarray, name: str, arguments: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """Totals pass below the upper edges, or are retained above the lower ones."""
    passing, retained = (np.diff(totals) >= 0).all(), (np.diff(totals) <= 0).all()
    if not (passing or retained):
        raise ValueError(
            "--cumulative needs amounts that only rise or only fall, and these do both"
        )
    if passing != retained and (_RETAINED if passing else _PASSING).search(name):
        raise ValueError(
            f"{name!r} {'rises' if passing else 'falls'} with size, which its name contradicts: "
            "give the sieves' openings and not their mesh numbers, or --phi, or rename the column"
        )
    sizes = edges[:, -1 if passing else 0]
    ended = sizes[-1] == np.inf if passing else sizes[0] == 0
    whole = arguments.total or (
        totals.max() if ended or arguments.counts else _whole(totals.max(), name, bool(passing))
    )
    if ended and not arguments.total and is_short_of_100(whole, name):
        remark(f"took {whole:g} as the whole, though {name!r} should reach 100 (--total sets it)")
    if whole < totals.max():
        raise ValueError(f"the running totals reach {totals.max():g}, which is more than --total")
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


def _whole(most: float, name: str, passing: bool) -> float:
    """What running totals would reach if the table went on."""
    # A spreadsheet shows fractions as per cent, so a name can mislead.
    whole = 1 if most <= 1.005 and (most >= 0.995 or not PER_CENT.search(name)) else 100
    where = "above the largest size" if passing else "below the smallest size"
    if -1e-6 <= most / whole - 1 <= 0.005:  # rounded shares may add up to a little more
        return most
    if most > whole:
        remark(f"took {most:g} as the whole, with nothing {where} (--total sets it)")
        return most
    if (most <= whole / 2 or _GRAMS.search(name)) and not PER_CENT.search(name):
        raise ValueError(
            f"the running totals end at {most:g}. Give the whole with --total: {whole} if they are "
            f"shares, or {most:g} if nothing lies {where}"
        )
    kind = "fractions" if whole == 1 else "per cent"
    rest = f"{whole - most:.4g} {where}"
    remark(f"took the totals as {kind}, which leaves {rest} (--total sets the whole)")
    return whole
