"""Jones's estimate as one probability distribution, confined to its support.

It is a kernel mixture, with its mirror images if it is reflected at a boundary, and is handled
exactly. Under the other corrections, its density near a boundary is integrated once, into a table.

`pdf` to `draw` work in the data's own unit, and describe the share of the population that the
design could place. Their helpers take `kde.smoothed()`, and points z on its scale.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back
from .._engine.compiling import runs_now
from .._engine.host import on_host
from .._engine.numerics import (
    Elementwise,
    Pytree,
    implicit_root,
    integrate,
    invert,
    negligible,
    ratio_or_zero,
    static,
    up_to_order,
)
from .._paper import kernels
from .._paper.estimators import cox_cdf, draw_mixture, kernel_masses, log_jones
from .._paper.kernels import Kernel
from .._samples.ranks import Distinct, share_slack, slack_of
from .._samples.sample import Sample
from .._samples.sums import Lattice, condense, interpolate_closely, kernel_sum, sum_at_points
from .._samples.support import LINEAR, Scale, Support, bandwidths_inside
from .._samples.ties import has_steps

CORRECTIONS = ("renormalise", "reflect", "linear")
DEFAULT_CORRECTION = "reflect"
TABLE_CELLS = 256
# Two half-widths are ten standard deviations of a Gaussian: nothing is left, even in float64.
_EVERYTHING = 2
_UNDERFLOW = 8  # half-widths, at which even a tail's own share is 0


class BoundaryTable(NamedTuple):
    """The integral of the corrected density near one boundary."""

    start: Array
    end: Array
    cumulative: Array  # unnormalised, at evenly spaced points from start to end

    def below(self, x: Array) -> Array:
        width = self.end - self.start
        fraction = (jnp.clip(x, self.start, self.end) - self.start) / jnp.where(width > 0, width, 1)
        return interpolate_closely(self.cumulative, fraction * TABLE_CELLS)

    def at_mass(self, mass: Array) -> Array:
        return jnp.interp(
            mass, self.cumulative, jnp.linspace(self.start, self.end, TABLE_CELLS + 1)
        )


class Kde(Pytree):
    """A kernel density estimate: a sample, and all the settings of the curve through it."""

    sample: Sample
    bandwidth: Array
    support: Support
    kernel: Kernel = static()
    correction: str = static()
    scale: Scale = LINEAR  # on which the values are smoothed, and the bandwidth is measured
    tables: tuple[BoundaryTable, ...] = ()  # if `rescaled`, from `tabulate_boundaries`
    steps_if_coarse: bool = static(default=True)  # what `cdf` and its like give by default

    def smoothed(self) -> "Kde":
        """The estimate on its own scale, which is how the functions of this module take it."""
        sample, support = self.scale.of_sample(self.sample), self.support.on(self.scale)
        return self._replace(sample=sample, support=support, scale=LINEAR)

    def back(self, z: Array) -> Array:
        """From the smoothing scale to the data's unit, without rounding a point past a bound."""
        x = self.scale.back(z)
        return x if self.scale.linear else jnp.clip(x, self.support.low, self.support.high)

    @property
    def corrected(self) -> bool:
        return bool(self.support.boundaries.present())

    @property
    def rescaled(self) -> bool:
        """Whether it is corrected by a factor near the boundaries, and not by mirror images."""
        return self.corrected and self.correction != "reflect"

    @property
    def needs_first_moment(self) -> bool:
        """Whether the correction needs Σ pᵢ u K(u), as well as Σ pᵢ K(u)."""
        return self.corrected and self.correction == "linear"

    @property
    def half_width(self) -> Array:
        return kernels.half_width(self.kernel) * self.bandwidth

    @property
    def located(self) -> tuple[Array, Array]:
        """Where the curve is no guess, and is clear of the jump at the edge of an open class."""
        ends = jnp.asarray(self.sample.response.located, self.sample.dtype)
        known, inwards = jnp.isfinite(ends), 3 * self.bandwidth * jnp.array([1, -1])
        moved = self.scale.back(
            self.scale.forward(jnp.where(known, ends, self.sample.low)) + inwards
        )
        low, high = jnp.where(known, moved, ends)
        return low, high

    def extent(self, half_widths: float = 1) -> tuple[Array, Array]:
        """The part of the support that lies within some of the kernel's half-widths of a value."""
        margin = half_widths * self.half_width
        return (
            jnp.maximum(self.support.low, self.sample.low - margin),
            jnp.minimum(self.support.high, self.sample.high + margin),
        )

    def images(self, x: Array) -> list[tuple[Array, Array | bool]]:
        """x and its mirror images, at which the plain estimate is added up, and which are real."""
        images: list[tuple[Array, Array | bool]] = [(x, True)]
        if self.correction == "reflect":
            for _, boundary in self.support.boundaries.present():
                real = jnp.isfinite(boundary)
                images.append((2 * jnp.where(real, boundary, 0) - x, real))
        return images

    def profiles(self, u: Array) -> tuple[Array, ...]:
        """K(u), and u K(u) if the correction needs it."""
        height = self.kernel.pdf(u)
        return (height, u * height) if self.needs_first_moment else (height,)

    def outside(self, x: Array) -> Array:
        return (x < self.support.low) | (x > self.support.high)


