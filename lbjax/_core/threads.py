"""Sharing out concrete work that would otherwise run on one core."""

import collections
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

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


def side_by_side(work: Callable[[Any], Tree], items: Iterable[Any]) -> Iterator[Tree]:
    """`map`, with a few results under way at once. The threads lack the caller's JAX contexts."""
    threads = min(cores(), _MOST_THREADS)
    running: collections.deque[Future[Tree]] = collections.deque()
    # Not the shared pool, which would wait on itself if `work` came to `in_threads`.
    with ThreadPoolExecutor(threads, "lbjax") as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(min(cores(), _MOST_THREADS), "lbjax")
