"""Running a job in blocks of members that fit a budget of memory.

The size of a block comes from an estimate of the arrays that XLA will write to memory.
XLA computes a chain of elementwise operations inside the one kernel that reads it. So an array is
counted only if several kernels read it, if it is read more than once, or if it goes into or comes
out of an operation that needs whole arrays. It is freed after the last kernel that reads it.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.export
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from . import plan
from .compiling import typed_like

# What an axis is planned for if its size is symbolic, as `jax.export` allows.
_ASSUMED_SIZE = 1000
# Up to 64 blocks lose under six bits when added plainly. For large terms that is much quicker.
_MOST_ADDED_PLAINLY = 64
# By the start of a primitive's name.
_WHOLE_ARRAYS = (
    "call",
    "cum",
    "dot",
    "fft",
    "qr",
    "random",
    "scatter",
    "sort",
    "top_k",
    "triangular",
)
_LOOKUPS = ("slice", "dynamic_slice", "gather")
_REDUCTIONS = ("reduce_", "argm")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat")


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Its members are the samples of a batch, or points, bandwidths or pieces of one sample."""

    size: int
    inputs: tuple[bool, ...]  # which have a row for each member: the others are shared
    outputs: tuple[bool, ...]  # which have a row for each member: the others are added up


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    function: ClosedJaxpr  # of one member
    axes: tuple[Axis, ...]  # the outermost first
    selective: bool  # whether the first input says which members are needed: others give zeros
    most_on_cpu: int | None  # members in a block, in place of what the budget allows

    def of_member(self, *inputs: Any) -> list[Array]:
        return jaxpr_as_fun(self.function)(*inputs)


Axes: TypeAlias = tuple[Axis, ...]


@dataclasses.dataclass(eq=False)
class Intermediate:
    """A value in the function, of which there is a copy for each member along its axes."""

    elements: int
    itemsize: int
    axes: frozenset[Axis]
    stored: bool = False
    written_by: int = 0  # the place of an operation among all of them
    read_by: set[int] = dataclasses.field(default_factory=set)


_Operation = tuple[str, list[Intermediate], list[Intermediate]]


@dataclasses.dataclass(frozen=True)
class Blocks:
    job: Job
    accelerated: bool

    def run(self, *inputs: Array) -> list[Array]:
        if self.job.selective and not self.job.axes:
            work = functools.partial(self._at_once, (), *inputs)
            return lax.cond(inputs[0], work, lambda: _zeros_like(work))
        return self._along(self.job.axes, *inputs)

    def _along(self, axes: Axes, *inputs: Array) -> list[Array]:
        """Loop over the first axis in blocks, or member by member if the other axes need a loop."""
        if not axes:
            return self._at_once(axes, *inputs)
        axis, fitting = axes[0], self._members_that_fit(axes)
        block = max(fitting, 1)
        if not jax.export.is_symbolic_dim(axis.size):
            if axis.size == 0 or (fitting >= axis.size and not self.job.selective):
                return self._at_once(axes, *inputs)
            block = math.ceil(axis.size / math.ceil(axis.size / block))  # all of one size

        def of_rows(rows: Array) -> list[Array]:
            taken = [
                array.at[rows].get(mode="clip") if mapped else array
                for array, mapped in zip(inputs, axis.inputs, strict=True)
            ]
            if block == 1:
                one = [t[0] if mapped else t for t, mapped in zip(taken, axis.inputs, strict=True)]
                return [result[None] for result in self._along(axes[1:], *one)]
            return self._mapped(axes, *taken)

        return _loop(of_rows, axis, block, self._needed_rows(axis, inputs[0]))

    def _needed_rows(self, axis: Axis, needed: Array) -> Array | None:
        if not self.job.selective:
            return None
        return jnp.broadcast_to(needed.any(range(axis.inputs[0], needed.ndim)), (axis.size,))

    def _at_once(self, axes: Axes, *inputs: Array) -> list[Array]:
        if not axes:
            results = self.job.of_member(*inputs)
            if self.job.selective:
                return [jnp.where(inputs[0], r, jnp.zeros_like(r)) for r in results]
            return results
        stacked = zip(self._mapped(axes, *inputs), axes[0].outputs, strict=True)
        return [result if kept else result.sum(0, result.dtype) for result, kept in stacked]

    def _mapped(self, axes: Axes, *inputs: Array) -> list[Array]:
        in_axes = tuple(0 if mapped else None for mapped in axes[0].inputs)
        return jax.vmap(functools.partial(self._at_once, axes[1:]), in_axes)(*inputs)

    def _members_that_fit(self, axes: Axes) -> int:
        """How many members of the first axis, each with the whole of the axes after it."""
        if self.job.selective and not self.accelerated:
            return 1  # a CPU gains nothing from filling a block with members that are not needed
        if self.job.most_on_cpu is not None:
            return self.job.most_on_cpu // max(_members(frozenset(axes[1:])), 1)
        looped = self.job.axes[: len(self.job.axes) - len(axes) + 1]
        each = peak_bytes(
            (value, _members(value.axes.difference(looped)))
            for value in self._stored
            if axes[0] in value.axes
        )
        return (plan.ACCELERATOR_BYTES if self.accelerated else plan.CPU_BYTES) // max(each, 1)

    @functools.cached_property
    def _stored(self) -> list[Intermediate]:
        return stored_arrays(self.job, fused_sums=self.accelerated)


