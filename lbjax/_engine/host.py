"""The boundary between the host and the device.

A public function checks and pads its arguments on the way in, calls pure compiled functions, and
raises or warns on the way out. Traced values have no numbers yet, so the host can do neither for
them. Code says so with `known` and `host_only`, and a compiled function gives a status instead.

Concrete input is read into NumPy wherever it lives, so that there is one way through the checks.
The device that it came from then decides only where the work is done.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from . import plan
from .compiling import Arguments, Result, Tree, is_staged, is_traced, runs_now, usual_rules
from .numerics import power_of_two_above
from .status import ENABLE_FLOAT64, Status, warn

Numbers: TypeAlias = npt.ArrayLike | Array
AnyArray: TypeAlias = Any  # a NumPy array when concrete, else a tracer

MOST_DRAWS = 2**28
# A bandwidth must span this many units in the last place of the values.
_LEAST_RESOLUTION = 32
# On a CPU, JAX uses an array where it lies if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


def on_host(*arrays: Any) -> list[Any]:
    """Concrete arrays as NumPy's, whatever the transfer guard. It is quicker than `device_get`."""
    with jax.transfer_guard_device_to_host("allow"):
        return [np.asarray(array)[()] for array in arrays]


def known(array: Any, otherwise: Any) -> Any:
    """The array as NumPy's, or `otherwise` if it is traced or None."""
    return otherwise if array is None or is_traced(array) else on_host(array)[0]


def host_only(check: Callable[..., None]) -> Callable[..., None]:
    """For a function that only raises or warns. It gets NumPy's arrays, or is skipped if traced."""

    def fetched(leaf: Any) -> Any:
        return on_host(leaf)[0] if isinstance(leaf, Array) else leaf

    @functools.wraps(check)
    def call(*arguments: Any) -> None:
        if not is_traced(arguments):
            check(*jax.tree.map(fetched, arguments))

    return call


@host_only
def report(*statuses: Array) -> None:
    """Raise for a failed status, and warn of each of the others."""
    for code in sorted({Status(int(status)) for status in statuses}, reverse=True):
        if code.failed:
            raise ValueError(code.message)
        # A design warns of the last two by itself, with its figures.
        if code not in (Status.OK, Status.NOT_STATIONARY, Status.SMALL_RISK_SET):
            warn(code.message)


def slow_path_on_demand(attempt: Callable[[bool], tuple[Tree, Any]]) -> Tree:
    """`attempt(with_slow_path)` gives a result, and whether it is good without that path.

    Outside `jit` the host can look, so the slow path is compiled only for a sample that needs it.
    """
    if runs_now():
        result, good = attempt(False)
        if known(good, False):
            return result
    return attempt(True)[0]


def as_array(name: str, numbers: Numbers) -> AnyArray:
    """Real numbers as a NumPy array, not copied if it can be helped, or as a tracer.

    An array on a device is read back too, so that it is checked and padded like any other.
    """
    if isinstance(numbers, jax.core.Tracer):
        array: AnyArray = numbers
    elif isinstance(numbers, np.ma.MaskedArray):
        array = np.ma.filled(numbers.astype(float), np.nan)
    else:
        try:
            array = np.asarray(numbers)
            if array.dtype == object:
                array = _from_objects(array)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(numbers)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.dtype.kind == "m":
        raise ValueError(f"{name} holds durations: divide them by a unit of time first")
    return array


def _from_objects(array: np.ndarray) -> np.ndarray:
    if any(issubclass(kind, str | bytes) for kind in set(map(type, array.flat))):
        raise ValueError("it holds text")
    try:
        return array.astype(float)
    except TypeError:  # for pandas's NA, which takes a slower look at each item
        return np.where(np.vectorize(is_missing, [bool])(array), np.nan, array).astype(float)


def is_missing(item: object) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas's NA is neither true nor false
        return True


def as_vector(name: str, numbers: Numbers, length: int | None = None) -> AnyArray:
    return one_column(name, as_array(name, numbers), length)


