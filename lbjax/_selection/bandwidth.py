"""Choosing a bandwidth by the name of a method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import plan
from .._core.arguments import AnyArray, Numbers, as_interval, as_positive, too_fine, usable
from .._core.compiling import compiled
from .._core.kernels import Kernel, as_kernel
from .._core.numerics import look_up
from .._core.status import Status, flag, nan_if_failed, report, worst
from .._input.design import Design, takes_design
from .._samples.prepare import prepare
from .._samples.sample import Sample
from .._samples.scale import LINEAR, Scale
from .._samples.support import Support, Walls, resolve_support
from .._samples.ties import Ties, find_ties
from . import auto, cdf_selectors, selectors
from .search import Request, Selection

Selector = Callable[[Request, Design], Selection]

METHODS: dict[str, Selector] = {
    "rule_of_thumb": lambda request, _: selectors.rule_of_thumb(request, robust=False),
    "rule_of_thumb_iqr": lambda request, _: selectors.rule_of_thumb(request, robust=True),
    "cv": lambda request, _: selectors.cross_validation(request),
    "bootstrap_opt": lambda request, _: selectors.bootstrap_plug_in(request, optimal=True),
    "bootstrap_rt": lambda request, _: selectors.bootstrap_plug_in(request, optimal=False),
    "bootstrap_mise": selectors.bootstrap_mise,
    "sheather_jones": lambda request, _: selectors.sheather_jones(request),
    "auto": lambda request, _: auto.auto(request),
}
_CDF_METHODS: dict[str, Selector] = {
    "rule_of_thumb": lambda request, _: cdf_selectors.rule_of_thumb(request),
    "plug_in": lambda request, _: cdf_selectors.direct_plug_in(request),
    "cv": lambda request, _: cdf_selectors.cross_validation(request),
}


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
    return select(sample, method, design, as_kernel(kernel), declared, axis, bounds)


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
    settings = design, as_kernel(kernel), None, LINEAR, bounds, _CDF_METHODS
    return select(prepare(y, design), method, *settings)


def select(sample: Sample, method: str, *settings: Any, **options: Any) -> Selection:
    """`assess`, raising or warning of whatever is wrong."""
    selection, statuses = assess(sample, method, *settings, **options)
    report(*statuses)
    return selection


def assess(
    sample: Sample,
    method: str,
    design: Design,
    kernel: Kernel,
    support: Support | None,
    scale: Scale = LINEAR,
    bounds: Numbers | None = None,
    methods: Mapping[str, Selector] = METHODS,
    to_draw: bool = False,
) -> tuple[Selection, list[Array]]:
    """`choose` for a user's sample, which may have ties or another scale. Lists its statuses."""
    look_up(methods, method, "method")
    ties, status = find_ties(sample), sample.status
    if not scale.linear:
        design = scale.of_design(design, sample.low)
        sample, support, ties = _on_scale(sample, support, ties, scale)
    unmarked = dataclasses.replace(sample, status=np.int32(0))  # type: ignore[arg-type]
    chosen = choose(unmarked, method, design, kernel, support, bounds, methods, ties)
    point_mass = False if ties is None else ties.point_mass
    selection, doubts = _with_doubts(sample, chosen, point_mass, kernel, to_draw and scale.linear)
    return selection, [status, chosen.status, *doubts]


@compiled()
def _on_scale(
    sample: Sample, support: Support | None, ties: Ties | None, scale: Scale
) -> tuple[Sample, Support | None, Ties | None]:
    return scale.of_sample(sample), support and support.on(scale), ties and ties.on(scale)


@compiled("kernel", "to_draw", light=True)
def _with_doubts(
    sample: Sample, chosen: Selection, point_mass: Array | bool, kernel: Kernel, to_draw: bool
) -> tuple[Selection, list[Array]]:
    doubts = [flag(point_mass, Status.POINT_MASS)]
    if to_draw:
        # One wild value is no long tail.
        width, part = chosen.bandwidth * kernel.variance**0.5, sample.thinned(plan.MOST_SORTED)
        far = jnp.sum(part.frequencies * (part.values > sample.low + 500 * width))
        tail = (sample.low > 0) & (far >= jnp.maximum(3, 0.005 * part.frequencies.sum()))
        coarse = sample.high - sample.low > 2 * plan.GRID_POINTS * width
        doubts.append(flag(tail & coarse, Status.UNRESOLVED))
    status = worst(sample.status, chosen.status, *doubts)
    return Selection(nan_if_failed(status, chosen.bandwidth), status), doubts


def choose(
    sample: Sample,
    method: str,
    design: Design,
    kernel: Kernel,
    support: Support | None,
    bounds: Numbers | None = None,
    methods: Mapping[str, Selector] = METHODS,
    ties: Ties | None = None,
) -> Selection:
    selector = look_up(methods, method, "method")
    valid: Array | bool = True
    if bounds is not None:
        bounds = as_positive("bounds", as_interval("bounds", bounds, sample.dtype), sample.dtype)
        valid, bounds = _usable_bounds(bounds)
    interval: AnyArray = bounds
    walls, floor = (Walls(), None) if support is None else (support.walls, support.low)
    # The other selectors do not read these, and would be compiled again for each kind of them.
    request = Request(sample, walls, interval, kernel, *((ties, floor) if method == "auto" else ()))
    chosen = selector(request, design)
    return checked_selection(sample, chosen.bandwidth, chosen.status, valid)


@compiled()
def _usable_bounds(bounds: Array) -> tuple[Array, Array]:
    valid = usable(bounds)[0].all() & (bounds[0] < bounds[1])
    return valid, jnp.where(valid, bounds, jnp.array([1, 2], bounds.dtype))


@compiled(light=True)
def checked_selection(
    sample: Sample,
    h: Array,
    status: Array | int = 0,
    valid: Array | bool = True,
    scale: Scale = LINEAR,
) -> Selection:
    """Combine what is known of a bandwidth into one status."""
    valid = usable(h)[0] & valid
    merged = valid & too_fine(h, scale.forward(sample.low), scale.forward(sample.high))
    faults = flag(~valid, Status.BAD_BANDWIDTH), flag(merged, Status.NEEDS_FLOAT64)
    status = worst(sample.status, status, *faults)
    return Selection(nan_if_failed(status, h), status)
