"""From a design's keywords to columns of numbers, each as long as the sample."""

from typing import TypeAlias

from .._core.arguments import AnyArray, ColumnError, Numbers, as_vector
from .._core.bias import power_of
from .design import Design, bias_of
from .labels import as_labels

Columns: TypeAlias = dict[str, AnyArray]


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
    if "counts" in columns and columns["counts"].dtype == bool:
        columns["counted"] = columns.pop("counts")  # a mask: it hides rows, and repeats none
    if (labels := design.get("cluster")) is not None:
        columns["cluster"] = as_labels("cluster", labels, len(values))
    return columns
