"""The kernels, each with its exact constants, distribution, self-convolution and transform."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc, ndtri

from .._engine.compiling import usual_rules
from .._engine.numerics import Elementwise, derivative, invert, look_up

# A Gaussian has 3e-7 of its mass beyond five standard deviations on each side.
_GAUSSIAN_HALF_WIDTH = 5.0
KERNELS: dict[str, "Kernel"] = {}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Kernel:
    """A symmetric density K, used as K(u / h) / h.

    Get a built-in one with `Kernel.named`. To define your own, give every attribute; the
    functions must be elementwise and written in JAX. Each is checked against `pdf`.

    Attributes:
        name: A label.
        pdf: K(u).
        cdf: W(u), the integral of K up to u.
        self_convolution: (K∗K)(u).
        fourier: ∫ K(u) cos(tu) du, as a function of t.
        variance: μ₂(K) = ∫ u² K.
        roughness: R(K) = ∫ K².
        kappa: κ = 2 ∫ u W K, which enters bandwidths for the distribution function.
        smoothness: How many square-integrable derivatives K has.
        compact: Whether K lives on [−1, 1]. If not, it must be negligible beyond ±5.

    Examples:
        >>> kernel = lb.Kernel.named("epanechnikov")
        >>> kernel.variance, kernel.roughness, float(kernel.pdf(0.0))
        (0.2, 0.6, 0.75)
    """

    name: str
    pdf: Elementwise
    cdf: Elementwise
    self_convolution: Elementwise
    fourier: Elementwise
    variance: float
    roughness: float
    kappa: float
    smoothness: float
    compact: bool = True

    def __post_init__(self) -> None:
        with jax.ensure_compile_time_eval(), usual_rules():
            _check(self, half_width(self))

    @staticmethod
    def named(name: str) -> "Kernel":
        """The built-in kernel of that name."""
        return look_up(KERNELS, name, "kernel")

    def __repr__(self) -> str:
        return f"Kernel({self.name!r})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if KERNELS.get(self.name) is self:
            return operator.methodcaller("named", self.name), (Kernel,)
        return super().__reduce_ex__(protocol)


def _built_in(**attributes: Any) -> Kernel:
    """A new member of `KERNELS`. Checking it would start a backend when lbjax is imported."""
    kernel = KERNELS[attributes["name"]] = object.__new__(Kernel)
    vars(kernel).update({"compact": True} | attributes)
    return kernel


def as_kernel(kernel: str | Kernel) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else Kernel.named(kernel)


def half_width(kernel: Kernel) -> float:
    """How many bandwidths away a value still counts."""
    return 1.0 if kernel.compact else _GAUSSIAN_HALF_WIDTH


def is_rough(kernel: Kernel) -> bool:
    """Whether K has a corner or a jump."""
    return kernel.smoothness < 2


def width_ratio(kernel: Kernel, reference: Kernel) -> float:
    """The bandwidth at which `kernel` smooths as much as `reference` does at bandwidth 1."""
    return (amise_constant(kernel) / amise_constant(reference)) ** 0.2


def amise_constant(kernel: Kernel) -> float:
    return kernel.roughness / kernel.variance**2


def log_pdf(kernel: Kernel, u: Array) -> Array:
    if kernel is GAUSSIAN:
        return -0.5 * u * u - 0.5 * math.log(2 * math.pi)
    value = kernel.pdf(u)
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)


def upper_tail(kernel: Kernel, u: Array) -> Array:
    """1 − W(u), with all its digits where it is small."""
    return erfc(u * math.sqrt(0.5)) / 2 if kernel is GAUSSIAN else kernel.cdf(-u)


def quantile(kernel: Kernel, level: Array) -> Array:
    if kernel is GAUSSIAN:
        precision = jnp.finfo(level.dtype)
        return ndtri(jnp.clip(level, precision.tiny, 1 - precision.epsneg))
    return invert(kernel.cdf, level, -half_width(kernel), half_width(kernel))


def gaussian_derivative(u: Array, order: int) -> Array:
    """A derivative of the standard normal density, by Hermite's recurrence."""
    u = jnp.clip(u, -40, 40)  # the polynomial would overflow where the exponential is 0
    previous, hermite = jnp.zeros_like(u), jnp.ones_like(u)
    for degree in range(order):
        previous, hermite = hermite, u * hermite - degree * previous
    return (-1) ** order * hermite * _normal_pdf(u)


