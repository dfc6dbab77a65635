"""Bandwidths by name, and the selectors that are not the paper's."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._designs.keywords import Design, design_on
from .._engine.compiling import compiled
from .._engine.host import AnyArray, as_interval, as_positive, report, too_fine, usable
from .._engine.numerics import Elementwise, integrate, least, look_up
from .._engine.status import Status, flag, nan_if_failed, worst
from .._paper import criteria, kernels, selectors
from .._paper.criteria import complement
from .._paper.kernels import GAUSSIAN, Kernel
from .._paper.minimise import largest_root, minimise
from .._paper.selectors import (
    Request,
    SearchScales,
    Selection,
    estimated_roughness,
    held_within,
    most_exact,
    selection_at,
)
from .._samples.pairs import Lags, PairProblem, Pairs, Weighing
from .._samples.sample import Sample, moments
from .._samples.sums import kernel_sum
from .._samples.support import LINEAR, Boundaries, Scale, Support
from .._samples.ties import Ties, find_ties
from . import auto

Selector = Callable[[Request, Design], Selection]
CdfCriterion = Callable[[Pairs, Array, Array], Array]
_PILOT, _WIDEST = 1.6, 3.0  # of the local bandwidth, in multiples of the one that "auto" chooses
_SHRINKAGE = 0.15


@compiled()
def sheather_jones(request: Request) -> Selection:
    """Solve h = h_AMISE(R(f̂″) at a pilot ∝ h^(5/7)), with Σ pᵢ² for 1 / n."""
    scales = SearchScales.of(request)
    concentration = scales.moments.concentration
    low, high = scales.interval(request._replace(bounds=None, kernel=GAUSSIAN))
    problem = PairProblem(request.sample, request.boundaries, scales.unit)
    pairs = scales.pairs(problem, GAUSSIAN, low, high)
    exact = most_exact(problem, pairs)

    def roughness(pairs: Pairs, g: Array, order: int) -> Array:
        # Sheather and Jones state their pilots as widths of K∗K, which is √2 times as wide as K.
        scaled = criteria.roughness(pairs, concentration, GAUSSIAN, g / math.sqrt(2), order)
        return jnp.maximum(scaled, concentration * 1e-3) * 2 ** (order + 0.5)

    spread = jnp.clip(scales.spreads.iqr, scales.spreads.narrow, scales.unit) / scales.unit
    a, b = 1.24 * spread * concentration ** (1 / 7), 1.23 * spread * concentration ** (1 / 9)
    factor = 1.357 * b * (roughness(exact, a, 2) / roughness(exact, b, 3)) ** (1 / 7) / a ** (5 / 7)

    def excess(pairs: Pairs) -> Elementwise:
        def log_ratio(t: Array) -> Array:
            g = factor * jnp.exp(5 / 7 * t)
            implied = g * criteria.amise_bandwidth(GAUSSIAN, concentration, roughness(pairs, g, 2))
            return t - jnp.log(implied)

        return log_ratio

    solution = largest_root(excess(pairs), jnp.log(low), jnp.log(high), excess(exact))
    unit = scales.unit * kernels.width_ratio(request.kernel, GAUSSIAN)
    return held_within(request.bounds, selection_at(solution, unit, pairs.resolved))


@compiled()
def cdf_rule_of_thumb(request: Request) -> Selection:
    summary = moments(request.sample)
    slope = criteria.NORMAL_ROUGHNESS[1]
    h = summary.spread * cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, jnp.int32(0)))


@compiled()
def cdf_plug_in(request: Request) -> Selection:
    summary, smooth = moments(request.sample), criteria.pilot_kernel(request.kernel, 1)
    constant = 4 * math.sqrt(math.pi) * criteria.own_roughness(smooth, 1, summary.spread)
    pilot = summary.spread * (constant * summary.concentration / smooth.variance) ** 0.2
    slope, status = estimated_roughness(request, summary, smooth, pilot, 1)
    h = pilot * cdf_bandwidth(request.kernel, summary.concentration, slope)
    return held_within(request.bounds, Selection(h, status))


@compiled()
def cdf_cross_validation(request: Request) -> Selection:
    sample, kernel, scales = request.sample, request.kernel, SearchScales.of(request)
    low, high = scales.interval(request)
    weighing, criterion = cdf_cv(sample, scales.moments.size, kernel)
    problem = PairProblem(sample, request.boundaries, scales.unit, weighing)
    pairs = scales.pairs(problem, kernel, low, high)
    diagonal = pairs.diagonal()
    solution = minimise(
        lambda t: criterion(pairs, diagonal, jnp.exp(t)), jnp.log(low), jnp.log(high)
    )
    return selection_at(solution, scales.unit, pairs.resolved)


def cdf_cv(sample: Sample, size: Array, kernel: Kernel) -> tuple[Weighing, CdfCriterion]:
    """The part of meanⱼ ∫ (n pⱼ 1{x ≥ Yⱼ} − F̂₋ⱼ(x))² dx that depends on h.

    Each product of two steps integrates to a constant less ½ E|Yᵢ − Yⱼ + hU|, with U drawn from
    K when one step is smoothed and from K∗K when both are.
    """
    rest = complement(sample)

    def inflation(piece: Sample) -> Array:
        """1 / (n (1 − pⱼ)²): leaving j out divides each of two other masses by 1 − pⱼ."""
        return jnp.where(piece.visible, 1 / (size * rest(piece.single_masses) ** 2), 0)

    def weights(piece: Sample) -> tuple[Array, ...]:
        masses = piece.single_masses
        return masses, masses / rest(masses), masses * inflation(piece)

    inflations = sample.sum(lambda piece: piece.repeated(inflation(piece)).sum())
    half_width = kernels.half_width(kernel)

    def criterion(pairs: Pairs, diagonal: Array, h: Array) -> Array:
        def term(lags: Lags) -> Array:
            both, left_out, inflated = lags.weights
            u = lags.distance / h
            twice = _excess_distance(kernel.self_convolution, 2 * half_width, u)
            once = _excess_distance(kernel.pdf, half_width, u)
            return jnp.sum(left_out * once - (inflations * both - 2 * inflated) * twice / 2)

        return h * (pairs.sum(term) - (inflations * diagonal[0] - diagonal[2]) * kernel.kappa)

    return Weighing(weights, ((0, 0), (0, 1), (0, 2))), criterion


def _excess_distance(density: Elementwise, half_width: float, u: Array) -> Array:
    """E|u + U| − u, for u ≥ 0 and U drawn from a symmetric density."""
    start = jnp.minimum(u, half_width)
    return 2 * integrate(lambda s: (s - start[:, None]) * density(s), start, half_width)


@compiled("kernel", terms=("sample", "x"))
def local_amse_bandwidth(sample: Sample, x: Array, overall: Array, kernel: Kernel) -> Array:
    summary, pilot = moments(sample), _PILOT * overall

    def derivatives(u: Array) -> tuple[Array, ...]:
        return tuple(kernels.gaussian_derivative(u, order) for order in (2, 3))

    second, third = kernel_sum(derivatives, sample, x, pilot)
    squared = sample._replace(weights=sample.relative_masses**2)
    noise = kernel_sum(GAUSSIAN.pdf, squared, x, pilot) / sample.total  # Σ pᵢ² φ
    # With lengths in pilot bandwidths, h_AMSE⁵ = R(K) × noise / curvature. Adding f‴²
    # averages f″² over one pilot bandwidth each way.
    curvature = second**2 + third**2
    typical_noise = _SHRINKAGE * summary.concentration * GAUSSIAN.roughness * pilot / summary.spread
    implied = curvature / (GAUSSIAN.roughness * _PILOT**5)
    ratio = ((noise + typical_noise) / (implied + typical_noise)) ** 0.2
    return overall * kernels.width_ratio(kernel, GAUSSIAN) * jnp.minimum(ratio, _WIDEST)


@compiled()
def bose_dutta_bandwidth(
    sample: Sample, at_points: Array, at_values: Array, factor: Array
) -> Array:
    summary = moments(sample)
    h = factor * summary.spread / jnp.cbrt(summary.size * jnp.maximum(at_points, least(at_values)))
    return nan_if_failed(sample.status, h)


METHODS: dict[str, Selector] = {
    "rule_of_thumb": lambda request, _: selectors.select_by_rule_of_thumb(request, robust=False),
    "rule_of_thumb_iqr": lambda request, _: selectors.select_by_rule_of_thumb(request, robust=True),
    "cv": lambda request, _: selectors.select_by_cv(request),
    "bootstrap_opt": lambda request, _: selectors.select_by_plug_in(request, optimal=True),
    "bootstrap_rt": lambda request, _: selectors.select_by_plug_in(request, optimal=False),
    "bootstrap_mise": selectors.select_by_mise,
    "sheather_jones": lambda request, _: sheather_jones(request),
    "auto": lambda request, _: auto.auto(request),
}
CDF_METHODS: dict[str, Selector] = {
    "rule_of_thumb": lambda request, _: cdf_rule_of_thumb(request),
    "plug_in": lambda request, _: cdf_plug_in(request),
    "cv": lambda request, _: cdf_cross_validation(request),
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
    """The method's bandwidth and the statuses that go with it, for `reported_selection`."""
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
    # "auto" also reads the low end of the support, which need not be a corrected boundary.
    boundaries, floor = (
        (Boundaries(), None) if support is None else (support.boundaries, support.low)
    )
    # The other selectors do not read these, and would be compiled again for each kind of them.
    request = Request(
        sample, boundaries, bounds, kernel, *((ties, floor) if method == "auto" else ())
    )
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


def cdf_bandwidth(kernel: Kernel, concentration: Array, slope: ArrayLike) -> Array:
    """[κ Σpᵢ² / (μ₂² R(f′))]^(1/3), in the unit that R(f′) is measured in."""
    return jnp.cbrt(kernel.kappa * concentration / (kernel.variance**2 * slope))
