"""The default selector: evidence of structure at each scale, weighed by a small network.

A rung is one of 26 Gaussian widths on a geometric ladder. At each, it measures how much structure
the sample shows beyond its own noise, once with the true masses and once with the largest capped.
A convolution along the ladder scores each rung. It was trained by `training/train_auto.py` to
minimise ISE on random densities, and sees only ratios, so it cannot depend on the data's unit.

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

from .._engine import plan
from .._engine.budget import map_over
from .._engine.compiling import compiled, runs_now
from .._engine.host import slow_path_on_demand
from .._engine.numerics import dot, largest
from .._engine.status import Status, flag, worst
from .._paper import kernels
from .._paper.kernels import GAUSSIAN
from .._paper.selectors import Request, SearchScales, Selection, held_within, unresolved_unless
from .._samples import pair_table
from .._samples.pairs import Lags, PairProblem, Pairs, Weighing
from .._samples.ranks import Distinct, Spreads, spreads, zoomed_to_clumps
from .._samples.sample import Moments, Sample, moments
from .._samples.support import Boundaries, bandwidths_inside
from .._samples.ties import Ties, hiding_blur, over_the_heaps

RUNGS = 26
RUNG_STEP = math.log(2) / 2
WEIGHTS_FILE = "auto_weights.json"
_TOP_RUNG = 3.0  # in spreads of the bulk
# Derivatives of a Gaussian: the higher the order, the narrower the band of frequencies it sees.
_ORDERS = (0, 2, 4, 8, 16)
# h is kept wide enough that tied pairs make up no more than this share of ∫ f̂². Rounded data reach
# it when h is half of their rounding step.
_MOST_TIED_SHARE = 0.56
_HIGHEST_FLOOR = 0.6  # the widest h that ties can force, in spreads of the bulk
# If a few clusters hold the mass, even the width of the bulk looks like noise, which the network
# has never seen. So h stops at this many spreads: the rule of thumb for five or six values.
_WIDEST_IF_CLUSTERED = 0.75
_USUAL_RUNGS = slice(5, 9)  # from 0.75 to 0.27 spreads, where the design effect is measured
_FAINTEST_HEAPS = 0.25  # in bandwidths: heaps with a shorter period are not worth a warning
_MOST_CROWDED = 0.02  # the share of pairs that may lie in one cell: 20 times that of normal data

# Each layer's weights, shaped (neighbouring rungs, inputs, outputs), and its offsets.
Network: TypeAlias = list[tuple[Array, Array]]
# How far smoothing may move the mean: in standard deviations, or in standard errors if more.
_TOLERATED_SHIFT, _TOLERATED_ERRORS = 0.03, 0.75
_LEAST_REMAINDER = 0.02


class Evidence(NamedTuple):
    features: Array  # a row for each rung, from the widest down
    usable: Array  # falls from 1 to 0 at the rung that is too narrow to consider
    widest: Array  # the top rung, in the data's unit
    floor: Array  # the rung, whole or not, below which the estimate would draw the ties


class _Totals(NamedTuple):
    """What is measured on the whole sample, and not on a part of it."""

    moments: Moments
    observations: Array
    alike: Array  # the share of all pairs that lie within one observation or cluster
    heaviest: Array  # the largest mass


class _Ladder(NamedTuple):
    """The Gaussian widths at which to look for structure, measured in σ̂."""

    totals: _Totals
    spreads: Spreads
    widths: Array  # from one rung above the top
    lowest: Array  # narrower widths are not considered
    blur: Array  # which hides heaps from the evidence

    @property
    def lags(self) -> tuple[Array, Array]:
        """The shortest and the longest distance between two values that matter."""
        return self.lowest, 6 * self.widths[0]


class _Choice(NamedTuple):
    """The network's answer, as bandwidths of a Gaussian kernel."""

    wanted: Array
    narrowest: Array  # below this the estimate would draw the ties
    status: Array


class _Sums(NamedTuple):
    all_pairs: Array
    within_clusters: Array | None
    diagonal: Array
    resolved: Array | bool


def auto(request: Request) -> Selection:
    """Measure the sums over pairs at each width, let the network choose, then apply the limits.

    Each stage is compiled apart, so that samples of different lengths can share most of them.
    """
    request = without_the_remainder(request)

    def attempt(for_long_tails: bool) -> tuple[Selection, Array | bool]:
        part, ladder, sums = gather(request, lattice_only=not for_long_tails)
        of_part = request._replace(sample=part)
        return _constrained(of_part, ladder, _choose(ladder, sums)), sums.resolved

    return slow_path_on_demand(attempt)


