"""The programs that run a chunk of replications, and the devices that they run on.

Models are data here and never code, so that a new model compiles nothing.
"""

import collections
import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._curve.bandwidths import METHODS, checked_selection, select
from .._designs.keywords import Bias, Design
from .._designs.prepare import prepare
from .._engine.compiling import Tree, assuming, cpu_options, is_accelerator, usual_rules
from .._engine.host import padded_length
from .._engine.status import Status, flag, has_failed, nan_if_failed
from .._paper.kernels import KERNELS, Kernel
from .._paper.selectors import Selection
from .._samples.sample import Sample
from ..models._model import draw
from ._error import CURVE_POINTS, Outcome, Truth, squared_error, vertex
from ._published import PUBLISHED_METHODS

Method = str | Callable[[Array], Any]

AXIS = "replication"
# Under `vmap` the other generators draw by place in the batch, and not by key.
GENERATOR = "threefry2x32"
# Every sample size of the paper is padded to this, so that its whole study compiles once.
_SHORTEST = 512
# These work only through `jit`, and only in the thread that asked for them.
_DEBUGGING_MODES = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
_MOST_THREADS = 16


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


def step_length(size: int) -> int:
    return max(_SHORTEST, padded_length(size))


class Stages(NamedTuple):
    """The programs of a step. Each method has its own, so that they compile side by side."""

    draw: Any
    selectors: list[Any]
    score: Any

    def __call__(self, cell: Cell, indices: Array) -> Outcome:
        y = self.draw(cell, indices)
        return self.score(cell, (y, [selector(cell, y) for selector in self.selectors]))


class Step:
    """Draws a chunk of samples, selects their bandwidths and scores them."""

    def __init__(self, plan: Plan, methods: Sequence[Method]) -> None:
        # A user's function may close over something that changes, so it is kept for one run only.
        self._own_stage: Callable[..., Any] = functools.cache(_stage.__wrapped__)
        self._stage: Callable[..., Any] = self._own_stage if callable(plan.bias) else _stage
        self._plan, self._methods = plan, methods

    def stages(self, size: int, mesh: Mesh | None = None) -> Stages:
        length, place = step_length(size), (mesh, mesh is not None and is_cpu(mesh))
        selectors = [
            self._own_stage(*place, _select_by_function, self._plan, method, size)
            if callable(method)
            else self._stage(*place, _select_by_name, self._plan, method, length)
            for method in self._methods
        ]
        return Stages(
            self._stage(*place, _draw, length), selectors, self._stage(*place, _score, self._plan)
        )


@functools.lru_cache(maxsize=64)
def _stage(mesh: Mesh | None, on_cpu: bool, function: Callable[..., Any], *settings: Any) -> Any:
    """`function(*settings, cell, replication)`, over a batch of replications on every device.

    With no mesh, it is for whichever platform an enclosing `jit` is lowered for.
    """
    batched = jax.vmap(functools.partial(function, *settings), in_axes=(None, 0))
    if mesh is None:
        return batched
    if mesh.size > 1:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    if on_cpu:  # which then need not trace an accelerator's branches
        return jax.jit(assuming(accelerated=False)(batched), compiler_options=cpu_options(1))
    return jax.jit(batched)


@usual_rules()
def _draw(length: int, cell: Cell, index: Array) -> Array:
    key = jax.random.fold_in(jax.random.wrap_key_data(cell.key_data, impl=GENERATOR), index)
    return draw(key, (length,), cell.edges, cell.masses)


@usual_rules()
def _sample(plan: Plan, cell: Cell, y: Array) -> Sample:
    sample = prepare(y, {"bias": plan.bias, "counts": jnp.arange(len(y)) < cell.size})
    # A dominated sample is an ordinary event here, and must not hide a minimum on a bound.
    return sample._replace(status=sample.status * has_failed(sample.status))


@usual_rules()
def _select_by_name(plan: Plan, method: str, length: int, cell: Cell, y: Array) -> Selection:
    table = PUBLISHED_METHODS if plan.as_published else METHODS
    sample = _sample(plan, cell, y[:length])
    design: Design = {"bias": plan.bias}
    chosen = select(sample, method, design, plan.kernel, methods=table, look_for_ties=False)
    return checked_selection(sample, *chosen)


def _select_by_function(
    plan: Plan, selector: Callable[[Array], Any], size: int, cell: Cell, y: Array
) -> Selection:
    answer = selector(y[:size])
    h = jnp.asarray(getattr(answer, "bandwidth", answer), y.dtype)
    if h.shape != ():
        raise ValueError(f"a selector must return one bandwidth, but one returned shape {h.shape}")
    return checked_selection(_sample(plan, cell, y), h, [getattr(answer, "status", 0)])


