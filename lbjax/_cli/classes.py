"""The usual layouts of a table of classes, as a row of edges and an amount for each class."""

import argparse
import warnings

import numpy as np

from .._core.arguments import refuse


def as_classes(
    edges: np.ndarray, amounts: np.ndarray, arguments: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """One column of edges gives the sieve on which each amount was retained."""
    if len(amounts) < 2:
        raise ValueError("a table of classes needs at least two rows")
    if edges.shape[1] == 1:
        refuse(
            np.isnan(edges[:, 0]),
            edges[:, 0],
            "the column of edges",
            "missing",
            "write 0 for the pan",
        )
    edges = np.where(np.isnan(edges) | (edges == -np.inf), [0, np.inf][: edges.shape[1]], edges)
    order = slice(None, None, -1 if edges[0, 0] > edges[-1, 0] else 1)
    edges, amounts = edges[order], amounts[order]
    steps = np.diff(amounts)
    passing, retained = bool((steps >= 0).all()), bool((steps <= 0).all())
    if arguments.cumulative:
        if not (passing or retained):
            raise ValueError(
                "--cumulative needs amounts that only rise or only fall, and these do both"
            )
        edges, amounts = _differences(edges, amounts, passing, bool(arguments.counts))
    elif (
        (passing or retained)
        and len(amounts) > 2
        and abs(amounts.max() - 100) <= 0.5
        and amounts.sum() > 101
        and not arguments.per_class
    ):
        raise ValueError(
            "the amounts only ever rise, to 100. If they are running totals give --cumulative, and "
            "if each is one class's give --per-class"
        )
    if edges.shape[1] == 1:
        edges = np.stack([edges[:, 0], np.append(edges[1:, 0], np.inf)], axis=1)
    return edges[order], amounts[order]


def _differences(
    edges: np.ndarray, totals: np.ndarray, passing: bool, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Totals pass below the upper edges, or are retained above the lower ones."""
    if edges.shape[1] == 2:
        return edges, np.diff(totals, prepend=0) if passing else -np.diff(totals, append=0)
    whole = totals.max()
    if not counts and 50 < whole < 99.5 and (passing or edges[0, 0] > 0):
        where = "above the largest" if passing else "below the smallest"
        warnings.warn(
            f"took the totals as per cent, which leaves {100 - whole:.4g} {where} size",
            stacklevel=1,
        )
        whole = 100
    amounts = np.diff(totals if passing else whole - totals, prepend=0, append=whole)
    if edges[0, 0] > 0:
        return np.vstack([[0], edges]), amounts
    if amounts[0]:
        raise ValueError(f"{amounts[0]:g} of the amount is said to pass a size of 0")
    return edges, amounts[1:]
