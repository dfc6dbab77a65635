"""Pictures of a fit and of a criterion. matplotlib is imported only when one is drawn."""

import io
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from .._core.arguments import Numbers
from .._core.bias import power_of
from .._core.kernels import Kernel
from .._core.numerics import look_up
from .._core.status import Status
from .._files.output import printable
from .._fitting.curves import bootstrap_mise, cv_score
from .._fitting.result import Fit, naive_fit
from .._samples.design import Design, bias_of, takes_design
from .._selection.bandwidth import METHODS, select_bandwidth

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 512
_MOST_RUG_MARKS = 1000
_CRITERIA = {"cv": "CV(h)", "bootstrap_mise": "MISE*(h)"}
_MARKERS = "os^vDPX*"


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ModuleNotFoundError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return matplotlib.pyplot


def plain(text: object) -> str:
    """Text that matplotlib draws as it is, and not as mathematics."""
    return printable(text).replace("$", r"\$")


def rendered(figure: "Figure", image_format: str) -> bytes:
    stream = io.BytesIO()
    try:
        figure.savefig(stream, format=image_format, dpi=130)
    finally:
        pyplot().close(figure)
    return stream.getvalue()


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        ax = pyplot().figure(figsize=(7, 4), layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_fit(fit: Fit, ax: "Axes | None", band: bool, rug: bool) -> "Axes":
    if fit.status.ndim:
        raise ValueError("this is a batch of fits: pick one with jax.tree.map(lambda a: a[0], fit)")
    if (status := Status(int(fit.status))).failed:
        raise ValueError(f"this fit failed: {status.message}")
    ax, estimate = _axes(ax), fit._estimate
    visible = np.asarray(estimate.sample.visible)
    values = np.asarray(estimate.sample.entries)[visible]
    # The far tails of a long-tailed sample would squeeze the rest into a sliver.
    counts = np.asarray(estimate.sample.frequencies)[visible]
    first, last = np.quantile(values, [0.05, 0.95], weights=counts, method="inverted_cdf")
    margin = 3 * float(fit.bandwidth) * estimate.kernel.variance**0.5
    low, high = map(float, estimate.extent())
    low = max(low, max(values.min(), 2 * first - last) - margin)
    high = min(high, min(values.max(), 2 * last - first) + margin)
    x = np.linspace(low, high, _POINTS)

    (line,) = ax.plot(x, fit.pdf(x), linewidth=2, label="corrected", zorder=3)
    ax.plot(x, naive_fit(fit).pdf(x), "--", color="0.45", linewidth=1.3, label="naive")
    if band:
        limits = fit.band(jax.random.key(0), x)
        style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
        ax.fill_between(x, limits.lower, limits.upper, label="95% pointwise band", **style)
    if rug:
        shown = np.sort(values[(low <= values) & (values <= high)])
        shown = shown[:: -(-len(shown) // _MOST_RUG_MARKS)]
        ax.vlines(
            shown, 0, 0.03, "0.2", linewidth=0.6, alpha=0.4, transform=ax.get_xaxis_transform()
        )
    ax.set_ylim(bottom=0)
    ax.set_ylabel("density")
    ax.legend(frameon=False)
    return ax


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
        known_everywhere = callable(bias := bias_of(design)) or power_of(bias) is not None
        methods = [method for method in METHODS if known_everywhere or method != "bootstrap_mise"]
    chosen = np.array([select_bandwidth(y, method, **options).bandwidth for method in methods])
    h = np.concatenate([chosen, np.geomspace(chosen.min() / 2.5, chosen.max() * 2, 200)])
    scores = np.asarray(
        cv_score(y, h, **options)
        if criterion == "cv"
        else bootstrap_mise(y, h, "common", **options)
    )
    ax = _axes(ax)
    ax.plot(h[len(chosen) :], scores[len(chosen) :], color="0.3", linewidth=1.3)
    for k, method in enumerate(methods):
        marker, text = _MARKERS[k % len(_MARKERS)], f"{method}: {chosen[k]:.3g}"
        ax.plot(chosen[k], scores[k], marker, markersize=8, alpha=0.8, label=text)
    ax.set(xscale="log", xlabel="bandwidth h", ylabel=label)
    ticks = [
        m * 10.0**e for e in range(-40, 39) for m in (1, 2, 5) if h.min() <= m * 10.0**e <= h.max()
    ]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize="small")
    return ax
