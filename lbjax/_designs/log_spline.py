"""A smooth, positive density with given shares in classes: Eilers's penalised composite link model.

Its logarithm is a cubic spline with two pieces in each class, and the penalty is on the third
derivative, so a normal density costs nothing. Exact shares are matched on the log scale, where a
tiny share counts as much as a large one: under a bias it may hold most of the population. Counts
are fitted as Poisson, with the penalty's weight set by Schall's rule for the marginal likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._budget import within_budget
from .._core.loops import repeat, search
from .._core.numerics import dot, gauss_legendre
from .cliffs import log_drops, possible_limits
from .open_classes import Padding

_POINTS = 16  # of quadrature, in each class
_STEPS = {True: 20, False: 30}  # by whether the shares are exact
# The part of a class over which the density falls to 0 beside an empty one.
_FALL = 0.3
# The penalty always leaves room for a skewness of about ¼, which a gamma density would have.
_STIFFEST = 2
# Errors are those of a curve with so much less stiffness, since the chosen one hides its own bias.
# This share of the difference between the two curves counts as one more standard error.
_LOOSER, _BIAS = 4, 0.8
_ENOUGH = 300  # with fewer items a second peak may be smoothed away, so the curve is looser still
# A stiff curve can hide a shoulder, so the looser one has at most this share of the greatest
# stiffness. With more than enough items, what can hide shrinks as their noise does.
_FOR_A_SHOULDER = 0.07
_AT_A_LIMIT = 0.02  # leaves the slope and bend in a class almost unknown
# A wider class gets so much penalty on an upturn, for each unit of width beyond this one.
_VERY_WIDE, _ON_UPTURN = 3, 10
_NOTHING = -200.0  # the log density in an empty class


class Classes(NamedTuple):
    edges: Array  # rising, with a mean width near 1
    shares: Array
    filled: Array  # which classes the density lives in
    cliffs: Array  # the empty classes at which it ends with a jump, and does not fall to 0
    open_ends: Array  # whether the first and the last were closed only for the sake of the fit
    apart: Array  # whether each is spread as a tail, of which the curve has only the first stretch
    fading: Array  # the rate at which the first class straightens into a power law, towards 0
    padding: Padding

    def log_taper(self, t: Array, drops: Array) -> Array:
        """Takes the density smoothly to 0 beside empty classes, and through open ones.

        It adds the jumps that `drops` has for each class.
        """
        last = self.padding.last(self.shares)
        k = jnp.clip(search(lax.stop_gradient(self.edges), lax.stop_gradient(t)) - 1, 0, last)
        along = (t - self.edges[k]) / (self.edges[k + 1] - self.edges[k])
        beside, total = (
            jnp.pad(
                self.filled | self.cliffs | ~self.padding.real(self.shares), 1, constant_values=True
            ),
            drops[k],
        )
        sides = (
            (along, k, (k == 0) & self.open_ends[0]),
            (1 - along, k + 2, (k == last) & self.open_ends[1]),
        )
        for inside, neighbour, is_open in sides:
            s = jnp.clip(inside / _FALL, 1e-3, 1)
            total += jnp.where(beside[neighbour], 0, jnp.log(s**3 * (10 - 15 * s + 6 * s * s)))
            total -= 8 * is_open * (1 - inside) ** 4
        return jnp.where(self.filled[k], total, _NOTHING)


@within_budget
def fit_log_density(classes: Classes, size: Array | None, t: Array) -> tuple[Array, Array]:
    """The log density at t up to a constant, and its response to standard normal errors.

    `size` times a class's share is its count.
    """
    edges, shares, filled = classes[:3]
    knots, widths, exact = _knots(edges), jnp.diff(edges), size is None
    drops = log_drops(shares, widths, None if size is None else shares * size)
    points, weights = gauss_legendre(edges[:-1], edges[1:], _POINTS)
    basis, offsets = _basis(knots, points), jnp.log(weights) + classes.log_taper(points, drops)
    slope, bend, twist = _derivatives(knots)
    # Only the slope ties the coefficients of the padding to the others, which then feel no pull.
    pieces = Padding(2 * classes.padding.spare)
    bend, twist = (rows * pieces.real(rows)[:, None] for rows in (bend, twist))
    straightened = classes.fading * (bend[:2] + bend[1:3]) / 2
    twist = twist.at[:2].add(-straightened)
    # Wide classes are made stiffer, or they would swing with the roughness of narrow ones.
    stiffening = lax.stop_gradient(widths if exact else jnp.maximum(widths, 1)) ** 2
    twist *= jnp.repeat(stiffening, 2)[:, None]
    if exact:
        # Empty classes carry no trend across, which would squeeze a lone class against one edge.
        twist *= jnp.repeat(jnp.where(filled, 1, 1e-3), 2)[:, None]
    amounts = shares if size is None else shares * size
    # An amount may stand for more items in one class than in another.
    exposure = jnp.zeros_like(shares) if size is None else jnp.log(size / size.max())

    centres, own = (edges[1:] + edges[:-1]) / 2, shares / shares.sum()
    variance = dot(own, (centres - dot(own, centres)) ** 2) + 1 / 12
    stiffest = _STIFFEST * variance**1.25
    # A faint penalty on slope and bend settles whatever the classes leave undetermined.
    on_bend, on_slope = (_levelling(filled, k) if exact else 0.03 for k in (2, 3))
    on_upturn = _against_upturns(lax.stop_gradient(widths))

    def linearised(coefficients: Array) -> tuple[Array, Array]:
        logs = jnp.where(filled[:, None], dot(basis, coefficients), 0) + offsets
        slopes = dot(jax.nn.softmax(logs)[:, None], basis)[:, 0]
        return jax.nn.logsumexp(logs, axis=1) + exposure, slopes

    def solved(
        design: Array, residual: Array, weight: Array, stiffness: Array, near: Array
    ) -> tuple[Array, ...]:
        """Solves for the change from `near`, so that float32's error shrinks as the change does."""
        bending = on_bend + (on_upturn * (dot(bend, near) > 0))[:, None]
        penalty = jnp.concatenate([stiffness * twist, bending * bend, on_slope * 0.1 * slope])
        q, r = jnp.linalg.qr(jnp.concatenate([weight[:, None] * design, penalty]))
        misses = jnp.concatenate([weight * residual, -dot(penalty, near)])
        return near + solve_triangular(r, dot(misses, q)), jnp.sum(q[: len(design)] ** 2), r

    def step(state: tuple[Array, ...], jumps: Array | int = 0) -> tuple[Array, ...]:
        coefficients, stiffness, _ = state
        logs, design = linearised(coefficients)
        if exact:
            weight, residual = filled.astype(t.dtype), jnp.log(jnp.where(filled, shares, 1)) - logs
        else:
            expected = jnp.exp(jnp.clip(logs, -30, 60))
            # Fisher's scoring, damped where the counts are far above what is expected.
            information = jnp.maximum(expected, (expected + amounts) / 2)
            weight, residual = filled * jnp.sqrt(information), (amounts - expected) / information
        moved, freedom, r = solved(design, residual - jumps, weight, stiffness, coefficients)
        if exact:
            # On ragged shares, whole steps overshoot and never settle.
            return (coefficients + moved) / 2, stiffness, r
        roughness = jnp.sum(dot(twist, moved) ** 2)
        stiffness = jnp.sqrt(jnp.maximum(freedom - 3, 1e-2) / (roughness + 1e-9))
        return moved, jnp.clip(stiffness, 1e-3, stiffest), r

    level = jnp.zeros(basis.shape[-1], t.dtype)
    logs, design = linearised(level)
    stiffness = jnp.asarray(1e-3 if exact else 1, t.dtype)
    guess = jnp.where(filled, amounts + (0 if exact else 0.5), 1)
    first, _, r = solved(
        design, jnp.log(guess) - logs, filled * (1 if exact else jnp.sqrt(guess)), stiffness, level
    )
    state: tuple[Array, ...] = first, stiffness, r
    coefficients, stiffness, r = repeat(_STEPS[exact], step, state)
    looser, jumps = coefficients, jnp.zeros_like(drops)
    if not exact:
        # The power gives a class the same freedom at any width.
        free = _AT_A_LIMIT * widths**2.5 / stiffening
        eased = _loosened(stiffness, stiffest, amounts.sum())
        # Where the fitted curve bends down to a fall, the looser one jumps.
        unknown, possible_drops = possible_limits(
            amounts, widths, classes.apart, classes.padding.spare
        )
        jumps = jnp.minimum(possible_drops - drops, 0)
        eased = jnp.where(unknown, jnp.minimum(eased, free), eased)
        looser, _, r = step((coefficients, jnp.repeat(eased, 2)[:, None], r), jumps)

    at_t, taper = _basis(knots, t), classes.log_taper(t, drops)
    lives = taper > _NOTHING
    noise, bias = solve_triangular(r, at_t.T, trans="T"), dot(at_t, looser - coefficients)
    bias += classes.log_taper(t, drops + jumps) - taper
    loadings = lives[:, None] * jnp.vstack([noise, _BIAS * bias]).T
    return jnp.where(lives, dot(at_t, coefficients) + taper, -jnp.inf), loadings