def _members(axes: frozenset[Axis]) -> int:
    return math.prod(_ASSUMED_SIZE if jax.export.is_symbolic_dim(a.size) else a.size for a in axes)


def _zeros_like(work: Callable[[], list[Array]]) -> list[Array]:
    zeros = [jnp.zeros(result.shape, result.dtype) for result in jax.eval_shape(work)]
    return typed_like(zeros, lambda _: work())


@jax.named_scope("blocks")
def _loop(
    of_rows: Callable[[Array], list[Array]], axis: Axis, block: int, needed: Array | None
) -> list[Array]:
    """Store or add up each block's results. The last is filled with rows beyond the end."""
    of_rows = jax.jit(of_rows)  # so that it is traced once
    offsets = jnp.arange(block, dtype=jnp.int32)
    count: int | Array = axis.size
    plainly = _members(frozenset([axis])) <= _MOST_ADDED_PLAINLY * block
    if needed is not None:
        order = jnp.argsort(~needed).astype(jnp.int32)
        count = needed.sum(dtype=jnp.int32)

    def step(k: Array, state: Sequence[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        rows = jnp.asarray(k, jnp.int32) * block + offsets
        if needed is not None:
            rows = jnp.where(rows < count, order[rows], axis.size)
        return [
            (total.at[rows].set(result, mode="drop"), lost)
            if kept
            else _add(total, lost, result, rows < axis.size, plainly)
            for (total, lost), result, kept in zip(state, of_rows(rows), axis.outputs, strict=True)
        ]

    def empty(result: Any, kept: bool) -> tuple[Array, Array]:
        total = jnp.zeros((axis.size,) * kept + result.shape[1:], result.dtype)
        return total, jnp.zeros((), result.dtype) if kept else total

    state = list(map(empty, jax.eval_shape(of_rows, offsets), axis.outputs))
    state = typed_like(state, functools.partial(step, offsets[0]))
    return [total for total, _ in lax.fori_loop(0, (count + block - 1) // block, step, state)]


def _add(
    total: Array, lost: Array, terms: Array, real: Array, plainly: bool
) -> tuple[Array, Array]:
    """Add the real rows of `terms`, either plainly or by Kahan's compensated sum.

    The mask is needed even for one row. Without it XLA would fold a term that scatters into zeros
    into one long scatter on the running total, which would lose float32's accuracy.
    """
    terms = jnp.where(jnp.expand_dims(real, range(1, terms.ndim)), terms, 0).sum(0, terms.dtype)
    if plainly:
        return total + terms, lost
    updated = total + (terms - lost)
    return updated, (updated - total) - (terms - lost)


def stored_arrays(job: Job, fused_sums: bool) -> list[Intermediate]:
    """`fused_sums` says that terms are added as they are computed, as on a GPU but not a CPU."""
    operations: list[_Operation] = []
    _list_mapped(
        job.function.jaxpr, job.axes, [frozenset()] * len(job.function.in_avals), operations
    )
    stored = []
    for place, (name, inputs, outputs) in reversed(list(enumerate(operations))):
        if outputs and not any(output.read_by for output in outputs):
            continue  # nothing reads it
        reduces = name.startswith(_REDUCTIONS)
        whole = name.startswith((*_WHOLE_ARRAYS, "boundary")) or (reduces and not fused_sums)
        whole |= not outputs  # as for a debugging print, which is handed its arrays
        written = [o for o in outputs if whole or reduces or o.stored or len(o.read_by) > 1]
        stored += written
        for value in written:
            value.written_by = place
        for value in inputs:
            value.read_by |= {place} if written or whole else outputs[0].read_by
            value.stored |= whole or (not reduces and _is_repeated(value, outputs[0], name))
    return stored


def peak_bytes(arrays: Iterable[tuple[Intermediate, int]]) -> int:
    """The most that is held at one time, given each array and its number of copies."""
    changes: collections.Counter[int] = collections.Counter()
    for value, copies in arrays:
        size = value.elements * value.itemsize * copies
        changes[value.written_by] += size
        changes[max(value.read_by, default=value.written_by) + 1] -= size
    return max(itertools.accumulate(change for _, change in sorted(changes.items())), default=0)


def _is_repeated(value: Intermediate, result: Intermediate, operation: str) -> bool:
    """Whether an operation may read each element several times."""
    broadcast = value.elements < result.elements and operation not in ("concatenate", "pad")
    return broadcast or value.axes < result.axes or operation in _LOOKUPS


def _list_mapped(
    jaxpr: Jaxpr,
    axes: Sequence[Axis],
    outer_axes: Sequence[frozenset[Axis]],
    operations: list[_Operation],
) -> None:
    """The body of a loop or of a map, whose results are written out."""
    inputs = [
        _intermediate(variable, outer | {axis for axis in axes if axis.inputs[k]})
        for k, (variable, outer) in enumerate(zip(jaxpr.invars, outer_axes, strict=True))
    ]
    operations.append(("boundary", _list_operations(jaxpr, inputs, operations), []))


def _list_operations(
    jaxpr: Jaxpr, inputs: Sequence[Intermediate], operations: list[_Operation]
) -> list[Intermediate]:
    """Append the operations, with those of the functions it calls, and give its results."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atom: Any) -> Intermediate:
        constant = isinstance(atom, Literal) or atom not in known
        return _intermediate(atom, frozenset()) if constant else known[atom]

    for equation in jaxpr.eqns:
        name, read = equation.primitive.name, list(map(look_up, equation.invars))
        bodies, axes = list(_bodies_of(equation.params)), frozenset().union(*(r.axes for r in read))
        if name.startswith(_CALLS) and bodies:
            results = _list_operations(bodies[0], read, operations)
        else:
            if job := equation.params.get("job"):
                _list_mapped(job.function.jaxpr, job.axes, [r.axes for r in read], operations)
            for body in bodies:
                _list_mapped(body, (), [axes] * len(body.invars), operations)
            results = [_intermediate(variable, axes) for variable in equation.outvars]
            operations.append(("boundary" if job or bodies else name, read, results))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(look_up, jaxpr.outvars))


def _intermediate(atom: Any, axes: frozenset[Axis]) -> Intermediate:
    return Intermediate(math.prod(atom.aval.shape), atom.aval.dtype.itemsize, axes)


def _bodies_of(parameters: dict[str, Any]) -> Iterator[Jaxpr]:
    for parameter in parameters.values():
        for part in parameter if isinstance(parameter, tuple) else [parameter]:
            if isinstance(body := getattr(part, "jaxpr", part), Jaxpr):
                yield body
