"""The keywords that say how a sample was collected. Every function of a sample takes them all."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict

from jax import Array

from .._core.arguments import LoneClusterError, Numbers
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import Arguments, Result
from .._core.numerics import Elementwise
from .._core.placement import on_their_device
from .._samples.scale import Scale
from .labels import label_at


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
