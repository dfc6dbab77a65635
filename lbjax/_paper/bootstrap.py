"""The two smooth bootstraps: their pilot densities, and draws from them.

Near a zero of ω a resampled value would get an unbounded mass, so the pilot is restricted to
where ω ≥ min ω(Yᵢ) / 2 and renormalised. The user's ω is called between compiled stages and never
inside one: compiled code would go on using whatever the function had closed over.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._designs.keywords import Design, bias_everywhere
from .._engine.budget import map_over
from .._engine.compiling import compiled, is_traced
from .._engine.derivatives import implicit_root
from .._engine.host import Numbers, as_positive, usable
from .._engine.numerics import Elementwise, Pytree, draw_cells, integrate, look_up, static
from .._engine.status import Status
from .._samples.sample import Sample, moments
from .._samples.sums import sum_at_points
from . import kernels
from .criteria import optimal_pilot
from .estimators import draw_mixture
from .kernels import EPANECHNIKOV, GAUSSIAN, Kernel

# Whether the pilot is Jones's estimate of f, and not the ordinary estimate of the sampled density.
_SCHEMES = {"jones": True, "common": False}
_PROBES = 256
_CELLS = 128
_BLOCK = 2**14


class Pilot(Pytree):
    sample: Sample  # with the pilot's own masses
    bandwidth: Array
    low: Array
    high: Array
    least_bias: Array
    kernel: Kernel = static()
    corrects_bias: bool = static()

    def allows(self, omega: Array) -> Array:
        return (omega >= self.least_bias / 2) & (omega < jnp.inf)


def build_pilot(
    sample: Sample, design: Design, kernel: Kernel, scheme: str, bandwidth: Array | None
) -> tuple[Pilot, Elementwise]:
    """The pilot, and ω as a function."""
    omega = bias_everywhere(design, "the smooth bootstrap", sample.low)
    pilot, probes = _unrestricted(sample, bandwidth, kernel, look_up(_SCHEMES, scheme, "scheme"))
    pilot = pilot._replace(least_bias=omega(pilot.least_bias))
    closer = _bracket_cuts(pilot, probes, omega(probes))
    pilot, crosses = _restrict(pilot, closer, omega(closer))
    if is_traced(pilot.low):
        ends, outwards = jnp.stack([pilot.low, pilot.high]), jnp.array([-1, 1], sample.dtype)
        cuts = implicit_root(lambda z: outwards * (pilot.least_bias / 2 - omega(z)), ends)
        low, high = jnp.where(crosses, cuts, ends)
        pilot = pilot._replace(low=low, high=high)
    return pilot, omega


def _default_bandwidth(sample: Sample, kernel: Kernel, jones: bool) -> Array:
    summary = moments(sample)
    if jones:
        return optimal_pilot(summary, kernel)
    # Bose and Dutta's n^(−1/9) / 8 is for the Epanechnikov kernel and data with σ near 0.2.
    ratio = kernels.width_ratio(kernel, EPANECHNIKOV)
    return ratio * summary.spread / 0.2 * summary.size ** (-1 / 9) / 8


@compiled("kernel", "jones")
def _unrestricted(
    sample: Sample, bandwidth: Array | None, kernel: Kernel, jones: bool
) -> tuple[Pilot, Array]:
    """The pilot, and points beyond the data. `least_bias` holds the Yᵢ at which ω is least."""
    g = _default_bandwidth(sample, kernel, jones) if bandwidth is None else bandwidth
    reach = g * kernels.reach(kernel) * (1.2 if kernel is GAUSSIAN else 1.0)
    # Graded, since a cut can be any fraction of a bandwidth from the extreme value.
    offsets = reach * jnp.geomspace(1e-12, 1, _PROBES, dtype=sample.dtype).at[0].set(0)
    probes = jnp.stack([sample.low - offsets, sample.high + offsets])
    least_likely = sample.values[jnp.argmax(sample.single_masses)]
    source = sample if jones else sample.unweighted()
    return Pilot(source, g, probes[0, -1], probes[1, -1], least_likely, kernel, jones), probes


def _around_cut(pilot: Pilot, omega: Array, array: Array) -> tuple[Array, Array]:
    """At each end, `array` at the last allowed probe and the next, or twice at the last probe."""
    allowed = jnp.sum(jnp.cumsum(~pilot.allows(omega), axis=1) == 0, axis=1)
    rows = jnp.arange(2)
    return array[rows, jnp.maximum(allowed - 1, 0)], array[rows, jnp.minimum(allowed, _PROBES - 1)]


@compiled()
def _bracket_cuts(pilot: Pilot, probes: Array, omega: Array) -> Array:
    return jnp.linspace(*_around_cut(pilot, omega, probes), _PROBES, axis=1)


@compiled()
def _restrict(pilot: Pilot, probes: Array, omega: Array) -> tuple[Pilot, Array]:
    """The pilot within its ends, and whether each is a cut where ω falls too low."""
    inner, outer = _around_cut(pilot, omega, probes)
    above, below = _around_cut(pilot, omega, omega)
    crosses = lax.stop_gradient(above > below)
    fall = jnp.where(crosses, above - below, 1)
    low, high = inner + (outer - inner) * jnp.where(crosses, above - pilot.least_bias / 2, 0) / fall
    return pilot._replace(low=low, high=high), crosses


def checked_pilot(pilot: Numbers | None, sample: Sample) -> tuple[Array | None, Sample]:
    """A user's pilot bandwidth, and the sample with a failed status if it is traced and bad."""
    if pilot is None:
        return None, sample
    valid, bandwidth = usable(as_positive("pilot", pilot, sample.dtype, scalar=True))
    return bandwidth, sample.failed_if(~valid, Status.BAD_BANDWIDTH)


