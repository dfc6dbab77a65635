"""Loops in bounded memory, and slow paths that run only when needed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .numerics import Tree


def map_blocks(function: Callable[..., Tree], block: int, *arrays: Array) -> Tree:
    """Apply `function` to `block` leading rows at a time and join the results."""
    size = len(arrays[0])
    if size <= block:
        return function(*arrays)
    count = -(-size // block)
    block = -(-size // count)

    def split(array: Array) -> Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(count, block, *array.shape[1:])

    results = lax.map(jax.checkpoint(lambda rows: function(*rows)), tuple(map(split, arrays)))
    return jax.tree.map(lambda r: r.reshape(count * block, *r.shape[2:])[:size], results)


def sum_over(term: Callable[[Any], Tree], steps: Any) -> Tree:
    """Add up `term` over the leading axis of `steps`, in constant memory, under `grad` too.

    The sum is compensated. That also stops XLA from folding a term that scatters into zeros
    into one long scatter on the running total, which would lose float32's accuracy.
    """
    first = jax.tree.map(lambda leaf: leaf[0], steps)
    if len(jax.tree.leaves(steps)[0]) == 1:
        return term(first)
    term = jax.checkpoint(term, prevent_cse=False)

    def add(carry: tuple[Tree, Tree], step: Any) -> tuple[tuple[Tree, Tree], None]:
        total, lost = carry
        addend = jax.tree.map(jnp.subtract, term(step), lost)
        updated = jax.tree.map(jnp.add, total, addend)
        return (updated, jax.tree.map(lambda u, t, a: (u - t) - a, updated, total, addend)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first))
    return lax.scan(add, (zeros, zeros), steps)[0][0]


@custom_vmap
def anywhere_in_batch(condition: Array) -> Array:
    """Whether a condition holds for any member of the enclosing `vmap`s.

    `lax.cond` runs both branches when its predicate is batched, and this one never is.
    """
    return jnp.any(condition)


@anywhere_in_batch.def_vmap
def _collapse_batch(_size: int, _batched: object, condition: Array) -> tuple[Array, bool]:
    return anywhere_in_batch(condition), False


def fall_back(adequate: Array, fast: Tree, slow: Callable[[], Tree]) -> Tree:
    """`fast` where it is adequate, else `slow()`, which runs only if some sample needs it."""
    return lax.cond(
        anywhere_in_batch(~adequate),
        lambda: jax.tree.map(functools.partial(jnp.where, adequate), fast, slow()),
        lambda: fast,
    )
