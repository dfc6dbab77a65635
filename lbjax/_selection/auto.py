"""The default selector: evidence of structure at each scale, weighed by a small network.

On a ladder of Gaussian widths it measures how much structure the sample shows beyond its own
noise, once with the true masses and once with the largest ones capped. A convolution along the
ladder scores each rung. It was trained by `training/train_auto.py` to minimise ISE on randomly
drawn densities, and sees only ratios, so it cannot depend on the data's unit.

Two kinds of structure are not the density's. Likeness within clusters is counted as noise, and
heaps are blurred out of the evidence and then smoothed over.
"""

import functools
import json
import math
from importlib import resources
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._budget import map_over
from .._core import kernels, plan
from .._core.compiling import compiled
from .._core.derivatives import largest
from .._core.kernels import GAUSSIAN
from .._core.numerics import dot
from .._core.status import Status, flag, worst
from .._errors.variation import Units
from .._samples.sample import Moments, Sample
from .._samples.spreads import Scales, zoomed_to_clumps
from .._samples.ties import hiding_blur, over_the_heaps
from .._sums import pair_table
from .._sums.pairs import Lags, PairProblem, Pairs, Weighing
from .restraint import keeping_the_mean, without_the_remainder
from .search import Request, Selection, Summary, held_within, unresolved_unless

RUNGS = 26
RUNG_STEP = math.log(2) / 2
WEIGHTS_FILE = "auto_weights.json"
_TOP_RUNG = 3.0  # in spreads of the bulk
# Derivatives of a Gaussian: the higher the order, the narrower the band of frequencies it sees.
_ORDERS = (0, 2, 4, 8, 16)
# The share of R(f̂) that ties make up for rounded data when h is half the rounding step.
_MOST_TIED_SHARE = 0.56
_HIGHEST_FLOOR = 0.6  # in spreads of the bulk
_USUAL_RUNGS = slice(5, 9)  # from 0.75 to 0.27 spreads
_FAINTEST_HEAPS = 0.25  # in bandwidths: heaps with a shorter period are not worth a warning
_MOST_CROWDED = 0.02  # twenty times what normal data show

# Each layer's weights, shaped (neighbouring rungs, inputs, outputs), and its offsets.
Network: TypeAlias = list[tuple[Array, Array]]


class Evidence(NamedTuple):
    features: Array  # a row for each rung, from the widest down
    usable: Array  # falls from 1 to 0 at the rung that is too narrow to consider
    widest: Array  # the top rung, in the data's unit
    floor: Array  # the rung, whole or not, below which the estimate would draw the ties


class _Ladder(NamedTuple):
    """Where to look. Widths are in the summary's unit."""

    moments: Moments
    scales: Scales
    widths: Array  # from one rung above the top
    lowest: Array
    blur: Array
    alike: Array  # the share of all pairs that lie within a unit: an observation, or a cluster


class _Sums(NamedTuple):
    all_pairs: Array
    within_clusters: Array | None
    diagonal: Array
    resolved: Array | bool


def auto(request: Request) -> Selection:
    """In three programs, so that only the loop over pairs needs to be optimised."""
    request = without_the_remainder(request)
    ladder = _ladder(request)
    return _decide(request, ladder, _measure(request, ladder))


def gather_evidence(request: Request) -> Evidence:
    ladder = _ladder(request)
    return _evidence(request.sample, ladder, _measure(request, ladder))


def _capped(piece: Sample, size: Array) -> Array:
    cap = 0.8 * size**-0.75  # 2 / n at n = 40, and ever looser, so that its bias fades
    masses = piece.single_masses
    return masses / jnp.sqrt(jnp.sqrt(1 + (masses / cap) ** 4))


@compiled(light=True)
def _ladder(request: Request) -> _Ladder:
    sample, summary = request.sample, Summary.of(request)
    size, concentration = summary.moments.size, summary.moments.concentration
    distinct, part = summary.distinct, summary.distinct.sample
    masses = distinct.total(part.repeated(_capped(part, size))) / part.masses.sum()
    alike = concentration if sample.clusters is None else jnp.sum(Units.of(sample).shares ** 2)
    zoomed = zoomed_to_clumps(distinct.values, masses, summary.scales, _MOST_CROWDED + alike)
    top = _TOP_RUNG * zoomed.broad / summary.unit
    widths = top * np.exp(-RUNG_STEP * np.arange(-1, RUNGS)).astype(sample.dtype)
    lowest = jnp.maximum(summary._replace(scales=zoomed).smallest_gaussian_bandwidth(), widths[-1])
    blur = jnp.zeros_like(top)
    if request.ties is not None:
        blur = hiding_blur(request.ties, concentration, zoomed.broad) / summary.unit
    return _Ladder(summary.moments, zoomed, widths, lowest, blur, alike)


