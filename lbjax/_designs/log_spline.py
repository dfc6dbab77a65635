"""A smooth, positive density with given shares in classes: Eilers's penalised composite link model.

Its logarithm is a cubic spline with two pieces in each class, and the penalty is on the third
derivative, so a normal density costs nothing. Exact shares are matched on the log scale, where a
tiny share counts as much as a large one: under a bias it may hold most of the population. Counts
are fitted as Poisson, with the penalty's weight set by Schall's rule for the marginal likelihood.

Where the classes fall away at a limit of size, a smooth curve would ring, so it jumps.

A pan or an open class gives one amount and no shape, so it is no part of the fitted curve.

A spline that had to hold such an amount could bend into a spike far out. The amount is spread as
the tail of a normal density instead, by extending the last segment of a probability plot.
Each pair holds something of the first class, and then of the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr, ndtri

from .._engine.budget import within_budget
from .._engine.host import AnyArray
from .._engine.numerics import dot, gauss_legendre, in_each_class, repeat, search

# The curve is led up to an open class by at most 1.5 times its neighbour's amount.
_STEEPEST = 1.5
_POINTS = 16  # of quadrature, in each class
_STEPS = {True: 20, False: 30}  # by whether the shares are exact
# The part of a class over which the density falls to 0 beside an empty one.
_FALL = 0.3
# The penalty always leaves room for a skewness of about ¼, which a gamma density would have.
_STIFFEST = 2
# Errors are those of a curve with a quarter of the stiffness, since the chosen one hides its bias.
# This share of the difference between the two curves counts as one more standard error.
_LOOSER, _BIAS = 4, 0.8
_ENOUGH = 300  # With fewer items a second peak may be smoothed away, so the curve is looser still.
# A stiff curve can hide a shoulder, so the looser one has at most this share of the greatest
# stiffness. With more than enough items, what can hide shrinks as their noise does.
_FOR_A_SHOULDER = 0.07
_AT_A_LIMIT = 0.02  # leaves the slope and bend in a class almost unknown
# A class over 3 times the mean width may not bend up: the penalty is 10 for each unit beyond.
_VERY_WIDE, _ON_UPTURN = 3, 10
_NOTHING = -200.0  # the log density in an empty class
# Sizes end at a class that is empty where 8 items were expected, or has 1/8 of those expected.
_STEEP = 8
# Suspect a maximum size if the trend predicts more than 3 × the next class's count + 4.
_SUSPECT, _MISSING = 3, 4
_FEWEST = 30  # items in a class, for its height to show a trend


def widen_steadily(edges: AnyArray, spare: AnyArray = 0) -> AnyArray:
    """Whether the classes grow as sieves do, so that they belong on a logarithmic axis."""
    last = len(edges) - 1 - spare
    return len(edges) > 4 and (
        (last > 3)
        & (edges[1] > 0)
        & (edges[last - 1] - edges[last - 2] > 3 * (edges[2] - edges[1]))
    )


class Padding(NamedTuple):
    """Tables are padded with empty classes at the end, so that many lengths share a program.

    Each method takes an array with a number for each class, or for each edge.
    """

    spare: Array  # how many classes were added

    def last(self, per_class: Array) -> Array:
        return len(per_class) - 1 - self.spare

    def real(self, per_class: Array) -> Array:
        return jnp.arange(len(per_class)) <= self.last(per_class)

    def ends(self, per_class: Array) -> Array:
        return jnp.stack([per_class[0], per_class[self.last(per_class)]])

    def next_to_ends(self, per_class: Array) -> Array:
        last = self.last(per_class)
        return per_class[jnp.clip(jnp.stack([1, last - 1]), 0, last)]

    def with_ends(self, per_class: Array, changed: Array, ends: Array | float) -> Array:
        first, last = jnp.where(changed, ends, self.ends(per_class))
        return per_class.at[0].set(first).at[self.last(per_class)].set(last)

    def first_heights(self, edges: Array, shares: Array) -> tuple[Array, Array]:
        """The widths and heights of the first three classes. Fewer are repeated."""
        first = jnp.arange(3) % (self.last(shares) + 1)
        widths = edges[first + 1] - edges[first]
        return widths, shares[first] / widths

    def extended(self, edges: Array) -> Array:
        """With each added class as wide as the last real one."""
        beyond = (jnp.arange(len(edges)) - (last := self.last(edges))).astype(edges.dtype)
        return jnp.where(beyond > 0, edges[last] + beyond * (edges[last] - edges[last - 1]), edges)


def find_open(
    edges: Array, shares: Array, weightless: Array, padding: Padding
) -> tuple[Array, Array]:
    """Which ends are open, and which of those are kept apart from the curve.

    A class from 0 is a pan unless it is one of a tally's even classes. The curve goes on into a
    pan from which the density falls steadily, since no normal tail has that shape.
    """
    finite, (of_edges, of_shares) = jnp.clip(edges, -1e30, 1e30), map(padding.ends, (edges, shares))
    widths, (first, second, third) = padding.first_heights(lax.stop_gradient(finite), shares)
    uneven = widen_steadily(edges, padding.spare) | (widths[0] > 1.5 * widths[1])
    pan = (edges[0] == 0) & (weightless | uneven) & (padding.last(shares) > 0)
    is_open = jnp.isinf(of_edges) | jnp.stack([pan, False])
    falling = jnp.stack([(first > second) & (second > third), False])
    return is_open, is_open & ~falling & (shares.sum() - jnp.sum(of_shares * is_open) > 1e-6)


class Tails(NamedTuple):
    """On the scale of the classes' edges, for the ends that are kept apart."""

    apart: Array
    edges: Array  # the inner one of each
    shares: Array
    scores: Array  # the normal score at that edge
    slopes: Array  # one over σ

    @classmethod
    def of(
        cls, edges: Array, shares: Array, apart: Array, widest: Array, padding: Padding
    ) -> "Tails":
        """`widest` is the most that σ may be."""
        held, neighbours = padding.ends(shares) * apart, padding.next_to_ends(shares)
        scores, before = (-ndtri(jnp.clip(s, 1e-12, 1 - 1e-6)) for s in (held, held + neighbours))
        slopes = jnp.maximum((scores - before) / padding.next_to_ends(jnp.diff(edges)), 1 / widest)
        return cls(apart, padding.next_to_ends(edges), held, scores, slopes)

    def shortened(self, edges: Array, shares: Array, padding: Padding) -> tuple[Array, Array]:
        """The classes with only the first stretch of each tail, which leads the curve up to it."""
        widths = jnp.minimum(padding.next_to_ends(jnp.diff(edges)), padding.ends(jnp.diff(edges)))
        beyond = ndtr(-self.scores - self.slopes * widths)
        near = jnp.clip(self.shares - beyond, 0, _STEEPEST * padding.next_to_ends(shares))
        edges = padding.with_ends(edges, self.apart, self.edges + jnp.array([-1, 1]) * widths)
        return padding.extended(edges), padding.with_ends(shares, self.apart, near)

    def joined(self, log_density: Array, t: Array) -> tuple[Array, Array]:
        """The share at each of the even points t, and how much of each point is in each tail."""
        depths = jnp.stack([self.edges[0] - t, t - self.edges[1]])
        inside = self.apart[:, None] * jnp.clip(depths / (t[1] - t[0]) + 0.5, 0, 1)
        normal = -((self.scores[:, None] + self.slopes[:, None] * jnp.maximum(depths, 0)) ** 2) / 2

        def spread(logs: Array, weights: Array) -> Array:
            weighted = jax.nn.softmax(jnp.where(weights > 0, logs, -1e30)) * weights
            return weighted / jnp.maximum(weighted.sum(axis=-1, keepdims=True), 1e-9)

        curve = (1 - self.shares.sum()) * spread(log_density, 1 - inside.sum(axis=0))
        return curve + jnp.sum(self.shares[:, None] * spread(normal, inside), axis=0), inside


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
        beside = jnp.pad(
            self.filled | self.cliffs | ~self.padding.real(self.shares), 1, constant_values=True
        )
        total = drops[k]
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
        moved, dof, r = solved(design, residual - jumps, weight, stiffness, coefficients)
        if exact:
            # On ragged shares, whole steps overshoot and never settle.
            return (coefficients + moved) / 2, stiffness, r
        roughness = jnp.sum(dot(twist, moved) ** 2)
        stiffness = jnp.sqrt(jnp.maximum(dof - 3, 1e-2) / (roughness + 1e-9))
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
        plenty = amounts.sum() / _ENOUGH
        shoulder = _FOR_A_SHOULDER * jnp.sqrt(jnp.maximum(plenty, 1))
        eased = jnp.minimum(stiffness / _LOOSER * jnp.minimum(plenty, 1), stiffest * shoulder)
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


