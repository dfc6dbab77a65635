"""From a column of labels to the rows of two groups."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import AnyArray, refuse
from .._core.compiling import compiled
from .._core.status import Status, flag, is_traced, on_host
from .labels import as_labels, label_at
from .rules import Columns, visible_rows

_MOST_NAMED = 5


class TwoGroups(NamedTuple):
    members: tuple[AnyArray, AnyArray]
    names: tuple[str, str]  # for messages
    status: AnyArray


def two_groups(group: Any, columns: Columns) -> TwoGroups:
    """Only the labels of rows with mass count, so an empty plot needs none."""
    numbers, visible = as_labels("group", group, len(columns["y"])), visible_rows(columns)
    if is_traced(numbers, visible):
        first, second, status = _split(numbers, visible)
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
def _split(numbers: Array, visible: Array) -> tuple[Array, Array, Array]:
    low, high = jnp.where(visible, numbers, len(numbers)).min(), (numbers * visible).max()
    first, second = visible & (numbers == low), visible & (numbers == high)
    bad = (low < 0) | (low >= high) | jnp.any(visible & ~first & ~second)
    return first, second, flag(bad, Status.BAD_GROUPS)
