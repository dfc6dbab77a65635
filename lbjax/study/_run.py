"""Running a study, cell by cell and chunk by chunk."""

import functools
import math
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._curve.bandwidths import METHODS
from .._designs.keywords import Bias, as_function
from .._engine.compiling import usual_rules
from .._engine.host import as_count
from .._engine.numerics import look_up
from .._paper.kernels import EPANECHNIKOV, Kernel, as_kernel
from ..models import paper
from ..models._model import Model, cell_rule, edges_of, sampling_table
from ._error import Row, Tally, tabulate_truth
from ._result import Result
from ._step import (
    GENERATOR,
    Cell,
    Method,
    Plan,
    Step,
    devices_for,
    is_cpu,
    placing_its_own_data,
    step_length,
)
from ._store import Store

PAPER_MODELS = (1, 2, 3, 4, 5, 6)
PAPER_SIZES = (50, 100, 200, 500)
PAPER_METHODS = ("rule_of_thumb", "cv", "bootstrap_opt", "bootstrap_rt", "bootstrap_mise")
_ORACLES = ("ise", "mise")
_MOST_REPLICATIONS = 10**8
_MOST_SIZE = 10**7
_MOST_VALUES_PER_DEVICE = 2**24


@placing_its_own_data()
def run(
    models: Sequence[Model | int] = PAPER_MODELS,
    sizes: Sequence[int] = PAPER_SIZES,
    methods: Sequence[Method] | Mapping[str, Method] = PAPER_METHODS,
    replications: int = 1000,
    seed: int = 0,
    kernel: str | Kernel = "epanechnikov",
    as_published: bool = False,
    *,
    bias: Bias = "length",
    out: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    progress: bool = True,
) -> Result:
    """Compare bandwidth selectors by simulation. The defaults are the paper's whole study.

    Each replication draws a biased sample, and scores Jones's plain estimator at each selector's
    bandwidth by its ISE. Its key depends only on the seed, the model's name, n and its index, so
    results agree to rounding whatever the chunk size and however many devices or processes share
    the work.

    Args:
        models: Models, or numbers of the paper's.
        sizes: Sample sizes.
        methods: Methods of `lbjax.select_bandwidth`, and JAX functions from a sample to a
            bandwidth or a `Selection`. Give a mapping to name them. The oracles `"ise"` and
            `"mise"` are always added.
        replications: How many samples to draw for each model and size.
        seed: The seed of every draw.
        kernel: As in `lbjax.fit`.
        as_published: Whether to follow the conventions inferred from the paper's tables, and show
            its figures beside ours. It needs the Epanechnikov kernel and length bias.
        bias: As in `lbjax.fit`, but not an array.
        out: A folder in which each finished cell is saved, and from which a run resumes.
        chunk: How many replications are in memory at once.
        progress: Whether to show a progress bar, on a terminal or in a notebook.

    Examples:
        >>> result = lb.study.run([3], [50], ["rule_of_thumb"], replications=20, progress=False)
        >>> [row["method"] for row in result.rows()]
        ['ise', 'rule_of_thumb', 'mise']
    """
    from tqdm.auto import tqdm  # on demand, since it looks for a notebook when imported

    truths = [model if isinstance(model, Model) else paper(model) for model in models]
    sizes = [as_count("each size", n, 2, _MOST_SIZE) for n in sizes]
    _check_distinct("model", [model.name for model in truths])
    _check_distinct("size", sizes)
    named, smoother = _named(methods), as_kernel(kernel)
    replications = as_count("replications", replications, 2, _MOST_REPLICATIONS)
    seed = as_count("seed", seed, 0, 2**32 - 1)
    as_function(bias, "the study")
    if as_published and not (
        smoother is EPANECHNIKOV and isinstance(bias, str) and bias == "length"
    ):
        raise ValueError("as_published needs the paper's Epanechnikov kernel and length bias")
    bias, named = _afresh(bias), {name: _afresh(method) for name, method in named.items()}
    plan = Plan(bias, smoother, bool(as_published))
    selectors = list(named.values())
    step, devices = Step(plan, selectors), devices_for(plan, selectors, sizes)
    if chunk is not None:
        chunk = _checked_chunk(chunk, sizes, devices.mesh.size)

    cells = {f"cell-{k + 1}-n{n}": (model, n) for k, model in enumerate(truths) for n in sizes}
    store, finished = None, {}
    if out is not None:
        settings = _settings(truths, named, bias, smoother)
        settings |= {"sizes": sizes, "replications": replications, "seed": seed}
        store = Store(Path(out), settings | {"as_published": bool(as_published)})
        finished = store.finished_cells(list(cells))

    quiet = not progress or jax.process_index() != 0
    total, done = len(cells) * replications, len(finished) * replications
    with tqdm(
        total=total, initial=done, unit=" samples", disable=quiet or None, leave=False
    ) as bar:
        for name, (model, n) in cells.items():
            if name in finished:
                continue
            bar.set_description(f"model {model.name}, n = {n}")
            cell, tally = make_cell(model, n, seed, plan), Tally()
            most = chunk or devices.mesh.size * default_chunk(cell, is_cpu(devices.mesh))
            for outcome in devices.outcomes(step, cell, replications, most):
                tally.add(outcome)
                bar.update(len(outcome.errors))
            rows = tally.rows(list(named), np.asarray(cell.truth.curve_bandwidths()), replications)
            finished[name] = [{"model": model.name, "n": n, **row} for row in rows]
            if store is not None:
                store.save(name, finished[name])
    all_rows: list[Row] = [row for name in cells for row in finished[name]]
    return Result(all_rows, truths, replications, as_published)


