"""The mean and the total of another column z, which has a row for each of the sample's."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._designs.checks import LEAST_SPAN
from .._engine.budget import within_budget
from .._engine.host import (
    AnyArray,
    Numbers,
    as_array,
    host_only,
    known,
    padded,
    padded_length,
    refuse,
)
from .._engine.numerics import largest, ratio_or_zero, root_or_zero
from .._engine.status import ENABLE_FLOAT64, Status, flag, has_failed, worst
from .._samples.influences import Clusters, Ends, skewness, student_critical
from .._samples.sample import Sample
from . import doubts, shares
from .critical import SIDES, Estimate, estimated, floor_for, skewed_half_widths

_INHERITED = 0.35  # how much of its rows' skewness a cluster is taken to have


def _in_unit(sample: Sample, z: Array) -> tuple[Array, Array, Array]:
    """z over a unit that keeps its squares in range, that unit, and a failure if z has a gap."""
    finite = jnp.isfinite(z)
    z = jnp.where(sample.visible & finite, z, 0)
    unit = lax.stop_gradient(jnp.abs(z).max())
    unit = jnp.where(unit > 0, unit, 1)
    return z / unit, unit, flag(jnp.any(sample.visible & ~finite), Status.NOT_FINITE)


def _levels(sample: Sample, z: Array) -> tuple[Array, Array]:
    """The least and the greatest z. A constant is taken for a flag that is 0 when it is not set."""
    low, high = (sign * largest(jnp.where(sample.visible, sign * z, -jnp.inf)) for sign in (-1, 1))
    other = jnp.where(low < high, low, low == 0)
    return jnp.minimum(low, other), jnp.maximum(high, other)


@within_budget
def mean_of(sample: Sample, z: Array, level: Array, status: Array) -> Estimate:
    """Its interval is made as that of the values' own mean, or for two levels as a share's."""
    z, unit, failure = _in_unit(sample, z)
    clusters, ends = Clusters.of(sample), Ends.of(sample)
    # Measured from near their mean, the numbers keep their digits.
    origin = lax.stop_gradient(jnp.sum(sample.masses * z))
    shift, influences = clusters.influences(z - origin)
    mean, error = origin + shift, root_or_zero(clusters.variance(influences))
    dof = clusters.dof_of(influences, clusters.effective_dof)
    # A value that was missed at either end would have about the z of the outermost one.
    outermost = sample.response.outermost(sample)
    at_ends = ratio_or_zero(jnp.sum(outermost * z, axis=1), outermost.sum(axis=1))
    missed = jnp.maximum(SIDES[:, None] * ends.excess * (at_ends - mean), 0).sum(axis=1)
    room = largest(SIDES[:, None] * (z - mean) * sample.visible)
    skew = _cluster_skewness(clusters, influences, z - mean)
    critical = student_critical(level, dof)
    limits = mean + SIDES * skewed_half_widths(error, critical, skew, missed, room)
    low, high = _levels(sample, z)
    is_flag = jnp.all((z == low) | (z == high), where=sample.visible)
    of_share = shares.limits_of_a_share(clusters, (z - low) / (high - low) * sample.visible, level)
    limits = jnp.where(is_flag, low + (high - low) * of_share, jnp.maximum(limits, floor_for(low)))
    # A few rows may decide the mean, while most lie at or near one end of z.
    crowded = jnp.where(mean - low <= high - mean, low, high)
    doubt = doubts.of_masses(sample)
    doubt = jnp.where(is_flag, doubt, worst(doubt, doubts.of_terms(clusters, z - crowded)))
    error = clusters.standard_error(influences)
    return estimated(unit * mean, unit * error, unit * limits, level, worst(status, failure, doubt))


@within_budget
def total_of(sample: Sample, z: Array, level: Array, status: Array) -> Estimate:
    """Whether its interval can be trusted is judged by the terms, and not by the masses."""
    z, unit, failure = _in_unit(sample, z)
    clusters, terms = Clusters.of(sample), sample.masses * z
    total, influences = terms.sum(), clusters.centred(clusters.own(terms))
    error, skew = clusters.standard_error(influences), _cluster_skewness(clusters, influences, z)
    critical = student_critical(level, clusters.dof_of(influences, clusters.nominal_dof))
    # A clump that was missed can be of any size.
    half_width = skewed_half_widths(error, critical, skew, longest=None)
    limits = jnp.maximum(total + SIDES * half_width, floor_for(z.min()))
    unit *= sample.expansion * sample.total
    unknown = flag(~((unit > 0) & (unit < jnp.inf)), Status.NEEDS_FLOAT64)
    status = worst(status * has_failed(status), failure, unknown, doubts.of_terms(clusters, z))
    return estimated(unit * total, unit * error, unit * limits, level, status)


def _cluster_skewness(clusters: Clusters, influences: Array, z: Array) -> Array:
    """That of the clusters, but no less than their rows suggest: a few clusters can hide it."""
    sample, own = clusters.sample, skewness(influences, clusters.repeats)
    if sample.clusters is None:
        return own
    terms, size = sample.single_masses * z, sample.observations
    of_rows = skewness(terms - jnp.sum(sample.frequencies * terms) / size, sample.frequencies)
    hinted = _INHERITED * of_rows * jnp.sqrt(size / clusters.number)
    return jnp.where(jnp.abs(own) > jnp.abs(hinted), own, hinted)


def as_other_column(z: Numbers, sample: Sample) -> tuple[AnyArray, AnyArray]:
    """z, padded like the sample, and whether it has the right length, which may be traced.

    For a batch of samples, z is shared or has their axes in front.
    """
    sample.response.check_other_column()
    column, batch = as_array("z", z), sample.low.shape
    if not column.ndim:
        column, size = column * np.ones(sample.length, bool), sample.given
    else:
        column = column[:, 0] if column.shape[1:] == (1,) else column
        size = column.shape[-1]
        _check_shape(column.shape, sample)
    with np.errstate(over="ignore"):
        rounded = padded(column, sample.length, np.nan, sample.dtype)
    if not batch:
        _check_values(column, rounded, sample.recorded, sample.status)
    fits_rows = sample.given is None or sample.given == size
    if not batch:
        return rounded, fits_rows
    return jnp.broadcast_to(rounded, (*batch, sample.length)), jnp.broadcast_to(fits_rows, batch)


def _check_shape(shape: tuple[int, ...], sample: Sample) -> None:
    if shape[:-1] not in ((), sample.low.shape):
        raise ValueError(f"z must have one row for each of y, but has shape {shape}")
    sizes = np.unique(known(sample.given, []))
    if padded_length(shape[-1]) != sample.length or any(size != shape[-1] for size in sizes):
        of_y = f"length {sizes[-1]}" if len(sizes) else "another"
        raise ValueError(f"z has length {shape[-1]}, but y has {of_y}")


@host_only
def _check_values(
    column: AnyArray, rounded: AnyArray, recorded: AnyArray, status: AnyArray
) -> None:
    used = (recorded < np.inf)[: len(column)] & ~has_failed(status)
    advice = "give it for every row with mass, or give those rows a weight of 0"
    refuse(used & ~np.isfinite(column), column, "z", "missing or infinite", advice)
    beyond = used & ~np.isfinite(rounded[: len(column)])
    refuse(beyond, column, "z", f"beyond the range of {rounded.dtype}", ENABLE_FLOAT64)
    given, held = column[used], rounded[: len(column)][used]
    finest = LEAST_SPAN * np.finfo(rounded.dtype).eps * np.abs(held).max(initial=0)
    if np.any(given != held) and 0 < np.ptp(given) < finest:
        raise ValueError(f"{rounded.dtype} cannot tell the values of z apart: {ENABLE_FLOAT64}")
