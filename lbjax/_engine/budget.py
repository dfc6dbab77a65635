"""Heavy work in bounded memory, however large a batch it is part of.

Each public function here describes a `Job` and hands it to one JAX primitive.
Code that is traced under `vmap` cannot see the size of its batch, but a primitive can. Each `vmap`
hands this one another axis, and its blocks are chosen only when it is lowered for a platform. Its
derivative and its transpose are the same primitive on other jobs, so they keep the budget too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from . import plan
from .blocks import Axis, Blocks, Job
from .compiling import (
    Arguments,
    Result,
    Tree,
    is_accelerator,
    runs_now,
    usual_rules,
    varying_alike,
    with_rows_on,
)


def within_budget(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator: run the function for as many samples at a time as the budget allows."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        if runs_now():
            return function(*arguments, **named)
        return _as_job(lambda _: function(*arguments, **named), None)

    return call


def map_over(function: Callable[..., Tree], *arrays: Array, most_on_cpu: int | None = None) -> Tree:
    """`vmap(function)(*arrays)`, for as many rows at a time as the budget allows."""
    return _as_job(lambda row: function(*row), arrays, most_on_cpu=most_on_cpu)


def sum_over(term: Callable[[Any], Tree], steps: Any, needed: Array | None = None) -> Tree:
    """Add up `term` over the leading axis of `steps`, or over those of them that are `needed`."""
    if needed is not None:
        steps, needed = varying_alike((steps, needed))
    return _as_job(term, steps, needed, summed=True)


def only_if(needed: Array, work: Callable[[], Tree]) -> Tree:
    """`work()` for the samples that need it, and zeros for the others, at no cost."""
    return _as_job(lambda _: work(), None, needed)


def fall_back(adequate: Array, fast: Tree, slow: Callable[[], Tree]) -> Tree:
    """`fast` where it is adequate, else `slow()`, which runs only for the samples that need it."""
    return jax.tree.map(functools.partial(jnp.where, adequate), fast, only_if(~adequate, slow))


def in_turn(work: Callable[[], Tree], rows: Array) -> Tree:
    """`work()`. If the rows are many, it frees its memory before any other work begins.

    On a CPU, XLA interleaves all the work that it can, and so holds all of its arrays at once.
    It cannot do so with a branch, and this condition is one that it cannot see to be true.
    """
    if len(rows) <= plan.PIECE:
        return work()
    return only_if(~(rows[0] < rows.min()), work)


def _as_job(
    function: Callable[[Any], Tree],
    rows: Any,
    needed: Array | None = None,
    summed: bool = False,
    most_on_cpu: int | None = None,
) -> Tree:
    """Run it as a job, whose inputs are `needed`, then whatever it closes over, then the rows."""
    arrays, selective = jax.tree.leaves(rows), needed is not None
    # Only the type of a row matters. A sum has that type even if there is no first row.
    row = jax.tree.map(lambda array: array.sum(0, array.dtype), rows)
    # The `jit` makes it one operation, so that it is not traced again at each step below.
    traced, results = jax.make_jaxpr(jax.jit(lambda row: function(row)), return_shape=True)(row)
    closed_over = list(traced.consts)

    # A primitive must be given every array that it reads, so that `vmap` and `grad` can see them.
    def of_inputs(_needed: Array, closed_over: list[Array], row: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, closed_over, *row)

    member = jax.make_jaxpr(of_inputs)(np.True_, closed_over, jax.tree.leaves(row))
    axes: tuple[Axis, ...] = ()
    if arrays:
        mapped = selective, *[False] * len(closed_over), *[True] * len(arrays)
        axes = (Axis(arrays[0].shape[0], mapped, (not summed,) * len(member.out_avals)),)
    inputs = np.True_ if needed is None else needed, *closed_over, *arrays
    leaves = in_blocks.bind(*inputs, job=Job(member, axes, selective, most_on_cpu))
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def _result_types(*_: Any, job: Job) -> Any:
    def stacked(k: int, one: Any) -> Any:
        sizes = tuple(axis.size for axis in job.axes if axis.outputs[k])
        spec = jax.sharding.PartitionSpec(*[None] * len(sizes), *one.sharding.spec)
        return one.update(shape=sizes + one.shape, sharding=one.sharding.update(spec=spec))

    return [stacked(*result) for result in enumerate(job.function.out_avals)], job.function.effects


def _batched(
    inputs: Sequence[Array], places: Sequence[int | None], *, job: Job
) -> tuple[list[Array], list[int]]:
    mapped, count = tuple(place is not None for place in places), len(job.function.out_avals)
    inputs = [
        array if place is None else jnp.moveaxis(array, place, 0)
        for array, place in zip(inputs, places, strict=True)
    ]
    batch = Axis(inputs[mapped.index(True)].shape[0], mapped, (True,) * count)
    whole_batch = dataclasses.replace(job, axes=(batch, *job.axes))
    # On an explicit mesh a block may take any rows, so every device is given all of them.
    shared_out = jax.typeof(inputs[mapped.index(True)]).sharding.spec[0]
    if shared_out is None:
        return in_blocks.bind(*inputs, job=whole_batch), [0] * count
    inputs = [with_rows_on(None, a) if m else a for a, m in zip(inputs, mapped, strict=True)]
    results = in_blocks.bind(*inputs, job=whole_batch)
    return [with_rows_on(shared_out, result) for result in results], [0] * count


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, job: Job
) -> tuple[list[Array], list[Any]]:
    """The tangents compute their primals again, so that no member's terms have to be kept."""
    moving, types = [not isinstance(t, ad.Zero) for t in tangents], job.function.in_avals
    smooth = [jnp.issubdtype(result.dtype, jnp.inexact) for result in job.function.out_avals]

    def slopes(inputs: list[Array], changes: tuple[Array, ...]) -> tuple[Array, ...]:
        def of_moving(*moved: Array) -> tuple[Array, ...]:
            return _only(smooth, job.of_member(*_replaced(inputs, moving, moved)))

        return jax.jvp(of_moving, _only(moving, inputs), changes)[1]

    axes = tuple(
        Axis(a.size, a.inputs + _only(moving, a.inputs), _only(smooth, a.outputs)) for a in job.axes
    )
    function = jax.make_jaxpr(slopes)(types, _only(moving, types))
    linear = dataclasses.replace(job, function=function, axes=axes)
    results = in_blocks.bind(*primals, job=job)
    changes = in_blocks.bind(*primals, *_only(moving, tangents), job=linear)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _replaced(zeros, smooth, changes)


