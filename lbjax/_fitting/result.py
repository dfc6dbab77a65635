"""The front door: `fit`, and the distribution it returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import (
    AnyArray,
    Numbers,
    as_count,
    as_points,
    as_positive,
    as_shape,
    refuse,
    usable,
)
from .._core.batches import Indexable
from .._core.compiling import compiled, usual_rules
from .._core.kernels import Kernel, as_kernel
from .._core.numerics import look_up
from .._core.status import Status, flag, has_failed, is_traced, nan_if_failed, report, worst
from .._samples.design import Design, bias_of, takes_design
from .._samples.prepare import prepare
from .._samples.sample import Moments, moments
from .._samples.support import resolve_support
from .._selection.bandwidth import checked_selection, choose
from . import distribution, grid
from .band import Band, band
from .boundary import CORRECTIONS, DEFAULT_CORRECTION, Estimate
from .distribution import WallTable
from .storage import restored, stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GRID_POINTS = 2**24
_MOST_BAND_POINTS = 2**16
_MOST_BAND_TERMS = 2**27


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Indexable):
    """A density estimate, as returned by `fit`. All its methods describe one distribution.

    It is a pytree, and it pickles. A `Fit` that comes out of `jax.vmap` holds a batch: its
    attributes and the results of its methods then start with the batch's axes.
    `fits[2]` picks one of them.
    """

    _status: Array
    _estimate: Estimate
    _tables: tuple[WallTable, ...]

    @property
    def status(self) -> Array:
        """An integer; see `Status`. If it is a failure, every number is NaN."""
        return _status_unless_altered(self._status, jax.tree.leaves(self))

    @property
    def bandwidth(self) -> Array:
        """The bandwidth h."""
        return self._estimate.bandwidth

    @property
    def mean(self) -> Array:
        """Cox's estimate of the true mean, Σ pᵢYᵢ."""
        return self._moments().mean

    @property
    def std(self) -> Array:
        """The estimate σ̂ of the true standard deviation, the root of Σ pᵢ(Yᵢ − mean)²."""
        return self._moments().spread

    @property
    def effective_size(self) -> Array:
        """1 / Σ pᵢ²: the size of an unbiased sample that would be as informative."""
        return 1 / self._moments().concentration

    def pdf(self, x: Numbers) -> Array:
        """The density at x, of any shape, by exact sums."""
        return _apply(self, distribution.pdf, (self._points(x),))

    def logpdf(self, x: Numbers) -> Array:
        """The log density at x. With the Gaussian kernel it stays finite far into the tails."""
        return _apply(self, distribution.logpdf, (self._points(x),))

    def cdf(self, x: Numbers) -> Array:
        """The probability of a value up to x."""
        return _apply(self, distribution.cdf, (self._points(x),))

    def quantile(self, q: Numbers) -> Array:
        """The inverse of `cdf`, for q from 0 to 1."""
        levels = self._points(q, "q")
        if not is_traced(levels):
            levels = jax.device_get(levels)
            refuse(~((levels >= 0) & (levels <= 1)), levels, "q", "not between 0 and 1")
        return _apply(self, distribution.quantile, (levels,))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw values from the estimate of the true, unbiased density."""
        return _apply(self, distribution.draw, (), (as_shape(shape),), key)

    def grid(self, size: int = 1024) -> tuple[Array, Array]:
        """Evenly spaced points over all of the estimate, and the density at them.

        This is the fast path: it is within 10⁻³ of the peak of `pdf`, however coarse the grid is
        for the bandwidth.
        """
        return _apply(self, grid.grid, (), (as_count("size", size, 2, _MOST_GRID_POINTS),))

    def band(
        self,
        key: Array,
        x: Numbers,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        replications: int = 1000,
    ) -> Band:
        """A confidence band for the true density, allowing for the bias of smoothing.

        It assumes that the observations are independent draws.

        Args:
            key: A JAX random key.
            x: The points, of any shape.
            level: The probability of covering the true density.
            simultaneous: Whether to cover it at all of x at once, or at each point alone.
            replications: How many bootstrap replications a simultaneous band uses.
        """
        points, chance = self._points(x), self._points(level, "level")
        if chance.ndim or not (is_traced(chance) or 0 < chance < 1):
            raise ValueError(f"level must be one number between 0 and 1, such as 0.95, not {level}")
        size = as_count("the number of points in x", points.size, 1, _MOST_BAND_POINTS)
        most = min(_MOST_BAND_TERMS // size, _MOST_BAND_POINTS)
        draws = as_count("replications", replications, 20, most)
        return _apply(self, _band_of_any_shape, (points, chance), (draws * simultaneous,), key)

    def plot(self, ax: "Axes | None" = None, *, band: bool = False, rug: bool = True) -> "Axes":
        """Draw the corrected density and the naive one. Needs the extra `plot`.

        Args:
            ax: The matplotlib axes to draw on; new ones by default.
            band: Whether to shade a 95% pointwise confidence band.
            rug: Whether to mark the observations along the bottom.
        """
        from .._pictures.plotting import plot_fit

        return plot_fit(self, ax, band=band, rug=rug)

    def __repr__(self) -> str:
        kernel = self._estimate.kernel.name
        if not all(map(_is_concrete, [self._status, self.bandwidth, *jax.tree.leaves(self)])):
            return f"Fit(kernel={kernel!r})"
        if self._status.ndim:
            return f"Fit(kernel={kernel!r}, batch={self._status.shape})"
        return (
            f"Fit(kernel={kernel!r}, bandwidth={self.bandwidth:.4g}, mean={self.mean:.4g}, "
            f"effective_size={self.effective_size:.4g}, status={Status(int(self.status)).name})"
        )

    def __iter__(self) -> Iterator["Fit"]:
        return (self[k] for k in range(len(self._status)))

    def __getstate__(self) -> dict[str, Any]:
        return stored(self._estimate, self._status)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(_assemble(*restored(state))))

    @usual_rules()
    def _points(self, x: Numbers, name: str = "x") -> AnyArray:
        return as_points(x, self._estimate.sample.dtype, name)

    def _moments(self) -> Moments:
        return _apply(self, _sample_moments)


@takes_design
def fit(
    y: Numbers,
    bandwidth: str | Numbers = "auto",
    *,
    kernel: str | Kernel = "gaussian",
    support: Numbers | None = None,
    boundary: str | None = None,
    **design: Unpack[Design],
) -> Fit:
    """Estimate the true density from a biased sample.

    Args:
        y: One sample, one-dimensional. Map over a batch of samples with `jax.vmap`.
        bandwidth: A positive number, or a method of `select_bandwidth`.
        kernel: `"gaussian"`, `"epanechnikov"`, `"biweight"`, `"triweight"`, `"triangular"`,
            `"rectangular"`, `"cosine"`, `"optcosine"` or a `Kernel`. Compact kernels live on
            [−h, h].
        support: Where the density lives, `(low, high)`. The default is (0, ∞) for the named
            biases and the whole line otherwise; `(-inf, inf)` gives Jones's plain estimator.
        boundary: The correction at finite bounds: `"renormalise"`, `"reflect"` or `"linear"`.
            The default reflects, but at a lower bound where the bias vanishes it only cuts the
            estimate off and rescales it.

    Keyword Args:
        bias (Bias): How likely a value was to be sampled, up to a constant: `"length"` (y),
            `"area"` (y²), `"volume"` (y³), `None`, an elementwise function ω, or an array of ω(Yᵢ).
        counts (Numbers): How often each value was seen. A count of 0 hides its entry, even a NaN.

    Raises:
        ValueError: For bad concrete input. Traced input gives NaN and a `status` instead.

    Examples:
        >>> y = lb.models.gamma(3.0, 1.0).sample(jax.random.key(0), 5000)  # true mean 3
        >>> fit = lb.fit(y)
        >>> print(f"naive {y.mean():.0f}, corrected {fit.mean:.0f}")
        naive 4, corrected 3
        >>> x, density = fit.grid(512)
    """
    shape = as_kernel(kernel)
    if boundary is not None:
        look_up(dict.fromkeys(CORRECTIONS), boundary, "boundary correction")
    sample = prepare(y, design)
    declared, sample = resolve_support(
        support, sample, bias_of(design), wall_at_zero=boundary is not None
    )
    if isinstance(bandwidth, str):
        selection = choose(sample, bandwidth, design, shape, declared.walls)
    else:
        selection = checked_selection(
            sample, as_positive("bandwidth", bandwidth, sample.dtype, scalar=True)
        )
    report(selection.status)
    estimate = Estimate(
        sample, selection.bandwidth, declared, shape, boundary or DEFAULT_CORRECTION
    )
    return _assemble(estimate, selection.status)


def naive_fit(corrected: Fit) -> Fit:
    """The fit that ignoring the bias would give, at the same bandwidth and on the same support."""
    estimate = corrected._estimate
    unweighted = dataclasses.replace(estimate, sample=estimate.sample.unweighted())
    return _assemble(unweighted, corrected._status)


def _assemble(estimate: Estimate, status: Array) -> Fit:
    estimate = dataclasses.replace(estimate, sample=estimate.sample.padded())
    bare = Fit(status, estimate, ())
    return Fit(status, estimate, _tabulate_walls(bare)) if estimate.corrected else bare


def _harmless(estimate: Estimate) -> Estimate:
    """A failed fit's NaN bandwidth must not reach gradients that it shares with its batch."""
    return dataclasses.replace(estimate, bandwidth=usable(estimate.bandwidth)[1])


