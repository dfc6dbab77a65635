"""How a result says that it is fine, doubtful or failed."""

import contextlib
import contextvars
import enum
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from sys import _getframe

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

ENABLE_FLOAT64 = (
    'turn on float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1, '
    "or shift and rescale the values"
)
_FIRST_FAILURE = 10
_subject = contextvars.ContextVar("subject", default="")


class DoubtfulResultWarning(UserWarning):
    """The result is usable, but there is a reason to check it."""

    _subject = ""  # see `said_of`


class Status(enum.IntEnum):
    """The meaning of the integers in a result's `status`.

    Codes below 10 mark a usable result, and those from 10 up a failure, whose numbers are NaN.
    Where several apply, the highest is reported. The negative ones say that intervals cannot be
    trusted, and take the place of `OK` and `HEAPED`; see `Fit.interval_status`.

    Examples:
        >>> lb.Status(1).name, lb.Status(1).failed
        ('AT_LOWER_BOUND', False)
    """

    FEW_CLUSTERS = -6
    WIDE_CLASSES = -5
    OPEN_CLASS = -4
    UNWATCHED = -3
    COARSE = -2
    HEAVY_MASSES = -1
    OK = 0
    AT_LOWER_BOUND = 1
    AT_UPPER_BOUND = 2
    UNRESOLVED = 3
    DOMINATED = 4
    HEAPED = 5
    POINT_MASS = 6
    NOT_STATIONARY = 7
    SMALL_RISK_SET = 8
    NOT_CONVERGED = 9
    NEEDS_FLOAT64 = 10
    BAD_BANDWIDTH = 11
    OUTSIDE_SUPPORT = 12
    BAD_BIAS = 13
    ALL_EQUAL = 14
    NOT_POSITIVE = 15
    NOT_FINITE = 16
    TOO_FEW = 17
    BAD_COUNTS = 18
    ALTERED = 19
    BAD_WEIGHTS = 20
    BAD_CLUSTERS = 21
    NO_EVENTS = 22
    BAD_EVENTS = 23
    BAD_DURATIONS = 24
    BAD_CLASSES = 25
    BAD_STRATA = 26
    BAD_GROUPS = 27

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    @property
    def failed(self) -> bool:
        """Whether there is no usable result."""
        return self >= _FIRST_FAILURE


