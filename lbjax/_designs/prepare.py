"""From a design's keywords to a `Sample`. Nothing after this asks which design it was."""

from jax import Array

from .._core.arguments import Numbers
from .._core.padding import padded, padded_length
from .._input.columns import read_columns
from .._input.design import TIMES, Design, bias_of, given
from .._input.rules import Columns
from .._samples.sample import Sample
from . import durations
from .weighted import weighed


def prepare(y: Numbers, design: Design, positive: bool = False) -> Sample:
    return from_columns(read_columns(y, design), design, positive)


def from_columns(
    columns: Columns, design: Design, positive: bool = False, shared_start: Array | None = None
) -> Sample:
    """A start that is shared with another group is kept as it is, and any other may be moved."""
    if not given(design, *TIMES):
        return weighed(columns, bias_of(design), positive)[0]
    design = design if shared_start is None else design | {"start": shared_start}
    if not (length_biased := durations.is_length_biased(design)):
        durations.warn_of_rows_never_at_risk(columns)
        columns = durations.with_rows_at_risk(columns, design)
    sample, times = _with_times(columns, positive or length_biased)
    return durations.with_durations(sample, times, design, may_move=shared_start is None)


def sound_start(columns: Columns, design: Design) -> Array | None:
    """The first start that serves a product-limit estimate with entries, or else `None`."""
    if not given(design, "entry") or durations.is_length_biased(design):
        return None
    # Rows that end before a given start still show that the group had entered by then.
    at_risk = durations.with_rows_at_risk(columns, design | {"start": None})
    sample, times = _with_times(at_risk, False)
    return durations.first_sound_start(sample, times, durations.given_start(design, sample.dtype))


def _with_times(columns: Columns, positive: bool) -> tuple[Sample, Columns]:
    sample, times = weighed(columns, None, positive)
    # A traced sample is padded now, since its response will have arrays as long as it is.
    length = padded_length(sample.length)
    if length > sample.length:
        times = {name: padded(column, length, 1) for name, column in times.items()}
    return sample.padded(), times
