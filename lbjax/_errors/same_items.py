"""When a comparison of the same items, seen twice, cannot be trusted.

Pairing cancels most of the variance. What is left may then come from a few items, and another
sample would often have none like them.
"""

import jax.numpy as jnp
from jax import Array

from .._core.numerics import ratio_or_zero
from .unseen import steepness
from .variation import Clusters, standardised

# Of the variance that the difference would have without pairing.
_PAIRED, _SURELY_PAIRED, _ONLY_ROUNDING = 0.5, 0.25, 1e-8
# Too few clusters decide if they are under this number, and under this share of them all.
_LEAST_DECIDING, _LEAST_SHARE = 4, 1 / 8
_MOST_FROM_LOST = 1 / 6  # of the variance that is left
_BIASED = 0.25  # as a power of the size


def rests_on_few(first: Clusters, second: Clusters) -> Array:
    """Whether a few changes decide the difference, or the size-biased items that a group lacks."""
    samples = first.sample, second.sample
    counts = jnp.stack([sample.by_cluster(sample.frequencies) for sample in samples])
    sizes = counts.sum(axis=1)
    matched = jnp.sum(counts[0] * (counts[0] == counts[1])) > sizes.min() / 2

    span = jnp.maximum(*(s.high for s in samples)) - jnp.minimum(*(s.low for s in samples))
    offsets = [(s.values - s.low) / span for s in samples]
    a, b = (s.masses * (z - jnp.sum(s.masses * z)) for s, z in zip(samples, offsets, strict=True))
    changes = first.sample.by_cluster(b - a)
    variance = jnp.sum(changes**2)
    if_unpaired = ratio_or_zero((b - a) ** 2, samples[0].frequencies + samples[1].frequencies)
    left = ratio_or_zero(variance, if_unpaired.sum())

    deciding = 1 / jnp.sum(standardised(changes, variance) ** 4)
    few = deciding < jnp.minimum(_LEAST_DECIDING, _LEAST_SHARE * first.number)
    # If one group is a part of the other, this much of the variance is left for that reason alone.
    lost = jnp.ptp(sizes) / sizes.sum()
    biased = jnp.maximum(*(jnp.abs(steepness(sample)) for sample in samples)) > _BIASED
    nested = biased & (lost > _MOST_FROM_LOST * left)
    paired = matched & (left < _PAIRED)
    # Plots that lost items have unequal counts, so there only the variance shows the pairing.
    return (paired & (few | nested | (left < _ONLY_ROUNDING))) | (nested & (left < _SURELY_PAIRED))
