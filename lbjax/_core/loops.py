"""Loops in bounded memory, and slow paths that run only when needed."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from . import plan
from .numerics import Elementwise, Tree

_accelerated: contextvars.ContextVar[bool | None] = contextvars.ContextVar(
    "accelerated", default=None
)


def by_platform(work: Callable[[bool], Tree]) -> Tree:
    """`work(accelerated)`, chosen on lowering. Nested calls follow the outermost one."""
    if (accelerated := _accelerated.get()) is not None:
        return work(accelerated)
    return lax.platform_dependent(
        cpu=on_platform(False, lambda: work(False)), default=on_platform(True, lambda: work(True))
    )


def on_platform(accelerated: bool, function: Callable[..., Tree]) -> Callable[..., Tree]:
    def call(*arguments: Any, **named: Any) -> Tree:
        token = _accelerated.set(accelerated)
        try:
            return function(*arguments, **named)
        finally:
            _accelerated.reset(token)

    return call


def typed_like(tree: Tree, example: Callable[[Tree], Tree]) -> Tree:
    """Under `shard_map`, a loop's state must start out varying over the axes that it ends on."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        for _ in range(2):  # once more for a part that varies only through another
            later = lax.stop_gradient(example(tree))
            tree = jax.tree.map(lambda now, then: jnp.where(False, then, now), tree, later)
    return tree


def repeat_while(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """The loop of every solver. It has no reverse derivative: see `implicit_root`."""
    return lax.while_loop(going, step, typed_like(state, step))


def repeat(times: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    return lax.fori_loop(0, times, lambda _, state: step(state), typed_like(state, step))


def bisect(is_below: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The upper end of a bracket that is halved around the point where `is_below` turns false."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = is_below(middle)
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    return lax.stop_gradient(repeat(steps, halve, (low, high))[1])


def invert(increasing: Elementwise, target: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The smallest x at which a function reaches `target`. It has no derivative."""
    # More steps than the mantissa has bits, since a long tail makes the bracket far too wide.
    steps = jnp.finfo(target.dtype).nmant + 24
    bracket = jnp.zeros_like(target) + low, jnp.zeros_like(target) + high
    return bisect(lambda x: increasing(x) < target, *bracket, steps)


def map_blocks(function: Callable[..., Tree], terms: int, *arrays: Array, least: int = 1) -> Tree:
    """Apply `function` to blocks of leading rows, each of so many terms, and join the results."""

    def block(accelerated: bool) -> int:
        return max((plan.ACCELERATOR_TERMS if accelerated else plan.CPU_TERMS) // terms, least)

    if len(arrays[0]) <= block(False):
        return function(*arrays)
    return by_platform(lambda accelerated: _in_blocks(function, block(accelerated), *arrays))


def _in_blocks(function: Callable[..., Tree], block: int, *arrays: Array) -> Tree:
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


def map_rows(function: Callable[..., Tree], terms: int, *arrays: Array) -> Tree:
    """Apply `function`, which works on so many terms, to each row of the arrays."""
    return map_blocks(jax.vmap(function), 2 * terms, *arrays)


def sum_in_pieces(term: Callable[[Any], Tree], steps: Any, terms: int) -> Tree:
    """`sum_over` steps of so many terms each, of which an accelerator takes many at once."""
    count = len(jax.tree.leaves(steps)[0])
    group = min(plan.ACCELERATOR_TERMS // terms, count)
    if group < 2:
        return sum_over(term, steps)

    def together(steps: Any) -> Tree:
        return jax.tree.map(lambda parts: parts.sum(axis=0), jax.vmap(term)(steps))

    def in_groups() -> Tree:
        whole = count - count % group
        total = sum_over(
            together, jax.tree.map(lambda a: a[:whole].reshape(-1, group, *a.shape[1:]), steps)
        )
        if whole == count:
            return total
        return jax.tree.map(jnp.add, total, together(jax.tree.map(lambda a: a[whole:], steps)))

    return by_platform(lambda accelerated: in_groups() if accelerated else sum_over(term, steps))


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

    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(term, first))
    zeros = typed_like(zeros, lambda _: term(first))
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
    fast = typed_like(fast, lambda _: jax.tree.map(lambda a: jnp.where(adequate, a, a), slow()))
    return lax.cond(
        anywhere_in_batch(~adequate),
        lambda: jax.tree.map(functools.partial(jnp.where, adequate), fast, slow()),
        lambda: fast,
    )
