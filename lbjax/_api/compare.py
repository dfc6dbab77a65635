"""The two tests: whether two groups differ, and whether onsets came at a steady rate."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from .._designs.columns import Columns, TwoGroups, read_columns, two_groups
from .._designs.durations import (
    checked_events,
    given_start,
    is_length_biased,
    stationarity_statistic,
)
from .._designs.keywords import Design, given, takes_design
from .._designs.prepare import from_columns, sound_start, weighted_sample
from .._engine.budget import in_turn, within_budget
from .._engine.compiling import Tree, compiled, is_staged
from .._engine.host import AnyArray, LoneClusterError, Numbers, as_level, host_only, known, report
from .._engine.numerics import Indexable
from .._engine.status import Status, flag, nan_if_failed, said_of, warn, worst
from .._inference import comparisons, doubts
from .._inference.comparisons import Median, Pair, distance_test
from .._inference.critical import Estimate, estimated
from .._samples.influences import Clusters
from .._samples.sample import Sample

_DOUBTS_OF_A_PAIR = {
    Status.HEAVY_MASSES: (
        "a group is very small, or too small for its bias beside the other. It is likely to have "
        "missed its heaviest values, which would look like a difference: the comparison cannot be "
        "trusted"
    ),
    Status.FEW_CLUSTERS: (
        "the groups are largely the same items, and the error of their difference comes from few "
        "or none: those that changed unlike the rest, or that one group lacks. The comparison "
        "cannot be trusted. If items were lost by chance, give their other rows a weight of 0"
    ),
}
# In standard errors. A shift of this size makes a test at 5% reject 7% of the time.
_MOST_ROUNDING = 0.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Comparison(Indexable):
    """The result of `compare`. Differences are the second group's figure less the first's.

    Attributes:
        status: 0 if the test and the intervals can be trusted, or else the `Status` that says why
            not. If it is a failure, every number is NaN.
        mean: The difference of the means.
        median: The difference of the medians. It is infinite if one median lies beyond its group's
            last exit, and NaN if both do.
        statistic: D, the largest distance between the two CDFs.
        pvalue: The chance of so large a D if the two distributions are the same. It comes from
            2,048 random replications, or if none of them is so large, from a bound on their tail.
        until: For durations whose follow-up ends before they all do, the time to which the means
            are restricted and up to which the CDFs are compared. Otherwise it is infinite.
        start: For durations that entered late, the time that both groups are conditioned on
            surviving to. If there is none, it is −inf.
    """

    status: Array
    mean: Estimate
    median: Estimate
    statistic: Array
    pvalue: Array
    until: Array
    start: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was stored by lbjax 0.3.0 has no `start`."""
        vars(self).update({"start": jnp.full_like(state["until"], -jnp.inf)} | state)


@takes_design
def compare(
    y: Numbers,
    group: Any,
    *,
    level: float = 0.95,
    key: Array | None = None,
    **design: Unpack[Design],
) -> Comparison:
    """Compare the true distributions of two groups, which may share clusters and strata.

    Args:
        y: The values of both groups.
        group: A label for each row, of any type, or a whole number or boolean when traced. The
            rows with mass must have two labels. The first group is the first in sorted order.
        level: The probability that each interval covers the true difference.
        key: A JAX random key for the p-value. By default it is a fixed one.
        **design: How the sample was collected, as in `fit`. Each group gets its own masses, so an
            array for `bias` covers groups that were sampled in different ways.

    Examples:
        >>> y = lb.models.gamma(4.0).sample(jax.random.key(0), 2000)  # true mean 4
        >>> fertilised = jnp.arange(2000) % 2 == 1
        >>> result = lb.compare(jnp.where(fertilised, 1.5 * y, y), fertilised)
        >>> print(f"{result.mean.value:.0f}, {result.pvalue < 0.01}")
        2, True
    """
    columns = read_columns(y, design)
    groups = two_groups(group, columns)

    def of_both() -> tuple[Comparison, list[Array], Array]:
        start, samples = common_start(columns, groups, design), []
        for members, name in zip(groups.members, groups.names, strict=True):
            with _naming(name, start):
                samples.append(from_columns(columns | {"among": members}, design, False, start))
                report(samples[-1].status)
        samples = [sample.padded().with_bounds_on_labels() for sample in samples]
        chance = as_level(level, samples[0].dtype)
        alone = [_alone(sample, chance) for sample in samples]
        result, of_pair = _compared(samples, alone, groups.status, start, chance, key)
        return result, [group.doubt for group in alone], of_pair

    # A batch then holds only its columns, and not two samples for each member. Outside `jit` these
    # blocks would be compiled again at every call.
    result, of_groups, of_pair = within_budget(of_both)() if is_staged() else of_both()
    _warn(result, list(zip(groups.names, of_groups, strict=True)), of_pair)
    return result


def common_start(columns: Columns, groups: TwoGroups, design: Design) -> Array | None:
    """Each group's curve is conditional on its own start, so both must take the later one."""
    starts = []
    for members, name in zip(groups.members, groups.names, strict=True):
        with _naming(name):
            starts.append(sound_start(columns | {"among": members}, design))
    if starts[0] is None:
        return None
    start = _later(*starts)
    _warn_of_early_exits(columns["y"], groups.members, given_start(design, start.dtype), start)
    return start


@host_only
def _warn_of_early_exits(exits: AnyArray, members: Any, asked: AnyArray, start: AnyArray) -> None:
    exits = exits[members[0] | members[1]]
    if count := np.count_nonzero((exits > (asked or 0)) & (exits.astype(start.dtype) <= start)):
        warn(
            f"enough of both groups are at risk only from {start:g} on, so they describe those "
            f"who survive to that time, without the {count} who left before"
        )