def unnormalised_density(kde: Kde, x: Array) -> Array:
    sums = [
        real * jnp.stack(kernel_sum(kde.profiles, kde.sample, at, kde.bandwidth))
        for at, real in kde.images(x)
    ]
    return from_sums(kde, x, sum(sums[1:], sums[0]))


def from_sums(kde: Kde, x: Array, sums: Array) -> Array:
    """The unnormalised density, from the sums of `kde.profiles` over values and images."""
    density = jnp.maximum(sums[0], 0) / kde.bandwidth
    mean_offset = ratio_or_zero(sums[-1], sums[0], negligible(x))
    return jnp.where(kde.outside(x), 0, density * jnp.exp(_log_factor(kde, x, mean_offset)))


def unnormalised_log_density(kde: Kde, x: Array) -> Array:
    terms = []
    for at, real in kde.images(x):
        log_density, mean_offset = log_jones(kde.sample, at, kde.bandwidth, kde.kernel)
        terms.append(jnp.where(real, log_density + _log_factor(kde, x, mean_offset), -jnp.inf))
    logs = jnp.stack(terms)
    empty = kde.outside(x) | (logs.max(axis=0) == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty, 0, logs), axis=0))


def partial_moment(kernel: Kernel, order: int, below: Array, above: Array) -> Array:
    """∫ uᵏ K(u) du over −above ≤ u ≤ below, the values of (x − Y) / h that the support allows."""

    def from_zero(end: Array) -> Array:
        end = jnp.minimum(end, kernels.half_width(kernel))
        return integrate(lambda u: u**order * kernel.pdf(u), jnp.zeros_like(end), end, points=12)

    if order == 0:
        return kernel.cdf(below) - kernel.cdf(-above)
    return from_zero(below) + (-1) ** order * from_zero(above)


def _log_factor(kde: Kde, x: Array, mean_offset: Array) -> Array:
    """What a correction multiplies the plain estimate by. Only the linear one reads `mean_offset`.

    Renormalising gives f̄, the plain estimate over the kernel's mass in the support. The linear
    correction is Jones and Foster's f̄ exp(f̃ / f̄ − 1), which has the small bias of the local
    linear estimate f̃ and cannot be negative.
    """
    if not kde.rescaled:
        return jnp.zeros_like(x)
    boundaries, h = kde.support.boundaries, kde.bandwidth
    below = bandwidths_inside(boundaries.low, 1, x, h)
    above = bandwidths_inside(boundaries.high, -1, x, h)
    a0 = partial_moment(kde.kernel, 0, below, above)
    if not kde.needs_first_moment:
        return -jnp.log(a0)
    a1, a2 = (partial_moment(kde.kernel, order, below, above) for order in (1, 2))
    return a1 * (a1 - a0 * jnp.clip(mean_offset, -above, below)) / (a0 * a2 - a1 * a1) - jnp.log(a0)


def interior(kde: Kde) -> tuple[Array, Array]:
    """The interval in which no boundary correction applies."""
    (low, high), boundaries = kde.extent(_EVERYTHING), kde.support.boundaries
    if boundaries.low is not None:
        low = jnp.minimum(low + kde.half_width, high)
    if boundaries.high is not None:
        high = jnp.maximum(high - kde.half_width, low)
    return low, high


def tabulate_boundaries(kde: Kde) -> tuple[BoundaryTable, ...]:
    (low, high), (inner_low, inner_high) = kde.extent(_EVERYTHING), interior(kde)
    spans = {1: (low, inner_low), -1: (inner_high, high)}
    return tuple(_boundary_table(kde, *spans[sign]) for sign, _ in kde.support.boundaries.present())


def _boundary_table(kde: Kde, start: Array, end: Array) -> BoundaryTable:
    if kde.sample.length > plan.MOST_UNBINNED:
        nearby = Lattice.spanning(start - kde.half_width, end + kde.half_width, plan.MOST_UNBINNED)
        kde = kde._replace(sample=condense(kde.sample, nearby))
    edges = jnp.linspace(start, end, TABLE_CELLS + 1)
    cells = integrate(lambda x: unnormalised_density(kde, x), edges[:-1], edges[1:], points=2)
    # Without this, XLA fuses the gradient of the running sum into a GPU kernel that it cannot emit.
    cells = lax.optimization_barrier(cells)
    return BoundaryTable(start, end, jnp.pad(jnp.cumsum(cells), (1, 0)))


