"""One chunk of replications, spread over every device. Models are data here, never code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._bandwidth import METHODS, Selection, choose, settle
from .._bias import Bias
from .._kernels import Kernel
from .._model import draw
from .._prepare import padded_length, prepare
from .._sample import Sample
from .._status import Status, flag, has_failed, nan_if_failed, worst
from .._support import Walls
from ._error import CURVE_POINTS, Truth, squared_error
from ._published import PUBLISHED_METHODS

Method = str | Callable[[Array], Any]

_AXIS = "replication"
# Every sample size of the paper is padded to this, so that its whole study compiles once.
_SHORTEST = 512


class Plan(NamedTuple):
    """All that the compiled step depends on."""

    methods: tuple[Method, ...]
    bias: Bias
    kernel: Kernel
    as_published: bool
    length: int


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


def step_length(methods: tuple[Method, ...], size: int) -> int:
    """A user's selector is given exactly n values, so it is compiled for each n."""
    return size if any(map(callable, methods)) else max(_SHORTEST, padded_length(size))


def replicate(plan: Plan, cell: Cell, index: Array) -> Outcome:
    key = jax.random.fold_in(jax.random.wrap_key_data(cell.key_data), index)
    length = max(_SHORTEST, padded_length(plan.length))
    y = draw(key, (length,), cell.edges, cell.masses)
    sample = prepare(y, plan.bias, jnp.arange(length) < cell.size)
    # A dominated sample is an ordinary event here, and must not hide a minimum on a bound.
    sample = dataclasses.replace(sample, status=sample.status * has_failed(sample.status))
    error, grid = squared_error(sample, cell.truth, plan.kernel), cell.truth.curve_bandwidths()
    curve = error(grid)
    nearest, offset = vertex(curve)
    at_low, at_high = curve.argmin() == 0, curve.argmin() == CURVE_POINTS - 1
    status = worst(flag(at_low, Status.AT_LOWER_BOUND), flag(at_high, Status.AT_UPPER_BOUND))
    chosen = [settle(sample, grid[nearest] * (grid[1] / grid[0]) ** offset, status)]
    chosen += [_select(plan, method, sample, y[: plan.length]) for method in plan.methods]
    h = jnp.stack([selection.bandwidth for selection in chosen])
    statuses = jnp.stack([selection.status for selection in chosen])
    return Outcome(
        h, nan_if_failed(statuses, error(h)), statuses, nan_if_failed(sample.status, curve)
    )


def vertex(curve: Array) -> tuple[Array, Array]:
    """The inner point nearest a curve's minimum, and a parabola's minimum in steps from it."""
    nearest = jnp.clip(curve.argmin(), 1, len(curve) - 2)
    before, at, after = curve[nearest - 1], curve[nearest], curve[nearest + 1]
    bend = before - 2 * at + after
    return nearest, jnp.clip((before - after) / (2 * jnp.maximum(bend, 1e-30)), -1, 1)


def _select(plan: Plan, method: Method, sample: Sample, y: Array) -> Selection:
    if isinstance(method, str):
        table = PUBLISHED_METHODS if plan.as_published else METHODS
        return choose(sample, method, plan.bias, plan.kernel, Walls(), None, table)
    answer = method(y)
    h = jnp.asarray(getattr(answer, "bandwidth", answer), sample.dtype)
    if h.shape != ():
        raise ValueError(f"a selector must return one bandwidth, but one returned shape {h.shape}")
    return settle(sample, h, getattr(answer, "status", 0))


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def build_step(plan: Plan) -> Callable[[Cell, Array], Outcome]:
    batched = jax.vmap(functools.partial(replicate, plan), in_axes=(None, 0))
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.jit(
        jax.shard_map(
            batched, mesh=_mesh(), in_specs=(whole, split), out_specs=split, check_vma=False
        )
    )


def sharded_indices(start: int, count: int) -> Array:
    indices = np.arange(start, start + count, dtype=np.uint32)
    sharding = NamedSharding(_mesh(), PartitionSpec(_AXIS))
    return jax.make_array_from_callback(indices.shape, sharding, indices.__getitem__)


def gather(outcome: Outcome) -> Outcome:
    if jax.process_count() == 1:
        return jax.device_get(outcome)
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    return multihost_utils.process_allgather(outcome, tiled=True)
