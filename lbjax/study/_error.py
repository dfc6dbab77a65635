"""A replication's integrated squared error, and the paper's four measures over all of them.

The measures come from running sums, so memory does not grow with the replications.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import map_over
from .._engine.compiling import usual_rules
from .._engine.numerics import Elementwise, Pytree, dot, static
from .._engine.status import Status, has_failed, warn
from .._paper.kernels import Kernel
from .._samples import pair_table
from .._samples.pairs import PairProblem
from .._samples.sample import Sample
from .._samples.sums import Lattice, condense, irfft, rfft
from .._samples.support import Boundaries
from ..models._model import Model, cell_rule, central_range, edges_of

CURVE_POINTS = 96
_NODES = (2**11, 2**13, 2**15, 2**17)
_LEFT_OUT_MASS = 1e-5
_RESOLUTION = 1e-3
# [0, 1] is the first quarter of a circle, which keeps wrapped kernels out of it.
_WINDOW_NODES = 512
Row = dict[str, Any]
_KEYS = "method", "m1", "m2", "m3", "m4", "m1_se", "m2_se", "m3_se", "m4_se"
_COUNTS = "failed", "on_bound", "unresolved"
_ON_BOUND = (Status.AT_LOWER_BOUND, Status.AT_UPPER_BOUND)


class Truth(Pytree):
    """A model's mass in the cell around each node of a lattice."""

    origin: Array
    step: Array
    masses: Array
    roughness: Array
    windowed: bool = static()

    def curve_bandwidths(self) -> Array:
        """Where each replication's ISE curve is taken, to find the two oracles."""
        steps = np.geomspace(1.5, len(self.masses), CURVE_POINTS)
        return self.step * jnp.asarray(steps, self.masses.dtype)


def tabulate_truth(model: Model, windowed: bool = False, least_nodes: int = 0) -> Truth:
    """Over the whole line, on a lattice fine enough for the model, or over [0, 1] only."""
    points, weights = cell_rule(edges_of(model))
    roughness = float(
        np.sum(np.asarray(weights, float) * np.asarray(model.pdf(points), float) ** 2)
    )
    if windowed:
        return _truth(model, (0.0, 1.0), _WINDOW_NODES, roughness, True)
    extent = central_range(model, _LEFT_OUT_MASS)
    for nodes in _NODES:
        if nodes >= least_nodes:
            truth = _truth(model, extent, nodes, roughness, False)
            if np.sum(np.square(truth.masses)) / truth.step > (1 - _RESOLUTION) * roughness:
                return truth
    warn(f"{model} is too sharp for its range, so its ISE is only approximate")
    return truth


def _truth(
    model: Model, extent: tuple[float, float], nodes: int, roughness: float, windowed: bool
) -> Truth:
    edges, step = np.linspace(*extent, nodes + 1, retstep=True)
    points, weights = cell_rule(edges)
    masses = np.sum(np.asarray(weights) * np.asarray(model.pdf(points)), axis=1)
    origin, step, squares = map(masses.dtype.type, (edges[0] + step / 2, step, roughness))
    return Truth(origin, step, masses, squares, windowed)


def squared_error(sample: Sample, truth: Truth, kernel: Kernel) -> Elementwise:
    """ISE as a function of a vector of bandwidths."""
    return (_over_window if truth.windowed else _over_whole_line)(sample, truth, kernel)


def _over_whole_line(sample: Sample, truth: Truth, kernel: Kernel) -> Elementwise:
    """∫ f̂² − 2 ∫ f̂ f + ∫ f², the first two as sums over lags."""
    nodes = len(truth.masses)
    problem = PairProblem(sample, Boundaries(), truth.step)

    def place(values: Array) -> tuple[Array, Array]:
        position = (values - truth.origin) / truth.step
        return position, (position >= -0.5) & (position <= nodes - 0.5)

    own, spectra, diagonal = pair_table.cross_power(problem, place, nodes, 2 * nodes)
    shared = (spectra * rfft(truth.masses, 2 * nodes).conj()).real
    power = pair_table.unblur(jnp.concatenate([own, shared]), 1 / 3)
    with_itself, with_truth = pair_table.by_distance(power, nodes)
    lags = jnp.arange(nodes + 1, dtype=sample.dtype)[:, None]

    def error(h: Array) -> Array:
        # Under vmap with shared bandwidths these are two matrix products.
        steps = h / truth.step
        overlap = kernel.self_convolution(lags[:-1] / steps)
        cell_masses = jnp.diff(kernel.cdf((lags - 0.5) / steps), axis=0)
        square = (dot(with_itself, overlap) + diagonal[0, 0] * kernel.roughness) / h
        return square - 2 * dot(with_truth, cell_masses) / truth.step + truth.roughness

    return error


