"""Sums over pairs of observations, Σᵢ≠ⱼ aᵢ bⱼ g(|Yᵢ − Yⱼ|), taken pair by pair.

Every criterion and curvature estimate is such a sum. A boundary adds the pairs that each value
forms with the others' mirror images, so that the density appears to continue beyond it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import plan
from .._engine.budget import sum_over
from .sample import Sample
from .support import Boundaries

_PAIRS_PER_BLOCK = 2**14
_MOST_PARTNERS = 64


class Weighing(NamedTuple):
    """The factors a, b, … that a criterion gives one observation at each row.

    `products` says which of their products are wanted: (0, 1) is the first at i, times the second
    at j.
    """

    weights: Callable[[Sample], tuple[Array, ...]]
    products: tuple[tuple[int, int], ...]


BY_MASS = Weighing(lambda sample: (sample.single_masses,), ((0, 0),))


class PairProblem(NamedTuple):
    """Which pairs to add up, and how to weigh them and measure their distances."""

    sample: Sample
    boundaries: Boundaries
    unit: Array  # distances are measured in this, so that nothing depends on the data's scale
    weighing: Weighing = BY_MASS

    def self_products(self, piece: Sample) -> list[Array]:
        """aᵢbᵢ for each wanted product, added over the observations at each row."""
        weights = self.weighing.weights(piece)
        return [piece.repeated(weights[a] * weights[b]) for a, b in self.weighing.products]

    def diagonal(self) -> Array:
        return jnp.stack(self.sample.sum(lambda part: [p.sum() for p in self.self_products(part)]))

    def mirrors(self) -> list[tuple[Callable[[Array], Array], Array]]:
        """For each boundary, the distance of values from it, and whether it is really there."""

        def mirror(sign: int, boundary: Array) -> tuple[Callable[[Array], Array], Array]:
            real = jnp.isfinite(boundary)
            at = jnp.where(real, boundary, self.sample.low)
            return lambda values: sign * (values - at) / self.unit, real

        return [mirror(sign, boundary) for sign, boundary in self.boundaries.present()]


class Lags(NamedTuple):
    """Distances, with the weight of the pairs at each one for every wanted product."""

    distance: Array
    weights: tuple[Array, ...]
    edges: Array | None = None  # of the cell that each distance stands for, in a table


class Pairs(NamedTuple):
    sum: Callable[[Callable[[Lags], Any]], Any]  # adds up a function of lags over all of them
    resolved: Array | bool  # whether their distances are fine enough for the least bandwidth
    exact: bool  # whether every pair is there, at its own distance
    diagonal: Callable[[], Array]  # gives each Σ aᵢbᵢ, over the pairs i = j that `sum` leaves out


def all_pairs(problem: PairProblem) -> Pairs:
    """Every pair once, as the sample against its own rotations, in bounded memory."""
    sample, length = problem.sample, problem.sample.length
    values, singles = sample.values, problem.weighing.weights(sample)
    weights = [sample.repeated(single) for single in singles]

    def lags_at(shifts: Array) -> Lags:
        partner = (jnp.arange(length) + shifts[:, None]) % length
        # Half a turn meets each pair twice. No turn pairs a row with itself.
        times = jnp.where(2 * shifts == length, 0.5, (2 * shifts < length) & (shifts > 0))
        times = times[:, None].astype(sample.dtype)
        products = [
            times * (weights[a] * weights[b][partner] + weights[b] * weights[a][partner])
            for a, b in problem.weighing.products
        ]
        if sample.counts is not None:
            ties = (shifts == 0)[:, None] * (sample.counts - 1)
            own = problem.self_products(sample)
            products = [p + ties * tied for p, tied in zip(products, own, strict=True)]
        return _with_mirrors(problem, values, values[partner], products)

    shifts = np.arange(sample.counts is None, length // 2 + 1, dtype=np.int32)
    if length <= plan.MOST_KEPT_PAIRS:
        lags = lags_at(jnp.asarray(shifts))
        return Pairs(lambda term: term(lags), True, True, problem.diagonal)
    block = max(1, _PAIRS_PER_BLOCK // length)
    blocks = np.pad(shifts, (0, -len(shifts) % block), constant_values=length).reshape(-1, block)
    return _in_turns(problem, lags_at, jnp.asarray(blocks), exact=True)


def cluster_pairs(problem: PairProblem) -> Pairs:
    """Each observation with the others of its cluster, or evenly spread ones of a large one."""
    sample, length = problem.sample, problem.sample.length
    labels = jnp.where(sample.visible, sample.clusters, length)  # type: ignore[arg-type]
    labels, order = lax.sort_key_val(labels, jnp.arange(length, dtype=jnp.int32))
    sizes = jnp.zeros(length + 1, jnp.int32).at[labels].add(1)
    start, size = (jnp.cumsum(sizes) - sizes)[labels], sizes[labels]
    values = sample.values[order]
    weights = [sample.repeated(single)[order] for single in problem.weighing.weights(sample)]
    ties = [
        (own * jnp.maximum(sample.frequencies - 1, 0))[order]
        for own in problem.self_products(sample)
    ]
    partners = min(max(plan.MOST_CLUSTER_PAIRS // length, 2), _MOST_PARTNERS, length)
    stride = jnp.maximum((size - 1) / partners, 1).astype(sample.dtype)
    rows = jnp.arange(length, dtype=jnp.int32)
    offset = jnp.asarray(np.arange(length) * 0.6180339887498949 % 1 * 0.999, sample.dtype)

    def lags_at(turn: Array) -> Lags:
        shift = jnp.floor((turn - 1 + offset) * stride).astype(jnp.int32) + 1
        partner = jnp.where(turn > 0, start + (rows - start + shift) % size, rows)
        products = [
            jnp.where(turn > 0, (shift < size) * stride * weights[a] * weights[b][partner], tied)
            for (a, b), tied in zip(problem.weighing.products, ties, strict=True)
        ]
        return _with_mirrors(problem, values, values[partner], products)

    turns = jnp.arange(partners + 1, dtype=sample.dtype)
    return _in_turns(problem, lags_at, turns, exact=False)


def _in_turns(
    problem: PairProblem, lags_at: Callable[[Array], Lags], turns: Array, exact: bool
) -> Pairs:
    def total(term: Callable[[Lags], Any]) -> Any:
        return sum_over(lambda turn: term(lags_at(turn)), turns)

    return Pairs(total, True, exact, problem.diagonal)


def _with_mirrors(problem: PairProblem, first: Array, second: Array, products: list[Array]) -> Lags:
    distances, present = [jnp.abs(first - second) / problem.unit], [jnp.bool_(True)]
    for from_boundary, real in problem.mirrors():
        distances.append(jnp.abs(from_boundary(first) + from_boundary(second)))
        present.append(real)
    return Lags(
        jnp.stack(distances).ravel(),
        tuple(jnp.stack([p * real for real in present]).ravel() for p in products),
    )