def _against_upturns(widths: Array) -> Array:
    """The penalty's weight at each knot. Bending up in a very wide class would end in a spike."""
    excess = jnp.pad(jnp.repeat(jnp.maximum(widths - _VERY_WIDE, 0), 2), 1, "edge")
    return _ON_UPTURN * jnp.minimum(excess[1:], excess[:-1])


def _levelling(filled: Array, pieces: int) -> Array:
    """The penalty's weight on each term that spans `pieces` pieces of the spline.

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


def _trend(near: Array, far: Array) -> Array:
    """The count that follows these two, if it falls as they do and does not rise."""
    return near * near / jnp.maximum(jnp.maximum(near, far), 1)


def empty_cliffs(counts: Array) -> Array:
    """The empty classes in which the trend of their neighbours would have put many items."""
    padded = jnp.pad(lax.stop_gradient(counts), 2)
    expected = jnp.maximum(_trend(padded[1:-3], padded[:-4]), _trend(padded[3:-1], padded[4:]))
    return (counts == 0) & (expected > _STEEP)


def possible_limits(
    counts: Array, widths: Array, guessed: Array, spare: Array
) -> tuple[Array, Array]:
    """The classes on both sides of a fall far below the trend, and the `log_drops` if it is a jump.

    The table's end can be a fall. So can the way into an end class whose count is `guessed`.
    The last `spare` classes are padding.
    """

    def onwards(
        counts: Array, widths: Array, guessed: Array, spare: Array | int
    ) -> tuple[Array, Array]:
        heights = jnp.pad(counts / widths, 1)
        trend, after = _trend(counts, heights[:-2] * widths), heights[2:] * widths
        falls = trend > _SUSPECT * after + _MISSING
        falls |= guessed & (jnp.arange(len(counts)) == len(counts) - 2 - spare)
        drops = jnp.cumsum(falls * jnp.minimum(jnp.log((after + 1) / (trend + 1)), 0))
        return falls | jnp.append(False, falls[:-1]), jnp.append(0, drops[:-1])

    up = onwards(counts, widths, guessed[1], spare)
    down = onwards(counts[::-1], widths[::-1], guessed[0], 0)
    return up[0] | down[0][::-1], up[1] + down[1][::-1]


def log_drops(shares: Array, widths: Array, counts: Array | None) -> Array:
    """For each class, the log of its jump down, if it lies beyond the end of a level stretch."""

    def onwards(heights: Array, widths: Array, sure: Array) -> Array:
        padded = jnp.pad(heights, (3, 0)) + 1e-12
        near, far, farthest = padded[2:-1], padded[1:-2], padded[:-3]
        level = (near > far / 2) & (near < 2 * far) & (far < 2 * farthest)
        # This is the height that a normal curve through the three would go on to.
        trend = near * jnp.minimum((near / far) ** 2 * (farthest / far), 1)
        # A wide class is low on average even under a smooth tail, so judge it as a narrow one.
        squeezed = heights * jnp.maximum(widths / jnp.append(widths[0], widths[:-1]), 1)
        rest = jnp.maximum(lax.cummax(lax.stop_gradient(heights), reverse=True), squeezed)
        falls = level & jnp.append(False, sure[:-1]) & (heights > 0) & (_STEEP * rest < trend)
        return jnp.cumsum(jnp.log(jnp.where(falls, heights, 1) / jnp.where(falls, near, 1)))

    heights = shares / widths
    sure = heights > heights.max() / 10
    if counts is not None:
        sure &= counts > _FEWEST
    return onwards(heights, widths, sure) + onwards(heights[::-1], widths[::-1], sure[::-1])[::-1]


def if_cut_short(on_mesh: Array, t: Array, edges: Array, shares: Array) -> Array:
    """The relative change at each node t, if the sizes keep their trend and stop inside a class.

    That is any class with little beyond it, and it keeps its amount. One column is for each end.
    """

    def onwards(on_mesh: Array, t: Array, edges: Array, shares: Array) -> Array:
        centres = (edges[1:] + edges[:-1]) / 2
        logs = jnp.log(jnp.maximum(shares, 1e-9) / jnp.diff(edges))
        slopes = jnp.pad(jnp.diff(logs) / jnp.diff(centres), (2, 0))[:-1]
        filled = jnp.pad(shares > 1e-9, (2, 0))
        last = filled[:-2] & filled[1:-1] & (_STEEP * (shares.sum() - shares.cumsum()) < shares)
        inside = last[:, None] & in_each_class(edges, t)
        rise = jnp.clip(slopes[:, None] * (t - jnp.roll(centres, 1)[:, None]), -5, 5)
        trend = inside * jnp.exp(jnp.roll(logs, 1)[:, None] + rise) * (t[1] - t[0])
        held = jnp.sum(inside * on_mesh, axis=1, keepdims=True)
        trend *= jnp.maximum(held / jnp.maximum(trend.sum(axis=1, keepdims=True), 1e-12), 1)
        cut = jnp.clip(held - trend.cumsum(axis=1) + trend, 0, trend)
        return jnp.sum(cut - inside * on_mesh, axis=0) / jnp.maximum(on_mesh, 1e-12)

    down = onwards(on_mesh[::-1], -t[::-1], -edges[::-1], shares[::-1])[::-1]
    return jnp.stack([down, onwards(on_mesh, t, edges, shares)], axis=1)
