"""Cluster labels of any type, as whole numbers from 0."""

import contextlib
from typing import Any

import numpy as np

from .._core.arguments import AnyArray, as_vector, is_placed, one_column
from .._core.status import is_traced


def as_labels(labels: Any, length: int) -> AnyArray:
    """Concrete labels are numbered in their own order, with −1 for missing ones."""
    if is_traced(labels) or is_placed(labels):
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
