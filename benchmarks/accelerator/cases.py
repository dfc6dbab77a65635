"""What is checked and what is timed, with the most valuable first.

Compiling is nearly all of the wait, so a program that is both checked and timed is compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lbjax as lb
from lbjax._curve.bandwidths import CDF_METHODS, METHODS
from lbjax.study._run import PAPER_METHODS

from .. import batches

CV_BANDWIDTHS = np.geomspace(0.02, 2, 200, dtype=np.float32)
CHECKED_SAMPLES = 4
DEFAULT_FIT, EAGER_FIT = "the default fit", "a fit outside `jit`"
SMALL_STUDY, WHOLE_STUDY = "a small study", "the paper's whole study"


class Case(NamedTuple):
    """It holds only names and numbers, so that it can be sent to another process."""

    name: str  # in `WORKS`, or of a study
    shape: tuple[int, ...] = ()  # of its data. With two axes, the work is mapped over the first
    long_tail: bool = False  # whether the first sample has one, and so takes the slow path

    def __str__(self) -> str:
        sizes = " samples of ".join(f"{size:,}" for size in self.shape)
        data = f", {sizes}{' values' * (len(self.shape) == 1)}" * bool(self.shape)
        return self.name + data + ", one with a long tail" * self.long_tail

    def data(self) -> np.ndarray:
        """Length-biased draws from the gamma density with shape 3."""
        # Sample quantiles move in steps, so rounding decides one whose level is within 10⁻⁶ of a
        # step. The samples that are checked have no such tie with this seed.
        rng = np.random.default_rng(1)
        y = rng.gamma(4.0, size=self.shape)
        if self.long_tail:
            y[0] = 1 + rng.pareto(0.7, self.shape[1])
        return y.astype(np.float32)

    def checked_part(self, array: Any) -> np.ndarray:
        """Of the data or a result. A batch is checked at a few samples, from first to last."""
        if len(self.shape) < 2:
            return np.asarray(array)
        return np.asarray(array)[np.linspace(0, self.shape[0] - 1, CHECKED_SAMPLES, dtype=int)]


class Race(NamedTuple):
    case: Case
    aim: int
    peer: Case | None = None  # on the same device. By default it is the same case on the host


class Sizes(NamedTuple):
    samples: int
    lengths: tuple[int, ...]
    long: int
    study: str


SIZES = {
    "full": Sizes(1000, (500, 4000), 10**7, WHOLE_STUDY),
    "small": Sizes(CHECKED_SAMPLES, (500,), 10**5, SMALL_STUDY),
}


def direct_cv(y: Array) -> Array:
    """The bandwidth on a grid with the least CV, as one would write it in plain JAX."""
    p = 1 / y / jnp.sum(1 / y)
    left_out = p / (1 - p)

    def score(h: Array) -> Array:
        wide = jnp.exp(-((y[:, None] - y) ** 2) / (4 * h * h))
        terms = (p[:, None] * wide / 2**0.5 - 2 * left_out[:, None] * wide**2) * p
        return (terms.sum() + 2 * jnp.sum(left_out * p)) / h

    return jnp.asarray(CV_BANDWIDTHS)[jax.lax.map(score, CV_BANDWIDTHS).argmin()]


def _default_fit(y: Array) -> tuple[Array, ...]:
    fit = lb.fit(y)
    return fit.bandwidth, fit.pdf(batches.X[20:100:20])


def _eager_fit(y: Array) -> tuple[Array, ...]:
    """As in a notebook, with input that lives on the device."""
    rows = np.arange(len(y))
    fit = lb.fit(y, cluster=jnp.asarray(np.stack([rows % 5, rows % 8], 1)))
    return fit.bandwidth, fit.pdf(y), fit.mean_error


def _of_design(design: str, y: Array) -> tuple[Array, ...]:
    fit = batches.DESIGNS[design](y, 0.3)
    return fit.pdf(batches.X), fit.mean, fit.mean_error


def _every_method(y: Array) -> dict[str, Any]:
    fit, key = lb.fit(y, 0.3), jax.random.key(0)
    methods = batches.METHODS_OF_A_FIT | {
        # Rounding changes the value that about one draw in 10⁴ comes from, so many are averaged.
        "sample": lambda fit, key: fit.sample(key, 10**5).mean(),
        "status": lambda fit, _: fit.status,
    }
    return {name: method(fit, key) for name, method in methods.items()}


def _gradient(y: Array) -> tuple[Array, Array]:
    """In the values and a parameter of the bias, through the minimiser."""

    def loss(y: Array, power: Array) -> Array:
        return lb.fit(y, "cv", bias=lambda value: value**power).logpdf(2.0)

    return jax.grad(loss, (0, 1))(y, jnp.ones((), y.dtype))


_SELECTORS = {f"`{m}`": functools.partial(lb.select_bandwidth, method=m) for m in METHODS}
_CDF_SELECTORS = {
    f"`{m}` for the CDF": functools.partial(lb.select_cdf_bandwidth, method=m) for m in CDF_METHODS
}
_DESIGNS = {design: functools.partial(_of_design, design) for design in list(batches.DESIGNS)[1:]}
_OTHERS = {
    "a fit's methods": _every_method,
    "`compare`, strata": batches.FUNCTIONS["compare, strata"],
    "a gradient": _gradient,
}
_LAST = {
    "`mean_of`, `total_of`": batches.FUNCTIONS["mean_of, total_of"],
    "`local_bandwidth`": batches.SELECTORS["local"],
}
WORKS: dict[str, Callable[[Array], Any]] = {
    DEFAULT_FIT: _default_fit,
    EAGER_FIT: _eager_fit,
    "fit and grid": lambda y: lb.fit(y).grid(),
    "direct sums": direct_cv,
    **_SELECTORS,
    **_CDF_SELECTORS,
    **_DESIGNS,
    **_OTHERS,
    **_LAST,
}
STUDIES: dict[str, dict[str, Any]] = {
    SMALL_STUDY: {"models": [3], "sizes": [100], "methods": ["rule_of_thumb"], "replications": 64},
    WHOLE_STUDY: {},
}
_TIMED = [*(f"`{method}`" for method in PAPER_METHODS), DEFAULT_FIT]


def checks(sizes: Sizes) -> list[Case]:
    batch, few = (sizes.samples, sizes.lengths[0]), (CHECKED_SAMPLES, sizes.lengths[0])
    # The default fit stands for "auto".
    selectors = [name for name in (*_SELECTORS, *_CDF_SELECTORS) if name not in [*_TIMED, "`auto`"]]
    return [
        *(Case(name, batch) for name in reversed(_TIMED)),
        Case(EAGER_FIT, batch[1:]),
        Case("fit and grid", (sizes.long,)),
        *(Case(name, few) for name in _OTHERS),
        Case(SMALL_STUDY),
        *(Case(name, few) for name in (*_DESIGNS, *selectors, *_LAST)),
        *(Case(name, batch, long_tail=True) for name in (DEFAULT_FIT, "`cv`")),
        *(Case(DEFAULT_FIT, (sizes.samples, length)) for length in sizes.lengths[1:]),
    ]


def races(sizes: Sizes) -> list[list[Race]]:
    """In groups. Those of a group are compiled together, and then timed while nothing else runs."""
    batch = sizes.samples, sizes.lengths[0]
    return [
        [Race(Case("`cv`", batch), 10, Case("direct sums", batch))],
        *([Race(Case(name, (sizes.samples, n)), 30) for name in _TIMED] for n in sizes.lengths),
        [Race(Case("fit and grid", (sizes.long,)), 20)],
        [Race(Case(sizes.study), 10)],
    ]