def gather(request: Request, lattice_only: bool = False) -> tuple[Sample, _Ladder, _Sums]:
    """A part of the sample, the widths at which to look at it, and the sums over its pairs."""
    sample, boundaries, shared = request.sample, request.boundaries, request.sample.in_shared_form()
    part, totals = _subsample(shared, pad=runs_now())  # padded so that later stages are shared
    ladder = _ladder(part, totals, request.ties)
    # Padding costs a lattice little, but the slower ways of summing pairs a great deal.
    paired = (shared if lattice_only else sample)._replace(clusters=None)
    sums = _between_all(paired, boundaries, ladder, lattice_only)
    if sample.clusters is not None:
        sums = sums._replace(within_clusters=_within_clusters(sample, boundaries, ladder))
    return part, ladder, sums


def _capped(piece: Sample, size: Array) -> Array:
    """The masses, with the largest lowered smoothly to a cap, so that none can fake a peak."""
    cap = 0.8 * size**-0.75  # 2 / n at n = 40, and a larger multiple of 1 / n as n grows
    masses = piece.single_masses
    return masses / jnp.sqrt(jnp.sqrt(1 + (masses / cap) ** 4))


@compiled("pad")
def _subsample(sample: Sample, pad: bool) -> tuple[Sample, _Totals]:
    """A part of the sample that is short enough to sort, and the totals of the whole."""
    summary, part = moments(sample), sample.thinned(plan.MOST_UNBINNED)
    alike = summary.concentration
    if sample.clusters is not None:
        alike = jnp.sum(sample.by_cluster(sample.masses) ** 2)
    part = part._replace(clusters=None, unplaced=None, window=None)
    part = part.padded(plan.MOST_UNBINNED) if pad else part
    return part, _Totals(summary, sample.observations, alike, largest(sample.single_masses))


@compiled()
def _ladder(part: Sample, totals: _Totals, ties: Ties | None) -> _Ladder:
    summary, distinct = totals.moments, Distinct.of(part)
    masses = distinct.total(part.repeated(_capped(part, summary.size))) / part.masses.sum()
    zoomed = zoomed_to_clumps(
        distinct.values, masses, spreads(distinct, summary.spread), _MOST_CROWDED + totals.alike
    )
    top = _TOP_RUNG * zoomed.broad / summary.spread
    widths = top * np.exp(-RUNG_STEP * np.arange(-1, RUNGS)).astype(part.dtype)
    lowest = jnp.maximum(SearchScales(summary, zoomed).smallest_gaussian_bandwidth(), widths[-1])
    blur = jnp.zeros_like(top)
    if ties is not None:
        blur = hiding_blur(ties, summary.concentration, zoomed.broad) / summary.spread
    return _Ladder(totals, zoomed, widths, lowest, blur)


def _pair_problem(sample: Sample, boundaries: Boundaries, ladder: _Ladder) -> PairProblem:
    """Pairs are weighed twice: by their true masses, and by their capped ones."""
    size = ladder.totals.moments.size
    weighing = Weighing(lambda s: (s.single_masses, _capped(s, size)), ((0, 0), (1, 1)))
    return PairProblem(sample, boundaries, ladder.totals.moments.spread, weighing)


@compiled("lattice_only")
def _between_all(
    sample: Sample, boundaries: Boundaries, ladder: _Ladder, lattice_only: bool
) -> _Sums:
    problem, detail = _pair_problem(sample, boundaries, ladder), pair_table.EVERY_SCALE
    pairs = pair_table.pairs_up_to(
        problem, *ladder.lags, ladder.spreads.median, detail._replace(lattice_only=lattice_only)
    )
    sums = _band_sums(pairs, ladder.widths, ladder.blur)
    return _Sums(sums, None, pairs.diagonal()[:, None], pairs.resolved)


@compiled()
def _within_clusters(sample: Sample, boundaries: Boundaries, ladder: _Ladder) -> Array:
    pairs = pair_table.within_clusters(_pair_problem(sample, boundaries, ladder), *ladder.lags)
    return _band_sums(pairs, ladder.widths, ladder.blur)


