"""From censored or late-entering durations to masses: which estimator, which rows, what to say."""

import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.budget import fall_back
from .._engine.compiling import compiled
from .._engine.host import AnyArray, as_array, host_only, known, slow_path_on_demand, working_dtype
from .._engine.numerics import least
from .._engine.status import Status, flag, has_failed, warn, worst
from .._samples.influences import Clusters
from .._samples.ranks import SAME, Distinct, mass_below
from .._samples.sample import Sample
from .columns import Columns, visible_rows
from .keywords import Design, bias_of, given
from .product_limit import Cohort, ProductLimit, RiskSets
from .vardi import Vardi

# The z beyond which entry times contradict length bias: a p-value of 0.01.
_CONTRADICTION = statistics.NormalDist().inv_cdf(0.995)
# If this share of the rows enters at the very start, the density may jump there.
_CROWD = 0.05
# An emptied risk set is reported only if the curve falls by more than this, as it seldom does late.
_LEAST_FALL = 0.05


class _Times(NamedTuple):
    """For the warnings about risk sets. A fault that is absent has an infinite time."""

    start: Array
    passed: Array  # at which the risk set empties early
    unwatched: Array  # until which few are at risk
    emptied: Array  # at which the curve falls to 0 before the last exit


def is_length_biased(design: Design) -> bool:
    """Whether the durations go to Vardi's estimator, and not to the product-limit one."""
    bias = bias_of(design)
    if not given(design, "event", "entry"):
        raise ValueError("start= conditions durations on survival: give event= or entry= with it")
    if bias is not None and not (isinstance(bias, str) and bias == "length"):
        raise ValueError(
            'with event= or entry=, bias must be "length" (Vardi\'s estimator) or None (the '
            "product-limit one): pass other known chances of sampling as weights=1 / chance"
        )
    if bias is not None and given(design, "start"):
        raise ValueError(
            "start= is for the product-limit estimate: give bias=None, or for length bias keep the "
            "rows that enter after the start and subtract it from their times"
        )
    return bias is not None


def with_rows_at_risk(columns: Columns, design: Design) -> Columns:
    """Hide the rows that the product-limit estimate never has at risk."""
    dtype = working_dtype(columns["y"])
    with np.errstate(over="ignore"):
        exits = columns["y"].astype(dtype)
        never = same_time(exits, columns["entry"].astype(dtype)) if "entry" in columns else None
    if (start := given_start(design, dtype)) is not None:
        early = (exits <= start * (1 + SAME)) & (exits >= columns.get("entry", 0))
        never = early if never is None else never | early
    return columns if never is None else columns | {"at risk": ~never}


@host_only
def warn_of_rows_never_at_risk(columns: Columns) -> None:
    with np.errstate(over="ignore"):
        exits, entries = (columns[k].astype(working_dtype(columns["y"])) for k in ("y", "entry"))
    if count := np.count_nonzero(same_time(exits, entries) & visible_rows(columns)):
        rows = "1 row has" if count == 1 else f"{count} rows have"
        warn(f"{rows} entry equal to exit: never being at risk, they are left out")


def same_time(exits: AnyArray, entries: AnyArray) -> AnyArray:
    return (exits >= entries * (1 - SAME)) & (exits <= entries * (1 + SAME))


def given_start(design: Design, dtype: np.dtype) -> AnyArray:
    if (time := design.get("start")) is None:
        return None
    start = as_array("start", time).astype(dtype)
    if start.ndim or not 0 <= known(start, 0) < np.inf:
        raise ValueError(f"start must be one time that is finite and not negative, not {start}")
    return start


def with_durations(sample: Sample, columns: Columns, design: Design, may_move: bool) -> Sample:
    """`sample` has the masses of its weights and counts. `may_move` allows a later start."""
    if is_length_biased(design):
        sample, z = _by_vardi(sample, columns)
        if z := known(z, 0):
            warn(f"{Status.NOT_STATIONARY.message} (the stationarity test gives z = {z:.3g})")
        return sample
    start = given_start(design, sample.dtype)

    def estimate(search: bool) -> tuple[tuple[Sample, _Times], bool]:
        result = _by_product_limit(sample, columns, start, may_move and search)
        return result, known(result[1].passed, 0) == -np.inf or not may_move

    estimated, times = slow_path_on_demand(estimate)
    _warn_of_risk_sets(*times)
    return estimated


