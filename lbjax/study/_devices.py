"""Where the chunks of a study run, and how their data get there and back."""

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
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._engine.compiling import Tree, usual_rules
from .._paper.kernels import KERNELS
from ._error import Outcome
from ._step import AXIS, Cell, Method, Plan, Stages, Step, is_cpu

# These work only through `jit`, and only in the thread that asked for them.
_DEBUGGING_MODES = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
_MOST_THREADS = 16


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
