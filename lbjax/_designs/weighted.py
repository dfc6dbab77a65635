"""The paper's design, with weights and counts: each mass is ∝ weight × count / ω(value).

Checking a sample and giving it masses is one compiled program. That program returns only the
columns that it has changed, since returning the others would copy them. So until the end the
`Sample` here has no rows, and the columns go beside it.
"""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import plan
from .._core.bias import Bias, as_function, power_of
from .._core.compiling import compiled, runs_now
from .._core.numerics import ratio_or_zero
from .._core.padding import padded_length, shared_length
from .._core.status import Status, flag, is_traced, on_host, worst
from .._input.checks import (
    Unchecked,
    checked,
    checked_bias,
    on_device,
    raise_if_failed,
    unchecked_from,
    with_rows,
)
from .._input.columns import Columns
from .._samples.sample import Sample


def weighed(given: Columns, bias: Bias, positive: bool) -> tuple[Sample, Columns]:
    """The checked sample with those masses, and its columns of times and events."""
    power, size, by_function = power_of(bias) or 0, len(given["y"]), callable(bias)
    positive = positive or power > 0
    in_numpy = all(isinstance(column, np.ndarray) for column in given.values())
    length = size if is_traced(*given.values()) else padded_length(size)
    # Short samples share the program at a longer length, and are cut back afterwards.
    longer = shared_length(size) if in_numpy and runs_now() and size <= plan.PIECE else length
    # NumPy's columns are checked at once even inside `jit`, so that a fault in them raises.
    with jax.core.eval_context() if in_numpy else contextlib.nullcontext():
        unchecked = unchecked_from(given, longer)
        sample, changed, fault = _check_and_weigh(unchecked, power, positive, by_function)
        columns = unchecked.columns | changed
        if longer > length:
            columns = {name: on_host(column)[0][:length] for name, column in columns.items()}
        columns = on_device(columns)
    raise_if_failed(fault, given, positive)
    if by_function:
        omega = {"the bias": as_function(bias, "")(columns.pop("values"))}
        sample, changed, fault = _weigh(sample, columns | omega)
        raise_if_failed(fault, omega | given, positive)
        columns |= changed
    if not runs_now():  # a traced status, so that later faults are a status too and do not raise
        sample = dataclasses.replace(sample, status=worst(sample.status, Status.OK.value))
    times: Columns = {name: c for name, c in columns.items() if name in ("event", "entry")}
    return with_rows(sample, columns), times


@compiled("power", "positive", "by_function")
def _check_and_weigh(
    unchecked: Unchecked, power: int, positive: bool, by_function: bool
) -> tuple[Sample, Columns, Array]:
    """A bias function cannot be called in here. For one, this stops at the values to call it on."""
    sample, changed = checked(unchecked, power, positive)
    columns = unchecked.columns | changed
    if by_function:
        return sample, changed | {"values": with_rows(sample, columns).values}, sample.status
    sample, weights, fault = _weigh(sample, columns)
    return sample, changed | weights, fault


@compiled()
def _weigh(sample: Sample, columns: Columns) -> tuple[Sample, Columns, Array]:
    """The sample with its total, any weights to store, and the status of the columns alone.

    Every factor is divided by its largest value first, so that no product overflows.
    """
    unweighted = with_rows(sample, columns | {"weights": None})
    fault, underflows, changed = sample.status, False, {}
    expansion = sample.expansion / lax.stop_gradient(sample.low) ** sample.power
    if "the bias" in columns:
        omega, smallest, bad = checked_bias(columns["the bias"], unweighted.visible)
        changed["weights"] = jnp.where(unweighted.visible, 1 / (omega / smallest), 0)
        fault, expansion = worst(fault, bad), expansion / smallest
    if "weights" in columns:
        weights, heaviest = _over_largest(columns["weights"])
        expansion *= heaviest
        if changed or sample.power:
            of_bias = changed["weights"] if changed else unweighted.relative_masses
            weights, heaviest = _over_largest(weights * of_bias)
            underflows = heaviest < 1e7 * jnp.finfo(weights.dtype).tiny
            expansion *= heaviest
        changed["weights"] = weights
    total = with_rows(sample, columns | changed).masses.sum()
    dominated = flag(total < 2, Status.DOMINATED)  # the largest mass is 1 / total
    status = worst(fault, dominated, flag(underflows, Status.NEEDS_FLOAT64))
    sample = dataclasses.replace(sample, total=total, expansion=expansion, status=status)
    return sample, changed, fault


def _over_largest(weights: Array) -> tuple[Array, Array]:
    heaviest = lax.stop_gradient(weights.max())
    return ratio_or_zero(weights, heaviest) + (heaviest == 0), heaviest
