"""From a design's keywords to columns of numbers, each as long as the sample."""

import jax.numpy as jnp
import numpy as np

from .._core.arguments import AnyArray, ColumnError, Numbers, as_vector
from .._core.bias import power_of
from .._core.status import is_traced
from .design import Design, bias_of, given
from .labels import as_labels, within_strata
from .rules import Columns, visible_rows
from .times import tied_again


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
        if not is_traced(column) and np.isfinite(column).all():
            return column
        xp = jnp if is_traced(column, hidden) else np
        return xp.where(hidden & ~xp.isfinite(column), xp.full_like(column, number), column)

    return {"counts": filled(counts, weights == 0, 1), "weights": filled(weights, counts == 0, 0)}
