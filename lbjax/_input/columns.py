"""From a design's keywords to columns of numbers, each as long as the sample."""

import contextlib
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import AnyArray, ColumnError, Numbers, as_vector, is_on_device, one_column
from .._core.bias import power_of
from .._core.compiling import compiled
from .._core.status import is_traced
from .._samples.ranks import ranks
from .design import Design, bias_of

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
        labels = as_labels(labels, len(values))
        columns["cluster"] = labels if isinstance(labels, np.ndarray) else _numbered(labels)
    return columns


@compiled()
def _numbered(labels: Array) -> Array:
    """What `as_labels` does on the host: numbers from 0, and −1 for a label that is unusable."""
    labels = lax.stop_gradient(labels) + 0  # which turns booleans into integers
    return jnp.where((labels.round() == labels) & jnp.isfinite(labels), ranks(labels), -1)


def as_labels(labels: Any, length: int) -> AnyArray:
    """Concrete labels are numbered in their own order, with −1 for missing ones."""
    if is_traced(labels) or is_on_device(labels):
        return as_vector("cluster", labels, length)
    array = labels if isinstance(labels, np.ma.MaskedArray) else _as_given(labels)
    if array.ndim == 2 and array.shape[1] > 1:
        parts = np.stack([as_labels(part, length) for part in array.T], axis=1)
        numbers = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
        return np.where((parts < 0).any(axis=1), -1, numbers)
    array = one_column("cluster", array, length)
    missing, array = np.ma.getmaskarray(array), np.ma.getdata(array)
    if array.dtype == object:
        missing = missing | np.fromiter(map(_is_missing, array), bool)
        distinct = list(dict.fromkeys(array[~missing]))
        with contextlib.suppress(TypeError):  # labels of several types have no order
            distinct = sorted(distinct)
        places = {label: k for k, label in enumerate(distinct)}
        return np.array([-1 if m else places[a] for a, m in zip(array, missing, strict=True)])
    return np.where(missing | (array != array), -1, np.unique(array, return_inverse=True)[1])


def _as_given(labels: Any) -> np.ndarray:
    """NumPy would turn a list's 1 and "1" into one label, and its NaN into a word."""
    return np.asarray(labels, object if isinstance(labels, list | tuple) else None)


def _is_missing(label: object) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas's NA is neither true nor false
        return True