@host_only
def _warn_of_risk_sets(start: float, passed: float, unwatched: float, emptied: float) -> None:
    if -np.inf < passed <= start:
        warn(
            f"the few who are at risk at {passed:g} all end there, which would take the curve to "
            f"0: so it describes those who survive to {start:g}"
        )
    if unwatched > -np.inf:
        warn(
            f"few or none are at risk for a long time before {unwatched:g}, so those who ended "
            f"then were not seen, and survival is overstated. Condition on survival to a later "
            f"time, with start={unwatched:g} or more"
        )
    if emptied < np.inf:
        warn(
            f"all who are at risk at {emptied:g} end there, so the curve falls to 0 and the few "
            "who entered later count for nothing"
        )


def checked_events(sample: Sample, columns: Columns) -> tuple[Sample, Array]:
    """A sample with no event fails, and goes on harmlessly as if all its durations had ended."""
    events = lax.stop_gradient(columns.get("event", jnp.ones_like(sample.recorded)))
    none = ~jnp.any(sample.visible & (events > 0))
    status = worst(sample.status * has_failed(sample.status), flag(none, Status.NO_EVENTS))
    return sample._replace(status=status), jnp.where(none, 1, events)


def _estimated(sample: Sample, cohort: Cohort, masses: Array, *statuses: Array) -> Sample:
    sample = sample.with_masses(masses)
    status = worst(sample.status, flag(sample.total < 2, Status.DOMINATED), *statuses)
    return sample._replace(response=cohort, status=status)


@compiled()
def _by_vardi(sample: Sample, columns: Columns) -> tuple[Sample, Any]:
    """Also gives the stationarity test's z if the entries contradict length bias, or else 0."""
    sample, events = checked_events(sample, columns)
    distinct = Distinct.of_times(sample)
    times = distinct.values / lax.stop_gradient(sample.high)
    cohort, converged = Vardi.fitted(sample.masses, events, distinct.slots, times)
    z = jnp.zeros((), sample.dtype)
    if "entry" in columns:
        z, rounding = stationarity_statistic(sample, columns["entry"], events)
        z = jnp.where(jnp.abs(z) - rounding > _CONTRADICTION, z, 0)
    doubts = flag(~converged, Status.NOT_CONVERGED), flag(z != 0, Status.NOT_STATIONARY)
    masses = cohort.solve(cohort.shares)[0]
    # As under plain length bias, the population is the rows' total over the mean duration.
    sample = sample._replace(expansion=sample.expansion / jnp.sum(masses * sample.values))
    return _estimated(sample, cohort, masses, *doubts), z


@compiled("may_move")
def _by_product_limit(
    sample: Sample, columns: Columns, start: Any, may_move: bool
) -> tuple[Sample, _Times]:
    sample, events = checked_events(sample, columns)
    origin = jnp.asarray(0 if start is None else start, sample.dtype)
    sample = sample.failed_if(~(origin >= 0), Status.BAD_DURATIONS)
    origin = jnp.where(has_failed(sample.status), 0, origin)
    passed = unwatched = jnp.asarray(-jnp.inf, sample.dtype)
    if "entry" in columns:
        sets = RiskSets.of(sample, columns["entry"], events, origin)
        passed = sets.emptied_early()
        if may_move:
            origin = fall_back(passed == -jnp.inf, origin, sets.sound_start)
            sets = sets.since(lax.stop_gradient(origin))
            sample = sample.keeping(sets.counts > 0)
        entries = jnp.where(sample.visible, jnp.maximum(columns["entry"], origin), jnp.inf)
        earliest = least(entries)
        crowd = jnp.sum(sample.masses * same_time(entries, earliest)) > jnp.maximum(
            _CROWD, 1.5 / sample.total
        )
        chosen = (passed > -jnp.inf) | (start is not None)
        origin = jnp.where(crowd, earliest, jnp.where(chosen, origin, -jnp.inf))
        unwatched = sets._replace(start=lax.stop_gradient(origin).clip(0)).unwatched_until()
        cohort = sets.cohort._replace(shares=sample.masses, unwatched=unwatched > -jnp.inf)
    else:
        cohort = ProductLimit(sample.masses, events, Distinct.of_times(sample).slots, None)
    masses, unplaced = cohort.solve(cohort.shares)
    falls = (cohort.emptied() & (cohort.by_time(masses) > _LEAST_FALL))[cohort.slots]
    exits = lax.stop_gradient(sample.recorded)
    emptied = exits.min(where=falls & (exits * (1 + SAME) < sample.high), initial=jnp.inf)
    window = origin, jnp.where(unplaced > 0, sample.high, jnp.inf)
    sample = sample._replace(unplaced=unplaced, window=window)
    fallen = flag(emptied < jnp.inf, Status.SMALL_RISK_SET)
    times = _Times(lax.stop_gradient(origin), passed, unwatched, emptied)
    return _estimated(sample, cohort, masses, fallen), times