@usual_rules()
def make_cell(model: Model, n: int, seed: int, plan: Plan) -> Cell:
    key = jax.random.key(np.uint32(seed), impl=GENERATOR)
    for part in (zlib.crc32(str(model.name).encode()), n):
        key = jax.random.fold_in(key, np.uint32(part))
    truth = tabulate_truth(model, plan.as_published, least_nodes=min(n, 2**13))
    cell = Cell(jax.random.key_data(key), jnp.int32(n), *sampling_table(model, plan.bias), truth)
    return jax.device_get(cell)


def default_chunk(cell: Cell, on_cpu: bool) -> int:
    """For one device. A CPU is fastest within its cache, and an accelerator when it is full."""
    # A sharp model is scored on so fine a lattice that it outweighs a short sample.
    length = max(step_length(int(cell.size)), len(cell.truth.masses) // 16)
    return max((2**15 if on_cpu else 2**19) // length, 1)


def _checked_chunk(chunk: int, sizes: Sequence[int], devices: int) -> int:
    length = max(step_length(max(sizes)), 2**12)
    return as_count("chunk", chunk, 1, devices * max(_MOST_VALUES_PER_DEVICE // length, 1))


def _named(methods: Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    if isinstance(methods, str):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        pairs = [
            (m if isinstance(m, str) else getattr(m, "__name__", "selector").strip("<>"), m)
            for m in methods
        ]
    pairs = [(name, method) for name, method in pairs if method not in _ORACLES]
    _check_distinct("method", [*_ORACLES, *(name for name, _ in pairs)])
    for _, method in pairs:
        if not callable(method):
            look_up(METHODS, method, "method")
    return dict(pairs)


def _afresh(option: Any) -> Any:
    """A user's function as a new object, so that JAX has no trace of it from an earlier run.

    What it closes over may have changed since. Nor need the original be hashable or unique.
    """
    return functools.partial(option) if callable(option) else option


def _check_distinct(what: str, names: Sequence[object]) -> None:
    labels = list(map(str, names))
    if not labels:
        raise ValueError(f"a study needs at least one {what}")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"the {what} {repeated[0]} is there twice: each needs its own name")


@usual_rules()
def _settings(
    models: list[Model], methods: dict[str, Method], bias: Bias, kernel: Kernel
) -> dict[str, Any]:
    """Models and functions are identified by a few of their values, since code cannot be stored."""

    def described(model: Model) -> list[Any]:
        points, weights = cell_rule(edges_of(model))
        density = model.pdf(points)
        terms = points, points**2, density, density * points
        return [model.name, *(float(jnp.sum(weights * density * term)) for term in terms)]

    probe = np.asarray(models[0].sample(jax.random.key(0, impl=GENERATOR), 64, bias))

    def values(function: Callable[[Array], Any]) -> list[Any]:
        answer = jax.jit(function)(probe)
        numbers = np.ravel(getattr(answer, "bandwidth", answer))[:4].tolist()
        return [number if math.isfinite(number) else None for number in numbers]

    return {
        "models": [described(model) for model in models],
        "bias": values(as_function(bias, "")) if callable(bias) else bias,
        "methods": [[name, values(m) if callable(m) else m] for name, m in methods.items()],
        "kernel": [kernel.name, kernel.variance, kernel.roughness],
        "precision": str(probe.dtype),
    }
