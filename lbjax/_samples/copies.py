"""Private copies of NumPy columns, in few passes, and in memory that JAX adopts as it is."""

from collections.abc import Callable

import numpy as np

from .._core.numerics import Tree
from .._core.threads import in_threads

# JAX adopts a buffer that starts on a cache line. One on a huge page is also faster to first fill.
_CACHE_LINE, _HUGE_PAGE = 2**6, 2**21
_BLOCK = 2**17


def _adoptable(dtype: np.dtype, length: int) -> np.ndarray:
    """Memory for a private copy that JAX can take as it is."""
    alignment = _HUGE_PAGE if length * dtype.itemsize >= _HUGE_PAGE else _CACHE_LINE
    memory = np.empty(length * dtype.itemsize + alignment, np.uint8)
    start = -memory.ctypes.data % alignment
    return memory[start : start + length * dtype.itemsize].view(dtype)


def scaled_copy(
    column: np.ndarray, dtype: np.dtype, length: int, scale: float | None
) -> np.ndarray:
    copy = _adoptable(dtype, length)
    with np.errstate(over="ignore"):
        if scale is None:
            copy[: len(column)] = column
        else:
            np.divide(column, np.float64(scale), out=copy[: len(column)], casting="same_kind")
    return copy


def copy_and_range(
    values: np.ndarray, dtype: np.dtype, length: int
) -> tuple[np.ndarray, float, float]:
    copy = _adoptable(dtype, length)

    def of_block(rows: slice) -> tuple[float, float]:
        block = copy[rows]
        block[:] = values[rows]
        return block.min(), block.max()  # while it is in the cache

    extremes = np.array(_by_blocks(of_block, len(values)))
    return copy, float(extremes.min()), float(extremes.max())


def rescaled(copy: np.ndarray, size: int, scale: float, invert: bool) -> np.ndarray:
    """The first values over the scale, or the scale over them, in place."""

    def of_block(rows: slice) -> None:
        block = copy[rows]
        np.divide(scale if invert else block, block if invert else scale, out=block)

    _by_blocks(of_block, size)
    return copy


def _by_blocks(work: Callable[[slice], Tree], size: int) -> list[Tree]:
    blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]

    def of_part(k: int, parts: int) -> list[Tree]:
        with np.errstate(all="ignore"):
            return [
                work(rows)
                for rows in blocks[k * len(blocks) // parts : (k + 1) * len(blocks) // parts]
            ]

    return [result for part in in_threads(of_part, size) for result in part]
