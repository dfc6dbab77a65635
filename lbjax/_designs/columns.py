"""From a design's keywords to columns of numbers, each as long as the sample.

A duration is usually the difference of two ages or dates, and is only as precise as they were. Its
digits show that precision: it is a whole multiple of their unit in the last place. Survival
estimates hang on which times are equal, so such errors would change them at any sample size.
"""

import contextlib
import functools
import operator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.budget import fall_back
from .._engine.compiling import compiled, is_traced, on_any_mesh, usual_rules
from .._engine.host import (
    AnyArray,
    ColumnError,
    Numbers,
    as_vector,
    is_missing,
    known,
    on_host,
    one_column,
    refuse,
    working_dtype,
)
from .._engine.status import Status, flag
from .._samples.ranks import ranks
from .keywords import Design, bias_of, given, label_at, labels_as_given, power_of

Columns: TypeAlias = dict[str, AnyArray]
_MOST_NAMED = 5
# A time whose last binary digit is worth more than this is exact, as whole numbers and halves are.
# That of a calendar year in float32 is worth half as much.
_COARSEST_DIGIT = 2.0**-12
_ERRORS = 4  # in typical last digits. Both ages were rounded, and some are larger than most.
_MOST_EXAMINED = 2**10  # times, for their typical last digit


# A row with a 0 in one of these columns is hidden, and the other columns' rules do not apply to it.
# After a 0 in the first kind the row was never drawn. After one in the second, it was drawn but is
# no part of the population, and its cluster still counts.
REMOVING, EMPTYING = ("counts", "counted"), ("weights", "at risk", "among")
HIDING = REMOVING + EMPTYING
LABELS = ("cluster", "strata")


def visible_rows(columns: Columns) -> AnyArray:
    """A mask, or `True` if no column can hide a row."""
    shown = [columns[name] > 0 for name in HIDING if name in columns]
    return functools.reduce(operator.and_, shown, True)


def drawn_rows(columns: Columns) -> AnyArray:
    """The same for the rows that belong to the design. An empty row needs a label to do so."""
    kept = [columns[name] > 0 for name in REMOVING if name in columns]
    return functools.reduce(operator.and_, kept, columns.get("cluster", 0) >= 0)


def read_columns(y: Numbers, design: Design) -> Columns:
    values = as_vector("y", y)
    if len(values) < 2:
        fault = "has only one value" if len(values) else "is empty"
        raise ColumnError(f"{{column}} {fault}: a density needs at least two different values")
    columns, bias = {"y": values}, bias_of(design)
    if power_of(bias) is None and not callable(bias):
        columns["the bias"] = as_vector("bias", bias, len(values))  # type: ignore[arg-type]
    for name in ("counts", "weights", "event", "entry"):
        if (column := design.get(name)) is not None:
            columns[name] = as_vector(name, column, len(values))  # type: ignore[arg-type]
    if {"counts", "weights"} <= columns.keys():
        columns |= _without_hidden_gaps(columns["counts"], columns["weights"])
    if "counts" in columns and columns["counts"].dtype == bool:
        columns["counted"] = columns.pop("counts")  # a mask: it hides rows, and repeats none
    if given(design, "event", "entry"):
        times: Columns = {name: columns[name] for name in ("y", "entry") if name in columns}
        columns |= tied_again(times, visible_rows(columns))
    for name in given(design, "_among", "_copies"):
        columns[name.lstrip("_")] = design.get(name)
    for name in given(design, "cluster", "strata"):
        columns[name] = as_labels(name, design.get(name), len(values))
    if "cluster" in columns and "strata" in columns:
        columns["cluster"] = within_strata(columns["cluster"], columns["strata"])
    return columns


def _without_hidden_gaps(counts: AnyArray, weights: AnyArray) -> Columns:
    """A 0 in either hides a gap in the other. An empty row that has no count was drawn once."""

    def filled(column: AnyArray, hidden: AnyArray, number: int) -> AnyArray:
        if np.isfinite(known(column, np.nan)).all():
            return column
        xp = jnp if is_traced(column, hidden) else np
        return xp.where(hidden & ~xp.isfinite(column), xp.full_like(column, number), column)

    return {"counts": filled(counts, weights == 0, 1), "weights": filled(weights, counts == 0, 0)}