_later = compiled()(lambda first, second: jnp.maximum(first, second))


@contextlib.contextmanager
def _naming(name: str, start: Array | None = None) -> Iterator[None]:
    """Say in each warning and error which group it is about."""
    try:
        with said_of(name):
            yield
    except LoneClusterError:
        raise
    except ValueError as error:
        time = known(start, 0)
        since = f", from the common start at {time:g} on" * bool(time)
        raise ValueError(f"{name}{since}: {error}") from None


class _Alone(NamedTuple):
    """What one group shows by itself. It is compiled apart, so that both groups share a program."""

    doubt: Array
    status: Array
    proneness: Array
    median: Median


def _apart(sample: Sample, work: Callable[..., Tree], *arguments: Any) -> Tree:
    return in_turn(lambda: work(*arguments), sample.recorded)


@compiled()
@within_budget
def _alone(sample: Sample, level: Array) -> _Alone:
    clusters = Clusters.of(sample.response.open_ended(sample))
    doubt = _apart(sample, doubts.doubt, sample)
    return _Alone(
        doubt,
        doubts.combined(sample.status, sample, doubt)[1],
        _apart(sample, comparisons.proneness_of, clusters),
        _apart(sample, Median.of, clusters, level),
    )


@compiled()
@within_budget
def _compared(
    samples: list[Sample],
    alone: list[_Alone],
    of_labels: Array,
    start: Array | None,
    level: Array,
    key: Array | None,
) -> tuple[Comparison, Array]:
    """Also gives the doubt that only the two groups together have."""
    _, statuses, prone, medians = zip(*alone, strict=True)
    # The clusters are found again, since `_alone` could return them only with a copy of the sample.
    pair = Pair(*(Clusters.of(sample.response.open_ended(sample)) for sample in samples))
    apart, proneness = functools.partial(_apart, samples[0]), jnp.stack(prone)
    of_pair = apart(pair.doubt, proneness)
    # Coarse values are compared as they were recorded, which only a median is the worse for.
    status = worst(of_labels, of_pair, *(s * (s != Status.COARSE) for s in statuses))
    mean = estimated(*apart(comparisons.of_means, pair, level), level, status)
    of_median = jnp.where(status == Status.OK, worst(*statuses), status)
    median = estimated(*apart(comparisons.of_medians, pair, medians, level), level, of_median)
    test = apart(distance_test, pair, proneness, jax.random.key(0) if key is None else key)
    start = samples[0].start if start is None else jnp.where(start > 0, start, -jnp.inf)
    numbers = (nan_if_failed(status, number) for number in (*test, pair.until, start))
    return Comparison(status, mean, median, *numbers), of_pair


@host_only
def _warn(result: Comparison, of_groups: list[tuple[str, Array]], of_pair: Array) -> None:
    for name, doubt in of_groups:
        with said_of(name):
            doubts.warn_of_errors(doubt)
    if of_pair and all(result.status != doubt for _, doubt in of_groups):
        warn(_DOUBTS_OF_A_PAIR[Status(int(of_pair))])
    if result.until < np.inf:
        warn(
            f"some of a group outlast its last exit, so both groups are compared only up to "
            f"{result.until:g}: the means are restricted to that time"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StationarityTest(Indexable):
    """The result of `stationarity_test`. Both numbers are NaN if the status is a failure.

    Attributes:
        statistic: z, which is standard normal if onsets came at a steady rate. It is positive if
            the times before entry are the longer ones.
        pvalue: The two-sided p-value.
        status: An integer; see `Status`. It is `COARSE` if the times are rounded so coarsely that
            the rounding alone could make the p-value small.
    """

    statistic: Array
    pvalue: Array
    status: Array


@takes_design
def stationarity_test(y: Numbers, **design: Unpack[Design]) -> StationarityTest:
    """Test whether onsets came at a steady rate, as length bias needs (Addona and Wolfson, 2006).

    If they did, the time from onset to entry and the time from entry to the end have one law. A
    small p-value rules out Vardi's estimator, and leaves the product-limit one.

    Args:
        y: The time from onset to exit.
        **design: `entry`, which is needed, and `event`, `counts`, `weights`, `cluster` and
            `strata`.

    Examples:
        >>> y, entry, event = lb.models.gamma(3.0).cohort(jax.random.key(0), 500, growth=0.5)
        >>> bool(lb.stationarity_test(y, entry=entry, event=event).pvalue < 0.01)
        True
    """
    if not given(design, "entry"):
        raise ValueError("the stationarity test needs entry=, the time from onset to entry")
    if given(design, "start"):
        raise ValueError("the stationarity test takes no start=: subtract it from both times")
    is_length_biased(design)
    result = _test(*weighted_sample(read_columns(y, design), None, False))
    if known(result.status, Status.OK) == Status.COARSE:
        warn(
            "times this coarse cannot be tested for stationarity, since rounding alone makes "
            "those before and after entry differ: give them in a finer unit"
        )
    else:
        report(result.status)
    return result


@compiled()
def _test(sample: Sample, columns: Columns) -> StationarityTest:
    sample, events = checked_events(sample, columns)
    z, rounding = stationarity_statistic(sample, columns["entry"], events)
    coarse = flag(rounding > _MOST_ROUNDING, Status.COARSE)
    status = jnp.where(sample.status == Status.OK, coarse, sample.status)
    z = nan_if_failed(status, z)
    return StationarityTest(z, erfc(jnp.abs(z) * 0.5**0.5), status)
