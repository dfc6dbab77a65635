"""What to draw: the points for a fit's curves, and a criterion with the selectors' choices."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from .._core.arguments import Numbers
from .._core.bias import power_of
from .._core.kernels import Kernel
from .._core.numerics import look_up
from .._designs.classes import Bars
from .._distribution.kde import Estimate
from .._fitting import steps
from .._fitting.curves import bootstrap_mise, cv_score
from .._input.design import TIMES, Design, bias_of, given, takes_design
from .._samples.sample import Sample, observations_on_host
from .._selection.bandwidth import METHODS, select_bandwidth
from .plotting import draw_criterion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 512
_MOST_RUG_MARKS = 1000
_CRITERIA = {"cv": "CV(h)", "bootstrap_mise": "MISE*(h)"}


def points_to_draw(estimate: Estimate, bars: Bars | None, curve: str) -> tuple[np.ndarray, bool]:
    """Points over the bulk of the corrected distribution, and whether the axis is logarithmic."""
    support, h = jax.device_get((estimate.support, estimate.bandwidth))
    log_axis = not estimate.scale.linear
    if bars is not None:
        edges = jax.device_get(bars.edges)
        widths = np.diff(edges[1:-1])
        log_axis = bool(edges[1] > 0 and len(widths) > 1 and widths[-1] > 3 * widths[0])
    forward, back = (np.log, np.exp) if log_axis else (np.positive, np.positive)
    values, masses, counts = observations_on_host(estimate.sample)
    shown = (values > 0) | (not log_axis)
    followed_to = values.max() if jax.device_get(estimate.sample.placed) < 1 else -np.inf
    values, masses = values[shown], (masses * counts)[shown]
    # The far tails of a long-tailed sample would squeeze the rest into a sliver.
    values = forward(values)
    first, last = np.quantile(values, [0.05, 0.95], weights=masses, method="inverted_cdf")
    margin = 3 * float(h) * estimate.kernel.variance**0.5 * (bars is None)
    beyond = (last - first) * (1.25 if bars is None else 0.6)
    low = max(values.min(), first - beyond) - margin
    # A hazard rests on ever fewer survivors.
    high = last if curve == "hazard" and last > first else min(values.max(), last + beyond) + margin
    high = max(back(high), followed_to) if curve in steps.CURVES else back(high)
    low, high = max(back(low), support.low), min(high, support.high)
    return np.clip(back(np.linspace(forward(low), forward(high), _POINTS)), low, high), log_axis


def step_points(sample: Sample, most: int) -> tuple[np.ndarray, bool]:
    """The values at which the masses step, and whether that is all of them.

    Of too many, it gives those at evenly spaced shares, which keeps every large step.
    """
    values, masses, counts = observations_on_host(sample)
    if len(distinct := np.unique(values[counts > 0])) <= most:
        return distinct, True
    shares = np.linspace(0, 1, most)
    return np.unique(
        np.quantile(values, shares, weights=masses * counts, method="inverted_cdf")
    ), False


def steps_to_draw(sample: Sample, x: np.ndarray) -> np.ndarray:
    """The steps within the range of x, padded so that every picture shares compiled code."""
    # A band has no width at the support's bound, but it has just inside.
    ends = x[0], x[0] + (x[1] - x[0]) / 16, x[-1]
    points = np.sort(np.clip(np.r_[ends, step_points(sample, len(x) - 3)[0]], x[0], x[-1]))
    return np.pad(points, (0, len(x) - len(points)), "edge")


def differs_from_naive(sample: Sample) -> bool:
    _, masses, counts = observations_on_host(sample)
    return bool(np.ptp(masses[counts > 0]) > 1e-4)


def rug_marks(sample: Sample, x: np.ndarray) -> np.ndarray:
    values, masses, _ = observations_on_host(sample)
    shown = np.sort(values[(x[0] <= values) & (values <= x[-1]) & (masses > 0)])
    return shown[:: max(-(-len(shown) // _MOST_RUG_MARKS), 1)]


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
