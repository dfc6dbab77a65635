"""Choosing a bandwidth by the name of a method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arguments import AnyArray, as_interval, as_positive, too_fine, usable
from .._core.compiling import compiled
from .._core.kernels import Kernel
from .._core.numerics import look_up
from .._core.status import Status, flag, nan_if_failed, report, worst
from .._input.design import Design, design_on
from .._samples.sample import Sample
from .._samples.scale import LINEAR, Scale
from .._samples.support import Support, Walls
from .._samples.ties import Ties, find_ties
from . import auto, selectors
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
CDF_METHODS: dict[str, Selector] = {
    "rule_of_thumb": lambda request, _: selectors.cdf_rule_of_thumb(request),
    "plug_in": lambda request, _: selectors.cdf_plug_in(request),
    "cv": lambda request, _: selectors.cdf_cross_validation(request),
}


def select(
    sample: Sample,
    method: str,
    design: Design,
    kernel: Kernel,
    support: Support | None = None,
    scale: Scale = LINEAR,
    *,
    bounds: AnyArray = None,
    methods: Mapping[str, Selector] = METHODS,
    look_for_ties: bool = True,
) -> tuple[Array, list[Array]]:
    """The method's bandwidth and the statuses that go with it, for `checked_selection`."""
    selector = look_up(methods, method, "method")
    if bounds is not None:
        bounds = as_positive("bounds", as_interval("bounds", bounds, sample.dtype), sample.dtype)
        # Traced bounds were not checked, and concrete ones may have been rounded together.
        valid = usable(bounds)[0].all() & (bounds[0] < bounds[1])
        bounds = jnp.where(valid, bounds, jnp.array([1, 2], bounds.dtype))
        sample = sample.failed_if(~valid, Status.BAD_BANDWIDTH)
    ties = find_ties(sample) if look_for_ties else None
    if not scale.linear:
        design = design_on(scale, design, sample.low)
        sample, support, ties = _on_scale(sample, support, ties, scale)
    walls, floor = (Walls(), None) if support is None else (support.walls, support.low)
    # The other selectors do not read these, and would be compiled again for each kind of them.
    request = Request(sample, walls, bounds, kernel, *((ties, floor) if method == "auto" else ()))
    chosen = selector(request, design)
    return chosen.bandwidth, [sample.status, chosen.status, *([ties.point_mass] if ties else [])]


@compiled()
def _on_scale(
    sample: Sample, support: Support | None, ties: Ties | None, scale: Scale
) -> tuple[Sample, Support | None, Ties | None]:
    return scale.of_sample(sample), support and support.on(scale), ties and ties.on(scale)


def checked_selection(
    sample: Sample, h: Array, statuses: Sequence[ArrayLike], scale: Scale = LINEAR
) -> Selection:
    """The bandwidth with the worst of these statuses, the sample's and its own, or NaN."""
    return _checked(h, [sample.status, *statuses], sample.low, sample.high, scale)


def reported_selection(
    sample: Sample, h: Array, statuses: Sequence[Array], scale: Scale = LINEAR
) -> Selection:
    """`checked_selection`, which raises or warns of each status if they are concrete."""
    selection = checked_selection(sample, h, statuses, scale)
    report(selection.status, *statuses)
    return selection


@compiled()
def _checked(h: Array, statuses: list[Any], low: Array, high: Array, scale: Scale) -> Selection:
    valid = usable(h)[0]
    merged = valid & too_fine(h, scale.forward(low), scale.forward(high))
    status = worst(
        *statuses, flag(~valid, Status.BAD_BANDWIDTH), flag(merged, Status.NEEDS_FLOAT64)
    )
    return Selection(nan_if_failed(status, h), status)
