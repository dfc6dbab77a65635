"""Ties among entries and exits, which the rounding errors of a subtraction have split.

A duration is usually the difference of two ages or dates, and is only as precise as they were. Its
digits show that precision: it is a whole multiple of their unit in the last place. Survival
estimates hang on which times are equal, so such errors would change them at any sample size.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._budget import fall_back
from .._core.arguments import AnyArray, working_dtype
from .._core.compiling import usual_rules
from .._core.status import is_traced

# A time whose last binary digit is worth more than this is exact, as whole numbers and halves are.
# That of a calendar year in float32 is worth half as much.
_COARSEST_DIGIT = 2.0**-12
_ERRORS = 4  # in typical last digits. Both ages were rounded, and some are larger than most.
_MOST_EXAMINED = 2**10  # times, for their typical last digit


@usual_rules()
def tied_again(times: dict[str, AnyArray], shown: AnyArray) -> dict[str, AnyArray]:
    """The columns, with each run of times that differ by such errors set to its least.

    Nothing changes unless all the runs are narrow and lie clearly apart.
    """
    traced, dtype = is_traced(*times.values(), shown), working_dtype(times["y"])
    xp: Any = jnp if traced else np
    precise = not traced and any(column.dtype == np.float64 for column in times.values())
    with np.errstate(over="ignore", invalid="ignore"):
        given = xp.stack([column.astype(float if precise else dtype) for column in times.values()])
        fixed = lax.stop_gradient(given) if traced else given
        known = shown & (fixed > 0) & (fixed < np.inf)
        # Positive floats are in the order of their bits, and XLA sorts integers far faster.
        bits = xp.where(known, fixed, np.inf).ravel().view(f"i{given.dtype.itemsize}")
        ordered = (lax.sort(bits, is_stable=False) if traced else np.sort(bits)).view(given.dtype)
        gaps = xp.diff(ordered, prepend=ordered.dtype.type(-np.inf))
        slack = _slack(xp, ordered[:: 1 + len(ordered) // _MOST_EXAMINED])
        split = xp.any((gaps > 0) & (gaps <= slack)) & ~xp.any((gaps > slack) & (gaps <= 2 * slack))

        def least_of_runs() -> AnyArray:
            starts = xp.where(gaps > slack, ordered, 0)
            least = lax.cummax(starts) if traced else np.maximum.accumulate(starts)
            places = xp.minimum(xp.searchsorted(ordered, fixed), len(least) - 1)
            return xp.where(xp.any(ordered - least > slack), fixed, least[places])

        if not traced and not split:
            return {}
        least = fall_back(~split, fixed, least_of_runs) if traced else least_of_runs()
        tied = xp.where(known, least + (given - fixed), given).astype(dtype)
    return dict(zip(times, tied, strict=True))


def _slack(xp: Any, times: AnyArray) -> AnyArray:
    """A few times the geometric mean of what their last digits that are not 0 are worth."""
    bits = np.finfo(times.dtype).nmant + 1
    fractions, exponents = xp.frexp(xp.where(times < np.inf, times, 0))
    digits = (fractions * 2.0**bits).astype(f"i{times.dtype.itemsize}")
    logs = xp.log2(xp.maximum(digits & -digits, 1).astype(times.dtype))
    logs += (exponents - bits).astype(times.dtype)
    inexact = (digits != 0) & (logs <= np.log2(_COARSEST_DIGIT))
    count = inexact.sum(dtype=times.dtype)
    return _ERRORS * (count > 0) * 2 ** (xp.sum(logs * inexact) / xp.maximum(count, 1))
