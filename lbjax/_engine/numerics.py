"""Numerical tools: quadrature, the loops of solvers, pytrees, and derivatives of every order."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import plan
from .compiling import Tree, by_platform, is_traced, typed_like, usual_rules

Elementwise = Callable[[Array], Array]

# Without this, GPUs multiply float32 matrices with ten bits of mantissa.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def look_up(table: Mapping[str, Tree], name: object, what: str) -> Tree:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"unknown {what} {name!r}: the known ones are {', '.join(table)}")
    return table[name]


def power_of_two_above(size: int) -> int:
    return 1 << (size - 1).bit_length()


def gauss_legendre(low: ArrayLike, high: ArrayLike, points: int) -> tuple[Array, Array]:
    """Quadrature nodes and weights for each interval, along a new last axis."""
    start, width = jnp.asarray(low)[..., None], jnp.subtract(high, low)[..., None]
    nodes, weights = (a.astype(width.dtype) for a in np.polynomial.legendre.leggauss(points))
    return start + width * (nodes + 1) / 2, width * weights / 2


def integrate(function: Elementwise, low: ArrayLike, high: ArrayLike, points: int = 20) -> Array:
    nodes, weights = gauss_legendre(low, high, points)
    return jnp.sum(function(nodes) * weights, axis=-1)


def draw_cells(uniform: Array, masses: Array) -> Array:
    """Turn uniform numbers into cell indices, drawn in proportion to `masses`."""
    cumulative = jnp.cumsum(masses)
    # A parallel cumulative sum can step up by a rounding error at an empty cell.
    cumulative = lax.cummax(jnp.where(masses > 0, cumulative, 0))
    # An exact 0, one float32 draw in eight million, would pick the first cell however unlikely.
    uniform += jnp.finfo(uniform.dtype).eps / 2
    below_total = jnp.nextafter(lax.stop_gradient(cumulative[-1]), 0)
    return jnp.searchsorted(cumulative, jnp.minimum(uniform * cumulative[-1], below_total), "right")


def ratio_or_zero(above: Array, below: Array, least: float = 0) -> Array:
    """above / below, but 0 with derivatives 0 where `below` is no more than `least`."""
    return jnp.where(below > least, above, 0) / jnp.where(below > least, below, 1)


def in_each_class(edges: Array, points: Array) -> Array:
    """A row for each class between rising edges, which marks the points that lie in it."""
    return (edges[:-1, None] <= points) & (points < edges[1:, None])


def cumsum_from_the_end(terms: Array) -> Array:
    return lax.cumsum(terms, reverse=True)


def negligible(like: Array) -> float:
    """A number so small that its square underflows, as it would in the derivative of a ratio."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def repeat_while(
    going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, stride: int = 1
) -> Tree:
    """The loop of every solver. It has no reverse derivative: see `implicit_root`.

    An accelerator waits for the host at each test of `going`, so it takes `stride` steps between
    tests. Steps after the last one change nothing.
    """
    if stride == 1:
        return lax.while_loop(going, step, typed_like(state, step))
    step = jax.jit(step)  # so that it is traced once for both platforms

    def if_going(state: Tree) -> Tree:
        return jax.tree.map(functools.partial(jnp.where, going(state)), step(state), state)

    def loop(accelerated: bool) -> Tree:
        body = functools.partial(repeat, stride, if_going) if accelerated else step
        return lax.while_loop(going, body, state)

    state = typed_like(state, if_going)
    return by_platform(loop)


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


def search(ordered: Array, wanted: Array, side: str = "left") -> Array:
    def by(method: str) -> Array:
        return jnp.searchsorted(ordered, wanted, side, method=method).astype(jnp.int32)

    if len(ordered) * wanted.size <= plan.MOST_KEPT_PAIRS**2:
        return by("compare_all")
    return by_platform(
        lambda accelerated: _search_unrolled(ordered, wanted, side) if accelerated else by("scan")
    )


def _search_unrolled(ordered: Array, wanted: Array, side: str) -> Array:
    """Several steps of this fuse into one kernel, which does not write out its brackets.

    JAX's own unrolled search starts from an array of indices as large as the batch, which XLA
    spends seconds folding into a constant.
    """

    def is_before(place: Array | int) -> Array:
        compare = jnp.less if side == "left" else jnp.less_equal
        return compare(ordered[place], wanted) | jnp.isnan(wanted)  # NaN sorts last

    start: Array | int = 0
    length = len(ordered)
    while half := length // 2:
        start, length = jnp.where(is_before(start + half), start + half, start), length - half
    return (start + is_before(start)).astype(jnp.int32)


