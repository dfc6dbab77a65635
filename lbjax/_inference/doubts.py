"""Whether a sample's intervals can be trusted, and the warnings if they cannot."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.compiling import runs_now
from .._engine.host import AnyArray, host_only, known
from .._engine.numerics import ratio_or_zero
from .._engine.status import Status, flag, warn, worst
from .._samples.influences import Clusters, effectively_few, steepness
from .._samples.sample import Sample
from .._samples.ties import is_coarse

_TAIL_EVIDENCE = 5  # by chance, Hill's index from k masses can be 5 / k too high
_LEAST_TAIL = 5
# For the terms of another column, half the effective size is enough, if 15 are not 0.
_OF_TERMS, _LEAST_TERMS = 0.5, 15
# The variance is infinite from an index of ½, but intervals still cover up to this one.
_HEAVY_INDEX = 0.6
# The least n under area bias, and twice this under volume bias. A smaller sample can miss a whole
# peak of heavy values, and show no sign of it.
_LEAST_SIZE = 40
_LEAST_CLUSTERS, _LEAST_DOF = 6, 4.5
# Counted by the mass that they hold. With fewer, Student's t passes 3 and then soars.
_LEAST_EFFECTIVE_CLUSTERS = 4
_OF_EVERY_ERROR = Status.HEAVY_MASSES, Status.OPEN_CLASS, Status.WIDE_CLASSES, Status.FEW_CLUSTERS
_LEANT_ON = {
    Status.OPEN_CLASS: "a pan or an open class: if you know its far edge, give that",
    Status.WIDE_CLASSES: "a very wide last class: split it, or end it at the largest size",
}


def doubt(sample: Sample) -> Array:
    """A negative `Status`, or `OK`."""
    sample = lax.stop_gradient(sample)

    def usual() -> Array:
        found = of_masses(sample)
        return jnp.where(found != Status.OK, found, flag(is_coarse(sample), Status.COARSE))

    return sample.response.doubt(sample, usual)


def of_masses(sample: Sample) -> Array:
    """The doubt about every estimate that they weigh."""
    sample = lax.stop_gradient(sample)
    heavy = _too_heavy(sample.response.leverages(sample), sample.frequencies)
    if not sample.response.joint:
        heavy |= sample.observations + 0.5 < _LEAST_SIZE * (steepness(sample) - 1)
    few = not sample.independent and _too_few_clusters(clusters := Clusters.of(sample))
    if sample.clusters is not None:
        few |= clusters.concentration * _LEAST_EFFECTIVE_CLUSTERS > 1
    return worst(flag(few, Status.FEW_CLUSTERS), flag(heavy, Status.HEAVY_MASSES))


def of_terms(clusters: Clusters, z: Array) -> Array:
    """The doubt about a sum of the masses times z, to which rows with a z of 0 add nothing."""
    sample, z = lax.stop_gradient((clusters.sample, z))
    counts = sample.frequencies * (z != 0)
    adding = clusters._replace(filled=jnp.minimum(sample.by_cluster(counts), clusters.filled))
    heavy = _too_heavy(sample.single_masses * jnp.abs(z), counts, _OF_TERMS)
    heavy |= counts.sum() < _LEAST_TERMS
    few = not sample.independent and _too_few_clusters(adding)
    return worst(flag(few, Status.FEW_CLUSTERS), flag(heavy, Status.HEAVY_MASSES))


def _too_few_clusters(clusters: Clusters) -> Array:
    few = clusters.number < _LEAST_CLUSTERS
    return few if clusters.strata is None else few | (clusters.dof < _LEAST_DOF)


def combined(of_fit: Array, sample: Sample, doubt: Array) -> tuple[Array, Array]:
    """The statuses of a fit and of its intervals."""
    # Codes below POINT_MASS concern only the bandwidth, so look past them to the sample's own.
    known = jnp.where(of_fit >= Status.POINT_MASS, of_fit, sample.status)
    # If the risk set empties late, with little left to fall, intervals cover as often as otherwise.
    harmless = (known == Status.SMALL_RISK_SET) & ~sample.response.has_large_remainder(sample)
    known = jnp.where(harmless, Status.OK.value, known)
    of_intervals = jnp.where(known != Status.OK, known, doubt)
    gives_way = ((of_fit == Status.OK) | (of_fit == Status.HEAPED)) & (of_intervals != Status.OK)
    return jnp.where(gives_way, of_intervals, of_fit), of_intervals


def _too_heavy(masses: Array, counts: Array, strictness: float = 1) -> Array:
    """Whether the effective size is tiny, or the masses' tail shows an infinite variance."""
    size, masses = counts.sum(), ratio_or_zero(masses, jnp.sum(counts * masses))
    index, tail = _hill(masses, counts)
    most = jnp.maximum(0.5 + _TAIL_EVIDENCE / tail, _HEAVY_INDEX)
    infinite_variance = (tail >= _LEAST_TAIL) & (index > most)
    return effectively_few(size, strictness * jnp.sum(counts * masses**2)) | infinite_variance


def _hill(masses: Array, counts: Array) -> tuple[Array, Array]:
    """Hill's index from the largest √n masses, and their number. Above ½ is infinite variance."""
    # Float32, since XLA finds the largest in any other type by sorting them all.
    rows = min(len(masses), max(math.isqrt(len(masses)) + 1, 256))
    largest, top = lax.top_k(masses.astype(jnp.float32), rows)
    reached = jnp.cumsum(counts[top] * (largest > 0))
    tail = jnp.minimum(jnp.floor(jnp.sqrt(counts.sum())), reached[-1] - 1)
    times = jnp.diff(jnp.minimum(reached, tail + 1), prepend=0)
    logs = jnp.log(jnp.where(times > 0, largest, 1))
    return ratio_or_zero(jnp.sum(times * (logs - logs.min())), tail), jnp.maximum(tail, 1)


def warn_of_errors(status: Array, *also: Status) -> None:
    """Warn of the doubts that concern every error, and of these others."""
    if (doubt := Status(int(known(status, Status.OK)))) in _OF_EVERY_ERROR + also:
        warn(doubt.message)


def warn_of_the_mean(sample: Sample) -> None:
    if (
        runs_now()
        and not sample.low.ndim
        and (doubt := int(known(sample.response.doubt_of_mean(sample), 0)))
    ):
        where = _LEANT_ON[Status(doubt)]
        warn(f"the mean and spread are partly a guess, since they lean on the sizes inside {where}")
    if np.max(unplaced := known(sample.unplaced, 0)) > 0:
        share, last = "some", ""
        if not unplaced.ndim:
            share, last = f"{unplaced:.2%}", f" at {known(sample.high, np.nan):g}"
        warn(
            f"the mean is only a restricted one: {share} of the population outlasts the last "
            f"exit{last}, and is counted as ending there"
        )


def warn_of_a_total(sample: Sample) -> None:
    if sample.given is None and sample.weights is not None:
        warn(
            "this fit was stored before lbjax 0.3.0, without its rows of weight 0. If it had any, "
            "the total's error is wrong: fit the sample again"
        )


@host_only
def warn_of_quantiles(quantiles: AnyArray, low: AnyArray, high: AnyArray) -> None:
    """Only the sizes between low and high are known."""
    for beyond, side, edge in ((quantiles < low, "below", low), (quantiles > high, "above", high)):
        if beyond.any():
            warn(f"a quantile is a guess in an open class: all that is known is {side} {edge:g}")
