"""When a comparison of the same items, seen twice, cannot be trusted.

Pairing cancels most of the variance. What is left may then come from a few items, and another
sample would often have none like them.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import ratio_or_zero
from .._samples.sample import Sample
from .unseen import steepness
from .variation import Clusters, standardised

# Of the variance that the difference would have without pairing.
_PAIRED, _ONLY_ROUNDING = 0.5, 1e-8
# Too few clusters decide if they are under this number, and under this share of them all.
_LEAST_DECIDING, _LEAST_SHARE = 4, 1 / 8
_MOST_FROM_LOST = 1 / 6  # of the variance that is left
_BIASED = 0.25  # as a power of the size
_LARGEST_F_OF_PAIRS = 0.5  # with many clusters, a ratio near 1 is rare and yet no sign of pairing


def _too_alike(samples: tuple[Sample, Sample], offsets: Array, counts: Array) -> Array:
    """Whether the groups' means in each cluster agree better than those of different items would.

    This is the F ratio of an interaction, which leaves out all that a cluster's items share.
    """
    first, second = samples
    rows = jnp.stack([first.frequencies, second.frequencies]) * offsets
    totals = jax.vmap(first.by_cluster)(rows)
    means = ratio_or_zero(totals, counts)
    precisions = ratio_or_zero(counts.prod(axis=0), counts.sum(axis=0))
    gaps = means[1] - means[0]
    gaps -= ratio_or_zero(jnp.sum(precisions * gaps), precisions.sum())
    squares = jnp.sum(precisions * gaps**2), jnp.sum(rows * offsets) - jnp.sum(totals * means)
    freedoms = jnp.stack([jnp.sum(precisions > 0) - 1, counts.sum() - jnp.sum(counts > 0)]).clip(1)
    between, within = jnp.stack(squares) / freedoms
    rare = jnp.maximum(1 - 1.2 * jnp.sum(1 / freedoms) ** 0.5, 0) ** 3  # about F's 1% point
    return between < jnp.minimum(rare, _LARGEST_F_OF_PAIRS) * within


def rests_on_few(first: Clusters, second: Clusters) -> Array:
    """Whether a few changes decide the difference, or the size-biased items that a group lacks."""
    samples = first.sample, second.sample
    counts = jnp.stack([sample.by_cluster(sample.frequencies) for sample in samples])
    sizes = counts.sum(axis=1)
    matched = jnp.sum(counts[0] * (counts[0] == counts[1])) > sizes.min() / 2

    span = jnp.maximum(*(s.high for s in samples)) - jnp.minimum(*(s.low for s in samples))
    offsets = jnp.stack([(s.values - s.low) / span for s in samples])
    a, b = (s.masses * (z - jnp.sum(s.masses * z)) for s, z in zip(samples, offsets, strict=True))
    changes = first.sample.by_cluster(b - a)
    variance = jnp.sum(changes**2)
    if_unpaired = ratio_or_zero((b - a) ** 2, samples[0].frequencies + samples[1].frequencies)
    left = ratio_or_zero(variance, if_unpaired.sum())

    deciding = 1 / jnp.sum(standardised(changes, variance) ** 4)
    few = deciding < jnp.minimum(_LEAST_DECIDING, _LEAST_SHARE * first.number)
    # If one group is a part of the other, this much of the variance is left for that reason alone.
    lost = jnp.ptp(sizes) / sizes.sum()
    biased = jnp.maximum(*(steepness(sample) for sample in samples)) > _BIASED
    nested = biased & (lost > _MOST_FROM_LOST * left)
    few_changes = matched & (few | nested | (left < _ONLY_ROUNDING))
    # Plots that lost items have unequal counts, so there only the values show the pairing.
    thinned = nested & _too_alike(samples, offsets, counts)
    return (left < _PAIRED) & (few_changes | thinned)