def _may_have_merged(labels: AnyArray) -> AnyArray:
    """Which are floats so large that the next whole number could have been rounded to them."""
    if not jnp.issubdtype(labels.dtype, jnp.floating):
        return np.False_
    return (abs(labels) >= 2 / float(jnp.finfo(labels.dtype).eps)) & (abs(labels) < np.inf)


@compiled()
def _numbered(labels: Array) -> Array:
    """What `as_labels` does on the host: numbers from 0, and −1 for a label that is unusable."""
    labels = lax.stop_gradient(labels) + 0  # which turns booleans into integers
    exact = ~_may_have_merged(labels)
    return jnp.where((labels.round() == labels) & jnp.isfinite(labels) & exact, ranks(labels), -1)


def as_labels(name: str, labels: Any, length: int) -> AnyArray:
    """Numbers from 0 in the labels' own order, with −1 for missing ones.

    Floats so large that two may have been rounded to one are refused.
    """
    if isinstance(labels, jax.core.Tracer):
        columns = labels.T if labels.ndim == 2 else [labels]
        numbered = [_numbered(as_vector(name, column, length)) for column in columns]
        return functools.reduce(
            lambda outer, inner: jnp.where(outer < 0, -1, _paired(inner, outer)), numbered
        )
    array = labels if isinstance(labels, np.ma.MaskedArray) else labels_as_given(labels)
    if array.ndim == 2 and array.shape[1] > 1:
        parts = np.stack([as_labels(name, part, length) for part in array.T], axis=1)
        numbers = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
        return np.where((parts < 0).any(axis=1), -1, numbers)
    array = one_column(name, array, length)
    missing, array = np.ma.getmaskarray(array), np.ma.getdata(array)
    fault = f"too large for {array.dtype} to keep labels apart"
    refuse(_may_have_merged(array) & ~missing, array, name, fault, "give integers or text")
    if array.dtype == object:
        missing = missing | np.fromiter(map(is_missing, array), bool)
        distinct = list(dict.fromkeys(array[~missing]))
        with contextlib.suppress(TypeError):  # labels of several types have no order
            distinct = sorted(distinct)
        places = {label: k for k, label in enumerate(distinct)}
        return np.array([-1 if m else places[a] for a, m in zip(array, missing, strict=True)])
    return np.where(missing | (array != array), -1, np.unique(array, return_inverse=True)[1])


def within_strata(clusters: AnyArray, strata: AnyArray) -> AnyArray:
    """Numbered anew, so that one label in two strata names two clusters."""
    if not (isinstance(clusters, np.ndarray) and isinstance(strata, np.ndarray)):
        return _paired(clusters, strata)
    pairs = strata.astype(np.int64) * (len(clusters) + 1) + clusters
    return np.where(clusters < 0, -1, np.unique(pairs, return_inverse=True)[1])


@compiled()
def _paired(clusters: Array, strata: Array) -> Array:
    rows = jnp.arange(len(clusters), dtype=jnp.int32)
    outer, inner, rows = lax.sort((strata, clusters, rows), num_keys=2)
    new = (jnp.diff(outer) != 0) | (jnp.diff(inner) != 0)
    numbers = jnp.pad(jnp.cumsum(new, dtype=jnp.int32), (1, 0))
    return jnp.where(clusters < 0, -1, numbers.at[rows].set(numbers))


class TwoGroups(NamedTuple):
    members: tuple[AnyArray, AnyArray]
    names: tuple[str, str]  # for messages
    status: AnyArray


