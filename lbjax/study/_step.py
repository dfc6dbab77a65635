"""The programs that run one chunk of replications. Models are data here, never code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._curve.bandwidths import METHODS, checked_selection, select
from .._designs.keywords import Bias, Design
from .._designs.prepare import prepare
from .._engine.compiling import assuming, cpu_options, is_accelerator, usual_rules
from .._engine.host import padded_length
from .._engine.status import Status, flag, has_failed, nan_if_failed
from .._paper.kernels import Kernel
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
