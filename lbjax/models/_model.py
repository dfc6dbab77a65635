"""A known density, with the mesh on which it is integrated and sampled."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._designs.keywords import Bias, as_function, power_of
from .._engine.compiling import compiled, is_traced
from .._engine.host import (
    AnyArray,
    Numbers,
    as_array,
    as_points,
    as_shape,
    at_any_points,
    known,
    on_their_device,
    working_dtype,
)
from .._engine.numerics import Elementwise, draw_cells, gauss_legendre, implicit_root, integrate

# Every model has this many cells, so that all of them share compiled code.
CELLS = 4096


class Durations(NamedTuple):
    y: Array
    entry: Array
    event: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A true density f. Build one with the functions of `lbjax.models`.

    Attributes:
        name: What tables call it: the paper's models go by their numbers.
        support: The interval outside which f is 0.
    """

    name: str | int
    support: tuple[float, float]
    _density: Partial  # normalised, but not confined to the support
    _edges: np.ndarray  # closer together where f changes fast, and around all of its mass

    @on_their_device
    def pdf(self, x: Numbers) -> Array:
        """f(x), differentiable in x."""
        points = as_points(x, working_dtype(as_array("x", x)))
        settings = *self.support, typical_value(self)
        return at_any_points(lambda x: _confined(self._density, x, *settings), points)

    @on_their_device
    def sample(self, key: Array, shape: int | Sequence[int] = (), bias: Bias = "length") -> Array:
        """Draw from the density ∝ ω f.

        Args:
            key: A JAX random key.
            shape: The shape of the result.
            bias: As in `fit`, but not an array. `None` draws from f itself.
        """
        edges, masses = sampling_table(self, bias)
        omega = as_function(bias, "sampling from a model", typical_value(self))
        draws = draw(key, as_shape(shape), edges, masses)
        if not is_traced(masses):
            return draws
        return as_quantiles(draws, edges, masses, lambda x: omega(x) * self.pdf(x))

    @on_their_device
    def cohort(
        self,
        key: Array,
        shape: int | Sequence[int],
        *,
        follow_up: Numbers = math.inf,
        dropout: Numbers = 0.0,
        growth: Numbers = 0.0,
    ) -> Durations:
        """Draw a prevalent cohort: the durations from f that are under way on one day.

        Args:
            key: A JAX random key.
            shape: The shape of each of `y`, `entry` and `event`, which are returned.
            follow_up: How long after entry the study ends, and censors those who remain.
            dropout: The rate at which they are lost, and censored, before that.
            growth: The exponential rate at which onsets grew over time. At 0 they were steady,
                and the durations are length-biased.

        Examples:
            >>> y, entry, event = lb.models.gamma(3.0).cohort(jax.random.key(0), 500, follow_up=2)
            >>> bool(jnp.all((entry <= y) & (y <= entry + 2))), event.dtype.name
            (True, 'bool')
        """
        if self.support[0] < 0:
            raise ValueError(f"durations cannot be negative, but {self} lives on {self.support}")
        given = {"follow_up": follow_up, "dropout": dropout, "growth": growth}
        end, loss, rate = (
            as_points(value, edges_of(self).dtype, name) for name, value in given.items()
        )
        if not is_traced(end, loss, rate) and not (
            np.all(end > 0) and np.all(loss >= 0) and rate.ndim == 0 and np.isfinite(rate)
        ):
            raise ValueError(
                "follow_up must be positive, dropout not negative, and growth one finite number"
            )
        keys = jax.random.split(key, 3)
        durations = self.sample(keys[0], shape, lambda t: _onsets_within(t, rate))
        return _observed(keys[1], keys[2], durations, end, loss, rate)

    def __repr__(self) -> str:
        return f"Model({self.name!r})"


@compiled()
def _confined(density: Partial, x: Array, low: float, high: float, inner: float) -> Array:
    outside = (x < low) | (x > high) | jnp.isinf(x)
    return jnp.where(outside, 0, density(jnp.where(outside, inner, x))).astype(x.dtype)


