"""Choosing a bandwidth by the name of a method."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from .._core import plan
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
    to_draw: bool = False,
    quiet: bool = False,
) -> Selection:
    """The method's bandwidth with the worst of its statuses, which raise or warn unless `quiet`.

    With `to_draw`, it is also doubtful if a long tail makes it too narrow for the default grid.
    """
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
    chosen, shared = selector(request, design), sample.in_shared_form()
    selection, doubts = _with_doubts(shared, chosen, ties, kernel, to_draw and scale.linear)
    if not quiet:
        report(selection.status, sample.status, *doubts)
    return selection


@compiled("kernel", "to_draw")
def _with_doubts(
    sample: Sample, chosen: Selection, ties: Ties | None, kernel: Kernel, to_draw: bool
) -> tuple[Selection, list[Array]]:
    doubts = [chosen.status]
    if ties is not None:
        doubts.append(flag(ties.point_mass, Status.POINT_MASS))
    if to_draw:
        width = chosen.bandwidth * kernel.variance**0.5
        doubts.append(flag(_is_too_long_to_draw(sample, width), Status.UNRESOLVED))
    return checked_selection(sample, chosen.bandwidth, worst(*doubts)), doubts


def _is_too_long_to_draw(sample: Sample, width: Array) -> Array:
    """Whether the grid steps over a kernel of this width because of a tail, not one wild value."""
    edge = sample.low + 500 * width
    far = sample.sum(lambda piece: jnp.sum(piece.frequencies * (piece.values > edge)))
    tail = (sample.low > 0) & (far >= jnp.maximum(3, 0.005 * sample.observations))
    return tail & (sample.high - sample.low > 2 * plan.GRID_POINTS * width)


@compiled()
def _on_scale(
    sample: Sample, support: Support | None, ties: Ties | None, scale: Scale
) -> tuple[Sample, Support | None, Ties | None]:
    return scale.of_sample(sample), support and support.on(scale), ties and ties.on(scale)


@compiled()
def checked_selection(
    sample: Sample, h: Array, status: Array | int = 0, scale: Scale = LINEAR
) -> Selection:
    """The bandwidth with the worst of this status, the sample's and its own, or NaN."""
    valid = usable(h)[0]
    merged = valid & too_fine(h, scale.forward(sample.low), scale.forward(sample.high))
    faults = flag(~valid, Status.BAD_BANDWIDTH), flag(merged, Status.NEEDS_FLOAT64)
    status = worst(sample.status, status, *faults)
    return Selection(nan_if_failed(status, h), status)