@compiled(one_core=True)
def _measure(request: Request, ladder: _Ladder) -> _Sums:
    size, lags = ladder.moments.size, (ladder.lowest, 6 * ladder.widths[0])
    weighing = Weighing(lambda s: (s.single_masses, _capped(s, size)), ((0, 0), (1, 1)))
    problem = PairProblem(request.sample, request.walls, ladder.moments.spread, weighing)
    pairs = pair_table.for_search(problem, *lags, ladder.scales.median, pair_table.EVERY_SCALE)
    within = None
    if request.sample.clusters is not None:
        within = _band_sums(pair_table.within_clusters(problem, *lags), ladder.widths, ladder.blur)
    sums = _band_sums(pairs, ladder.widths, ladder.blur)
    return _Sums(sums, within, jnp.stack(problem.diagonal())[:, None], pairs.resolved)


def _evidence(sample: Sample, ladder: _Ladder, measured: _Sums) -> Evidence:
    (sums, within, diagonal, _), widths = measured, ladder.widths
    size, concentration = ladder.moments.size, ladder.moments.concentration
    between, noise = sums, jnp.broadcast_to(diagonal, sums.shape)
    design_effect: Array | int = 1
    if within is not None:
        share = jnp.minimum(ladder.alike - concentration, 0.9)
        between = (sums - within) / (1 - share)
        noise = diagonal + jnp.maximum(sums - between, 0)
        design_effect = jnp.mean(noise[_USUAL_RUNGS, 0, 1]) / diagonal[0, 0]
    # CV at each rung, for which K∗K is the Gaussian of the rung above.
    cv = (diagonal.T + sums[:-1, :, 0] - 2 * math.sqrt(2) * between[1:, :, 0]) / widths[1:, None]
    usable = jnp.clip(jnp.log(widths[1:] / ladder.lowest) / RUNG_STEP, 0, 1)
    overall = jnp.stack(
        [
            # The root, since the evidence at each rung already carries part of it.
            -jnp.log(concentration * design_effect**0.5) / 4 - 1.5,
            jnp.log(concentration / diagonal[1, 0]) / 2,
            jnp.log(concentration * size) / 2,
            largest(sample.single_masses) ** 2 / concentration,
        ]
    )
    unit = (noise[1:, :, 0] + noise[1:, :, 1]) / 2
    features = _features(between / noise, cv, unit, between[1:, :, 0], widths, usable, overall)
    floor = _tie_floor(sums[:-1, 1, 0], diagonal[1, 0], _at_lowest(usable, sums[1:, 1, 0]))
    return Evidence(features, usable, widths[1] * ladder.moments.spread, floor)


@compiled(light=True)
def _decide(request: Request, ladder: _Ladder, measured: _Sums) -> Selection:
    evidence = _evidence(request.sample, ladder, measured)
    chances = rung_chances(_trained_network(), evidence.features, evidence.usable)
    wanted, highest = jnp.sum(chances * jnp.arange(RUNGS)), math.log(_TOP_RUNG / _HIGHEST_FLOOR)
    floor = jnp.maximum(evidence.floor, highest / RUNG_STEP)
    h, narrowest = (evidence.widest * jnp.exp(-RUNG_STEP * rung) for rung in (wanted, floor))
    # With the masses capped, since one huge mass near a bound is better smoothed widely.
    part = request.sample.thinned(plan.MOST_UNBINNED)
    masses = part.repeated(_capped(part, ladder.moments.size))
    h = keeping_the_mean(request, h, part.values, masses, ladder.moments.spread)
    h = jnp.maximum(h, narrowest)
    at_lowest = (jnp.sum(chances * (evidence.usable < 1)) > 0.5) | (wanted > floor + 2)
    status = worst(flag(at_lowest, Status.AT_LOWER_BOUND), unresolved_unless(measured.resolved))
    if (ties := request.ties) is not None:
        h = over_the_heaps(ties, h, ladder.moments.concentration, ladder.scales.broad)
        heaped = jnp.any((ties.amplitudes > 0) & (ties.periods > _FAINTEST_HEAPS * h))
        status = worst(status, flag(heaped, Status.HEAPED))
    h *= kernels.width_ratio(request.kernel, GAUSSIAN)
    return held_within(request.bounds, Selection(h, status))


