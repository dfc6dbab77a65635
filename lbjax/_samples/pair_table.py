"""The tuned path for sums over pairs: a short table of distances, whatever the sample's size.

The table's nodes are evenly spaced near 0 and geometric beyond the smallest bandwidth, so every
bandwidth sees the same relative resolution. It is filled once; each sum then costs O(table).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back, map_over, within_budget
from .._engine.numerics import dot
from .pairs import Lags, PairProblem, Pairs, all_pairs, cluster_pairs
from .sample import Sample
from .sums import bin_points, deposit, interpolate, irfft, rfft, split

# Where the table is finer than the lattice, it would have a spike at each lag. So the first
# lags are spread evenly over their steps, and the next ones are split into quarters.
_SPREAD_LAGS, _SPLIT_LAGS = 16, 160
_QUARTERS = (-3 / 8, -1 / 8, 1 / 8, 3 / 8)
_MOST_NODES = 2**15
_MOST_ZOOM = 32
_MOST_ASSUMED_SHARE = 0.01
# Binning both ends of a pair, then spreading it over its step, blurs its lag by this variance.
_BLUR = 5 / 12
LONGEST_CROWDED_LAG, _KEPT_CELLS = 512, 64
_ZOOM_CELLS = 2**13
# Empty steps at each end of the lattice, so that the extreme values are binned like any other.
_MARGIN = 3.5

# Fractional node indices of values, and which of them to use.
Placement = Callable[[Array], tuple[Array, Array | bool]]


class Detail(NamedTuple):
    """How finely to tabulate. The numbers of nodes are for short samples, and grow for longer."""

    steps: float  # how many steps of the lattice the narrowest kernel's deviation must span
    lattice_nodes: int
    table_nodes: int
    lattice_only: bool = False  # whether to give up, as unresolved, if one lattice is too coarse


# A search may be coarse at its smallest bandwidths, since its answer seldom lies there.
SEARCH = Detail(1, 2**11, 2**9)
EVERY_SCALE = Detail(2, 2**12, 2**10)
EVALUATION = Detail(12, 2**10, 2**9)


class Correlation(NamedTuple):
    """The weight of the pairs at lags 0, step, 2 × step, …, with one row for each product."""

    weights: Array
    step: Array


class _Axis(NamedTuple):
    """The distances in a table: node k lies at smallest × (exp(growth × k) − 1)."""

    smallest: Array
    growth: Array
    size: int

    def distance(self, position: Array) -> Array:
        return self.smallest * jnp.expm1(self.growth * position)

    def edges(self) -> Array:
        halfway = jnp.arange(self.size + 1, dtype=self.growth.dtype) - 0.5
        return self.distance(jnp.maximum(halfway, 0))

    def collect(self, distance: Array, weights: Array) -> Array:
        position = jnp.log1p(distance / self.smallest) / self.growth
        return jnp.stack([bin_points(position, row, self.size) for row in weights])

    def collect_lags(self, lags: Lags) -> Array:
        return self.collect(lags.distance, jnp.stack(lags.weights))

    def collect_lattice(self, correlation: Correlation) -> Array:
        weights, step = correlation
        lags = jnp.arange(weights.shape[1], dtype=step.dtype)
        middle, end = slice(_SPREAD_LAGS, _SPLIT_LAGS), slice(_SPLIT_LAGS, None)
        far = self.collect(
            step * jnp.concatenate([*(lags[middle] + part for part in _QUARTERS), lags[end]]),
            jnp.hstack([*[weights[:, middle] / 4] * 4, weights[:, end]]),
        )
        cumulative = jnp.cumsum(weights[:, :_SPREAD_LAGS], axis=1)
        cumulative = jnp.concatenate([-cumulative[:, :1], cumulative], axis=1)
        below = jax.vmap(interpolate, (0, None))(cumulative, self.edges() / step + 0.5)
        return far + jnp.diff(below, axis=1)


def pairs_up_to(
    problem: PairProblem, smallest: Array, longest: Array, centre: Array, detail: Detail
) -> Pairs:
    """Pairs up to the distance `longest`, good for bandwidths from `smallest` up.

    `centre` is a value in the bulk of the mass.
    """
    if plan.sums_exactly(problem.sample.length, problem.sample.dtype, detail is EVALUATION):
        return all_pairs(problem)
    # Under a derivative the lattices stretch with the range of the values, and follow nothing else.
    # So `growth` equals 1, and has the derivative of that range.
    unit, smallest, longest, centre = lax.stop_gradient((problem.unit, smallest, longest, centre))
    sample, span = problem.sample, problem.sample.high - problem.sample.low
    growth = span / lax.stop_gradient(span)
    unit, centre = unit * growth, centre * growth
    stretch, problem = unit / problem.unit, problem._replace(unit=unit)
    short, searching = sample.length <= plan.MOST_TABULATED_PAIRS, detail is not EVALUATION
    lattice_only = detail.lattice_only
    if sample.length > plan.MOST_COARSELY_BINNED or sample.counts is not None:
        moderate = searching and sample.length <= plan.PIECE
        detail = Detail(
            max(detail.steps, 2), 2**12 if short else 2**13 if moderate else _MOST_NODES, 2**10
        )
    wanted_step, nodes, size = smallest / detail.steps, detail.lattice_nodes, detail.table_nodes
    axis = _Axis(smallest, jnp.log1p(longest / smallest) / (size - 1), size)

    direct, reflected, diagonal, step, only_noise = _on_one_lattice(problem, axis, longest, nodes)
    adequate = step <= wanted_step
    if short:
        # A mass near 1 would bury the other pairs in the rounding error of its own square.
        adequate &= sample.total > 1.1
    elif searching:
        adequate |= only_noise

    def carefully() -> tuple[Array, Array]:
        if short:
            return all_pairs(problem).sum(axis.collect_lags), jnp.bool_(True)
        table, resolved = _in_three_zooms(problem, axis, wanted_step, longest, centre)
        return table + reflected, resolved

    quickly = direct + reflected, adequate
    weights, resolved = quickly if lattice_only else fall_back(adequate, quickly, carefully)
    distance = axis.distance(jnp.arange(axis.size, dtype=sample.dtype))
    lags = Lags(distance * stretch, tuple(weights), axis.edges() * stretch)
    return Pairs(lambda term: term(lags), resolved, False, lambda: diagonal)


@within_budget
def _on_one_lattice(
    problem: PairProblem, axis: _Axis, longest: Array, nodes: int
) -> tuple[Array, Array, Array, Array, Array]:
    """The tables of the pairs and of those with mirror images, Σ aᵢbᵢ, and how fine they are."""
    direct, diagonal, only_noise = whole_range(problem, nodes)
    table = axis.collect_lattice(direct)
    reflected = jnp.zeros_like(table)
    for from_boundary, real in problem.mirrors():
        images = mirrored(problem, from_boundary, longest, nodes)
        reflected += real * axis.collect_lattice(images)
    return table, reflected, diagonal, direct.step, only_noise


def _in_three_zooms(
    problem: PairProblem, axis: _Axis, finest: Array, longest: Array, centre: Array
) -> tuple[Array, Array]:
    """Each zoom supplies the lags that the finer one cannot reach, and fades in as it fades out."""
    width = LONGEST_CROWDED_LAG
    coarsest = jnp.maximum(2 * longest / width, finest)
    ratio = jnp.minimum(jnp.sqrt(coarsest / finest), _MOST_ZOOM)
    lags = jnp.arange(width, dtype=finest.dtype)

    def fade(lag: Array) -> Array:
        return (1 + jnp.cos(jnp.pi * jnp.clip(2 * lag / width - 1, 0, 1))) / 2

    def zoom(depth: Array) -> tuple[Array, Array]:
        (weights, step), assumed = crowded_parts(problem, centre, coarsest / ratio**depth)
        own_part = fade(lags) - jnp.where(depth < 2, fade(lags * ratio), 0)
        return axis.collect_lattice(Correlation(weights * own_part, step)), assumed

    tables, assumed = map_over(zoom, jnp.arange(3, dtype=finest.dtype))
    return tables.sum(axis=0), (ratio < _MOST_ZOOM) & (assumed.max() < _MOST_ASSUMED_SHARE)


def within_clusters(problem: PairProblem, smallest: Array, longest: Array) -> Pairs:
    """The pairs whose two observations share a cluster."""
    smallest, longest = lax.stop_gradient((smallest, longest))
    size = SEARCH.table_nodes
    axis = _Axis(smallest, jnp.log1p(longest / smallest) / (size - 1), size)
    weights = cluster_pairs(problem).sum(axis.collect_lags)
    lags = Lags(axis.distance(jnp.arange(size, dtype=smallest.dtype)), tuple(weights))
    return Pairs(lambda term: term(lags), True, False, problem.diagonal)


def _binned_spectra(
    problem: PairProblem, place: Placement, nodes: int, period: int
) -> tuple[Array, Array, Array]:
    """The weights' spectra; Σ aᵢbᵢ; and the part of it that binning puts a step apart."""

    def bin_piece(piece: Sample) -> tuple[list[Array], list[Array], list[Array]]:
        position, used = place(piece.values)
        fraction = lax.stop_gradient(split(position, nodes)[1])
        weights = problem.weighing.weights(piece)
        cells = [deposit(position, used * piece.repeated(w), nodes) for w in weights]
        own = [used * product for product in problem.self_products(piece)]
        return cells, [p.sum() for p in own], [jnp.sum(p * fraction * (1 - fraction)) for p in own]

    cells, diagonal, apart = problem.sample.sum(bin_piece)
    spectra = rfft(jnp.stack(cells), period)
    return spectra, jnp.stack(diagonal)[:, None], jnp.stack(apart)[:, None]


