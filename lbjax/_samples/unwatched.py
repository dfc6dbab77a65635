"""Times at which too few were at risk for a product-limit curve to notice those who ended.

Before a late first entry, or in a gap between two waves of entries, the curve stays level whatever
the hazard is. Its variance is then 0 as well, so nothing else would show the fault.
"""

import jax.numpy as jnp
from jax import Array

from .._core.numerics import over
from .product_limit import ProductLimit
from .ranks import search

# Times 1 / √events. With onsets at a steady rate the first entries leave up to about 2.
_MOST_LOST = 3.0


def unwatched_until(
    cohort: ProductLimit, counts: Array, entries: Array, times: Array, masses: Array, origin: Array
) -> Array:
    """A time just past the worst stretch in which too many may have ended unseen, or else inf.

    A stretch starts at the origin or at an exit, and holds so little time at risk that one event is
    expected in it at the cohort's average hazard. `masses` are those of the distinct exit `times`.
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
    ends = jnp.minimum(ends, entries.max())
    survival = 1 - jnp.pad(jnp.cumsum(masses), (1, 0))
    lost = survival * (ends - knots) / times[-1] / per_event
    past = jnp.minimum(knots[after[lost.argmax()]], entries.max())
    return jnp.where(lost.max() * jnp.sqrt(events) > _MOST_LOST, past, jnp.inf)
