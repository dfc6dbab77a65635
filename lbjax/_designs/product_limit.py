"""The product-limit estimator, which is Kaplan and Meier's when all enter at 0.

S(t) = Π (1 − dⱼ / rⱼ) over the times tⱼ ≤ t, where dⱼ end at tⱼ and rⱼ have entry < tⱼ ≤ exit.
"""

import jax.numpy as jnp
from jax import Array

from .._core.numerics import cumsum_from_the_end, ratio_or_zero
from .._core.status import Status, flag
from .._samples.sample import Sample, sum_by
from .cohort import Cohort

# A last step is large beyond this, over √events. A smaller one, even if it lay a standard deviation
# from its true place, would move the mean by less than its standard error.
_LARGE_REMAINDER = 1.25


class ProductLimit(Cohort):
    first_slots: Array | None  # the first slot in which each row is at risk
    unwatched: Array | None = None  # whether many may have ended unseen, for want of any at risk

    def at_risk(self, per_row: Array) -> Array:
        leaving = self.by_time(per_row)
        if self.first_slots is None:
            return cumsum_from_the_end(leaving)
        entering = sum_by(self.first_slots, per_row)
        early = jnp.cumsum(entering - jnp.pad(leaving[:-1], (1, 0)))
        if not jnp.issubdtype(per_row.dtype, jnp.floating):
            return early
        # From the nearer end, so that a small risk set is no difference of two large sums.
        late = cumsum_from_the_end(leaving - jnp.pad(entering[1:], (0, 1)))
        last = self.slots.max(where=self.shares > 0, initial=0)
        return jnp.where(2 * jnp.arange(len(early)) < last, early, late)

    def one_event(self, counts: Array, remaining: Array) -> tuple[Array, Array]:
        """With equal weights, 1 / r: r counts all remaining rows, then only those that entered."""
        slot = self.slots.min(where=remaining & (self.shares > 0), initial=len(self.slots))
        entered = True if self.first_slots is None else self.first_slots <= slot

        def among(rows: Array) -> Array:
            shares = ratio_or_zero(self.shares * rows, jnp.sum(self.shares * rows))
            return jnp.sum(ratio_or_zero(shares**2, counts))

        return among(remaining), among(remaining & entered)

    def emptied(self) -> Array:
        """The slots in which all who are at risk end. Rows are counted, so there is no rounding."""
        present = (self.shares > 0).astype(jnp.int32)
        ending = self.by_time(present * (self.events > 0))
        return (ending > 0) & (self.at_risk(present) == ending)

    def solve(self, shares: Array) -> tuple[Array, Array]:
        ending, emptied = self.by_time(shares * self.events), self.emptied()
        at_risk = jnp.where(emptied, ending, self.at_risk(shares))
        hazard = jnp.where(emptied, 0, jnp.minimum(ratio_or_zero(ending, at_risk), 1 - 1e-7))
        survival = jnp.exp(jnp.cumsum(jnp.log1p(-hazard))) * (jnp.cumsum(emptied) == 0)
        before = jnp.pad(survival[:-1], (1, 0), constant_values=1)
        masses = ratio_or_zero(before, at_risk)[self.slots] * shares * self.events
        return masses / masses.sum(), survival[-1]

    def doubt(self) -> Array | int:
        return 0 if self.unwatched is None else flag(self.unwatched, Status.UNWATCHED)

    def has_large_remainder(self, sample: Sample) -> Array:
        """If the last one at risk has the event, the curve falls to 0 from wherever it stood.

        That step says little of when the others would have ended.
        """
        last = self.slots == self.slots.max(where=sample.masses > 0, initial=0)
        step = jnp.max(sample.single_masses, where=last, initial=0)
        events = jnp.sum(sample.frequencies * self.events)
        return (sample.placed == 1) & (step * jnp.sqrt(events) > _LARGE_REMAINDER)

    def open_ended(self, sample: Sample) -> Sample:
        last = self.slots == self.slots.max(where=self.shares > 0, initial=0)
        events = jnp.where(last & self.has_large_remainder(sample), 0, self.events)
        censored = self._replace(events=events)
        masses, unplaced = censored.solve(self.shares)
        return sample.with_masses(masses)._replace(response=censored, unplaced=unplaced)