@compiled()
def _onsets_within(time: Array, growth: Array) -> Array:
    """∫ exp(−growth × a) da up to a time: how many onsets lie so near the day of sampling."""
    x = growth * time
    small = jnp.abs(x) < 1e-3
    return time * jnp.where(small, 1 - x / 2 + x * x / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


@compiled()
def _observed(
    entry_key: Array, loss_key: Array, durations: Array, end: Array, loss: Array, growth: Array
) -> Durations:
    shape, dtype = durations.shape, durations.dtype
    share = jax.random.uniform(entry_key, shape, dtype) * _onsets_within(durations, growth)
    x = growth * share
    small = jnp.abs(x) < 1e-3
    entry = share * jnp.where(small, 1 + x / 2 + x * x / 3, -jnp.log1p(-x) / jnp.where(small, 1, x))
    entry = jnp.minimum(entry, durations)
    lost = jax.random.exponential(loss_key, shape, dtype) / jnp.where(loss > 0, loss, 1)
    last_seen = entry + jnp.minimum(jnp.where(loss > 0, lost, jnp.inf), end)
    return Durations(jnp.minimum(durations, last_seen), entry, durations <= last_seen)


def typical_value(model: Model) -> float:
    return model._edges[CELLS // 2].item()


def edges_of(model: Model) -> Array:
    return jnp.asarray(model._edges)


@compiled()
def cell_rule(edges: AnyArray) -> tuple[Array, Array]:
    """Quadrature points and weights, with a row for each cell."""
    return gauss_legendre(edges[:-1], edges[1:], 3)


def sampling_table(model: Model, bias: Bias) -> tuple[Array, Array]:
    """The mesh's edges, and the mass of ω f in each cell, up to a constant."""
    if power_of(bias) and model.support[0] < 0:
        raise ValueError(
            f"{bias!s} bias needs positive values, but {model} lives on {model.support}"
        )
    omega = as_function(bias, "sampling from a model", typical_value(model))
    points, weights = cell_rule(edges_of(model))
    masses, valid = _cell_masses(weights, model.pdf(points), omega(points))
    if not known(valid, True):
        raise ValueError(f"the bias must be finite and not negative wherever {model} has mass")
    return edges_of(model), masses


@compiled()
def _cell_masses(weights: Array, density: Array, omega: Array) -> tuple[Array, Array]:
    masses = jnp.where((density > 0) & (weights > 0), weights * density * omega, 0)
    valid = jnp.all((masses >= 0) & jnp.isfinite(masses)) & (masses.sum() > 0)
    return jnp.where(valid, masses.sum(axis=1), jnp.nan), valid


@compiled("shape")
def draw(key: Array, shape: tuple[int, ...], edges: Array, masses: Array) -> Array:
    # The pair goes last, so that a longer sample begins with the shorter one of the same key.
    uniform = jax.random.uniform(key, (*shape, 2), edges.dtype)
    cell = draw_cells(uniform[..., 0], masses)
    values = edges[cell + 1] - uniform[..., 1] * (edges[cell + 1] - edges[cell])
    return jnp.where(jnp.isnan(masses[0]), jnp.nan, values)


def as_quantiles(draws: Array, edges: Array, masses: Array, density: Elementwise) -> Array:
    """The draws, each moving as its own quantile does. `masses` are the density's in each cell."""

    def below(x: Array) -> Array:
        cell = jnp.clip(jnp.searchsorted(edges, lax.stop_gradient(x)) - 1, 0, len(masses) - 1)
        within = integrate(density, edges[cell], x, 3)
        return ((jnp.cumsum(masses) - masses)[cell] + within) / masses.sum()

    return implicit_root(below, draws)


def central_range(model: Model, tail: float) -> tuple[float, float]:
    """An interval that leaves out at most `tail` of the mass on each side."""
    cumulative = np.cumsum(np.asarray(sampling_table(model, None)[1], float))
    first, last = np.searchsorted(cumulative / cumulative[-1], [tail, 1 - tail])
    return float(model._edges[first]), float(model._edges[last + 1])