_MESSAGES = {
    Status.FEW_CLUSTERS: (
        "so few clusters decide the estimate that errors and intervals cannot be trusted: sample "
        "more of them. If you gave no strata, check that the clusters' labels do not start again "
        "in each stratum"
    ),
    Status.WIDE_CLASSES: (
        "three classes hold nearly all of the amount, or one is too wide to tell how many items "
        "it holds or how large they are. The shape within them is a guess, which holds only if the "
        "density has one smooth peak: use finer classes, or report the amount's shares at the edges"
    ),
    Status.OPEN_CLASS: (
        "a pan or an open class holds much of the amount, and its sizes are a guess: the mean and "
        "any quantile inside it cannot be trusted. Report its share and the other quantiles, or if "
        "you know its far edge, give that"
    ),
    Status.UNWATCHED: (
        "few or none were at risk for a long time, so those who ended then were not seen, and "
        "survival and its intervals are too high: condition on survival to a later time with start="
    ),
    Status.COARSE: (
        "the values are tied on so few steps that intervals hold only for the values as recorded: "
        "those for the density, or for the sizes before rounding, cannot be trusted. For "
        "those, fit the counts as classes"
    ),
    Status.HEAVY_MASSES: (
        "the masses have so heavy a tail that errors and intervals cannot be trusted: a few values "
        "that were unlikely to be sampled decide the estimate, or would if the sample had them. "
        "For firmer ones sample more, or leave out the values below a threshold, or for durations "
        "that entered late give start="
    ),
    Status.OK: "no problem was found",
    Status.AT_LOWER_BOUND: (
        "the bandwidth is at the lower bound of its search interval, often because of ties or "
        "rounding: try another selector, or lower the bounds"
    ),
    Status.AT_UPPER_BOUND: (
        "the bandwidth is at the upper bound of its search interval: try another selector, or "
        "raise the bounds"
    ),
    Status.UNRESOLVED: (
        "the values span too many bandwidths to be binned or drawn accurately: for a long tail use "
        'scale="log", and otherwise narrow the bounds or fit distant groups of values separately'
    ),
    Status.DOMINATED: (
        "one value holds most of the mass, so the estimate rests on it alone: check the value "
        "with the smallest bias, and whether the bias is right there"
    ),
    Status.HEAPED: (
        "the values are heaped at round numbers, so the bandwidth was chosen to smooth over the "
        "heaps: detail finer than their spacing is lost"
    ),
    Status.POINT_MASS: (
        "many values are ties at one number, a point mass that no density can show: for a "
        "density, fit the other values"
    ),
    Status.NOT_STATIONARY: (
        "the entry times contradict length bias, which needs onsets at a steady rate: leave out "
        "the bias, for the product-limit estimate"
    ),
    Status.SMALL_RISK_SET: (
        "all who were at risk ended at one time, so the curve falls to 0 there and the few who "
        "entered later count for nothing: to describe those, give a later start="
    ),
    Status.NOT_CONVERGED: (
        "the iteration for the masses did not converge, so they are only approximate: turn on "
        "float64, for counts in classes give their size, or for durations give the entry times and "
        "use the product-limit estimate"
    ),
    Status.NEEDS_FLOAT64: (
        "the bandwidth is too small beside the values, or the weights and the bias are too extreme "
        f"or span too much, for their precision: {ENABLE_FLOAT64}"
    ),
    Status.BAD_BANDWIDTH: "a bandwidth or its bounds are unusable: give positive, finite numbers",
    Status.OUTSIDE_SUPPORT: "a value is outside the support: widen the support or remove the value",
    Status.BAD_BIAS: "the bias is not positive and finite at a value: correct one or the other",
    Status.ALL_EQUAL: (
        f"all values are equal, so they have no density; if they should differ, {ENABLE_FLOAT64}"
    ),
    Status.NOT_POSITIVE: (
        "a value is zero or negative, so length, area or volume bias could not have sampled it, "
        "and it has no logarithm: remove it, or give another bias or scale"
    ),
    Status.NOT_FINITE: "a value is NaN or infinite: remove it, or give it a count of 0",
    Status.TOO_FEW: "there are fewer than two values: give more",
    Status.BAD_COUNTS: "a count is negative, fractional or not finite: give whole numbers ≥ 0",
    Status.BAD_WEIGHTS: "a weight is negative or not finite: give numbers ≥ 0",
    Status.BAD_CLUSTERS: (
        "a cluster label is not an exact whole number, or there is only one cluster: label two or "
        "more with integers"
    ),
    Status.BAD_STRATA: (
        "a stratum's label is not an exact whole number, or it has only one cluster: merge such a "
        "stratum with a similar one"
    ),
    Status.BAD_GROUPS: (
        "a group's label is not an exact whole number, or the rows with mass have other than two "
        "labels"
    ),
    Status.NO_EVENTS: (
        "there is no event: every duration is censored, so none tells when durations end"
    ),
    Status.BAD_EVENTS: "an event is not 0 or 1: give 1 or True where a duration ended",
    Status.BAD_DURATIONS: (
        "a time is negative or not finite, or an exit is before its entry: correct that row"
    ),
    Status.BAD_CLASSES: (
        "the edges are not in order, an amount is negative, or a class with mass reaches a size "
        "that the bias cannot sample: correct the table"
    ),
    Status.ALTERED: (
        "the arrays inside the fit were changed, as an optimiser would: leave the fit out of the "
        "parameters that are trained"
    ),
}


def flag(condition: ArrayLike, status: Status) -> Array:
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def worst(*statuses: ArrayLike) -> Array:
    """The highest code, where a negative one still outranks `OK`."""
    highest, lowest = (functools.reduce(pick, statuses) for pick in (jnp.maximum, jnp.minimum))
    return jnp.where(highest == Status.OK, lowest, highest).astype(jnp.int32)


def has_failed(status: Array) -> Array:
    return status >= _FIRST_FAILURE


def nan_if_failed(status: Array, value: Array) -> Array:
    return jnp.where(has_failed(status), jnp.nan, value)


@contextlib.contextmanager
def said_of(subject: str) -> Iterator[None]:
    """Start each warning with what it is about."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    """Warn at the line that called into this package."""
    ours = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warning = DoubtfulResultWarning(_subject.get() + message)
    warning._subject = _subject.get()
    warnings.warn(warning, stacklevel=level)


def printable(text: object) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def first_few(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels[:20])) + ", ..." * (len(labels) > 20)


def aligned(rows: list[list[str]], justify: Callable[[str, int], str] = str.ljust) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]
