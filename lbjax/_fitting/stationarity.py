"""The test that tells which estimator for durations may be used."""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from .._core.arguments import Numbers
from .._core.compiling import compiled
from .._core.pytrees import Indexable
from .._core.status import Status, flag, is_traced, nan_if_failed, on_host, report, warn
from .._designs.durations import checked_events, is_length_biased, stationarity_statistic
from .._designs.weighted import weighed
from .._input.columns import read_columns
from .._input.design import Design, given, takes_design
from .._input.rules import Columns
from .._samples.sample import Sample

# In standard errors. A shift of this size makes a test at 5% reject 7% of the time.
_MOST_ROUNDING = 0.4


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
    result = _test(*weighed(read_columns(y, design), None, False))
    if not is_traced(result.status) and on_host(result.status)[0] == Status.COARSE:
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
