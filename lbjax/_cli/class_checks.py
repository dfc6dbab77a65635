"""Remarks and questions on a table of classes that may not mean what the flags say."""

import argparse
import re
from collections.abc import Sequence

import numpy as np

from .text import remark

_PHI = re.compile(r"(?<![a-z])phi(?![a-z])|[φϕ]", re.I)
_MESH = re.compile(r"^(u\.?s\.?|tyler|astm)?[ _]?mesh$|(mesh|sieve|astm)[ _]?(no\b|num|#)", re.I)
_MIDDLE = re.compile(r"mid|cent(re|er)|(?<![a-z])(mark|mean)(?![a-z])", re.I)
_UPPER = re.compile(r"upper|(?<![a-z])(max(imum)?|high)(?![a-z])", re.I)
_PER_LOG = re.compile(r"[dΔ] ?(log|ln)", re.I)
_PER_SIZE = re.compile(r"/ ?[dΔ] ?\(?[dr]p?\b", re.I)
_DENSITY = re.compile(r"/ ?[dΔ] ?(log|ln|\(?[dr]p?\b)|dlog|dln|density|\bq[0-3]\b.*(1/|%/)", re.I)
_TOTALS = re.compile(r"cum|passing|finer|coarser|(under|over) ?size", re.I)
PER_CENT = re.compile(r"%|pct|per ?cent", re.I)
_MOST_IN_FINEST = 0.05  # of a sieving that has no pan, before that looks forgotten
_MEASURES = {
    "volume": re.compile(
        r"passing|retained|finer|weight|mass|volume|(\b|_)(wt|g|d[VM])(\b|_)", re.I
    ),
    "none": re.compile(r"\bdN"),
}


def check_names(
    amounts: Sequence[str], edges: Sequence[str], arguments: argparse.Namespace
) -> None:
    """A column's name often shows that a flag was forgotten."""
    if arguments.phi is None and len(edges) == 1 and _PHI.search(edges[0]):
        raise ValueError(f"if {edges[0]!r} holds sieves in φ give --phi, and if not give --no-phi")
    if arguments.phi is None and re.search(r"\(ø\)", edges[0], re.I):  # also a sign for diameter
        remark(f"took {edges[0]!r} as sizes: for sieves in φ give --phi")
    if _MESH.search(edges[0]):
        remark(f"took {edges[0]!r} as sizes: if it holds mesh numbers, give the openings instead")
    middle, upper = (len(edges) == 1 and words.search(edges[0]) for words in (_MIDDLE, _UPPER))
    if middle and arguments.cumulative:
        remark(f"took {edges[0]!r} as the edges at which the totals were read, and not as middles")
    elif (middle or upper) and not (arguments.listed or arguments.cumulative):
        raise ValueError(
            f"say what {edges[0]!r} gives of each class: --listed middle, lower or upper"
        )
    for name in amounts:
        if not (arguments.density or arguments.per_class) and _DENSITY.search(name):
            remark(f"took {name!r} as amounts: if it holds densities, give --density log or linear")
        if arguments.density == "linear" and _PER_LOG.search(name):
            remark(f"{name!r} sounds like densities that need --density log")
        if arguments.density == "log" and _PER_SIZE.search(name):
            remark(f"{name!r} sounds like densities that need --density linear")
        for bias, words in _MEASURES.items():
            if words.search(name) and arguments.bias != bias:
                remark(f"{name!r} sounds like amounts that need --bias {bias}")


def tell_of_unlisted_sizes(sizes: dict[str, np.ndarray]) -> None:
    """A table that was made by counting rows leaves out each group's empty classes."""
    every = np.unique(np.concatenate([[], *sizes.values()]))
    for label, own in sizes.items():
        inside = (every > own.min(initial=np.inf)) & (every < own.max(initial=-np.inf))
        if len(lacking := np.setdiff1d(every[inside], own)):
            remark(
                f"group {label!r} lacks the size {lacking[0]:g}, so a class beside it was taken as "
                "wider: if that class was empty, list it with 0"
            )


def is_short_of_100(total: float, name: str) -> bool:
    """A spreadsheet shows fractions as per cent, so a total of 1 is whole too."""
    return bool(PER_CENT.search(name)) and total < 98 and abs(total - 1) > 0.02


def tell_if_incomplete(
    edges: np.ndarray, amounts: np.ndarray, name: str, arguments: argparse.Namespace
) -> None:
    """What passed the finest sieve is often washed away, and has no row."""
    total, finest = amounts.sum(), edges[0].min()
    short = is_short_of_100(total, name)
    taken = f"took the sum of {name!r}, {total:.4g}, as the whole"
    cut_off = arguments.bias == "volume" and amounts[0] > _MOST_IN_FINEST * total
    if finest > 0 and (short or cut_off):
        remark(
            f"{taken}, with nothing below {finest:g}: "
            "if there was more, add a row for the pan or the class that holds it"
        )
    elif short:
        remark(f"{taken}: if there was more, add a row for the class that holds it")
    elif PER_CENT.search(name) and total > 102:
        remark(f"{taken}, though per cent should add up to 100: check the amounts")


def ask_if_totals(amounts: np.ndarray, name: str, arguments: argparse.Namespace) -> None:
    steps, most = np.diff(amounts), amounts.max()
    rising, falling = (steps >= 0).all(), (steps <= 0).all()
    if arguments.per_class or arguments.density or rising == falling or len(amounts) < 3:
        return
    # Running totals of shares stay within the whole, but add up to more.
    shares = most <= 100.5 and amounts.sum() > (1.01 if most <= 1.005 else 101)
    complete = shares and min(abs(most - 100), 100 * abs(most - 1)) <= 0.5
    by_weight = arguments.bias == "volume" and len(amounts) > 3 and abs(amounts.sum() - 100) > 0.2
    question = (
        f"the amounts only ever {'rise' if rising else 'fall'} with size. If they are running "
        "totals give --cumulative, and if each is one class's give --per-class"
    )
    if (
        complete
        or _TOTALS.search(name)
        or (not arguments.counts and (by_weight or (shares and rising)))
    ):
        raise ValueError(question)
    if not arguments.counts and (shares or rising):
        remark(question)
