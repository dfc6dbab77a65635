"""Memory, kernels and loops of 1000 replications, compiled for a T4: python -m benchmarks.gpu

It needs XLA's CUDA plugin but no GPU. See docs/performance.md for the environment.
"""

import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import lbjax as lb
from lbjax._selection.bandwidth import METHODS
from lbjax.study import _run, _step
from lbjax.study._devices import cores

from .batches import WORKS, gradient
from .measure import table
from .t4 import Profile, profile

REPLICATIONS = 1000
SIZES = (50, 500, 4096, 20_000)  # 4096 is the longest sample whose slow path takes all pairs
GRADIENT_SIZES = (500, 2000)
STUDY_SIZES = (50, 4096, 20_000, 10**6, 10**7)
STUDY_MODELS = {
    "the paper's sixth model": lb.models.paper(6),
    "a model with a spike": lb.models.mixture(
        [lb.models.gamma(3.0), lb.models.normal(2, 0.003)], [9, 1]
    ),
}


def of_batch(name: str, size: int, differentiated: bool = False) -> Profile:
    work = gradient(WORKS[name]) if differentiated else WORKS[name]
    return profile(jax.vmap(work), jax.ShapeDtypeStruct((REPLICATIONS, size), np.float32))


def of_study(model: str, size: int, as_published: bool = False) -> Profile:
    """The default chunk with every selector. An accelerator is given one chunk at a time."""
    plan = _step.Plan("length", lb.Kernel.named("epanechnikov"), as_published)
    cell = _run.make_cell(STUDY_MODELS[model], size, 0, plan)
    indices = np.arange(_run.default_chunk(cell, on_cpu=False), dtype=np.uint32)
    return profile(_step.Step(plan, list(METHODS)).stages(size).__call__, cell, indices)


def _row(name: str) -> list[object]:
    plain = {size: of_batch(name, size) for size in SIZES}
    gradients = [of_batch(name, size, True).gigabytes for size in GRADIENT_SIZES]
    memory = [found.gigabytes for found in plain.values()]
    return [name, *memory, max(gradients), plain[500].kernels, plain[500].steps, plain[500].waits]


def _study_row(model: str, as_published: bool) -> list[object]:
    found = map(functools.partial(of_study, model, as_published=as_published), STUDY_SIZES)
    return [model + ", as published" * as_published, *(p.gigabytes + p.results for p in found)]


def main(names: list[str]) -> None:
    # Each row has a process of its own, since compiled programs are never freed.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(cores(), context, max_tasks_per_child=1) as pool:
        if works := [name for name in names if name != "study"]:
            sizes = [f"GB at {size:,}" for size in SIZES]
            table(["", *sizes, "under grad", "kernels", "steps", "waits"], pool.map(_row, works))
        if "study" in names:
            models = [*STUDY_MODELS, next(iter(STUDY_MODELS))]
            rows = pool.map(_study_row, models, [False, False, True])
            table(["the study", *(f"GB at {size:,}" for size in STUDY_SIZES)], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or [*WORKS, "study"])
