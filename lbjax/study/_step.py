"""One chunk of replications, spread over every device. Models are data here, never code."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.bias import Bias
from .._core.compiling import batch_options, runs_now_on_cpu
from .._core.kernels import Kernel
from .._core.loops import on_platform
from .._core.status import Status, flag, has_failed, is_traced, nan_if_failed, worst
from .._samples.prepare import prepare
from .._samples.sample import Sample, padded_length
from .._samples.support import Walls
from .._selection.bandwidth import METHODS, checked_selection, choose
from .._selection.search import Selection
from ..models._model import draw
from ._error import CURVE_POINTS, Truth, squared_error
from ._published import PUBLISHED_METHODS

Method = str | Callable[[Array], Any]

_AXIS = "replication"
# Under `vmap` the other generators draw by place in the batch, and not by key.
GENERATOR = "threefry2x32"
# Every sample size of the paper is padded to this, so that its whole study compiles once.
_SHORTEST = 512


class Plan(NamedTuple):
    """What the compiled stages depend on, besides their method and the length of a sample."""

    bias: Bias
    kernel: Kernel
    as_published: bool


class Cell(NamedTuple):
    key_data: Array
    size: Array
    edges: Array
    masses: Array
    truth: Truth


class Outcome(NamedTuple):
    """The first three have an entry for h_ISE, then one for each method."""

    bandwidths: Array
    errors: Array
    statuses: Array
    curve: Array  # ISE at the truth's `curve_bandwidths`


def step_length(size: int) -> int:
    return max(_SHORTEST, padded_length(size))


class Step:
    """Draws, selects and scores. Each method is a program of its own, so they compile together."""

    def __init__(self, plan: Plan, methods: Sequence[Method]) -> None:
        # A user's function may close over something that changes, so it is kept for one run only.
        self._own_stage: Callable[..., Any] = functools.cache(_stage.__wrapped__)
        self._stage: Callable[..., Any] = self._own_stage if callable(plan.bias) else _stage
        self._plan, self._methods = plan, methods
        self._called: set[Callable[..., Any]] = set()
        self._compiling = threading.Lock()

    def __call__(self, cell: Cell, size: int, indices: Array) -> Outcome:
        on_cpu, length = runs_now_on_cpu(), step_length(size)
        with self._compiling:
            drawing, scoring = (
                self._stage(on_cpu, _draw, length),
                self._stage(on_cpu, _score, self._plan),
            )
            selectors = [
                self._own_stage(on_cpu, _select_by_function, self._plan, method, size)
                if callable(method)
                else self._stage(on_cpu, _select_by_name, self._plan, method, length)
                for method in self._methods
            ]
            y = drawing(cell, indices)
            if not is_traced(y) and not self._called.issuperset([drawing, *selectors]):
                with ThreadPoolExecutor(2) as pool:
                    # Traced here, one by one, while others compile without holding Python's lock.
                    lowered = (selector.lower(cell, y) for selector in reversed(selectors))
                    list(pool.map(lambda program: program.compile(), lowered))
                self._called.update([drawing, *selectors])
                return scoring(cell, (y, [selector(cell, y) for selector in selectors]))
        return scoring(cell, (y, [selector(cell, y) for selector in selectors]))


@functools.lru_cache(maxsize=64)
def _stage(on_cpu: bool, function: Callable[..., Any], *settings: Any) -> Any:
    """`function(*settings, cell, replication)`, over a batch of replications on every device."""
    batched = jax.vmap(functools.partial(function, *settings), in_axes=(None, 0))
    if jax.device_count() > 1:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        batched = jax.shard_map(
            batched, mesh=_mesh(), in_specs=(whole, split), out_specs=split, check_vma=False
        )
    if on_cpu:
        return jax.jit(on_platform(False, batched), compiler_options=batch_options())
    return jax.jit(batched)


def _draw(length: int, cell: Cell, index: Array) -> Array:
    key = jax.random.fold_in(jax.random.wrap_key_data(cell.key_data, impl=GENERATOR), index)
    return draw(key, (length,), cell.edges, cell.masses)


def _sample(plan: Plan, cell: Cell, y: Array) -> Sample:
    sample = prepare(y, {"bias": plan.bias, "counts": jnp.arange(len(y)) < cell.size})
    # A dominated sample is an ordinary event here, and must not hide a minimum on a bound.
    return dataclasses.replace(sample, status=sample.status * has_failed(sample.status))


def _select_by_name(plan: Plan, method: str, length: int, cell: Cell, y: Array) -> Selection:
    table = PUBLISHED_METHODS if plan.as_published else METHODS
    sample = _sample(plan, cell, y[:length])
    return choose(sample, method, {"bias": plan.bias}, plan.kernel, Walls(), None, table)


def _select_by_function(
    plan: Plan, selector: Callable[[Array], Any], size: int, cell: Cell, y: Array
) -> Selection:
    answer = selector(y[:size])
    h = jnp.asarray(getattr(answer, "bandwidth", answer), y.dtype)
    if h.shape != ():
        raise ValueError(f"a selector must return one bandwidth, but one returned shape {h.shape}")
    return checked_selection(_sample(plan, cell, y), h, getattr(answer, "status", 0))


def _score(plan: Plan, cell: Cell, replication: tuple[Array, list[Selection]]) -> Outcome:
    sample = _sample(plan, cell, replication[0])
    error, grid = squared_error(sample, cell.truth, plan.kernel), cell.truth.curve_bandwidths()
    curve = error(grid)
    nearest, offset = vertex(curve)
    at_low, at_high = curve.argmin() == 0, curve.argmin() == CURVE_POINTS - 1
    status = worst(flag(at_low, Status.AT_LOWER_BOUND), flag(at_high, Status.AT_UPPER_BOUND))
    oracle = checked_selection(sample, grid[nearest] * (grid[1] / grid[0]) ** offset, status)
    chosen = jax.tree.map(lambda *parts: jnp.stack(parts), oracle, *replication[1])
    errors = nan_if_failed(chosen.status, error(chosen.bandwidth))
    return Outcome(chosen.bandwidth, errors, chosen.status, nan_if_failed(sample.status, curve))


def vertex(curve: Array) -> tuple[Array, Array]:
    """The inner point nearest a curve's minimum, and a parabola's minimum in steps from it."""
    nearest = jnp.clip(curve.argmin(), 1, len(curve) - 2)
    before, at, after = curve[nearest - 1], curve[nearest], curve[nearest + 1]
    bend = before - 2 * at + after
    return nearest, jnp.clip((before - after) / (2 * jnp.maximum(bend, 1e-30)), -1, 1)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def sharded_indices(start: int, count: int) -> Array:
    indices = np.arange(start, start + count, dtype=np.uint32)
    sharding = NamedSharding(_mesh(), PartitionSpec(_AXIS))
    return jax.make_array_from_callback(indices.shape, sharding, indices.__getitem__)


def gather(outcome: Outcome) -> Outcome:
    if jax.process_count() == 1:
        return jax.device_get(outcome)
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    return multihost_utils.process_allgather(outcome, tiled=True)
