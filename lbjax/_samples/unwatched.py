"""Times at which too few were at risk for a product-limit curve to notice those who ended.

Before a late first entry, or in a gap between two waves of entries, the curve stays level whatever
the hazard is. Its variance is then 0 as well, so nothing else would show the fault.
"""

import jax.numpy as jnp
from jax import Array

from .._core.numerics import over
from .._designs.product_limit import ProductLimit
from .ranks import search

# Times 1 / √events, where few are at risk and where none is. With onsets at a steady rate, the wait
# for the first entries loses up to about 2 in the first way, and almost nothing in the second.
_MOST_WITH_FEW, _MOST_WITH_NONE = 2.5, 0.75


def unwatched_until(
    cohort: ProductLimit, counts: Array, entries: Array, times: Array, masses: Array, origin: Array
) -> Array:
    """A time just past the worst stretch in which too many may have ended unseen, or else inf.

    A stretch starts at the origin or at an exit. Either nobody is at risk in it, or so few that one
    event is expected at the cohort's average hazard. `masses` are those of the exit `times`.
    """
    assert cohort.first_slots is not None
    seen, knots = counts > 0, jnp.concatenate([origin[None], times])
    entries = jnp.where(seen, entries, origin)

    def entering(per_row: Array) -> Array:
        return jnp.zeros_like(times).at[cohort.first_slots].add(per_row, mode="drop")

    since_entry = entering(counts * (times[cohort.first_slots] - entries))
    carried = jnp.maximum(cohort.at_risk(counts) - entering(counts), 0)
    exposure = jnp.pad(jnp.cumsum((since_entry + carried * jnp.diff(knots)) / times[-1]), (1, 0))
    events = jnp.sum(counts * cohort.events)
    per_event = exposure[-1] / events

    wanted = exposure + per_event
    after = jnp.clip(search(exposure, wanted, "right"), 1, len(times))
    short = over(exposure[after] - wanted, exposure[after] - exposure[after - 1])
    ends = knots[after] - jnp.maximum(short, 0) * (knots[after] - knots[after - 1])
    # After the last entry the risk set only thins out, which the intervals allow for.
    few = jnp.minimum(ends, entries.max()) - knots
    next_entry = times.at[cohort.first_slots].min(entries, mode="drop")
    none = jnp.pad(jnp.where(carried < 0.5, next_entry - knots[:-1], 0), (0, 1))
    lengths = jnp.maximum(few / _MOST_WITH_FEW, none / _MOST_WITH_NONE) / times[-1]
    lost = (1 - jnp.pad(jnp.cumsum(masses), (1, 0))) * lengths / per_event
    past = jnp.minimum(knots[after[lost.argmax()]], entries.max())
    return jnp.where(lost.max() * jnp.sqrt(events) > 1, past, jnp.inf)