@compiled()
def first_sound_start(sample: Sample, columns: Columns, start: Any) -> Array:
    """From which on the rows show how the population ends. A given start stands if it serves."""
    sample, events = checked_events(sample, columns)
    asked = start is not None
    start = lax.stop_gradient(jnp.asarray(start if asked else 0, sample.dtype))
    sets = RiskSets.of(sample, columns["entry"], events, start)
    sound = sets.since(least(sets.entries) if asked else sets.enough_entered()).sound_start()
    return lax.stop_gradient(jnp.where(has_failed(sample.status) | ~(start >= 0), start, sound))


def stationarity_statistic(sample: Sample, entries: Array, events: Array) -> tuple[Array, Array]:
    """Addona and Wolfson's z, and how far the rounding of the times may have moved it.

    It compares the times a before entry with those v after it: z is the mean of
    ψᵢⱼ = δⱼ 1{aᵢ > vⱼ} − 1{aᵢ < vⱼ} over its standard error. In completed units, a is half a unit
    short and v is not, which moves that mean by about the share of pairs with aᵢ = vⱼ. If only
    the entries or the exits are rounded, the share of pairs that tie among those shows it.
    """
    masses, before = sample.masses, lax.stop_gradient(entries)
    after = lax.stop_gradient(sample.values) - before
    slack = lax.stop_gradient(max(SAME, 2 * float(jnp.finfo(sample.dtype).eps)) * sample.values)

    def below_and_up_to(values: Array, masses: Array, at: Array) -> tuple[Array, Array]:
        return mass_below(values, masses, at - slack, at + slack)

    ended_below, ended_up_to = below_and_up_to(after, masses * events, before)
    as_row = ended_below - (1 - below_and_up_to(after, masses, before)[1])
    below, up_to = below_and_up_to(before, masses, after)
    clusters = Clusters.of(sample)
    twice_mean, influences = clusters.influences(as_row + events * (1 - up_to) - below)
    error = jnp.sqrt(jnp.sum(clusters.repeats * influences**2) + 1e-20)
    z = twice_mean / 2 / error
    if not sample.independent:
        z = _as_normal(
            twice_mean / 2 / jnp.sqrt(clusters.variance(influences) + 1e-20), clusters.dof
        )

    def tied(times: Array, rows: Array) -> Array:
        lower, upper = below_and_up_to(times, masses * rows, times)
        return jnp.sum(masses * rows * (upper - lower - sample.single_masses))

    # Entries at 0 are those followed from their onset, and no sign of rounding.
    among = tied(before, before > 0), tied(lax.stop_gradient(sample.values), events)
    between = jnp.sum(masses * (ended_up_to - ended_below))
    return z, jnp.maximum(between, jnp.maximum(*among)) / error


def _as_normal(t: Array, dof: Array) -> Array:
    """The standard normal number with the tail of Student's t, by Wallace's (1959) formula."""
    ratio = t**2 / dof + 1e-12
    return t * jnp.sqrt(jnp.log1p(ratio) / ratio) * (8 * dof + 1) / (8 * dof + 3)