@compiled("shape")
def draw_from_pilot(key: Array, shape: tuple[int, ...], pilot: Pilot) -> Array:
    return draw_mixture(
        key, shape, pilot.sample, pilot.bandwidth, pilot.kernel, pilot.low, pilot.high
    )


def cdf_of_draws(pilot: Pilot, omega: Elementwise) -> Elementwise:
    """That of the draws, which move as its quantiles do."""
    reach = kernels.reach(pilot.kernel) * pilot.bandwidth

    def below(x: Array, g: Array, centres: Array) -> Array:
        start = jnp.maximum(centres - reach, pilot.low)
        end = jnp.clip(x, start, jnp.minimum(centres + reach, pilot.high))
        if not pilot.corrects_bias:
            return pilot.kernel.cdf((end - centres) / g) - pilot.kernel.cdf((start - centres) / g)

        def density(z: Array) -> Array:
            return omega(z) / pilot.least_bias * pilot.kernel.pdf((z - centres[:, None]) / g)

        return integrate(density, start, end) / g

    def unnormalised(x: Array) -> Array:
        return sum_at_points(below, pilot.sample, x, pilot.bandwidth)

    return lambda x: unnormalised(x) / unnormalised(pilot.high)


def draw_tilted(key: Array, shape: tuple[int, ...], pilot: Pilot, omega: Elementwise) -> Array:
    """Pick a value by the mass of ω × its kernel, then a cell of that kernel, then a point."""

    def cells_around(centres: Array) -> tuple[Array, Array]:
        edges, masses = _cells(pilot, centres)
        tilt = omega((edges[:, 1:] + edges[:, :-1]) / 2)
        return edges, masses * jnp.where(pilot.allows(tilt), tilt / pilot.least_bias, 0)

    def around(centres: Array, uniform: Array) -> Array:
        return _within_cells(*cells_around(centres), uniform)

    def in_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
        if is_traced(pilot.low, *arrays):
            return map_over(lambda *row: function(*(a[None] for a in row))[0], *arrays)
        # A loop that is compiled would be compiled again for every new ω.
        starts = range(0, max(len(arrays[0]), 1), _BLOCK)
        return jnp.concatenate([function(*(a[k : k + _BLOCK] for a in arrays)) for k in starts])

    values, masses = pilot.sample.values, pilot.sample.masses
    tilted = masses * in_blocks(lambda centres: cells_around(centres)[1].sum(axis=1), values)
    uniform = jax.random.uniform(key, (*shape, 3), values.dtype).reshape(-1, 3)
    centres = values[_draw_cells(uniform[:, 0], tilted)]
    return in_blocks(around, centres, uniform[:, 1:]).reshape(shape)


_draw_cells = compiled()(draw_cells)


@compiled()
def _cells(pilot: Pilot, centres: Array) -> tuple[Array, Array]:
    kernel = pilot.kernel
    reach = kernels.reach(kernel) * pilot.bandwidth
    ends = jnp.maximum(centres - reach, pilot.low), jnp.minimum(centres + reach, pilot.high)
    edges = jnp.linspace(*ends, _CELLS + 1, axis=1)
    return edges, jnp.diff(kernel.cdf((edges - centres[:, None]) / pilot.bandwidth), axis=1)


@compiled()
@jax.vmap
def _within_cells(edges: Array, masses: Array, uniform: Array) -> Array:
    cell = draw_cells(uniform[0], masses)
    return edges[cell] + uniform[1] * (edges[cell + 1] - edges[cell])