def _over_window(sample: Sample, truth: Truth, kernel: Kernel) -> Elementwise:
    nodes = len(truth.masses)
    # The lattice starts a step early, so that values in the first half cell are on it.
    lattice = Lattice(truth.origin - truth.step, truth.step, 2 * nodes)
    spectrum = rfft(condense(sample, lattice).masses, 4 * nodes)
    frequencies = jnp.asarray(2 * np.pi * np.fft.rfftfreq(4 * nodes), sample.dtype)

    def error(h: Array) -> Array:
        smoothed = irfft(spectrum * kernel.fourier(frequencies * (h / truth.step)))
        return jnp.sum((smoothed[1 : nodes + 1] - truth.masses) ** 2) / truth.step

    return lambda h: map_over(error, h)


class Outcome(NamedTuple):
    """The first three arrays have an element for h_ISE, and then one for each method."""

    bandwidths: Array
    errors: Array
    statuses: Array
    curve: Array  # ISE at the truth's `curve_bandwidths`


@usual_rules()
def vertex(curve: Array) -> tuple[Array, Array]:
    """The inner point nearest a curve's minimum, and a parabola's minimum in steps from it."""
    nearest = jnp.clip(curve.argmin(), 1, len(curve) - 2)
    before, at, after = curve[nearest - 1], curve[nearest], curve[nearest + 1]
    bend = before - 2 * at + after
    return nearest, jnp.clip((before - after) / (2 * jnp.maximum(bend, 1e-30)), -1, 1)


def _power_sums(values: np.ndarray) -> np.ndarray:
    """For each column, the sums of powers 0 to 4 of its finite entries."""
    finite = np.isfinite(values)
    powers = np.cumprod(np.broadcast_to(np.where(finite, values, 0.0), (4, *values.shape)), axis=0)
    return np.concatenate([finite[None], powers]).sum(axis=1)


def _summary(sums: np.ndarray) -> tuple[float, float, float, float]:
    """The mean and the standard deviation, then their Monte Carlo standard errors."""
    count = round(sums[0])
    if count < 2:
        return (float(sums[1]) if count else math.nan), math.nan, math.nan, math.nan
    _, mean, second, third, fourth = (sums / count).tolist()
    variance = max(second - mean**2, 0.0)
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    deviation = math.sqrt(variance * count / (count - 1))
    deviation_error = (
        math.sqrt(max(central - variance**2, 0) / (4 * count * variance)) if variance else 0.0
    )
    return mean, deviation, deviation / math.sqrt(count), deviation_error


class Tally:
    """Running sums over the replications of one cell."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = {}

    def add(self, outcome: Outcome) -> None:
        h, errors, curve = (
            np.asarray(a, float) for a in (outcome.bandwidths, outcome.errors, outcome.curve)
        )
        statuses = np.asarray(outcome.statuses)
        terms = {
            "errors": _power_sums(errors),
            "offsets": _power_sums(h - h[:, :1]),
            "bandwidths": _power_sums(h),
            "curve": _power_sums(curve),
            "failed": np.sum(has_failed(outcome.statuses) | ~np.isfinite(errors), axis=0),
            "on_bound": np.isin(statuses, _ON_BOUND).sum(axis=0),
            "unresolved": np.sum(statuses == Status.UNRESOLVED, axis=0),
        }
        self._sums = {name: term + self._sums.get(name, 0) for name, term in terms.items()}

    def rows(self, methods: Sequence[str], grid: np.ndarray, replications: int) -> list[Row]:
        sums = self._sums
        rows = [
            _row(
                method,
                _summary(sums["errors"][:, k]),
                _summary(sums["offsets"][:, k]),
                _summary(sums["bandwidths"][:, k])[0],
                *(int(sums[name][k]) for name in _COUNTS),
            )
            for k, method in enumerate(["ise", *methods])
        ]
        return [*rows, self._mise_row(grid, replications)]

    def _mise_row(self, grid: np.ndarray, replications: int) -> Row:
        """Every moment of ISE is smooth in h, so it can be read off at the mean's minimum."""
        curve = self._sums["curve"]
        index, fraction = vertex(curve[1] - curve[1].min())
        nearest, t = int(index), float(fraction)
        parabola = np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
        h = float(grid[nearest] * (grid[1] / grid[0]) ** t)
        oracle_mean, *spreads = _summary(self._sums["bandwidths"][:, 0])
        errors = _summary(curve[:, nearest - 1 : nearest + 2] @ parabola)
        failed, on_bound = replications - int(curve[0, 0]), replications * (abs(t) == 1)
        return _row("mise", errors, (h - oracle_mean, *spreads), h, failed, on_bound, 0)


def _row(method: str, errors: Sequence[float], offsets: Sequence[float], *rest: float) -> Row:
    """`errors` and `offsets` are each a `_summary`, and `rest` has the last four of the keys."""
    figures = method, *errors[:2], *offsets[:2], *errors[2:], *offsets[2:], *rest
    return dict(zip((*_KEYS, "mean_bandwidth", *_COUNTS), figures, strict=True))
