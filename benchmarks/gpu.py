"""The memory of 1000 replications, compiled for a T4: python -m benchmarks.gpu

It needs XLA's CUDA plugin but no GPU. See docs/performance.md for the environment.
"""

import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import lbjax as lb
from lbjax._curve.bandwidths import METHODS
from lbjax.study import _run, _step
from lbjax.study._step import cores

from .batches import WORKS, gradient
from .measure import table
from .t4 import Profile, profile

REPLICATIONS = 1000
SIZES = (500, 4096, 20_000)  # 4096 is the longest sample whose slow path takes all pairs
GRADIENT_SIZE = 2000
# The table's rows. Any other name in `WORKS` may be given as an argument.
ROWS = (
    "length bias",
    "cv",
    "bootstrap_mise",
    "cv_score",
    "strata",
    "Vardi",
    "product-limit",
    "counted classes",
    "fit: pdf",
    "fit: simultaneous band",
    "compare, strata",
    "study",
)


def of_batch(name: str, size: int, differentiated: bool = False) -> Profile:
    work = gradient(WORKS[name]) if differentiated else WORKS[name]
    return profile(jax.vmap(work), jax.ShapeDtypeStruct((REPLICATIONS, size), np.float32))


def of_study(model: lb.models.Model, size: int) -> Profile:
    """The default chunk with every selector. An accelerator is given one chunk at a time."""
    plan = _step.Plan("length", lb.Kernel.named("epanechnikov"), False)
    cell = _run.make_cell(model, size, 0, plan)
    indices = np.arange(_run.default_chunk(cell, on_cpu=False), dtype=np.uint32)
    return profile(_step.Step(plan, list(METHODS)).stages(size).__call__, cell, indices)


def _row(name: str) -> list[object]:
    if name == "study":
        chunks = [of_study(lb.models.paper(6), size) for size in SIZES]
        return [name, *(chunk.gigabytes + chunk.results for chunk in chunks), ""]
    plain = [of_batch(name, size).gigabytes for size in SIZES]
    return [name, *plain, of_batch(name, GRADIENT_SIZE, differentiated=True).gigabytes]


def main(names: Sequence[str]) -> None:
    header = ["", *(f"GB at {size:,}" for size in SIZES), f"under grad, at {GRADIENT_SIZE:,}"]
    # Each row has a process of its own, since compiled programs are never freed.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(cores(), context, max_tasks_per_child=1) as pool:
        table(header, pool.map(_row, names))


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
