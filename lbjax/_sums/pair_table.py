"""The tuned path for sums over pairs: a short table of distances, whatever the sample's size.

The table's nodes are evenly spaced near 0 and geometric beyond the smallest bandwidth, so every
bandwidth sees the same relative resolution. It is filled once; each sum then costs O(table).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._budget import fall_back, map_over, within_budget
from .._core import plan
from . import spectrum
from .binning import bin_points, interpolate
from .pairs import Lags, PairProblem, Pairs, all_pairs, cluster_pairs

# Where the table is finer than the lattice, it would have a spike at each lag. So the first
# lags are spread evenly over their steps, and the next ones are split into quarters.
_SPREAD_LAGS, _SPLIT_LAGS = 16, 160
_QUARTERS = (-3 / 8, -1 / 8, 1 / 8, 3 / 8)
_MOST_NODES = 2**15
_MOST_ZOOM = 32
_MOST_ASSUMED_SHARE = 0.01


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

    def collect_lattice(self, correlation: spectrum.Correlation) -> Array:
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

    direct, reflected, step, only_noise = _on_one_lattice(problem, axis, longest, nodes)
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
    return Pairs(lambda term: term(lags), resolved, False)


@within_budget
def _on_one_lattice(
    problem: PairProblem, axis: _Axis, longest: Array, nodes: int
) -> tuple[Array, Array, Array, Array]:
    """The tables of the pairs and of those with mirror images, and how fine the lattice was."""
    direct, only_noise = spectrum.whole_range(problem, nodes)
    table = axis.collect_lattice(direct)
    reflected = jnp.zeros_like(table)
    for from_wall, real in problem.mirrors():
        images = spectrum.mirrored(problem, from_wall, longest, nodes)
        reflected += real * axis.collect_lattice(images)
    return table, reflected, direct.step, only_noise


def _in_three_zooms(
    problem: PairProblem, axis: _Axis, finest: Array, longest: Array, centre: Array
) -> tuple[Array, Array]:
    """Each zoom supplies the lags that the finer one cannot reach, and fades in as it fades out."""
    width = spectrum.LONGEST_CROWDED_LAG
    coarsest = jnp.maximum(2 * longest / width, finest)
    ratio = jnp.minimum(jnp.sqrt(coarsest / finest), _MOST_ZOOM)
    lags = jnp.arange(width, dtype=finest.dtype)

    def fade(lag: Array) -> Array:
        return (1 + jnp.cos(jnp.pi * jnp.clip(2 * lag / width - 1, 0, 1))) / 2

    def zoom(depth: Array) -> tuple[Array, Array]:
        (weights, step), assumed = spectrum.crowded_parts(problem, centre, coarsest / ratio**depth)
        own_part = fade(lags) - jnp.where(depth < 2, fade(lags * ratio), 0)
        return axis.collect_lattice(spectrum.Correlation(weights * own_part, step)), assumed

    tables, assumed = map_over(zoom, jnp.arange(3, dtype=finest.dtype))
    return tables.sum(axis=0), (ratio < _MOST_ZOOM) & (assumed.max() < _MOST_ASSUMED_SHARE)


def within_clusters(problem: PairProblem, smallest: Array, longest: Array) -> Pairs:
    """The pairs whose two observations share a cluster."""
    smallest, longest = lax.stop_gradient((smallest, longest))
    size = SEARCH.table_nodes
    axis = _Axis(smallest, jnp.log1p(longest / smallest) / (size - 1), size)
    weights = cluster_pairs(problem).sum(axis.collect_lags)
    lags = Lags(axis.distance(jnp.arange(size, dtype=smallest.dtype)), tuple(weights))
    return Pairs(lambda term: term(lags), True, False)
