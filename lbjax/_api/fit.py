"""The front door: from a sample and its design to a `Fit`."""

from typing import Unpack

import numpy as np

from .._curve.bandwidths import reported_selection, select
from .._curve.distribution import CORRECTIONS, DEFAULT_CORRECTION, Kde
from .._curve.grid import long_tail_status
from .._designs.class_table import checked_table, counted_size, warn_of_rounding
from .._designs.classes import from_classes
from .._designs.keywords import POWERS, Bias, Design, as_function, power_of, takes_design
from .._designs.prepare import prepare, resolve_support
from .._engine.host import Numbers, as_positive, on_their_device, report
from .._engine.numerics import look_up
from .._engine.status import nan_if_failed
from .._paper.kernels import GAUSSIAN, Kernel, as_kernel
from .._samples.support import Boundaries, Scale, Support
from .result import Fit, assemble


@takes_design
def fit(
    y: Numbers,
    bandwidth: str | Numbers = "auto",
    *,
    kernel: str | Kernel = "gaussian",
    support: Numbers | None = None,
    boundary: str | None = None,
    scale: str = "linear",
    **design: Unpack[Design],
) -> Fit:
    """Estimate the true density from a biased sample.

    Args:
        y: One sample, one-dimensional. Map over a batch of samples with `jax.vmap`.
        bandwidth: A positive number, or a method of `select_bandwidth`.
        kernel: `"gaussian"`, `"epanechnikov"`, `"biweight"`, `"triweight"`, `"triangular"`,
            `"rectangular"`, `"cosine"`, `"optcosine"` or a `Kernel`. Compact kernels live on
            [−h, h].
        support: Where the density lives, `(low, high)`. The default is (0, ∞), or the whole
            line if a value is negative. `(-inf, inf)` gives Jones's plain estimator.
        boundary: The correction at finite bounds: `"renormalise"`, `"reflect"` or `"linear"`.
            The default reflects, but at a lower bound where the bias vanishes it only cuts the
            estimate off and rescales it.
        scale: `"log"` smooths log y and transforms back, for a long tail. The bandwidth is then
            that of log y, and everything else stays in the unit of y.

    Keyword Args:
        bias (Bias): How likely a value was to be sampled, up to a constant: `"length"` (y),
            `"area"` (y²), `"volume"` (y³), `None`, an elementwise function ω, or an array of ω(Yᵢ).
        counts (Numbers): How often each value was seen. A count of 0 hides its row, even a NaN.
        weights (Numbers): How many units of the population each row stands for, on any scale. A
            weight of 0 hides its row but keeps its cluster, as for an empty plot or a subgroup.
            With weights the bias defaults to `None`, and multiplies if given.
        cluster (Any): A label for each row, of any type, or a whole number when traced. Rows with
            one label were sampled together. Errors and `"auto"` allow for their likeness.
        strata (Any): A label for each row, as for `cluster`. Each stratum was sampled on its own,
            and needs two clusters or more. Cluster labels are read within their stratum.
        event (Numbers): For durations, 1 or True where y ended and 0 where it is censored. Under
            length bias this gives Vardi's estimator, and with `bias=None` Kaplan and Meier's.
        entry (Numbers): The time from onset at which each duration came under observation. The
            bias then defaults to `None`, for the product-limit estimator. With `bias="length"` the
            entries only test that assumption.
        start (Numbers): A time to condition the product-limit estimate on surviving to. A later
            one is taken if the few who are at risk early on all end; see `Fit.start`.

    Raises:
        ValueError: For bad concrete input. Traced input gives NaN and a `status` instead.

    Examples:
        >>> y = lb.models.gamma(3.0, 1.0).sample(jax.random.key(0), 5000)  # true mean 3
        >>> fit = lb.fit(y)
        >>> print(f"naive {y.mean():.0f}, corrected {fit.mean:.0f}")
        naive 4, corrected 3
        >>> x, density = fit.grid(512)
    """
    kernel = as_kernel(kernel)
    if boundary is not None:
        look_up(dict.fromkeys(CORRECTIONS), boundary, "boundary correction")
    axis = Scale.named(scale)  # on which the values are smoothed
    # The masses undo the bias. The curve is then Jones's estimator with those masses.
    sample = prepare(y, design, positive=not axis.linear)
    declared, sample = resolve_support(support, sample, design, axis, boundary is not None)
    if isinstance(bandwidth, str):
        h, statuses = select(sample, bandwidth, design, kernel, declared, axis)
        statuses += long_tail_status(sample, h, kernel) if axis.linear else []
    else:
        h, statuses = as_positive("bandwidth", bandwidth, sample.dtype, scalar=True), []
    selection = reported_selection(sample, h, statuses, axis)
    correction = boundary or DEFAULT_CORRECTION
    kde = Kde(sample, selection.bandwidth, declared, kernel, correction, axis)
    return assemble(kde, selection.status)


