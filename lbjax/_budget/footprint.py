"""An estimate of the arrays that XLA will write to memory when it runs a traced function.

XLA computes a chain of elementwise operations inside the one kernel that reads it. So an array is
counted only if several kernels read it, if it is read more than once, or if it goes into or comes
out of an operation that needs whole arrays. It is freed after the last kernel that reads it.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, Literal

from .._core.compiling import bodies_of
from .job import Axis, Job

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
        bodies, axes = list(bodies_of(equation.params)), frozenset().union(*(r.axes for r in read))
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