def _band_sums(pairs: Pairs, widths: Array, blur: Array) -> Array:
    """By rung, kind of mass and order, with an observation's pair with itself counting as 1."""
    orders = np.array(_ORDERS, widths.dtype)

    def at_width(width: Array) -> Array:
        blurred = jnp.sqrt(width**2 + blur**2)

        def term(lags: Lags) -> Array:
            u = lags.distance * (1 / blurred)
            shapes = [kernels.gaussian_derivative(u, order) for order in _ORDERS]
            weights = jnp.stack(lags.weights, axis=1)
            return jnp.stack([dot(shape, weights) for shape in shapes], axis=1)

        return pairs.sum(term) * (width / blurred) ** (orders + 1)

    at_zero = np.array([math.prod(range(-1, -order, -2)) for order in _ORDERS], widths.dtype)
    return map_over(at_width, widths) * math.sqrt(2 * math.pi) / at_zero


def _at_lowest(usable: Array, by_rung: Array) -> Array:
    return dot(usable - jnp.pad(usable[1:], (0, 1)), by_rung)


def _tie_floor(overlap: Array, diagonal: Array, ties: Array) -> Array:
    """The rung at which ties reach their largest allowed share of h R(f̂), read from K∗K."""
    excess = ties - _MOST_TIED_SHARE * (overlap + diagonal)
    before, after = excess[:-1], excess[1:]
    crossing = (before < 0) & (after >= 0)
    fraction = before / jnp.where(crossing, before - after, 1)
    return jnp.sum(jnp.where(crossing, fraction, after < 0))


def _features(
    power: Array,
    cv: Array,
    unit: Array,
    overlap: Array,
    widths: Array,
    usable: Array,
    overall: Array,
) -> Array:
    """Bounded transforms of the evidence. `power` is over the noise's, which is `unit` for CV."""
    overlap = jnp.maximum(overlap, 0) + 1e-4
    noise = jnp.sqrt(overlap)  # the standard error of power, if there is no structure
    # Ties are all that is left of the overlap at the lowest rung, and explain it where this is 1.
    tied = _at_lowest(usable, overlap[:, 1]) / overlap[:, 1]

    width = widths[1:, None] / unit
    slope = jnp.diff(cv, axis=0, prepend=cv[:1]) * width
    gain, rung = cv[:, :, None] - cv.T, jnp.arange(RUNGS)
    trust = (usable * jnp.maximum(1 - tied, 0))[:, None] * width / noise
    best_below = largest(gain * trust.T * (rung > rung[:, None, None]))
    best_above = largest(gain * (rung < rung[:, None, None])) * width

    bands = power[1:, :, 1:-1], power[1:, :, 2:] / noise[:, :, None]
    unbounded = jnp.hstack([*(b.reshape(RUNGS, -1) for b in bands), slope, best_below, best_above])
    columns = [
        2 * jnp.tanh(jnp.arcsinh(unbounded) / 3),
        jnp.log(overlap) / 3 + 1,
        jnp.tanh(tied)[:, None],
        jnp.broadcast_to(overall, (RUNGS, len(overall))),
        jnp.ones_like(usable)[:, None],
    ]
    return jnp.concatenate(columns, axis=1) * usable[:, None]


def rung_chances(network: Network, features: Array, usable: Array) -> Array:
    """How much each rung counts towards log h."""
    hidden = features
    for depth, (weights, offsets) in enumerate(network):
        window = len(weights)
        # Later layers look twice as far, so that the last sees three octaves each way.
        stride = 2 if depth else 1
        padded = jnp.pad(hidden, [(stride * (window // 2),) * 2, (0, 0)])
        around = jnp.concatenate([padded[k * stride :][:RUNGS] for k in range(window)], axis=1)
        hidden = dot(around, weights.reshape(-1, len(offsets)).astype(features.dtype))
        hidden += offsets.astype(features.dtype)
        if depth < len(network) - 1:
            hidden = jax.nn.silu(hidden)
    return jax.nn.softmax(hidden[:, 0] + jnp.log(usable**2 + 1e-30))


@functools.cache
def _trained_network() -> Network:
    layers = json.loads(resources.files(__package__).joinpath(WEIGHTS_FILE).read_text())
    return [tuple(np.array(part, np.float32) for part in layer) for layer in layers]  # type: ignore
