"""Heavy work in bounded memory, however large a batch it is part of.

Each function here describes a `Job`. `primitive.py` carries it through `vmap` and derivatives,
`footprint.py` estimates its memory, and `blocks.py` turns it into loops that fit the budget.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import plan
from .._core.compiling import Arguments, Result, runs_now
from .._core.meshes import varying_alike
from .._core.numerics import Tree
from .job import Axis, Job
from .primitive import in_blocks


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
