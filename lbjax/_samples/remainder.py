"""The last step of a product-limit curve, which takes all who outlast the other exits.

If the last one at risk has the event, the curve falls to 0 from wherever it stood. That says little
of when the others would have ended, so intervals treat a large last step as unplaced.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._designs.product_limit import ProductLimit
from .sample import Sample

# Times 1 / √events. Less than that, misplaced by a standard deviation, is within the mean's error.
_LARGE = 1.25


def has_large_remainder(sample: Sample) -> Array:
    """Whether one observation carries a large last step, at the last exit or before it."""
    if not isinstance(cohort := sample.response, ProductLimit):
        return jnp.bool_(False)
    last = cohort.slots == cohort.slots.max(where=sample.masses > 0, initial=0)
    step = jnp.max(sample.single_masses, where=last, initial=0)
    events = jnp.sum(sample.frequencies * cohort.events)
    return (sample.placed == 1) & (step * jnp.sqrt(events) > _LARGE)


def open_ended(sample: Sample) -> Sample:
    """With the last exit censored, if it carries a large remainder."""
    if not isinstance(cohort := sample.response, ProductLimit):
        return sample
    last = cohort.slots == cohort.slots.max(where=cohort.shares > 0, initial=0)
    events = jnp.where(last & has_large_remainder(sample), 0, cohort.events)
    cohort = dataclasses.replace(cohort, events=events)
    masses, unplaced = cohort.solve(cohort.shares)
    return dataclasses.replace(sample.with_masses(masses), response=cohort, unplaced=unplaced)