@usual_rules()
def _score(plan: Plan, cell: Cell, replication: tuple[Array, list[Selection]]) -> Outcome:
    sample = _sample(plan, cell, replication[0])
    error, grid = squared_error(sample, cell.truth, plan.kernel), cell.truth.curve_bandwidths()
    curve = error(grid)
    nearest, offset = vertex(curve)
    at_low, at_high = curve.argmin() == 0, curve.argmin() == CURVE_POINTS - 1
    ends = flag(at_low, Status.AT_LOWER_BOUND), flag(at_high, Status.AT_UPPER_BOUND)
    oracle = checked_selection(sample, grid[nearest] * (grid[1] / grid[0]) ** offset, ends)
    chosen = jax.tree.map(lambda *parts: jnp.stack(parts), oracle, *replication[1])
    errors = nan_if_failed(chosen.status, error(chosen.bandwidth))
    return Outcome(chosen.bandwidth, errors, chosen.status, nan_if_failed(sample.status, curve))


def is_cpu(mesh: Mesh) -> bool:
    return not is_accelerator(mesh.devices[0].platform)


class Devices(NamedTuple):
    mesh: Mesh
    threaded: bool  # whether several chunks run at once

    def outcomes(self, step: Step, cell: Cell, replications: int, most: int) -> Iterator[Outcome]:
        """Every replication of a cell, in order, in chunks of about `most` or fewer."""
        # Chunks are of one size, which the devices share evenly. The last one's surplus is ignored.
        count = math.ceil(replications / most)
        chunk = self.mesh.size * math.ceil(replications / count / self.mesh.size)
        starts = range(0, replications, chunk)
        stages = step.stages(int(cell.size), self.mesh)
        cell = jax.tree.map(lambda part: self._put(np.asarray(part), PartitionSpec()), cell)
        each: Any = map
        if not any(getattr(jax.config, mode) for mode in _DEBUGGING_MODES):
            stages = _compiled(stages, cell, self._indices(0, chunk))
            each = side_by_side if self.threaded else map
        chunks = (self._indices(start, chunk) for start in starts)
        finished = each(lambda indices: _gathered(stages(cell, indices)), chunks)
        for start, outcome in zip(starts, finished, strict=True):
            yield Outcome(*(array[: replications - start] for array in outcome))

    def _indices(self, start: int, count: int) -> Array:
        return self._put(np.arange(start, start + count, dtype=np.uint32), PartitionSpec(AXIS))

    def _put(self, array: np.ndarray, parts: PartitionSpec) -> Array:
        sharding = NamedSharding(self.mesh, parts)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def _compiled(stages: Stages, cell: Cell, indices: Array) -> Stages:
    """Traced here and now, under the caller's contexts. Any thread can then run them."""

    def results(lowered: Any) -> Any:
        kind = functools.partial(jax.ShapeDtypeStruct, sharding=indices.sharding)
        return jax.tree.map(lambda array: kind(array.shape, array.dtype), lowered.out_info)

    def lowered() -> Iterator[Any]:
        yield (drawing := stages.draw.lower(cell, indices))
        y, chosen = results(drawing), []
        for selector in stages.selectors:
            yield (selecting := selector.lower(cell, y))
            chosen.append(results(selecting))
        yield stages.score.lower(cell, (y, chosen))

    # Compiling does not hold Python's lock, so it goes on while the next stage is traced.
    drawing, *selectors, scoring = side_by_side(lambda stage: stage.compile(), lowered())
    return Stages(drawing, selectors, scoring)


def devices_for(plan: Plan, methods: Sequence[Method], sizes: Sequence[int]) -> Devices:
    """Every device, unless the caller has chosen one or a function of theirs calls the host."""
    functions = [option for option in (plan.bias, *methods) if callable(option)]
    if plan.kernel not in KERNELS.values():
        functions += [functools.partial(f) for f in vars(plan.kernel).values() if callable(f)]
    # Callbacks that run at once can take all of XLA's threads, and then wait for one for ever.
    alone = any(_calls_the_host(function, size) for function in functions for size in sizes)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        devices = [chosen]
    else:
        devices = jax.local_devices(backend=chosen)[:1] if alone else jax.devices(chosen)
    mesh = Mesh(np.array(devices), (AXIS,))
    # A chunk fills an accelerator, but only one core of a CPU.
    return Devices(mesh, threaded=mesh.size == 1 and is_cpu(mesh) and not alone)


@contextlib.contextmanager
def placing_its_own_data() -> Iterator[None]:
    """A study has a mesh of its own, and sends its tables to the devices and its results back."""
    no_mesh = Mesh(np.empty((), object), ())
    with jax.set_mesh(no_mesh), jax.transfer_guard("allow"):
        yield


@usual_rules()
def _calls_the_host(function: Callable[[Array], Any], size: int) -> bool:
    """Every kind of callback, `jax.debug.print` among them, is lowered to such a custom call."""
    y = jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))
    return bool(re.search(r"custom_call @\w*callback", jax.jit(function).lower(y).as_text()))


def _gathered(outcome: Outcome) -> Outcome:
    if outcome.curve.is_fully_addressable:
        return jax.device_get(outcome)
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    return multihost_utils.process_allgather(outcome, tiled=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def side_by_side(work: Callable[[Any], Tree], items: Iterable[Any]) -> Iterator[Tree]:
    """`map`, with a few results under way at once. The threads lack the caller's JAX contexts."""
    threads = min(cores(), _MOST_THREADS)
    running: collections.deque[Future[Tree]] = collections.deque()
    with ThreadPoolExecutor(threads, "lbjax") as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
