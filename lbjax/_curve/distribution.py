"""The fitted estimate as one probability distribution: its mass, CDF, quantiles and draws.

It is a kernel mixture, with its mirror images if it is reflected, and is handled exactly. Under the
other corrections, its density within a kernel's reach of a wall is integrated once, into a table.

`pdf` to `draw` work in the data's own unit, and describe the share of the population that the
design could place. Their helpers take `kde.smoothed()`, and points z on its scale.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back
from .._engine.compiling import runs_now
from .._engine.derivatives import implicit_root, up_to_order
from .._engine.host import on_host
from .._engine.numerics import Elementwise, integrate, invert, ratio_or_zero
from .._paper import kernels
from .._paper.estimators import cox_cdf, draw_mixture, kernel_masses
from .._samples.ranks import Distinct, share_slack, slack_of
from .._samples.sample import Sample
from .._samples.sums import Lattice, condense, kernel_sum, sum_at_points
from .._samples.ties import has_steps
from .kde import TABLE_CELLS, Kde, WallTable, unnormalised_density, unnormalised_log_density

# Twice the reach is ten standard deviations of a Gaussian: nothing is left, even in float64.
_EVERYTHING = 2
_UNDERFLOW = 8  # at so many reaches, even a share taken alone is 0


def interior(kde: Kde) -> tuple[Array, Array]:
    """The interval that is out of the walls' reach."""
    (low, high), walls = kde.extent(_EVERYTHING), kde.support.walls
    if walls.low is not None:
        low = jnp.minimum(low + kde.reach, high)
    if walls.high is not None:
        high = jnp.maximum(high - kde.reach, low)
    return low, high


def tabulate_walls(kde: Kde) -> tuple[WallTable, ...]:
    (low, high), (inner_low, inner_high) = kde.extent(_EVERYTHING), interior(kde)
    spans = {1: (low, inner_low), -1: (inner_high, high)}
    return tuple(_wall_table(kde, *spans[sign]) for sign, _ in kde.support.walls.present())


def _wall_table(kde: Kde, start: Array, end: Array) -> WallTable:
    if kde.sample.length > plan.MOST_UNBINNED:
        nearby = Lattice.spanning(start - kde.reach, end + kde.reach, plan.MOST_UNBINNED)
        kde = kde._replace(sample=condense(kde.sample, nearby))
    edges = jnp.linspace(start, end, TABLE_CELLS + 1)
    cells = integrate(lambda x: unnormalised_density(kde, x), edges[:-1], edges[1:], points=2)
    # Without this, XLA fuses the gradient of the running sum into a GPU kernel that it cannot emit.
    cells = lax.optimization_barrier(cells)
    return WallTable(start, end, jnp.pad(jnp.cumsum(cells), (1, 0)))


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
    sides, above = [side for side, _ in kde.support.walls.present()], jnp.zeros_like(z)
    images = _images(kde, jnp.append(jnp.clip(z, low, high), high))
    for (at, sign), side in zip(images, (-1, *sides), strict=False):
        # An image in the low wall lies below the values, so there the lower tail is the small one.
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
    kde = kde._replace(tables=kde.tables or tabulate_walls(kde.smoothed()))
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
