"""From a design's keywords to a `Sample`. Nothing after this asks which design it was."""

from .._core.arguments import Numbers
from .._core.padding import padded, padded_length
from .._input.columns import read_columns
from .._input.design import TIMES, Design, bias_of, given
from .._samples.sample import Sample
from .durations import is_length_biased, with_durations, with_rows_at_risk
from .weighted import weighed


def prepare(y: Numbers, design: Design, positive: bool = False) -> Sample:
    if not given(design, *TIMES):
        return weighed(read_columns(y, design), bias_of(design), positive)[0]
    length_biased, columns = is_length_biased(design), read_columns(y, design)
    if not length_biased:
        columns = with_rows_at_risk(columns, design)
    sample, times = weighed(columns, None, positive or length_biased)
    # A traced sample is padded now, since its response will have arrays as long as it is.
    length = padded_length(sample.length)
    if length > sample.length:
        times = {name: padded(column, length, 1) for name, column in times.items()}
    return with_durations(sample.padded(), times, design)