def evidence_from(ladder: _Ladder, measured: _Sums) -> Evidence:
    (sums, within, diagonal, _), widths = measured, ladder.widths
    size, concentration = ladder.totals.moments.size, ladder.totals.moments.concentration
    between, noise = sums, jnp.broadcast_to(diagonal, sums.shape)
    design_effect: Array | int = 1
    if within is not None:
        share = jnp.minimum(ladder.totals.alike - concentration, 0.9)
        between = (sums - within) / (1 - share)
        noise = diagonal + jnp.maximum(sums - between, 0)
        design_effect = jnp.mean(noise[_USUAL_RUNGS, 0, 1]) / diagonal[0, 0]
    # CV(h) at each rung. Rungs are √2 apart, so K∗K is the Gaussian of the rung above.
    cv = (diagonal.T + sums[:-1, :, 0] - 2 * math.sqrt(2) * between[1:, :, 0]) / widths[1:, None]
    usable = jnp.clip(jnp.log(widths[1:] / ladder.lowest) / RUNG_STEP, 0, 1)
    overall = jnp.stack(
        [
            # The log of the effective size. Clusters divide it by only the square root of their
            # design effect, because the noise at each rung already allows for them in part.
            -jnp.log(concentration * design_effect**0.5) / 4 - 1.5,
            jnp.log(concentration / diagonal[1, 0]) / 2,
            jnp.log(concentration * size) / 2,
            ladder.totals.heaviest**2 / concentration,
        ]
    )
    cv_noise = (noise[1:, :, 0] + noise[1:, :, 1]) / 2
    features = _features(between / noise, cv, cv_noise, between[1:, :, 0], widths, usable, overall)
    floor = _tie_floor(sums[:-1, 1, 0], diagonal[1, 0], _at_lowest(usable, sums[1:, 1, 0]))
    return Evidence(features, usable, widths[1] * ladder.totals.moments.spread, floor)


@compiled()
def _choose(ladder: _Ladder, sums: _Sums) -> _Choice:
    evidence = evidence_from(ladder, sums)
    chances = rung_chances(_trained_network(), evidence.features, evidence.usable)
    wanted = jnp.sum(chances * jnp.arange(RUNGS))
    if sums.within_clusters is not None:
        wanted = jnp.maximum(wanted, math.log(_TOP_RUNG / _WIDEST_IF_CLUSTERED) / RUNG_STEP)
    floor = jnp.maximum(evidence.floor, math.log(_TOP_RUNG / _HIGHEST_FLOOR) / RUNG_STEP)
    at_lowest = (jnp.sum(chances * (evidence.usable < 1)) > 0.5) | (wanted > floor + 2)
    status = worst(flag(at_lowest, Status.AT_LOWER_BOUND), unresolved_unless(sums.resolved))
    wanted, narrowest = (evidence.widest * jnp.exp(-RUNG_STEP * rung) for rung in (wanted, floor))
    return _Choice(wanted, narrowest, status)


@compiled()
def _constrained(request: Request, ladder: _Ladder, choice: _Choice) -> Selection:
    """The choice, narrowed if bounds would move the mean, and widened over ties and heaps."""
    part, status = request.sample, choice.status
    # With the masses capped, since one huge mass near a bound is better smoothed widely.
    masses = part.repeated(_capped(part, ladder.totals.moments.size))
    h = keeping_the_mean(
        request, choice.wanted, masses, ladder.totals.observations, ladder.totals.moments.spread
    )
    h = jnp.maximum(h, choice.narrowest)
    if (ties := request.ties) is not None:
        h = over_the_heaps(ties, h, ladder.totals.moments.concentration, ladder.spreads.broad)
        heaped = jnp.any((ties.amplitudes > 0) & (ties.periods > _FAINTEST_HEAPS * h))
        status = worst(status, flag(heaped, Status.HEAPED))
    h *= kernels.width_ratio(request.kernel, GAUSSIAN)
    return held_within(request.bounds, Selection(h, status))


def _band_sums(pairs: Pairs, widths: Array, blur: Array) -> Array:
    """Σᵢ≠ⱼ pᵢ pⱼ φ⁽ʳ⁾((Yᵢ − Yⱼ) / width) / φ⁽ʳ⁾(0), by rung, kind of mass and order r."""
    orders = np.array(_ORDERS, widths.dtype)

    def at_width(width: Array) -> Array:
        blurred = jnp.sqrt(width**2 + blur**2)

        def term(lags: Lags) -> Array:
            u = lags.distance * (1 / blurred)
            shapes = [kernels.gaussian_derivative(u, order) for order in _ORDERS]
            # On a CPU, products of vectors take half as long as one product of matrices.
            return jnp.array(
                [[dot(shape, weights) for shape in shapes] for weights in lags.weights]
            )

        return pairs.sum(term) * (width / blurred) ** (orders + 1)

    at_zero = np.array([math.prod(range(-1, -order, -2)) for order in _ORDERS], widths.dtype)
    return map_over(at_width, widths) * math.sqrt(2 * math.pi) / at_zero


