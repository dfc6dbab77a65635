"""The product-limit estimator, which is Kaplan and Meier's when all enter at 0.

S(t) = Π (1 − dⱼ / rⱼ) over the times tⱼ ≤ t, where dⱼ end at tⱼ and rⱼ have entry < tⱼ ≤ exit.

The estimate describes those who survive to its start. Starting later is the usual remedy for risk
sets that are too small early on (Klein and Moeschberger, 2003).
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.compiling import typed_like
from .._engine.numerics import cumsum_from_the_end, ratio_or_zero, repeat_while, search
from .._engine.status import Status
from .._samples.influences import Clusters
from .._samples.ranks import SAME, Distinct
from .._samples.sample import Response, Sample, sum_by

# A last step is large beyond this, over √events. A smaller one, even if it lay a standard deviation
# from its true place, would move the mean by less than its standard error.
_LARGE_REMAINDER = 1.25
# The share of the population that may end unseen, times √events, in a stretch with few at risk and
# in one with none. A sound cohort, with steady onsets, reaches about 2 and almost 0.
_MOST_WITH_FEW, _MOST_WITH_NONE = 2.5, 0.75


class Cohort(Response):
    """Exits grouped by their distinct times, in rising order, with a slot for every row."""

    shares: Array  # of each row, from its weight and count
    events: Array
    slots: Array
    joint: ClassVar[bool] = True

    def check_other_column(self) -> None:
        raise ValueError(
            "durations take no other column, since a censored row's mass goes to other rows: "
            "leave out event= and entry=, or fit the groups apart"
        )

    def by_time(self, per_row: Array) -> Array:
        return sum_by(self.slots, per_row)

    def solve(self, shares: Array) -> tuple[Array, Array]:
        """Each row's mass, adding up to 1, and the share of the population that is unplaced."""
        raise NotImplementedError

    def leverages(self, sample: Sample) -> Array:
        """Late exits have large masses only because they stand for those censored before them."""
        below = self.share_below(sample, jnp.sum(sample.masses * sample.values))
        share, pulls = Clusters.of(sample).pulls(below)
        return ratio_or_zero(jnp.abs(pulls), sample.frequencies * jnp.abs(below - share))

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        """The infinitesimal jackknife: the slope of an estimate in each row's log weight."""
        slopes = ratio_or_zero(on_log_masses, self.solve(self.shares)[0])

        def estimate(shares: Array) -> Array:
            masses, unplaced = self.solve(shares)
            return jnp.sum(slopes * masses) - on_placed * unplaced

        return self.shares * jax.grad(estimate)(typed_like(self.shares, lambda _: slopes))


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

    def doubt(self, sample: Sample, usual: Callable[[], Array]) -> Array:
        return jnp.where(
            self.unwatched is not None and self.unwatched, Status.UNWATCHED.value, usual()
        )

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
