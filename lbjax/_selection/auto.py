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

from .._core import kernels
from .._core.compiling import compiled
from .._core.derivatives import largest
from .._core.kernels import GAUSSIAN
from .._core.numerics import dot
from .._core.status import Status, flag, worst
from .._samples.sample import Sample
from .._samples.variation import Units
from .._sums import pair_table
from .._sums.pairs import Lags, PairProblem, Pairs, Weighing
from .._sums.scales import zoomed_to_clumps
from .search import Request, Selection, Summary, held_within, unresolved_unless
from .ties import hiding_blur, over_the_heaps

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
    resolved: Array | bool
    summary: Summary


@compiled()
def auto(request: Request) -> Selection:
    evidence = gather_evidence(request)
    chances = rung_chances(_trained_network(), evidence.features, evidence.usable)
    wanted, highest = jnp.sum(chances * jnp.arange(RUNGS)), math.log(_TOP_RUNG / _HIGHEST_FLOOR)
    floor = jnp.maximum(evidence.floor, highest / RUNG_STEP)
    h = evidence.widest * jnp.exp(-RUNG_STEP * jnp.minimum(wanted, floor))
    at_lowest = (jnp.sum(chances * (evidence.usable < 1)) > 0.5) | (wanted > floor + 2)
    status = worst(flag(at_lowest, Status.AT_LOWER_BOUND), unresolved_unless(evidence.resolved))
    if (ties := request.ties) is not None:
        summary = evidence.summary
        h = over_the_heaps(ties, h, summary.moments.concentration, summary.scales.broad)
        heaped = jnp.any((ties.amplitudes > 0) & (ties.periods > _FAINTEST_HEAPS * h))
        status = worst(status, flag(heaped, Status.HEAPED))
    h *= kernels.width_ratio(request.kernel, GAUSSIAN)
    return held_within(request.bounds, Selection(h, status))


def gather_evidence(request: Request) -> Evidence:
    sample, walls, summary = request.sample, request.walls, Summary.of(request)
    size, concentration = summary.moments.size, summary.moments.concentration
    cap = 0.8 * size**-0.75  # 2 / n at n = 40, and ever looser, so that its bias fades

    def capped(piece: Sample) -> Array:
        masses = piece.single_masses
        return masses / jnp.sqrt(jnp.sqrt(1 + (masses / cap) ** 4))

    distinct, part = summary.distinct, summary.distinct.sample
    masses = distinct.total(part.repeated(capped(part))) / part.masses.sum()
    # The share of all pairs that lie within a unit: an observation, or a cluster.
    alike = concentration if sample.clusters is None else jnp.sum(Units.of(sample).shares ** 2)
    zoomed = zoomed_to_clumps(distinct.values, masses, summary.scales, _MOST_CROWDED + alike)
    summary = summary._replace(scales=zoomed)
    weighing = Weighing(lambda piece: (piece.single_masses, capped(piece)), ((0, 0), (1, 1)))
    problem = PairProblem(sample, walls, summary.unit, weighing)
    top = _TOP_RUNG * summary.scales.broad / summary.unit
    widths = top * jnp.exp(-RUNG_STEP * jnp.arange(-1, RUNGS, dtype=sample.dtype))
    lowest = jnp.maximum(summary.smallest_gaussian_bandwidth(), widths[-1])
    blur = jnp.zeros_like(top)
    if request.ties is not None:
        blur = hiding_blur(request.ties, concentration, zoomed.broad)

    def by_rung(pairs: Pairs) -> Array:
        return _band_sums(pairs, widths, blur / summary.unit)

    lags = lowest, 6 * widths[0]
    pairs = pair_table.for_search(problem, *lags, summary.scales.median, pair_table.EVERY_SCALE)
    sums, diagonal = by_rung(pairs), jnp.stack(problem.diagonal())[:, None]
    between, noise = sums, jnp.broadcast_to(diagonal, sums.shape)
    design_effect: Array | int = 1
    if sample.clusters is not None:
        within = by_rung(pair_table.within_clusters(problem, *lags))
        share = jnp.minimum(alike - concentration, 0.9)
        between = (sums - within) / (1 - share)
        noise = diagonal + jnp.maximum(sums - between, 0)
        design_effect = jnp.mean(noise[_USUAL_RUNGS, 0, 1]) / diagonal[0, 0]
    # CV at each rung, for which K∗K is the Gaussian of the rung above.
    cv = (diagonal.T + sums[:-1, :, 0] - 2 * math.sqrt(2) * between[1:, :, 0]) / widths[1:, None]
    usable = jnp.clip(jnp.log(widths[1:] / lowest) / RUNG_STEP, 0, 1)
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
    return Evidence(features, usable, top * summary.unit, floor, pairs.resolved, summary)


def _band_sums(pairs: Pairs, widths: Array, blur: Array) -> Array:
    """By rung, kind of mass and order, with an observation's pair with itself counting as 1."""
    orders = np.array(_ORDERS, widths.dtype)

    def at_width(width: Array) -> Array:
        blurred = jnp.sqrt(width**2 + blur**2)

        def term(lags: Lags) -> Array:
            u = lags.distance * (1 / blurred)
            shapes = [kernels.gaussian_derivative(u, order) for order in _ORDERS]
            return dot(jnp.stack(lags.weights), jnp.stack(shapes).T)

        return pairs.sum(term) * (width / blurred) ** (orders + 1)

    at_zero = np.array([math.prod(range(-1, -order, -2)) for order in _ORDERS], widths.dtype)
    return jax.lax.map(at_width, widths) * math.sqrt(2 * math.pi) / at_zero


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