def _transposed(cotangents: Sequence[Any], *inputs: Any, job: Job) -> list[Array | None]:
    """What the members shared becomes a sum over them, and what was a sum is shared."""
    linear, types = list(map(ad.is_undefined_primal, inputs)), job.function.in_avals
    known = [not flag for flag in linear]
    pulled = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def pull_back(constants: Sequence[Array], pulls: tuple[Array, ...]) -> tuple[Array, ...]:
        def of_linear(*changes: Array) -> tuple[Array, ...]:
            whole = _replaced(_replaced(inputs, known, constants), linear, changes)
            return _only(pulled, job.of_member(*whole))

        return jax.linear_transpose(of_linear, *_only(linear, types))(pulls)

    function = jax.make_jaxpr(pull_back)(_only(known, types), _only(pulled, job.function.out_avals))
    axes = tuple(
        Axis(a.size, _only(known, a.inputs) + _only(pulled, a.outputs), _only(linear, a.inputs))
        for a in job.axes
    )
    given = _only(known, inputs) + _only(pulled, cotangents)
    results = in_blocks.bind(*given, job=dataclasses.replace(job, function=function, axes=axes))
    return _replaced([None] * len(inputs), linear, results)


def _only(flags: Sequence[bool], items: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(compress(items, flags))


def _replaced(items: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    rest = iter(others)
    return [next(rest) if flag else item for item, flag in zip(items, flags, strict=True)]


@usual_rules()
def _run(accelerated: bool, *inputs: Array, job: Job) -> list[Array]:
    return Blocks(job, accelerated).run(*map(jnp.asarray, inputs))


def _run_on_cpu(*inputs: Array, job: Job) -> list[Array]:
    return _run(is_accelerator("cpu"), *inputs, job=job)


def _run_on_accelerator(*inputs: Array, job: Job) -> list[Array]:
    return _run(True, *inputs, job=dataclasses.replace(job, most_on_cpu=None))


in_blocks = Primitive("in_blocks")
in_blocks.multiple_results = True
in_blocks.def_impl(lambda *inputs, job: _run(is_accelerator(), *inputs, job=job))
in_blocks.def_effectful_abstract_eval(_result_types)
batching.primitive_batchers[in_blocks] = _batched
ad.primitive_jvps[in_blocks] = _jvp
ad.primitive_transposes[in_blocks] = _transposed
mlir.register_lowering(in_blocks, mlir.lower_fun(_run_on_accelerator))
mlir.register_lowering(in_blocks, mlir.lower_fun(_run_on_cpu), platform="cpu")