def _at_lowest(usable: Array, by_rung: Array) -> Array:
    """The value at the lowest usable rung, interpolated."""
    return dot(usable - jnp.pad(usable[1:], (0, 1)), by_rung)


def _tie_floor(overlap: Array, diagonal: Array, ties: Array) -> Array:
    """The rung, whole or not, at which tied pairs reach `_MOST_TIED_SHARE` of ∫ f̂²."""
    excess = ties - _MOST_TIED_SHARE * (overlap + diagonal)
    before, after = excess[:-1], excess[1:]
    crossing = (before < 0) & (after >= 0)
    fraction = before / jnp.where(crossing, before - after, 1)
    return jnp.sum(jnp.where(crossing, fraction, after < 0))


def _features(
    power: Array,
    cv: Array,
    cv_noise: Array,
    overlap: Array,
    widths: Array,
    usable: Array,
    overall: Array,
) -> Array:
    """The network's inputs, each bounded. `power` comes divided by its noise, and `cv` does not."""
    overlap = jnp.maximum(overlap, 0) + 1e-4
    noise = jnp.sqrt(overlap)  # the standard error of power, if there is no structure
    # At the lowest rung only tied pairs overlap. So this is the ties' share of each rung's overlap.
    tied = _at_lowest(usable, overlap[:, 1]) / overlap[:, 1]

    width = widths[1:, None] / cv_noise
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
    """A probability for each rung. The chosen log h is the mean under them."""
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


def keeping_the_mean(
    request: Request, h: Array, masses: Array, size: Array, spread: Array
) -> Array:
    """The Gaussian bandwidth h, narrowed if the curve's bounds would move its mean too far."""
    if (floor := request.floor) is None:
        return h
    values, masses = request.sample.values, masses / masses.sum()
    tolerated = jnp.maximum(_TOLERATED_SHIFT, _TOLERATED_ERRORS * size**-0.5)
    # The shift grows about as h², so a few steps come close enough.
    for _ in range(3):
        shift = jnp.abs(_shift_of_the_mean(request.boundaries, floor, h, values, masses)) * (
            h / spread
        )
        h *= jnp.sqrt(tolerated / jnp.maximum(shift, tolerated))
    return h


def _shift_of_the_mean(
    boundaries: Boundaries, floor: Array, h: Array, values: Array, masses: Array
) -> Array:
    """How many bandwidths the mean moves as the curve is reflected, or cut at `floor`."""
    shift = jnp.zeros_like(h)
    for sign, boundary in boundaries.present():
        inside = bandwidths_inside(boundary, sign, values, h)
        beyond = GAUSSIAN.pdf(inside) - inside * GAUSSIAN.cdf(-inside)
        shift += 2 * sign * jnp.sum(masses * beyond)
        floor = jnp.where(boundary == floor, -jnp.inf, floor)
    inside = bandwidths_inside(floor, 1, values, h)
    cut, offsets = GAUSSIAN.cdf(-inside), (values - jnp.sum(masses * values)) / h
    moved = jnp.sum(masses * (GAUSSIAN.pdf(inside) - cut * offsets))
    return shift + moved / (1 - jnp.sum(masses * cut))


def without_the_remainder(request: Request) -> Request:
    """If the last exit is an event, the product-limit estimate gives it all who outlast the rest.

    For the bandwidth that exit counts as any other, and the view ends there as if it were censored.
    """
    return request if request.sample.window is None else _last_mass_capped(request)


@compiled()
def _last_mass_capped(request: Request) -> Request:
    sample, boundaries = request.sample, request.boundaries
    singles, last = sample.single_masses, sample.values == sample.high
    most = largest(jnp.where(last, 0, singles))
    masses = sample.repeated(jnp.where(last & (most > 0), jnp.minimum(singles, most), singles))
    if boundaries.high is not None:
        cut_short = masses.sum() < 1 - _LEAST_REMAINDER
        boundaries = boundaries._replace(high=jnp.where(cut_short, sample.high, boundaries.high))
    return request._replace(sample=sample.with_masses(masses), boundaries=boundaries)