def one_column(name: str, array: AnyArray, length: int | None) -> AnyArray:
    if array.shape[1:] == (1,):
        array = array.reshape(-1)
    if array.ndim != 1:
        advice = "; map over a batch of samples with jax.vmap" if array.ndim > 1 else ""
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}{advice}")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has length {len(array)}, but y has length {length}")
    return array


def working_dtype(array: AnyArray) -> np.dtype:
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


class ColumnError(ValueError):
    """A fault in a column, which the command can word again with the file's names and lines."""

    def __init__(self, template: str, column: str = "y", row: int = 0) -> None:
        """`template` may hold the fields {column} and {place}."""
        self.template, self.column, self.row = template, column, row
        super().__init__(self.worded(column, f"at position {row}"))

    def worded(self, column: str, place: str) -> str:
        return self.template.format(column=column, place=place)


class LoneClusterError(ValueError):
    """Some strata have only one cluster, and this row lies in the first of them."""

    def __init__(self, count: int, row: int) -> None:
        super().__init__(count, row)
        self.count, self.row = count, row

    def naming(self, label: str) -> ValueError:
        others = f", and so have {self.count - 1} more" * (self.count > 1)
        return ValueError(
            f"the stratum {label} has only one cluster{others}: its variance cannot be estimated, "
            "so merge it with a similar stratum"
        )


def refuse(bad: np.ndarray, array: np.ndarray, name: str, fault: str, advice: str = "") -> None:
    """Raise if anything is bad, saying how many values are, and where the first one is."""
    if not np.any(bad):
        return
    advice = f"; {advice}" if advice else ""
    if array.ndim == 0:
        raise ValueError(f"{name} is {fault}: {array}{advice}")
    count, first = np.count_nonzero(bad), int(np.argmax(bad))
    raise ColumnError(
        f"{{column}} has {count} {'value that is' if count == 1 else 'values that are'} {fault}, "
        f"the first {{place}} ({array.flat[first]}){advice}",
        name,
        first,
    )


def as_points(x: Numbers, dtype: np.dtype, name: str = "x") -> AnyArray:
    with np.errstate(over="ignore"):
        return as_array(name, x).astype(dtype)


def as_level(level: Numbers, dtype: np.dtype) -> AnyArray:
    chance = as_points(level, dtype, "level")
    if chance.ndim or not 0 < known(chance, 0.5) < 1:
        raise ValueError(f"level must be one number between 0 and 1, such as 0.95, not {chance}")
    return chance


def as_positive(name: str, numbers: Numbers, dtype: np.dtype, scalar: bool = False) -> AnyArray:
    """Bandwidths and the like. Traced ones are checked later, by `usable`."""
    array = as_array(name, numbers)
    if scalar and array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    if not is_traced(array):
        refuse(~((array > 0) & np.isfinite(array)), array, name, "not positive and finite")
        limits = jnp.finfo(dtype)
        beyond = (array < np.float64(limits.tiny)) | (array > np.float64(limits.max))
        refuse(beyond, array, name, f"beyond the range of {dtype}", ENABLE_FLOAT64)
    return array.astype(dtype)


def usable(h: Array) -> tuple[Array, Array]:
    """Which bandwidths are valid, and the bandwidths with 1 in place of the others."""
    valid = (h > 0) & (h < jnp.inf)
    return valid, jnp.where(valid, h, 1)


def too_fine(h: Array, low: Array, high: Array) -> Array:
    """Whether rounding values between low and high would show at a bandwidth."""
    return h < _LEAST_RESOLUTION * jnp.finfo(h.dtype).eps * jnp.maximum(low, -high)


def as_interval(name: str, interval: Numbers, dtype: np.dtype) -> AnyArray:
    array = as_array(name, interval)
    if array.shape != (2,):
        raise ValueError(f"{name} must be a pair (low, high), but has shape {array.shape}")
    if not is_traced(array) and not array[0] < array[1]:
        raise ValueError(f"{name} must have low < high, but is ({array[0]}, {array[1]})")
    return as_points(array, dtype)


