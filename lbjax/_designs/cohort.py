"""What both estimators for durations are made from, and how their masses vary."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.meshes import typed_like
from .._core.numerics import ratio_or_zero
from .._samples.sample import Response, sum_by


class Cohort(Response):
    """Exits grouped by their distinct times, in rising order, with a slot for every row."""

    shares: Array  # of each row, from its weight and count
    events: Array
    slots: Array
    joint: ClassVar[bool] = True

    def by_time(self, per_row: Array) -> Array:
        return sum_by(self.slots, per_row)

    def solve(self, shares: Array) -> tuple[Array, Array]:
        """Each row's mass, adding up to 1, and the share of the population that is unplaced."""
        raise NotImplementedError

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        """The infinitesimal jackknife: the slope of an estimate in each row's log weight."""
        slopes = ratio_or_zero(on_log_masses, self.solve(self.shares)[0])

        def estimate(shares: Array) -> Array:
            masses, unplaced = self.solve(shares)
            return jnp.sum(slopes * masses) - on_placed * unplaced

        return self.shares * jax.grad(estimate)(typed_like(self.shares, lambda _: slopes))
