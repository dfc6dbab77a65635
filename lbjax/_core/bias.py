"""The bias ω: how likely each value was to be sampled."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy.typing as npt
from jax import Array, lax

from .compiling import compiled
from .numerics import Elementwise, look_up
from .status import is_traced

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