def as_count(name: str, number: int, least: int, most: int) -> int:
    try:
        count = operator.index(number)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {number!r}") from None
    if not least <= count <= most:
        raise ValueError(f"{name} must be at least {least} and at most {most:,}, not {count:,}")
    return count


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    checked = tuple(as_count("each size in shape", size, 0, MOST_DRAWS) for size in sizes)
    as_count("the number of draws", math.prod(checked), 0, MOST_DRAWS)
    return checked


def padded_length(size: int) -> int:
    """The length at which a sample is kept: a power of 2, or if long a whole number of pieces."""
    ceiling = max(power_of_two_above(size), plan.SHORTEST_PADDED)
    step = ceiling if ceiling <= plan.PIECE else max(ceiling // 16, plan.PIECE)
    return -(-size // step) * step


def shared_length(size: int) -> int:
    """One of a few lengths that short samples share, for work whose cost hardly grows with it."""
    return next((length for length in plan.SHARED_LENGTHS if length >= size), padded_length(size))


def padded(array: AnyArray, length: int, fill: float, dtype: np.dtype | None = None) -> AnyArray:
    """With its last axis filled up to a length. On the host unless traced, to compile nothing."""
    size, dtype = array.shape[-1], np.dtype(dtype or array.dtype)
    if is_traced(array):
        widths = [(0, 0)] * (array.ndim - 1) + [(0, length - size)]
        return jnp.pad(array.astype(dtype), widths, constant_values=fill)
    shape = (*array.shape[:-1], length)
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    longer = memory[start : start - _ALIGNMENT].view(dtype).reshape(shape)
    longer[..., :size], longer[..., size:] = on_host(array)[0], fill
    return longer


def at_any_points(function: Callable[..., Tree], *points: AnyArray) -> Tree:
    """`function(*points)`, whose results have an element for each point along their last axes.

    Outside `jit` the points are broadcast together, flattened, and repeated to a standard length.
    """
    shape = np.broadcast_shapes(*(array.shape for array in points))
    if not runs_now() or not (size := math.prod(shape)):
        return function(*points)
    length = power_of_two_above(size)
    if length > plan.GRID_POINTS and size <= length * 3 // 4:
        length = length * 3 // 4
    results = function(*(np.resize(np.broadcast_to(array, shape), length) for array in points))

    def cut(result: AnyArray) -> Array:
        """On the host, since a device would compile a slice for each size."""
        kept = on_host(result)[0][..., :size].reshape(result.shape[:-1] + shape)
        return jax.device_put(kept, placement_of(result))

    with usual_rules():
        return jax.tree.map(cut, results)


def placement_of(*arrays: Any) -> Sharding | None:
    """Where the first committed array lives: on its device, or replicated on its mesh."""
    for array in arrays:
        if _is_concrete(array) and array.committed:
            if isinstance(array.sharding, NamedSharding):
                return NamedSharding(array.sharding.mesh, PartitionSpec())
            if array.sharding.is_fully_replicated:
                return array.sharding
    return None


def on_their_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: run it under `usual_rules`, on the device of its arguments."""

    @functools.wraps(function)
    @usual_rules()
    def call(*arguments: Any, **named: Any) -> Result:
        placement = placement_of(*arguments, *named.values())
        if placement is None or is_staged():  # as under `jit`, which places the whole program
            return function(*arguments, **named)
        with jax.default_device(min(placement.addressable_devices, key=operator.attrgetter("id"))):
            result = function(*arguments, **named)
        return jax.tree.map(functools.partial(_placed, placement), result)

    return call


def _is_concrete(array: Any) -> bool:
    return isinstance(array, Array) and not is_traced(array)


def _placed(placement: Sharding, leaf: Any) -> Any:
    return jax.device_put(leaf, placement) if _is_concrete(leaf) else leaf
