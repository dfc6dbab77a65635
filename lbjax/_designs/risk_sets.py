"""From which time on a cohort that entered late has enough at risk for a product-limit estimate.

The estimate describes those who survive to its start. Starting later is the usual remedy for risk
sets that are too small early on (Klein and Moeschberger, 2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loops import repeat_while, search
from .._core.numerics import ratio_or_zero
from .._samples.ranks import SAME, Distinct
from .._samples.sample import Sample, sum_by
from .product_limit import ProductLimit

# The share of the population that may end unseen, times √events, in a stretch with few at risk and
# in one with none. A sound cohort, with steady onsets, reaches about 2 and almost 0.
_MOST_WITH_FEW, _MOST_WITH_NONE = 2.5, 0.75


class RiskSets(NamedTuple):
    """Nothing in it has derivatives. Its methods give −inf where there is no such time."""

    cohort: ProductLimit
    counts: Array
    entries: Array
    times: Array  # of the slots
    start: Array

    @classmethod
    def of(cls, sample: Sample, entries: Array, events: Array, start: Array) -> "RiskSets":
        sample, entries, start = lax.stop_gradient((sample, entries, start))
        distinct = Distinct.of_times(sample)
        entries = jnp.where(sample.visible, jnp.maximum(entries, start), jnp.inf)
        first_slots = search(distinct.values, entries * (1 + SAME), "right")
        cohort = ProductLimit(sample.masses, events, distinct.slots, first_slots)
        return cls(cohort, sample.frequencies, entries, distinct.values, start)

    def since(self, start: Array) -> "RiskSets":
        """Of those who survive to a later time."""
        cohort, first = self.cohort, jnp.sum(self.times <= start * (1 + SAME), dtype=jnp.int32)
        assert cohort.first_slots is not None
        kept, first_slots = cohort.slots >= first, jnp.maximum(cohort.first_slots, first)
        cohort = cohort._replace(shares=cohort.shares * kept, first_slots=first_slots)
        entries = jnp.maximum(self.entries, start)
        return RiskSets(cohort, self.counts * kept, entries, self.times, start)

    def latest_start(self) -> Array:
        """A start must lie before this, to keep most of the rows, an event and two times."""
        by_time, ending = self.cohort.by_time(self.counts), self.counts * self.cohort.events > 0
        median = self.times[jnp.argmax(2 * jnp.cumsum(by_time) >= by_time.sum())]
        last_but_one = self.times.max(where=self.times < self.times[-1], initial=-jnp.inf)
        last_event = self.times[self.cohort.slots].max(where=ending, initial=-jnp.inf)
        return jnp.minimum(median, jnp.minimum(last_but_one, last_event))

    def enough_entered(self) -> Array:
        """The time by which n^(1/3) of the n rows have entered, after Lai and Ying (1991).

        Fewer seldom show an event, so their curve is usually too high and its variance too low.
        """
        entries, counts = lax.sort((self.entries, self.counts), num_keys=1)
        time = entries[jnp.argmax(jnp.cumsum(counts) ** 3 >= counts.sum())]
        return jnp.where(time < self.latest_start(), time, entries[0])

    def emptied_early(self) -> Array:
        """The last time at which all who are at risk end, though most rows are still to come."""
        early = self.cohort.emptied() & (self.times < self.latest_start())
        return self.times.max(where=early, initial=-jnp.inf)

    def sound_start(self) -> Array:
        """The first time after which the risk set neither empties early nor stays too small."""
        emptied, latest = self.emptied_early(), self.latest_start()

        def step(starts: tuple[Array, Array]) -> tuple[Array, Array]:
            later = self.since(starts[1]).unwatched_until()
            return starts[1], jnp.where(later < latest, later, -jnp.inf)

        starts = jnp.full_like(emptied, -jnp.inf), jnp.maximum(self.start, emptied)
        return repeat_while(lambda starts: starts[1] > starts[0], step, starts)[0]

    def unwatched_until(self) -> Array:
        """A time just past the worst stretch in which too many may have ended unseen.

        Before a late first entry, or in a gap between two waves of entries, the curve stays level
        whatever the hazard is. Its variance is then 0 as well, so nothing else shows the fault.

        A stretch begins at the start or at an exit. Either nobody is at risk in it, or so few that
        one event is expected at the cohort's average hazard.
        """
        cohort, counts, entries, times, origin = self
        times = jnp.maximum(times, origin)
        masses, unplaced = cohort.solve(cohort.shares)
        masses = (1 - unplaced) * cohort.by_time(masses)
        assert cohort.first_slots is not None
        seen, knots = counts > 0, jnp.concatenate([origin[None], times])
        entries = jnp.where(seen, entries, origin)

        since_entry = sum_by(cohort.first_slots, counts * (times[cohort.first_slots] - entries))
        carried = jnp.maximum(cohort.at_risk(counts) - sum_by(cohort.first_slots, counts), 0)
        in_slots = (since_entry + carried * jnp.diff(knots)) / times[-1]
        exposure = jnp.pad(jnp.cumsum(in_slots), (1, 0))
        events = jnp.sum(counts * cohort.events)
        per_event = exposure[-1] / events

        wanted = exposure + per_event
        after = jnp.clip(search(exposure, wanted, "right"), 1, len(times))
        short = ratio_or_zero(exposure[after] - wanted, exposure[after] - exposure[after - 1])
        ends = knots[after] - jnp.maximum(short, 0) * (knots[after] - knots[after - 1])
        # After the last entry the risk set only thins out, which the intervals allow for.
        few = jnp.minimum(ends, entries.max()) - knots
        next_entry = times.at[cohort.first_slots].min(entries, mode="drop")
        none = jnp.pad(jnp.where(carried < 0.5, next_entry - knots[:-1], 0), (0, 1))
        lengths = jnp.maximum(few / _MOST_WITH_FEW, none / _MOST_WITH_NONE) / times[-1]
        lost = (1 - jnp.pad(jnp.cumsum(masses), (1, 0))) * lengths / per_event
        past = jnp.minimum(knots[after[lost.argmax()]], entries.max())
        return jnp.where(lost.max() * jnp.sqrt(events) > 1, past, -jnp.inf)