def _half_angle_sine_squared(period: int, dtype: jnp.dtype) -> Array:
    return jnp.asarray(np.sin(np.pi * np.fft.rfftfreq(period)) ** 2, dtype)


def unblur(power: Array, variance: float) -> Array:
    """Undo, to second order, a blur of the lags whose variance is given in squared steps."""
    sine = _half_angle_sine_squared(2 * power.shape[-1] - 2, power.dtype)
    return power * (1 + 2 * variance * sine)


def cross_power(
    problem: PairProblem, place: Placement, nodes: int, period: int
) -> tuple[Array, Array, Array]:
    """Each product's spectrum without the pairs i = j, each weight's, and those pairs' sums."""
    spectra, diagonal, apart = _binned_spectra(problem, place, nodes, period)
    sine = _half_angle_sine_squared(period, problem.sample.dtype)
    power = jnp.stack([(spectra[a] * spectra[b].conj()).real for a, b in problem.weighing.products])
    return power - diagonal + 4 * apart * sine, spectra, diagonal


def by_distance(power: Array, lags: int) -> Array:
    """The weight at each lag, counting both of its signs."""
    two_sided = irfft(lax.complex(power, jnp.zeros_like(power)))[:, :lags]
    return jnp.where(jnp.arange(lags) > 0, 2 * two_sided, two_sided)