@compiled()
def _tabulate_walls(fit: Fit) -> tuple[WallTable, ...]:
    if fit._status.ndim:
        return jax.vmap(_tabulate_walls)(fit)
    return distribution.tabulate_walls(_harmless(fit._estimate))


@compiled("function", "settings")
def _apply(
    fit: Fit,
    function: Callable[..., Any],
    arrays: tuple[Array, ...] = (),
    settings: tuple[Any, ...] = (),
    key: Array | None = None,
) -> Any:
    """Call `function` on each fit of a batch, each with its own key, and blank out failures."""
    if fit._status.ndim:
        keys = None if key is None else jax.random.split(key, len(fit._status))
        return jax.vmap(lambda one, key: _apply(one, function, arrays, settings, key))(fit, keys)
    arrays = arrays if key is None else (key, *arrays)
    result = function(_harmless(fit._estimate), fit._tables, *arrays, *settings)
    scalars = [leaf for leaf in jax.tree.leaves(fit) if not jnp.ndim(leaf)]
    status = _status_unless_altered(fit._status, scalars)
    return jax.tree.map(functools.partial(nan_if_failed, status), result)


@compiled()
def _status_unless_altered(status: Array, leaves: list[Array]) -> Array:
    """An optimiser's step turns the infinities that a fit holds into NaN."""
    gaps = [jnp.isnan(leaf).any(range(status.ndim, leaf.ndim)) for leaf in leaves]
    altered = jnp.stack(gaps).any(axis=0) & ~has_failed(status)
    return worst(status, flag(altered, Status.ALTERED))


def _is_concrete(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic) and not is_traced(leaf)


def _sample_moments(estimate: Estimate, _: tuple[WallTable, ...]) -> Moments:
    return moments(estimate.sample)


def _band_of_any_shape(
    estimate: Estimate,
    tables: tuple[WallTable, ...],
    key: Array,
    x: Array,
    level: Array,
    draws: int,
) -> Band:
    flat = band(estimate, tables, key, x.ravel(), level, draws)
    valid = (level > 0) & (level < 1)
    return jax.tree.map(lambda limit: jnp.where(valid, limit.reshape(x.shape), jnp.nan), flat)
