"""The public functions that choose a bandwidth, and the picture that compares their choices."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._curve.bandwidths import (
    CDF_METHODS,
    METHODS,
    bose_dutta_bandwidth,
    local_amse_bandwidth,
    reported_selection,
    select,
)
from .._designs.keywords import (
    TIMES,
    Design,
    bias_everywhere,
    bias_of,
    given,
    power_of,
    takes_design,
)
from .._designs.prepare import prepare, resolve_support
from .._engine.host import AnyArray, Numbers, as_points, as_positive, at_any_points, report
from .._engine.numerics import look_up
from .._paper.kernels import GAUSSIAN, Kernel, as_kernel
from .._paper.selectors import Selection
from .._samples.support import Scale
from .functions import bootstrap_mise, cv_score
from .plotting import draw_criterion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CRITERIA = {"cv": "CV(h)", "bootstrap_mise": "MISE*(h)"}


@takes_design
def select_bandwidth(
    y: Numbers,
    method: str = "auto",
    *,
    kernel: str | Kernel = "gaussian",
    bounds: Numbers | None = None,
    support: Numbers | None = None,
    scale: str = "linear",
    **design: Unpack[Design],
) -> Selection:
    """Choose the bandwidth of the density estimate.

    Args:
        y: One sample.
        method: `"auto"`, `"sheather_jones"`, `"rule_of_thumb"`, `"rule_of_thumb_iqr"`, `"cv"`,
            `"bootstrap_opt"`, `"bootstrap_rt"` or `"bootstrap_mise"`.
        kernel: As in `fit`.
        bounds: The interval `(low, high)` that h must lie in. `"cv"` and `"bootstrap_mise"` find
            their global minimum on it; the default comes from the data's scale.
        support: As in `fit`. A jump at a declared bound is then not taken for a sharp feature.
        scale: As in `fit`. On the log scale, h and its bounds are those of log y.
        **design: How the sample was collected, as in `fit`.

    Examples:
        >>> selection = lb.select_bandwidth([1.0, 1.5, 2.0, 2.5, 4.0], "rule_of_thumb")
        >>> print(f"{selection.bandwidth:.3f}", selection.status == lb.Status.OK)
        0.692 True
    """
    axis = Scale.named(scale)
    declared, sample = resolve_support(support, prepare(y, design, not axis.linear), design, axis)
    chosen = select(sample, method, design, as_kernel(kernel), declared, axis, bounds=bounds)
    return reported_selection(sample, *chosen, axis)


@takes_design
def select_cdf_bandwidth(
    y: Numbers,
    method: str = "plug_in",
    *,
    kernel: str | Kernel = "gaussian",
    bounds: Numbers | None = None,
    **design: Unpack[Design],
) -> Selection:
    """Choose the bandwidth of the smooth distribution function, `cdf(y, x, h)`.

    Args:
        y: One sample.
        method: `"plug_in"`, `"rule_of_thumb"` or `"cv"`.
        kernel: As in `fit`.
        bounds: As in `select_bandwidth`.
        **design: How the sample was collected, as in `fit`.

    Examples:
        >>> selection = lb.select_cdf_bandwidth([1.0, 1.5, 2.0, 2.5, 4.0], "rule_of_thumb")
        >>> print(f"{selection.bandwidth:.3f}")
        0.859
    """
    sample = prepare(y, design)
    chosen = select(sample, method, design, as_kernel(kernel), bounds=bounds, methods=CDF_METHODS)
    return reported_selection(sample, *chosen)


@takes_design
def local_bandwidth(
    y: Numbers,
    x: Numbers,
    *,
    kernel: str | Kernel = "gaussian",
    **design: Unpack[Design],
) -> Array:
    """An estimate of h_AMSE(x) = [γ(x) R(K) / (n f″(x)² μ₂²)]^(1/5), to pass to `density`.

    f″² is averaged over a neighbourhood of x, and the ratio is shrunk towards that of the
    `"auto"` bandwidth. So it is finite where f″ = 0, and returns to `"auto"` far from the data.
    The resulting estimate need not integrate to 1. The arguments are those of `density`.

    Examples:
        >>> y = lb.models.paper(4).sample(jax.random.key(0), 500)
        >>> x = jnp.linspace(0.0, 1.0, 200)
        >>> lb.density(y, x, lb.local_bandwidth(y, x)).shape
        (200,)
    """
    sample, smoother = prepare(y, design), as_kernel(kernel)
    overall = reported_selection(sample, *select(sample, "auto", design, GAUSSIAN))
    return at_any_points(
        lambda x: local_amse_bandwidth(sample, x, overall.bandwidth, smoother),
        as_points(x, sample.dtype),
    )


@takes_design
def local_cdf_bandwidth(
    y: Numbers,
    x: Numbers,
    constant: Numbers = 1.3,
    **design: Unpack[Design],
) -> Array:
    """Bose and Dutta's local bandwidth C σ̂ (n ω(x))^(−1/3), to pass to `cdf`.

    As published, it depends on the scale of ω, and so under a named bias on the data's unit.
    Where ω(x) is below its least value in the sample, that value is used.

    Args:
        y: One sample.
        x: The points, of any shape.
        constant: C, a number or one for each point: about 1.3 in the body of the distribution,
            and 0.25 to 0.5 in its tails.
        **design: `bias`, though not as an array, and `counts`, as in `fit`.

    Examples:
        >>> y, x = [1.0, 1.5, 2.0, 2.5, 4.0], jnp.array([1.0, 2.0])
        >>> lb.cdf(y, x, lb.local_cdf_bandwidth(y, x)).shape
        (2,)
    """
    sample = prepare(y, design)
    omega = bias_everywhere(design, "the local bandwidth")
    factor = as_positive("constant", constant, sample.dtype)
    report(sample.status)

    def at_points(x: AnyArray, factor: AnyArray) -> Array:
        return bose_dutta_bandwidth(sample, omega(jnp.asarray(x)), omega(sample.values), factor)

    return at_any_points(at_points, as_points(x, sample.dtype), factor)


@takes_design
def plot_criterion(
    y: Numbers,
    criterion: str = "cv",
    *,
    methods: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    kernel: str | Kernel = "gaussian",
    support: Numbers | None = None,
    **design: Unpack[Design],
) -> "Axes":
    """Draw an error criterion against h, with each selector's choice marked on it.

    It needs the extra `plot`.

    Args:
        y: One sample.
        criterion: `"cv"`, or `"bootstrap_mise"` for MISE* of the second bootstrap.
        methods: The methods of `select_bandwidth` to mark; by default all that apply.
        ax: The matplotlib axes to draw on; new ones by default.
        kernel: As in `fit`.
        support: As in `select_bandwidth`.
        **design: How the sample was collected, as in `fit`.
    """
    label = look_up(_CRITERIA, criterion, "criterion")
    options: dict[str, Any] = {"kernel": kernel, "support": support, **design}
    if not methods:
        bias, others = bias_of(design), given(design, "weights", *TIMES)
        known_everywhere = not others and (callable(bias) or power_of(bias) is not None)
        methods = [method for method in METHODS if known_everywhere or method != "bootstrap_mise"]
    chosen = np.array([select_bandwidth(y, method, **options).bandwidth for method in methods])
    h = np.concatenate([chosen, np.geomspace(chosen.min() / 2.5, chosen.max() * 2, 200)])
    scores = np.asarray(
        cv_score(y, h, **options)
        if criterion == "cv"
        else bootstrap_mise(y, h, "common", **options)
    )
    return draw_criterion(ax, h, scores, methods, label)