@on_their_device
def fit_classes(
    edges: Numbers,
    amounts: Numbers,
    *,
    bias: Bias = "length",
    basis: Bias = None,
    size: Numbers | None = None,
    weighed: Numbers | None = None,
    support: Numbers | None = None,
) -> Fit:
    """Estimate the true density from amounts in size classes.

    The bias applies inside each class. The result's `bandwidth` is only the spacing of a fine mesh,
    and plays no part in the smoothing.

    Args:
        edges: One more than there are amounts, ascending or descending, or a `(low, high)` row
            for each class. An open class ends at `inf`.
        amounts: Counts, masses, fractions or per cent, of any total.
        bias: What the amounts measure, as in `fit` but not an array: `"volume"` for sieved
            masses, and `None` for a plain tally.
        basis: What the result is to be shares of: by default number, or else any bias. A pan is
            allowed if this is the amounts' own basis, or a higher one.
        size: The number of items in a tally, which were drawn with the bias. Their noise is then
            smoothed, and there are bands and intervals. Without this or `weighed` the shares
            count as exact, and each is given back.
        weighed: In place of `size`, the number of items that were drawn by number, and then
            weighed or imaged. Those in a pan or outside the support are not among them.
        support: `(low, high)`, to fit only the classes between. A class that a bound runs through
            keeps all of its amount, so this also closes an open class.

    Examples:
        >>> sieves, grams = [63, 125, 250, 500, 1000], [4.2, 31.7, 52.4, 11.7]
        >>> by_number = lb.fit_classes(sieves, grams, bias="volume")
        >>> print(f"{by_number.biased('volume').cdf(250):.3f}")
        0.359
        >>> with_pan = lb.fit_classes([0, *sieves], [25, *grams], bias="volume", basis="volume")
        >>> print(f"{with_pan.cdf(63):.2f}")
        0.20
    """
    if size is not None and weighed is not None:
        raise ValueError("give size for a tally or weighed for items that were weighed, not both")
    removed, added = _cancelled(bias, basis)
    omega = as_function(removed, "fit_classes")
    bounds, shares = checked_table(edges, amounts, support, omega)
    if weighed is not None:
        weighed = as_positive("weighed", weighed, np.dtype(np.float32), scalar=True)
    elif size is not None:
        size = counted_size(size, amounts, shares, power_of(bias))
    else:
        warn_of_rounding(bounds, shares, omega)
    sample, mesh = from_classes(bounds, shares, removed, bias, size, weighed)
    report(sample.status)
    low, high = mesh.bars.edges[0], mesh.bars.edges[-1]
    h = nan_if_failed(sample.status, mesh.bandwidth)
    kde = Kde(sample, h, Support(low, high, Boundaries(low, high)), GAUSSIAN, "reflect", mesh.scale)
    result = assemble(kde, sample.status, mesh.bars)
    return result if added is None else result.biased(added)


def _cancelled(bias: Bias, basis: Bias) -> tuple[Bias, Bias]:
    """Without what they have in common, so that a pan is not divided by 0 and multiplied again."""
    powers, names = (power_of(bias), power_of(basis)), [None, *POWERS]
    if powers[0] is None or powers[1] is None:
        return (None, None) if bias is basis and callable(bias) else (bias, basis)
    return names[max(powers[0] - powers[1], 0)], names[max(powers[1] - powers[0], 0)]
