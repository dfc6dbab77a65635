"""Sharing out passes over a long, concrete sample, which would otherwise run on one core."""

import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from . import plan
from .numerics import Tree

_MOST_THREADS = 4  # beyond which memory is the limit


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def in_threads(work: Callable[[int, int], Tree], length: int) -> list[Tree]:
    """`work(k, parts)` for each part, all at once."""
    parts = min(cores(), _MOST_THREADS) if length >= plan.LEAST_THREADED else 1
    others = [_pool(os.getpid()).submit(work, k, parts) for k in range(1, parts)]
    return [work(0, parts), *(other.result() for other in others)]


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "lbjax")
