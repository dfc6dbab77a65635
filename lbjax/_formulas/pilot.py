"""The world that a smooth bootstrap draws from: a pilot density, kept to where ω is not tiny.

Near a zero of ω a resampled value would get an unbounded mass, so the pilot is restricted to
where ω ≥ min ω(Yᵢ) / 2 and renormalised. The user's ω is called between compiled stages and never
inside one: compiled code would go on using whatever the function had closed over.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._core import kernels
from .._core.arguments import Numbers, as_positive, usable
from .._core.compiling import compiled
from .._core.derivatives import implicit_root
from .._core.kernels import EPANECHNIKOV, GAUSSIAN, Kernel
from .._core.numerics import Elementwise, look_up
from .._core.pytrees import Pytree, static
from .._core.status import Status, is_traced
from .._input.design import Design, bias_everywhere
from .._samples.sample import Sample, moments
from .plug_in import optimal_pilot

# Whether the pilot is Jones's estimate of f, and not the ordinary estimate of the sampled density.
_SCHEMES = {"jones": True, "common": False}
_PROBES = 256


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
