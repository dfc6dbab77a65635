"""The product-limit estimator, which is Kaplan and Meier's when all enter at 0.

S(t) = Π (1 − dⱼ / rⱼ) over the times tⱼ ≤ t, where dⱼ end at tⱼ and rⱼ have entry < tⱼ ≤ exit.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import from_the_end, over
from .cohort import Cohort


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProductLimit(Cohort):
    first_slots: Array | None  # in which each row is at risk
    unwatched: Array | None = None  # whether many may have ended unseen, for want of any at risk

    def at_risk(self, per_row: Array) -> Array:
        leaving = self.by_time(per_row)
        if self.first_slots is None:
            return from_the_end(leaving)
        entering = jnp.zeros_like(per_row).at[self.first_slots].add(per_row, mode="drop")
        early = jnp.cumsum(entering - jnp.pad(leaving[:-1], (1, 0)))
        if not jnp.issubdtype(per_row.dtype, jnp.floating):
            return early
        # From the nearer end, so that a small risk set is no difference of two large sums.
        late = from_the_end(leaving - jnp.pad(entering[1:], (0, 1)))
        last = self.slots.max(where=self.shares > 0, initial=0)
        return jnp.where(2 * jnp.arange(len(early)) < last, early, late)

    def one_event(self, counts: Array, remaining: Array) -> tuple[Array, Array]:
        """The share of the survivors that an event would take before the remaining rows exit.

        That is 1 / r for r at risk with equal weights. It is given first as if all of those rows
        had already entered, and then for those that have.
        """
        slot = self.slots.min(where=remaining & (self.shares > 0), initial=len(self.slots))
        entered = True if self.first_slots is None else self.first_slots <= slot

        def among(rows: Array) -> Array:
            shares = over(self.shares * rows, jnp.sum(self.shares * rows))
            return jnp.sum(over(shares**2, counts))

        return among(remaining), among(remaining & entered)

    def emptied(self) -> Array:
        """The slots in which all who are at risk end, found by whole numbers."""
        present = (self.shares > 0).astype(jnp.int32)
        ending = self.by_time(present * (self.events > 0))
        return (ending > 0) & (self.at_risk(present) == ending)

    def solve(self, shares: Array) -> tuple[Array, Array]:
        ending, emptied = self.by_time(shares * self.events), self.emptied()
        at_risk = jnp.where(emptied, ending, self.at_risk(shares))
        hazard = jnp.where(emptied, 0, jnp.minimum(over(ending, at_risk), 1 - 1e-7))
        survival = jnp.exp(jnp.cumsum(jnp.log1p(-hazard))) * (jnp.cumsum(emptied) == 0)
        before = jnp.pad(survival[:-1], (1, 0), constant_values=1)
        masses = over(before, at_risk)[self.slots] * shares * self.events
        return masses / masses.sum(), survival[-1]