def _untabulated(kde: Kde) -> tuple[Array, Array]:
    return interior(kde) if kde.tables else kde.extent(_EVERYTHING)


def _images(kde: Kde, x: Array) -> list[tuple[Array, Array | int]]:
    """x, and its mirror images unless tables hold them, each with its direction: ±1 or 0."""
    mirrored = [] if kde.tables else kde.images(x)[1:]
    return [(x, 1), *((at, -jnp.asarray(real, x.dtype)) for at, real in mirrored)]


def total_mass(kde: Kde) -> Array:
    def of_piece(piece: Sample) -> Array:
        terms = (
            sign * kernel_masses(piece, kde.bandwidth, kde.kernel, *ends).sum()
            for ends, sign in _images(kde, jnp.stack(_untabulated(kde)))
        )
        return functools.reduce(jnp.add, terms)

    return sum((table.cumulative[-1] for table in kde.tables), kde.sample.sum(of_piece))


def pdf(kde: Kde, x: Array) -> Array:
    smoothed, z = kde.smoothed(), kde.scale.forward(x)
    density = unnormalised_density(smoothed, z) / total_mass(smoothed)
    return kde.sample.placed * kde.scale.density_back(density, z)


def logpdf(kde: Kde, x: Array) -> Array:
    smoothed, z = kde.smoothed(), kde.scale.forward(x)
    log_share = jnp.log(kde.sample.placed / total_mass(smoothed))
    return unnormalised_log_density(smoothed, z) + kde.scale.log_slope(z) + log_share


def _cdf_function(kde: Kde) -> Elementwise:
    (low, high), total = _untabulated(kde), total_mass(kde)

    def mixture(x: Array) -> Array:
        points, signs = zip(*_images(kde, x), strict=True)
        below = kernel_sum(kde.kernel.cdf, kde.sample, jnp.stack(points), kde.bandwidth)
        return functools.reduce(jnp.add, map(jnp.multiply, signs, below))

    before = mixture(low)

    def function(x: Array) -> Array:
        inner = jnp.where(x <= low, 0, mixture(jnp.clip(x, low, high)) - before)
        return sum((table.below(x) for table in kde.tables), inner) / total

    return function


def cdf(kde: Kde, x: Array) -> Array:
    smoothed, z = kde.smoothed(), kde.scale.forward(x)
    below = jnp.clip(_cdf_function(smoothed)(z), 0, 1)
    return kde.sample.placed * jnp.where(z >= smoothed.extent(_EVERYTHING)[1], 1, below)


def survival(kde: Kde, x: Array) -> Array:
    """1 − `cdf`, added up from above so that a small share keeps its digits."""
    kde, z = kde.smoothed(), kde.scale.forward(x)
    # Unless a table is in the way, the kernels' own tails serve for as long as a float holds them.
    unbounded = (kde.support.high > kde.extent(_EVERYTHING)[1]) | (not kde.tables)
    low, high = _untabulated(kde)
    high = jnp.where(unbounded, kde.extent(_UNDERFLOW)[1], high)
    sides, above = [side for side, _ in kde.support.boundaries.present()], jnp.zeros_like(z)
    images = _images(kde, jnp.append(jnp.clip(z, low, high), high))
    for (at, sign), side in zip(images, (-1, *sides), strict=False):
        # An image in the low boundary lies below the values, so its lower tail is the small one.
        tail = kde.kernel.cdf if side > 0 else functools.partial(kernels.upper_tail, kde.kernel)
        beyond = -side * sign * kernel_sum(tail, kde.sample, at, kde.bandwidth)
        above += jnp.where(z >= high, 0, beyond[:-1].reshape(z.shape) - beyond[-1])
    for side, table in zip(sides, kde.tables, strict=False):
        passed = (z >= table.end) | (unbounded & (side < 0))
        above += jnp.where(passed, 0, table.cumulative[-1] - table.below(z))
    above = jnp.where(z <= kde.extent(_EVERYTHING)[0], 1, jnp.clip(above / total_mass(kde), 0, 1))
    unplaced = kde.sample.unplaced
    return above if unplaced is None else unplaced + (1 - unplaced) * above