def whole_range(problem: PairProblem, nodes: int) -> tuple[Correlation, Array, Array]:
    """On a lattice over all the values. Also Σ aᵢbᵢ, and whether its fine scales are all noise."""
    sample = problem.sample
    low = sample.low
    step = lax.stop_gradient((sample.high - low) / problem.unit) / (nodes - 2 * _MARGIN - 1)

    def place(values: Array) -> tuple[Array, bool]:
        return (values - low) * (1 / (problem.unit * step)) + _MARGIN, True

    power, _, diagonal = cross_power(problem, place, nodes, 2 * nodes)
    power = unblur(power, _BLUR)
    angle = 2 * np.pi * np.fft.rfftfreq(2 * nodes)
    bands = np.stack([angle**4 * np.exp(-0.5 * (angle * width) ** 2) for width in (1, 8)])
    averages = jnp.asarray(bands / bands.sum(axis=1, keepdims=True), sample.dtype)
    only_noise = jnp.all(jnp.abs(dot(averages, power[0])) < 0.3 * diagonal[0])
    return Correlation(by_distance(power, nodes), step), diagonal[:, 0], only_noise


def mirrored(
    problem: PairProblem, from_boundary: Callable[[Array], Array], longest: Array, nodes: int
) -> Correlation:
    """The pairs with mirror images, whose lag is the sum of two distances from a boundary."""
    sample = problem.sample
    farthest = lax.stop_gradient(jnp.maximum(from_boundary(sample.low), from_boundary(sample.high)))
    step = jnp.clip(farthest, longest / nodes, longest) / (nodes - 2)

    def place(values: Array) -> tuple[Array, Array]:
        position = from_boundary(values) / step
        return position, position <= nodes - 1

    def with_own_image(piece: Sample) -> list[Array]:
        position, used = place(piece.values)
        return [
            deposit(2 * position, used * own, 2 * nodes) for own in problem.self_products(piece)
        ]

    spectra = _binned_spectra(problem, place, nodes, 2 * nodes)[0]
    sums = irfft(jnp.stack([spectra[a] * spectra[b] for a, b in problem.weighing.products]))
    return Correlation(sums - jnp.stack(sample.sum(with_own_image)), step)


