"""Jones's estimate, confined to its support and corrected at its walls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._engine.numerics import Pytree, integrate, negligible, ratio_or_zero, static
from .._paper import kernels
from .._paper.estimators import log_jones
from .._paper.kernels import Kernel
from .._samples.sample import Sample
from .._samples.sums import interpolate_closely, kernel_sum
from .._samples.support import LINEAR, Scale, Support, bandwidths_inside

CORRECTIONS = ("renormalise", "reflect", "linear")
DEFAULT_CORRECTION = "reflect"
TABLE_CELLS = 256


class WallTable(NamedTuple):
    """The integral of the corrected density near one wall."""

    start: Array
    end: Array
    cumulative: Array  # unnormalised, at evenly spaced points from start to end

    def below(self, x: Array) -> Array:
        width = self.end - self.start
        fraction = (jnp.clip(x, self.start, self.end) - self.start) / jnp.where(width > 0, width, 1)
        return interpolate_closely(self.cumulative, fraction * TABLE_CELLS)

    def at_mass(self, mass: Array) -> Array:
        return jnp.interp(
            mass, self.cumulative, jnp.linspace(self.start, self.end, TABLE_CELLS + 1)
        )


class Kde(Pytree):
    """A kernel density estimate: a sample, and all the settings of the curve through it."""

    sample: Sample
    bandwidth: Array
    support: Support
    kernel: Kernel = static()
    correction: str = static()
    scale: Scale = LINEAR  # on which the values are smoothed, and the bandwidth is measured
    tables: tuple[WallTable, ...] = ()  # if `rescaled`, from `tabulate_walls`
    steps_if_coarse: bool = static(default=True)  # what `cdf` and its like give by default

    def smoothed(self) -> "Kde":
        """The estimate on its own scale, which is how the functions of this module take it."""
        sample, support = self.scale.of_sample(self.sample), self.support.on(self.scale)
        return self._replace(sample=sample, support=support, scale=LINEAR)

    def back(self, z: Array) -> Array:
        """From the smoothing scale to the data's unit, without rounding a point past a bound."""
        x = self.scale.back(z)
        return x if self.scale.linear else jnp.clip(x, self.support.low, self.support.high)

    @property
    def corrected(self) -> bool:
        return bool(self.support.walls.present())

    @property
    def rescaled(self) -> bool:
        """Whether it is corrected by a factor near the walls, and not by mirror images."""
        return self.corrected and self.correction != "reflect"

    @property
    def needs_first_moment(self) -> bool:
        """Whether the correction needs Σ pᵢ u K(u), as well as Σ pᵢ K(u)."""
        return self.corrected and self.correction == "linear"

    @property
    def reach(self) -> Array:
        return kernels.reach(self.kernel) * self.bandwidth

    @property
    def located(self) -> tuple[Array, Array]:
        """Where the curve is no guess, and is clear of the jump at the edge of an open class."""
        ends = jnp.asarray(self.sample.response.located, self.sample.dtype)
        known, inwards = jnp.isfinite(ends), 3 * self.bandwidth * jnp.array([1, -1])
        moved = self.scale.back(
            self.scale.forward(jnp.where(known, ends, self.sample.low)) + inwards
        )
        low, high = jnp.where(known, moved, ends)
        return low, high

    def extent(self, reaches: float = 1) -> tuple[Array, Array]:
        """The part of the support within so many kernel reaches of the values."""
        margin = reaches * self.reach
        return (
            jnp.maximum(self.support.low, self.sample.low - margin),
            jnp.minimum(self.support.high, self.sample.high + margin),
        )

    def images(self, x: Array) -> list[tuple[Array, Array | bool]]:
        """x and its mirror images, at which the plain estimate is added up, and which are real."""
        images: list[tuple[Array, Array | bool]] = [(x, True)]
        if self.correction == "reflect":
            for _, wall in self.support.walls.present():
                real = jnp.isfinite(wall)
                images.append((2 * jnp.where(real, wall, 0) - x, real))
        return images

    def profiles(self, u: Array) -> tuple[Array, ...]:
        """K(u), and u K(u) if the correction needs it."""
        height = self.kernel.pdf(u)
        return (height, u * height) if self.needs_first_moment else (height,)

    def outside(self, x: Array) -> Array:
        return (x < self.support.low) | (x > self.support.high)


def unnormalised_density(kde: Kde, x: Array) -> Array:
    sums = [
        real * jnp.stack(kernel_sum(kde.profiles, kde.sample, at, kde.bandwidth))
        for at, real in kde.images(x)
    ]
    return from_sums(kde, x, sum(sums[1:], sums[0]))


def from_sums(kde: Kde, x: Array, sums: Array) -> Array:
    """The unnormalised density, from the sums of `kde.profiles` over values and images."""
    density = jnp.maximum(sums[0], 0) / kde.bandwidth
    mean_offset = ratio_or_zero(sums[-1], sums[0], negligible(x))
    return jnp.where(kde.outside(x), 0, density * jnp.exp(_log_factor(kde, x, mean_offset)))


def unnormalised_log_density(kde: Kde, x: Array) -> Array:
    terms = []
    for at, real in kde.images(x):
        log_density, mean_offset = log_jones(kde.sample, at, kde.bandwidth, kde.kernel)
        terms.append(jnp.where(real, log_density + _log_factor(kde, x, mean_offset), -jnp.inf))
    logs = jnp.stack(terms)
    empty = kde.outside(x) | (logs.max(axis=0) == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty, 0, logs), axis=0))


def partial_moment(kernel: Kernel, order: int, below: Array, above: Array) -> Array:
    """∫ uᵏ K(u) du over −above ≤ u ≤ below, the values of (x − Y) / h that the support allows."""

    def from_zero(end: Array) -> Array:
        end = jnp.minimum(end, kernels.reach(kernel))
        return integrate(lambda u: u**order * kernel.pdf(u), jnp.zeros_like(end), end, points=12)

    if order == 0:
        return kernel.cdf(below) - kernel.cdf(-above)
    return from_zero(below) + (-1) ** order * from_zero(above)


def _log_factor(kde: Kde, x: Array, mean_offset: Array) -> Array:
    """What a correction multiplies the plain estimate by. Only the linear one reads `mean_offset`.

    Renormalising gives f̄, the plain estimate over the kernel's mass inside the walls. The linear
    correction is Jones and Foster's f̄ exp(f̃ / f̄ − 1), which has the small bias of the local
    linear estimate f̃ and cannot be negative.
    """
    if not kde.rescaled:
        return jnp.zeros_like(x)
    walls, h = kde.support.walls, kde.bandwidth
    below, above = bandwidths_inside(walls.low, 1, x, h), bandwidths_inside(walls.high, -1, x, h)
    a0 = partial_moment(kde.kernel, 0, below, above)
    if not kde.needs_first_moment:
        return -jnp.log(a0)
    a1, a2 = (partial_moment(kde.kernel, order, below, above) for order in (1, 2))
    return a1 * (a1 - a0 * jnp.clip(mean_offset, -above, below)) / (a0 * a2 - a1 * a1) - jnp.log(a0)