def _loosened(stiffness: Array, stiffest: Array, items: Array) -> Array:
    """The stiffness of the curve from which errors are taken."""
    return jnp.minimum(
        stiffness / _LOOSER * jnp.minimum(items / _ENOUGH, 1),
        stiffest * _FOR_A_SHOULDER * jnp.sqrt(jnp.maximum(items / _ENOUGH, 1)),
    )


def _against_upturns(widths: Array) -> Array:
    """The penalty's weight at each knot. Bending up in a very wide class would end in a spike."""
    excess = jnp.pad(jnp.repeat(jnp.maximum(widths - _VERY_WIDE, 0), 2), 1, "edge")
    return _ON_UPTURN * jnp.minimum(excess[1:], excess[:-1])


def _levelling(filled: Array, pieces: int) -> Array:
    """The penalty's weight on each term that spans so many pieces of the spline.

    It is higher in a run of fewer than three filled classes, which shows no curve.
    """
    wider = jnp.pad(filled, 2)
    threes = wider[:-2] & wider[1:-1] & wider[2:]
    lone = jnp.pad(jnp.repeat(filled & ~(threes[:-2] | threes[1:-1] | threes[2:]), 2), pieces - 1)
    touched = jnp.stack([lone[k : len(lone) - pieces + 1 + k] for k in range(pieces)]).any(axis=0)
    return jnp.where(touched, 1e-2, 1e-6)[:, None]