def two_groups(group: Any, columns: Columns) -> TwoGroups:
    """Only the labels of rows with mass count, so an empty plot needs none."""
    numbers, visible = as_labels("group", group, len(columns["y"])), visible_rows(columns)
    if is_traced(numbers, visible):
        first, second, status = _split_in_two(numbers, visible)
        return TwoGroups((first, second), ("the first group", "the second group"), status)
    numbers, visible = np.broadcast_arrays(*on_host(numbers, visible))
    unshown, advice = np.full(len(numbers), None), "give every row with mass a label"
    refuse(visible & (numbers < 0), unshown, "group", "missing or not whole", advice)
    found, places = np.unique(numbers[visible], return_index=True)
    labels = [label_at(group, row) for row in np.flatnonzero(visible)[places[:_MOST_NAMED]]]
    if len(found) != 2:
        listed = f" ({'; '.join(labels)}{'; ...' * (len(found) > _MOST_NAMED)})" * bool(labels)
        advice = ": to compare two of them, give the others a weight of 0" * (len(found) > 2)
        raise ValueError(
            f"group must have two labels among the rows with mass, but has {len(found)}"
            f"{listed}{advice}"
        )
    first, second = (visible & (numbers == number) for number in found)
    names = f"group {labels[0]}", f"group {labels[1]}"
    return TwoGroups((first, second), names, np.int32(Status.OK))


@compiled()
def _split_in_two(numbers: Array, visible: Array) -> tuple[Array, Array, Array]:
    low, high = jnp.where(visible, numbers, len(numbers)).min(), (numbers * visible).max()
    first, second = visible & (numbers == low), visible & (numbers == high)
    bad = (low < 0) | (low >= high) | jnp.any(visible & ~first & ~second)
    return first, second, flag(bad, Status.BAD_GROUPS)


@usual_rules()
@on_any_mesh
def tied_again(times: dict[str, AnyArray], shown: AnyArray) -> dict[str, AnyArray]:
    """The columns, with each run of times that differ by such errors set to its least.

    Nothing changes unless all the runs are narrow and lie clearly apart.
    """
    traced, dtype = is_traced(*times.values(), shown), working_dtype(times["y"])
    xp: Any = jnp if traced else np
    precise = not traced and any(column.dtype == np.float64 for column in times.values())
    with np.errstate(over="ignore", invalid="ignore"):
        given = xp.stack([column.astype(float if precise else dtype) for column in times.values()])
        fixed = lax.stop_gradient(given) if traced else given
        known = shown & (fixed > 0) & (fixed < np.inf)
        # Positive floats are in the order of their bits, and XLA sorts integers far faster.
        bits = xp.where(known, fixed, np.inf).ravel().view(f"i{given.dtype.itemsize}")
        ordered = (lax.sort(bits, is_stable=False) if traced else np.sort(bits)).view(given.dtype)
        gaps = xp.diff(ordered, prepend=ordered.dtype.type(-np.inf))
        slack = _rounding_slack(xp, ordered[:: 1 + len(ordered) // _MOST_EXAMINED])
        split = xp.any((gaps > 0) & (gaps <= slack)) & ~xp.any((gaps > slack) & (gaps <= 2 * slack))

        def least_of_runs() -> AnyArray:
            starts = xp.where(gaps > slack, ordered, 0)
            least = lax.cummax(starts) if traced else np.maximum.accumulate(starts)
            places = xp.minimum(xp.searchsorted(ordered, fixed), len(least) - 1)
            return xp.where(xp.any(ordered - least > slack), fixed, least[places])

        if not traced and not split:
            return {}
        least = fall_back(~split, fixed, least_of_runs) if traced else least_of_runs()
        tied = xp.where(known, least + (given - fixed), given).astype(dtype)
    return dict(zip(times, tied, strict=True))


def _rounding_slack(xp: Any, times: AnyArray) -> AnyArray:
    """A few times the geometric mean of what their last digits that are not 0 are worth."""
    bits = np.finfo(times.dtype).nmant + 1
    fractions, exponents = xp.frexp(xp.where(times < np.inf, times, 0))
    digits = (fractions * 2.0**bits).astype(f"i{times.dtype.itemsize}")
    logs = xp.log2(xp.maximum(digits & -digits, 1).astype(times.dtype))
    logs += (exponents - bits).astype(times.dtype)
    inexact = (digits != 0) & (logs <= np.log2(_COARSEST_DIGIT))
    count = inexact.sum(dtype=times.dtype)
    return _ERRORS * (count > 0) * 2 ** (xp.sum(logs * inexact) / xp.maximum(count, 1))