def crowded_parts(problem: PairProblem, centre: Array, step: Array) -> tuple[Correlation, Array]:
    """Short lags on a lattice too fine to cover the values, with the gaps closed up.

    The line is cut into cells as wide as the longest lag. Those with the most pairs are laid end
    to end, with an empty cell after each run, and the others count as evenly filled. Also returns
    the share of the pairs that this assumption covers.
    """
    width, nodes = LONGEST_CROWDED_LAG, LONGEST_CROWDED_LAG * _KEPT_CELLS

    def locate(values: Array) -> tuple[Array, Array]:
        position = (values - centre) / (problem.unit * step * width)
        cell = jnp.clip(jnp.floor(position), -_ZOOM_CELLS // 2, _ZOOM_CELLS // 2 - 1)
        return cell.astype(jnp.int32) + _ZOOM_CELLS // 2, position - cell

    def by_cell(piece: Sample) -> tuple[list[Array], list[Array]]:
        cell, empty = locate(piece.values)[0], jnp.zeros(_ZOOM_CELLS, piece.dtype)
        weights = [empty.at[cell].add(piece.repeated(w)) for w in problem.weighing.weights(piece)]
        return weights, [empty.at[cell].add(own) for own in problem.self_products(piece)]

    weights, own = problem.sample.sum(by_cell)
    products = jnp.stack([weights[a] * weights[b] for a, b in problem.weighing.products])
    within_cells = products - jnp.stack(own)
    # The end cells collect everything beyond them, so they cannot be laid out.
    inner = jnp.ones(_ZOOM_CELLS, bool).at[jnp.array([0, _ZOOM_CELLS - 1])].set(False)
    chosen = lax.top_k(lax.stop_gradient(jnp.where(inner, weights[0], -1)), _KEPT_CELLS)[1]
    kept = jnp.zeros(_ZOOM_CELLS, bool).at[chosen].set(True) & inner
    slot = jnp.cumsum(kept | jnp.roll(kept, 1)) - 1

    def place(values: Array) -> tuple[Array, Array]:
        cell, fraction = locate(values)
        return (slot[cell] + fraction) * width, kept[cell]

    power = unblur(cross_power(problem, place, 2 * nodes, 2 * nodes)[0], _BLUR)
    laid_out = by_distance(power, width)
    even = jnp.sum(jnp.where(inner & ~kept, within_cells, 0), axis=1, keepdims=True) / width
    assumed = jnp.sum(jnp.where(kept, 0, within_cells[0])) / products[0].sum()
    weights_by_lag = laid_out + jnp.where(jnp.arange(width) > 0, 2 * even, even)
    return Correlation(weights_by_lag, step), assumed