def _knots(edges: Array) -> Array:
    inner = jnp.append(jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], axis=1), edges[-1])
    steps = jnp.arange(1, 4, dtype=edges.dtype)
    before = inner[0] - (inner[1] - inner[0]) * steps[::-1]
    return jnp.concatenate([before, inner, inner[-1] + (inner[-1] - inner[-2]) * steps])


def _basis(knots: Array, t: Array) -> Array:
    """Cubic B-splines, along a new last axis, by the recursion of Cox and de Boor."""
    t = t[..., None]
    basis = ((knots[:-1] <= t) & (t < knots[1:])).astype(t.dtype)
    for degree in (1, 2, 3):
        rising = (t - knots[:-degree]) / (knots[degree:] - knots[:-degree])
        basis = (rising * basis)[..., :-1] + ((1 - rising) * basis)[..., 1:]
    return basis


def _derivatives(knots: Array) -> list[Array]:
    """Matrices whose squared norms on coefficients are about ∫ of the first three squared."""
    matrix, found = jnp.eye(len(knots) - 4, dtype=knots.dtype), []
    for degree in (3, 2, 1):
        knots = knots[1:-1]
        widths = ((knots[degree:] - knots[:-degree]) / degree)[:, None]
        matrix = jnp.diff(matrix, axis=0) / widths
        found.append(matrix * jnp.sqrt(widths))
    return found
