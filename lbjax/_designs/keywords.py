"""The keywords that say how a sample was collected. Every function of a sample takes them all."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax

from .._engine.compiling import Arguments, Result, compiled, is_traced
from .._engine.host import LoneClusterError, Numbers, on_their_device
from .._engine.numerics import Elementwise, look_up
from .._samples.support import Scale

Bias: TypeAlias = str | Callable[[Array], Any] | npt.ArrayLike | None

POWERS = {"length": 1, "area": 2, "volume": 3}


def power_of(bias: Bias) -> int | None:
    """The k of ω(y) = yᵏ for a named bias or none, and `None` for a function or an array."""
    if bias is None:
        return 0
    if isinstance(bias, numbers.Real):
        raise ValueError(
            f"bias={bias} is one number: for a power, give a function such as lambda y: y**{bias}"
        )
    return look_up(POWERS, bias, "bias") if isinstance(bias, str) else None


@compiled("power")
def _power(y: Array, unit: Array | float, power: int) -> Array:
    return (jnp.maximum(y, 0) / unit) ** power


def as_function(bias: Bias, needed_by: str, unit: Array | float = 1.0) -> Elementwise:
    """ω at any point, up to a constant. Powers are taken of y / `unit`, which avoids overflow."""
    power = power_of(bias)
    if power == 0:
        return jnp.ones_like
    if power is not None:
        return lambda y: _power(y, unit, power)
    if not callable(bias):
        raise ValueError(
            f"{needed_by} needs the bias between the sample's values too: "
            "give it as a name or a function, not an array"
        )

    def elementwise(y: Array) -> Array:
        result = jnp.asarray(bias(y.reshape(-1)), y.dtype)
        if result.shape not in ((), (y.size,)):
            raise ValueError(
                "the bias function must be elementwise, "
                f"but it turned shape {(y.size,)} into {result.shape}"
            )
        return jnp.broadcast_to(result, (y.size,)).reshape(y.shape)

    def with_finite_derivatives(y: Array) -> Array:
        """Where ω is 0 or NaN it has no part in the answer, but its derivative would be NaN."""
        omega = elementwise(y)
        if not is_traced(omega) or not y.size:
            return omega
        omega = lax.stop_gradient(omega)
        good = (omega > 0) & (omega < jnp.inf)
        stand_in = jnp.where(good.any(), lax.stop_gradient(y).ravel()[good.argmax()], 1)
        return jnp.where(good, elementwise(jnp.where(good, y, stand_in)), omega)

    return with_finite_derivatives


class Design(TypedDict, total=False):
    """See `lbjax.fit`."""

    bias: Bias
    counts: Numbers | None
    weights: Numbers | None
    cluster: Any
    strata: Any
    event: Numbers | None
    entry: Numbers | None
    start: Numbers | None
    _among: Any  # marks a subgroup's rows. Weights of 0 would do, but some selectors refuse weights
    _copies: Any  # for a row outside that subgroup, how many clusters its own stands for


TIMES = ("event", "entry", "start")


class _Default(str):
    """The default bias, which is told from the same word given on purpose."""


_LENGTH = _Default("length")


def takes_design(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function with `**design`: show those keywords in `help`, and refuse others."""
    own = inspect.signature(function)
    parameters = list(own.parameters.values())[:-1] + [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=_LENGTH if name == "bias" else None,
            annotation=annotation,
        )
        for name, annotation in Design.__annotations__.items()
        if not name.startswith("_")
    ]
    known = {parameter.name for parameter in parameters} | Design.__annotations__.keys()

    @on_their_device
    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        if unknown := sorted(named.keys() - known):
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        try:
            return function(*arguments, **named)
        except LoneClusterError as error:  # the checks see only numbers in place of labels
            raise error.naming(label_at(named["strata"], error.row)) from None

    call.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    return call


def bias_of(design: Design) -> Bias:
    bias = design.get("bias", _LENGTH)
    return None if bias is _LENGTH and given(design, "weights", "entry") else bias


def given(design: Design, *names: str) -> list[str]:
    return [name for name in names if design.get(name) is not None]


def bias_everywhere(design: Design, needed_by: str, unit: Array | float = 1.0) -> Elementwise:
    """ω as a function, for a method that needs the chance of sampling values that were not seen."""
    if others := given(design, "weights", *TIMES):
        raise ValueError(
            f"{needed_by} needs the chance of sampling every value, which {others[0]}= does not "
            'tell: give a bias alone, or use `fit` with "auto" or a plug-in bandwidth'
        )
    return as_function(bias_of(design), needed_by, unit)


def design_on(scale: Scale, design: Design, low: Array) -> Design:
    """The design with its bias as a function of z, if that is known between the values."""
    bias = bias_of(design)
    if scale.linear or not (callable(bias) or power_of(bias)):
        return design
    return design | {"bias": lambda z: as_function(bias, "", low)(scale.back(z))}


def label_at(labels: Any, row: int) -> str:
    """A row's label as it was given, for a message."""
    parts = np.atleast_1d(labels_as_given(jax.device_get(labels))[row]).tolist()
    return ", ".join(map(repr, parts))


def labels_as_given(labels: Any) -> np.ndarray:
    """NumPy would turn a list's 1 and "1" into one label, and its NaN into a word."""
    return np.asarray(labels, object if isinstance(labels, list | tuple) else None)
