"""A number with its error."""

import dataclasses

import jax
from jax import Array

from .._core.pytrees import Indexable
from .._core.status import nan_if_failed
from .band import valid_band


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate(Indexable):
    """A number with its standard error and confidence interval.

    Attributes:
        value: The estimate.
        error: Its standard error, as survey packages give it.
        lower: The lower limit. The interval is longer on the side to which the estimate is skewed.
        upper: The upper limit.
        status: 0 if these can be trusted, or else the `Status` that says why not.
    """

    value: Array
    error: Array
    lower: Array
    upper: Array
    status: Array


def estimated(value: Array, error: Array, limits: Array, level: Array, status: Array) -> Estimate:
    interval = valid_band(level, *limits)
    numbers = {"value": value, "error": error, **vars(interval)}
    return Estimate(**{k: nan_if_failed(status, n) for k, n in numbers.items()}, status=status)
