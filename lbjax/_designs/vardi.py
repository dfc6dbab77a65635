"""Vardi's (1989) estimator for length-biased, right-censored durations.

With shares dⱼ ending and cⱼ censored at the times tⱼ, the biased masses q maximise

    Σ dⱼ log qⱼ + Σ cⱼ log Uⱼ − Σ qⱼ,    Uⱼ = Σ_{k ≥ j} qₖ / tₖ,

and the true masses are ∝ qⱼ / tⱼ. EM multiplies q by gⱼ = dⱼ / qⱼ + Σ_{k ≤ j} (cₖ / Uₖ) / tⱼ.
At the maximum gⱼ is 1 wherever there is mass, and below 1 elsewhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._engine.budget import within_budget
from .._engine.numerics import Elementwise, cumsum_from_the_end, ratio_or_zero, repeat_while
from .product_limit import Cohort

_MOST_CYCLES = 1500
_MOST_SOLVER_STEPS = 400
_STRIDE = 6
# The largest g − 1 bounds what the mean log likelihood could still gain.
_TOLERANCE = {4: 1e-5, 8: 1e-10}  # by the size of a float
_ACCEPTED = 1e-3
# In multiples of a time's share of the rows. EM cannot revive a mass of 0, so masses are held above
# the first. One that ends below the second, and is still falling, is set to 0.
_FLOOR, _VANISHING = 1e-9, 1e-3


class _Tally(NamedTuple):
    ending: Array
    censored: Array
    times: Array

    def gain(self, q: Array) -> Array:
        spread = jnp.cumsum(ratio_or_zero(self.censored, cumsum_from_the_end(q / self.times)))
        return ratio_or_zero(self.ending, q) + spread / self.times

    def log_likelihood(self, q: Array) -> Array:
        pairs = (self.ending, q), (self.censored, cumsum_from_the_end(q / self.times))
        terms = (share * jnp.log(jnp.where(share > 0, of, 1)) for share, of in pairs)
        return jnp.sum(sum(terms) - q)


class Vardi(Cohort):
    times: Array
    solution: Array

    @classmethod
    def fitted(
        cls, shares: Array, events: Array, slots: Array, times: Array
    ) -> tuple["Vardi", Array]:
        """The estimator, and whether it has converged."""
        unsolved = cls(shares, events, slots, times, shares)
        solution, excess = _maximise(lax.stop_gradient(unsolved.tally(shares)))
        return unsolved._replace(solution=solution), excess < _ACCEPTED

    def tally(self, shares: Array) -> _Tally:
        ending = shares * self.events
        return _Tally(self.by_time(ending), self.by_time(shares - ending), self.times)

    def solve(self, shares: Array) -> tuple[Array, Array]:
        tally = self.tally(shares)
        q = _with_derivatives(tally, lax.stop_gradient(self.solution))
        # A time's mass goes to the rows that end there, or if none do, to those censored there.
        ends = tally.ending > 0
        per_share = ratio_or_zero(q / self.times, jnp.where(ends, tally.ending, tally.censored))
        masses = per_share[self.slots] * shares * jnp.where(ends[self.slots], self.events, 1)
        return masses / masses.sum(), jnp.zeros((), masses.dtype)


@within_budget
def _maximise(tally: _Tally) -> tuple[Array, Array]:
    """EM, accelerated by Varadhan and Roland's SQUAREM on log q. Also gives the largest g − 1."""
    start = tally.ending + tally.censored
    present, precision = start > 0, jnp.finfo(start.dtype).eps

    # The gains of a long sample are noisy, and a tolerance below that noise is never met.
    noise = min(5 * float(precision) * len(start) ** 0.5, _ACCEPTED / 2)
    tolerance = max(_TOLERANCE[start.dtype.itemsize], noise)

    def step(q: Array) -> tuple[Array, Array]:
        gain = jnp.where(present, tally.gain(q), 1)
        return jnp.maximum(q * gain, _FLOOR * start), jnp.log(gain)

    def cycle(state: tuple[Array, ...]) -> tuple[Array, ...]:
        cycles, _, longest, q = state
        once, first = step(q)
        twice, second = step(once)
        bend = second - first
        length = jnp.clip(
            jnp.sqrt(ratio_or_zero(jnp.sum(q * first**2), jnp.sum(q * bend**2))), 1, longest
        )
        leap = jnp.exp(jnp.clip(2 * length * first + length**2 * bend, -10, 10))
        leapt, third = step(jnp.maximum(q * leap, _FLOOR * start))
        safe = tally.log_likelihood(twice)
        better = tally.log_likelihood(leapt) >= safe - 2 * precision * jnp.abs(safe)
        longest = jnp.where(better, jnp.where(length < longest, 1, 2) * longest, length / 2 + 1)
        excess = jnp.where(better, third, second).max()
        return cycles + 1, excess, longest, jnp.where(better, leapt, twice)

    def going(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_CYCLES) & (state[1] > tolerance)

    one = jnp.ones((), start.dtype)
    state: tuple[Array, ...] = jnp.int32(0), one, 4 * one, start
    _, excess, _, q = repeat_while(going, cycle, state, _STRIDE)
    vanishing = (tally.ending == 0) & (q < _VANISHING * start) & (tally.gain(q) < 1)
    return jnp.where(vanishing, 0, q), excess


def _with_derivatives(tally: _Tally, q: Array) -> Array:
    """q, with the derivatives that keep q (1 − g) at 0. Scaled by √q, that system is symmetric."""
    root = jnp.sqrt(q)

    def residual(move: Array) -> Array:
        return jnp.where(q > 0, (root + move) * (1 - tally.gain(q + root * move)), move)

    def solve(linear: Elementwise, change: Array) -> Array:
        return lax.custom_linear_solve(linear, change, _conjugate_gradients, _conjugate_gradients)

    return q + root * lax.custom_root(residual, 0 * q, lambda _, move: move, solve)


def _conjugate_gradients(linear: Elementwise, target: Array) -> Array:
    scale = jnp.abs(target).max()
    target = ratio_or_zero(target, scale)
    enough = (30 * jnp.finfo(target.dtype).eps) ** 1.5 * jnp.sum(target**2)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, error, x, residual, direction = state
        image = linear(direction)
        length = ratio_or_zero(error, jnp.sum(direction * image))
        residual -= length * image
        left = jnp.sum(residual**2)
        return (
            steps + 1,
            left,
            x + length * direction,
            residual,
            residual + ratio_or_zero(left, error) * direction,
        )

    def going(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_SOLVER_STEPS) & (state[1] > enough)

    state: tuple[Array, ...] = jnp.int32(0), jnp.sum(target**2), 0 * target, target, target
    return scale * repeat_while(going, step, state, _STRIDE)[2]