def derivative_overlap(kernel: Kernel, u: Array, order: int) -> Array:
    """∫ K⁽ʳ⁾(s) K⁽ʳ⁾(s + u) ds at u ≥ 0. At 0 it is R(K⁽ʳ⁾)."""
    if kernel is GAUSSIAN:
        return (-0.5) ** order * gaussian_derivative(u / math.sqrt(2), 2 * order) / math.sqrt(2)
    # Just right of 0, so that |u| is differentiated on one side.
    return (-1) ** order * derivative(kernel.self_convolution, 2 * order)(u + 1e-20)


def _normal_pdf(u: Array) -> Array:
    return jnp.exp(-0.5 * u * u) * (1 / math.sqrt(2 * math.pi))


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, highest power first."""
    return functools.reduce(lambda value, term: value * x + term, coefficients, jnp.zeros_like(x))


def _within(limit: float, profile: Elementwise) -> Elementwise:
    """Extend a function on [0, limit] to an even one that is 0 outside."""

    def function(u: Array) -> Array:
        distance = jnp.abs(u)
        outside = distance > limit
        return jnp.where(outside, 0, jnp.maximum(profile(jnp.where(outside, 0, distance)), 0))

    return function


def _compact(
    name: str,
    pdf: Elementwise,
    mass_from_zero: Elementwise,
    self_convolution: Elementwise,
    fourier: Elementwise,
    **constants: Any,
) -> Kernel:
    def cdf(u: Array) -> Array:
        inner = 0.5 + mass_from_zero(jnp.clip(u, -1.0, 1.0))
        return jnp.where(u <= -1, 0, jnp.where(u >= 1, 1, inner))

    return _built_in(
        name=name,
        pdf=_within(1, pdf),
        cdf=cdf,
        self_convolution=_within(2, self_convolution),
        fourier=fourier,
        **constants,
    )


def _beta_fourier(power: int) -> Elementwise:
    """The transform of the kernel ∝ (1 − u²)^power, a scaled spherical Bessel function."""
    series = [1.0]
    for k in range(1, 12):
        series.append(-series[-1] / (2 * k * (2 * power + 2 * k + 1)))

    def fourier(t: Array) -> Array:
        near = jnp.abs(t) < 2  # where the closed form cancels
        far = jnp.where(near, 2.0, t)
        previous, value = jnp.cos(far), jnp.sin(far) / far
        for m in range(1, power + 1):
            previous, value = value, (4 * m * m - 1) * (value - previous) / (far * far)
        return jnp.where(near, _horner(series[::-1], jnp.where(near, t, 0.0) ** 2), value)

    return fourier


_sinc = _beta_fourier(0)
_PI = math.pi

GAUSSIAN = _built_in(
    name="gaussian",
    pdf=_normal_pdf,
    cdf=lambda u: (1 + erf(u * math.sqrt(0.5))) / 2,  # many times faster than ndtr
    self_convolution=lambda u: jnp.exp(-0.25 * u * u) * (0.5 / math.sqrt(_PI)),
    fourier=lambda t: jnp.exp(-0.5 * t * t),
    variance=1.0,
    roughness=0.5 / math.sqrt(_PI),
    kappa=1 / math.sqrt(_PI),
    smoothness=math.inf,
    compact=False,
)
EPANECHNIKOV = _compact(
    "epanechnikov",
    lambda a: 3 / 4 * (1 - a * a),
    lambda u: u * (3 - u * u) / 4,
    lambda a: 3 / 160 * (2 - a) ** 3 * _horner([1, 6, 4], a),
    _beta_fourier(1),
    variance=1 / 5,
    roughness=3 / 5,
    kappa=9 / 35,
    smoothness=1,
)
_compact(
    "biweight",
    lambda a: 15 / 16 * (1 - a * a) ** 2,
    lambda u: u * _horner([3, -10, 15], u * u) / 16,
    lambda a: 5 / 3584 * (2 - a) ** 5 * _horner([1, 10, 36, 40, 16], a),
    _beta_fourier(2),
    variance=1 / 7,
    roughness=5 / 7,
    kappa=50 / 231,
    smoothness=2,
)
_compact(
    "triweight",
    lambda a: 35 / 32 * (1 - a * a) ** 3,
    lambda u: u * _horner([-5, 21, -35, 35], u * u) / 32,
    lambda a: 35 / 1757184 * (2 - a) ** 7 * _horner([5, 70, 404, 1176, 1616, 1120, 320], a),
    _beta_fourier(3),
    variance=1 / 9,
    roughness=350 / 429,
    kappa=245 / 1287,
    smoothness=3,
)
_compact(
    "triangular",
    lambda a: 1 - a,
    lambda u: u * (1 - jnp.abs(u) / 2),
    lambda a: jnp.where(a < 1, 2 / 3 - a * a + a**3 / 2, (2 - a) ** 3 / 6),
    lambda t: _sinc(t / 2) ** 2,
    variance=1 / 6,
    roughness=2 / 3,
    kappa=7 / 30,
    smoothness=1,
)
_compact(
    "rectangular",
    lambda a: jnp.full_like(a, 0.5),
    lambda u: u / 2,
    lambda a: (2 - a) / 4,
    _sinc,
    variance=1 / 3,
    roughness=1 / 2,
    kappa=1 / 3,
    smoothness=0,
)
_compact(
    "cosine",
    lambda a: (1 + jnp.cos(_PI * a)) / 2,
    lambda u: (u + jnp.sin(_PI * u) / _PI) / 2,
    lambda a: ((2 - a) * (2 + jnp.cos(_PI * a)) + 3 / _PI * jnp.sin(_PI * a)) / 8,
    lambda t: _sinc(t) + (_sinc(t - _PI) + _sinc(t + _PI)) / 2,
    variance=1 / 3 - 2 / _PI**2,
    roughness=3 / 4,
    kappa=1 / 3 - 5 / (4 * _PI**2),
    smoothness=2,
)
_compact(
    "optcosine",
    lambda a: _PI / 4 * jnp.cos(_PI / 2 * a),
    lambda u: jnp.sin(_PI / 2 * u) / 2,
    lambda a: _PI / 32 * (_PI * (2 - a) * jnp.cos(_PI / 2 * a) + 2 * jnp.sin(_PI / 2 * a)),
    lambda t: _PI / 4 * (_sinc(t - _PI / 2) + _sinc(t + _PI / 2)),
    variance=1 - 8 / _PI**2,
    roughness=_PI**2 / 16,
    kappa=1 / 4,
    smoothness=1,
)


def _check(kernel: Kernel, half_width: float) -> None:
    """Compare each attribute with integrals of the pdf: a wrong one would go unnoticed."""

    def at(function: Elementwise, u: np.ndarray) -> np.ndarray:
        return np.broadcast_to(jax.device_get(function(jnp.asarray(u))), u.shape).astype(float)

    step = half_width / 4000
    u = step * (np.arange(-8000, 8000) + 0.5)
    masses, within = at(kernel.pdf, u) * step, np.abs(u) < half_width
    if masses[~within].sum() > (1e-6 if kernel.compact else 1e-3):
        advice = "give compact=False" if kernel.compact else "make it narrower"
        raise ValueError(f"kernel {kernel.name!r} has mass beyond ±{half_width:g}: {advice}")
    below, lags = np.cumsum(masses) - masses / 2, np.array([0, 1000, 3000])
    frequencies = np.array([0.5, 2.0, 4.0])
    overlaps = [masses @ np.roll(masses, lag) / step for lag in lags]
    comparisons = {
        "pdf": ([masses.sum(), np.abs(masses).sum(), 1 + np.abs(masses - masses[::-1]).sum()], 1),
        "cdf": (at(kernel.cdf, u), below),
        "self_convolution": (at(kernel.self_convolution, step * lags), overlaps),
        "fourier": (
            1 + at(kernel.fourier, frequencies),
            1 + np.cos(frequencies[:, None] * u) @ masses,
        ),
        "variance": (kernel.variance, masses @ u**2),
        "roughness": (kernel.roughness, overlaps[0]),
        "kappa": (kernel.kappa, 2 * masses @ (u * below)),
    }
    for name, (given, implied) in comparisons.items():
        if not np.max(np.abs(np.subtract(given, implied))) <= 5e-3 * np.max(np.abs(implied)):
            fault = "is not a symmetric density" if name == "pdf" else "does not agree with its pdf"
            raise ValueError(f"the {name} of kernel {kernel.name!r} {fault}")
