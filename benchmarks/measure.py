"""Timing two things against each other, and printing tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float  # the median, once compiled
    compilation: float  # what the first call took beyond that
    result: Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def race(*works: Callable[[], Any], rounds: int = 7, burst: int = 1) -> list[Timing]:
    """The contestants take turns, so that a busy moment slows them all."""
    firsts = [timed(work) for work in works]
    laps = [[[timed(work)[0] for _ in range(burst)] for work in works] for _ in range(rounds)]
    medians = [statistics.median(t for lap in laps for t in lap[k]) for k in range(len(works))]
    return [
        Timing(median, max(first - median, 0), result)
        for median, (first, result) in zip(medians, firsts, strict=True)
    ]


def new_process(*words: str, **settings: str) -> str:
    # This process already holds the GPU, if there is one.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *words]
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=environment
    ).stdout


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def peak_error(estimate: Any, exact: Any) -> str:
    return f"{np.abs(np.asarray(estimate) - exact).max() / exact.max():.0e}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def biased_sample(shape: int | tuple[int, ...]) -> np.ndarray:
    """Length-biased draws from the gamma density with shape 3."""
    return np.random.default_rng(0).gamma(4.0, size=shape)


def geometric_mean_and_worst(ratios: Sequence[float]) -> str:
    return f"{np.exp(np.log(ratios).mean()):.2f} / {max(ratios):.2f}"


def in_batches(function: Callable[..., Any], size: int = 25) -> Callable[..., Any]:
    """A function of one sample, compiled once for each shape, over all rows of its arguments."""
    batched = jax.jit(jax.vmap(function, (0, None)))

    def call(rows: Any, shared: Any) -> Any:
        starts = range(0, len(jax.tree.leaves(rows)[0]), size)
        parts = [
            batched(jax.tree.map(lambda a, k=k: a[k : k + size], rows), shared) for k in starts
        ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    return call