def hazard(kde: Kde, x: Array) -> Array:
    left, limits = survival(kde, x), jnp.finfo(x.dtype)
    some = left > limits.tiny / limits.eps  # below this, terms that matter have underflowed
    # Both are scaled first, since the derivative of a ratio squares its denominator.
    scale = 1 / lax.stop_gradient(jnp.where(some, left, 1))
    return jnp.where(some, ratio_or_zero(scale * pdf(kde, x), scale * left * some), jnp.nan)


def quantile(kde: Kde, level: Array) -> Array:
    smoothed, unplaced = kde.smoothed(), (level > kde.sample.placed) & (level <= 1)
    level = jnp.where(unplaced, 0.5, level / kde.sample.placed)
    fixed, fixed_level = lax.stop_gradient((smoothed, level))
    z = invert(_cdf_function(fixed), fixed_level, *fixed.extent(_EVERYTHING))
    below, support = _cdf_function(smoothed), smoothed.support
    z = implicit_root(lambda z: below(z) - level, z)
    low, high = smoothed.extent() if kde.kernel.compact else (support.low, support.high)
    z = jnp.where(level == 0, low, jnp.where(level == 1, high, z))
    return jnp.where(
        unplaced, jnp.inf, kde.back(jnp.where((level >= 0) & (level <= 1), z, jnp.nan))
    )


def draw(kde: Kde, key: Array, shape: tuple[int, ...]) -> Array:
    kde = kde._replace(tables=kde.tables or tabulate_boundaries(kde.smoothed()))
    smoothed, (mixture_key, table_key) = kde.smoothed(), jax.random.split(key)
    z = draw_mixture(
        mixture_key, shape, smoothed.sample, kde.bandwidth, kde.kernel, *interior(smoothed)
    )
    mass = total_mass(smoothed) * jax.random.uniform(table_key, shape, z.dtype)
    for table in kde.tables:
        z = jnp.where((mass >= 0) & (mass < table.cumulative[-1]), table.at_mass(mass), z)
        mass -= table.cumulative[-1]
    # Under a derivative each draw keeps its level, so it moves as that quantile does.
    draws = kde.back(implicit_root(_cdf_function(smoothed), z))
    if kde.sample.unplaced is None:
        return draws
    reason = "draws have no derivative where mass may be unplaced: differentiate `quantile`"
    chance = jax.random.uniform(jax.random.fold_in(key, 2), shape, draws.dtype)
    return jnp.where(chance < kde.sample.unplaced, jnp.inf, up_to_order(0, reason, draws))


def _stepped_cdf(kde: Kde, x: Array) -> Array:
    return kde.sample.placed * cox_cdf(kde.sample, x)


def _stepped_survival(kde: Kde, x: Array) -> Array:
    sample = kde.sample
    x = x + slack_of(sample, x)
    above = sum_at_points(lambda x, _, values: (values > x).astype(x.dtype), sample, x, x)
    above = jnp.where(x < sample.low, 1, jnp.minimum(above, 1))
    return jnp.where(jnp.isnan(x), jnp.nan, (1 - sample.placed) + sample.placed * above)


def _stepped_quantile(kde: Kde, level: Array) -> Array:
    return stepped_quantile(kde.sample, level)


def stepped_quantile(sample: Sample, level: Array) -> Array:
    reached = Distinct.of(sample).quantiles(level / sample.placed)
    reached = jnp.where(level > sample.placed + share_slack(sample.dtype), jnp.inf, reached)
    return jnp.where((level >= 0) & (level <= 1), reached, jnp.nan)


CURVES = {"pdf": pdf, "cdf": cdf, "survival": survival, "hazard": hazard}
# The distribution of the masses themselves, with no smoothing: a step at each value.
STEPPED = {"cdf": _stepped_cdf, "survival": _stepped_survival, "quantile": _stepped_quantile}
SMOOTH = CURVES | {"quantile": quantile}


def smooth_or_stepped(name: str, kde: Kde, smooth: bool | None) -> Callable[[Kde, Array], Array]:
    """The function of that name. Unless `smooth` says which, a CDF that jumps gets steps.

    Masses that are the points of a curve have none.
    """
    sample = kde.sample
    if not sample.response.stepped or (smooth is None and not kde.steps_if_coarse):
        return SMOOTH[name]
    if smooth is None:
        if sample.low.ndim or not runs_now():
            return _EITHER[name]
        smooth = not on_host(has_steps(sample.in_shared_form()))[0]
    return (SMOOTH if smooth else STEPPED)[name]


def _either(name: str, kde: Kde, x: Array) -> Array:
    return fall_back(~has_steps(kde.sample), SMOOTH[name](kde, x), lambda: STEPPED[name](kde, x))


_EITHER = {name: functools.partial(_either, name) for name in STEPPED}