def static(**options: Any) -> Any:
    """A field of a `Pytree` that is no array, and for each value of which code is compiled anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Makes each subclass a frozen dataclass that is registered with JAX.

    Public classes do that for themselves, so that users can subclass them in their own way.
    """

    def __init_subclass__(cls, **options: bool) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, **options)(cls))

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, as for a named tuple."""
        return type(self)(**vars(self) | changes)


class Indexable:
    """A result of `jax.vmap` whose leaves all start with the axes of its first one."""

    def __getitem__(self, index: Any) -> Self:
        """One member of a batch, or several."""
        shape = np.shape(jax.tree.leaves(self)[0])
        if not shape:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no members")
        if not is_traced(index):
            # NumPy refuses an index that is out of range, where JAX would give the last member.
            index = np.unravel_index(np.arange(math.prod(shape)).reshape(shape)[index], shape)
        with usual_rules():
            return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        """Refused, since `lower, upper = band` would give two members and no limits."""
        names = ", ".join(f".{name}" for name in vars(self))
        raise TypeError(f"a {type(self).__name__} cannot be unpacked: use its attributes {names}")


def derivative(function: Elementwise, order: int) -> Elementwise:
    """Differentiate an elementwise function."""
    if order == 0:
        return function
    lower = derivative(function, order - 1)
    return lambda x: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]


def implicit_root(residual: Elementwise, root: Array) -> Array:
    """`root` as it is, with the derivatives that keep an increasing, elementwise residual fixed.

    Solvers run without derivatives, and pass their answer through this. The residual is only
    evaluated when a derivative is taken. Where it does not increase, the root stays where it is.
    """

    def divide_by_slope(linear: Elementwise, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return ratio_or_zero(change, slope, negligible(slope))

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, divide_by_slope)


def root_or_zero(square: Array) -> Array:
    """A square root that is 0, with derivatives 0, where its argument is not positive."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def differentiated_as(
    smooth: Callable[..., Tree], quick: Callable[..., Tree]
) -> Callable[..., Tree]:
    """`quick`, with the derivatives of a costlier function that has the same value."""
    function = jax.custom_jvp(quick)
    function.defjvp(usual_rules()(lambda primals, tangents: jax.jvp(smooth, primals, tangents)))
    return function


def up_to_order(order: int, reason: str, x: Array) -> Array:
    """x, which raises if a derivative of a higher order is taken through it."""

    @jax.custom_jvp
    def same(x: Array) -> Array:
        return x

    @same.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if order == 0:
            raise NotImplementedError(reason)
        return up_to_order(order - 1, reason, primals[0]), tangents[0]

    return same(x)


def _at_argmax(values: Array) -> Array:
    return jnp.take_along_axis(values, jnp.argmax(values, axis=-1, keepdims=True), axis=-1)[..., 0]


# The maximum along the last axis. The derivative of `jnp.max` looks for entries equal to it.
# XLA may compute them a second time, rounded another way, and then finds none or the wrong ones.
largest = differentiated_as(_at_argmax, lambda values: jnp.max(values, axis=-1))


def least(values: Array) -> Array:
    return -largest(-values)


def ordered_bits(values: Array) -> Array:
    """Integers in the same order as the floats. Applied to those, it gives the floats' own bits."""
    integer = jnp.int32 if values.dtype.itemsize == 4 else jnp.int64
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def ranges_and_tallies(
    columns: dict[str, tuple[Array, Array]], codes: ArrayLike, counts: ArrayLike
) -> tuple[dict[str, Array], Array, Array]:
    """Each column's least and greatest shown value, the greatest code, and the sum of the counts.

    A column is its values and a mask of those that are shown. A NaN comes out at one end.

    It is one reduction, of integers. A CPU takes ten times as long over several of them, or over
    floats, since it then writes their terms to memory or goes through them one by one.
    """
    # Each term is an array, the number to start from, and the step that merges two numbers.
    terms: list[Any] = [(jnp.int32(codes), 0, lax.max), (jnp.int32(counts), 0, lax.add)]
    for values, shown in columns.values():
        limits = jnp.iinfo((keys := ordered_bits(values)).dtype)
        for start, step in ((limits.max, lax.min), (limits.min, lax.max)):
            terms.append((jnp.where(shown, keys, start), start, step))

    def merge(these: Any, those: Any) -> list[Array]:
        return [step(a, b) for (_, _, step), a, b in zip(terms, these, those, strict=True)]

    arrays = jnp.broadcast_arrays(*(array for array, _, _ in terms))
    starts = [array.dtype.type(start) for array, start, _ in terms]
    code, count, *ends = lax.reduce(list(arrays), starts, merge, (0,))
    ranges = {}
    for name, (values, shown) in columns.items():
        bits = ordered_bits(jnp.stack([ends.pop(0), ends.pop(0)]))
        found = lax.bitcast_convert_type(bits, values.dtype)
        ranges[name] = _with_derivatives(found, values, shown)
    return ranges, code, count


def _range(_found: Array, values: Array, shown: Array) -> Array:
    low = least(jnp.where(shown, values, jnp.inf))
    return jnp.stack([low, largest(jnp.where(shown, values, -jnp.inf))])


# The range that was found through integers, with the derivatives of the one found through floats.
_with_derivatives = differentiated_as(_range, lambda found, *_: found)
