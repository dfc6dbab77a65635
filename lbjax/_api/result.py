"""The distribution that a fit returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._curve import distribution
from .._curve.distribution import BoundaryTable, Kde, smooth_or_stepped
from .._curve.grid import on_grid, warn_of_a_coarse_grid
from .._designs.class_errors import Biases, doubt_of_number
from .._designs.classes import Bars
from .._designs.keywords import Bias, as_function, power_of
from .._engine import plan
from .._engine.compiling import compiled, runs_now, usual_rules
from .._engine.host import (
    AnyArray,
    Numbers,
    as_count,
    as_level,
    as_points,
    as_shape,
    at_any_points,
    known,
    on_their_device,
    refuse,
    report,
    usable,
)
from .._engine.numerics import Indexable, look_up
from .._engine.status import Status, flag, has_failed, nan_if_failed, worst
from .._inference import doubts, intervals, other_columns
from .._inference.critical import Band, Estimate
from .._inference.other_columns import as_other_column
from .._samples.sample import Sample
from .._samples.ties import may_be_tied
from .plotting import curves_of, draw_curves
from .storage import as_html, as_one_line, restored, stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_GRID_POINTS = 2**24
_MOST_BAND_POINTS = 2**16
_MOST_BAND_TERMS = 2**27


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Indexable):
    """An estimate of the true distribution, as returned by `fit`.

    It holds the sample's values with their corrected masses, and a smooth curve through them.

    - The masses give `mean`, `median`, `std`, and with `smooth=False` `cdf`, `survival` and
      `quantile`. None of these depends on the bandwidth, and they are the figures to report.
    - The curve gives `pdf`, `logpdf`, `grid`, `hazard`, `sample`, and by default `cdf`, `survival`
      and `quantile`. These agree with each other, as the functions of one distribution.
    - Discrete values, and samples with a point mass, get the steps of the masses from those last
      three, unless you give `smooth=True`.

    It is a pytree, and it pickles. A `Fit` that comes out of `jax.vmap` holds a batch: its
    attributes and the results of its methods then start with the batch's axes.
    `fits[2]` picks one of them.
    """

    _status: Array
    _kde: Kde
    _bars: Bars | None = None

    @property
    def status(self) -> Array:
        """An integer; see `Status`. If it is a failure, every number is NaN."""
        return statuses(self)[0]

    @property
    def interval_status(self) -> Array:
        """0 if errors, intervals and bands can be trusted, or else the `Status` that says why not.

        `status` shows this too, unless it has a doubt of its own about the bandwidth.
        """
        return statuses(self)[1]

    @property
    def bandwidth(self) -> Array:
        """The bandwidth h. With `scale="log"` it is that of log y."""
        return self._kde.bandwidth

    @property
    def mean(self) -> Array:
        """Cox's estimate of the true mean, Σ pᵢYᵢ. It warns if there is `unplaced` mass."""
        doubts.warn_of_the_mean(self._kde.sample)
        return self._described()["mean"]

    @property
    def median(self) -> Array:
        """The least value with half of the mass at or below it, or `inf` if that is `unplaced`.

        It is `quantile(0.5, smooth=False)`.
        """
        return self.quantile(0.5, smooth=False)

    @property
    def std(self) -> Array:
        """The estimate σ̂ of the true standard deviation, the root of Σ pᵢ(Yᵢ − mean)²."""
        doubts.warn_of_the_mean(self._kde.sample)
        return self._described()["std"]

    @property
    def effective_size(self) -> Array:
        """1 / Σ pᵢ²: the size of an unbiased sample that would be as informative."""
        return self._described()["effective_size"]

    @property
    def design_effect(self) -> Array:
        """How many times clusters and strata multiply the variance of the mean: 1 without them.

        `effective_size` allows for unequal masses, and this for the likeness within clusters.
        """
        return apply(self, intervals.design_effect)

    @property
    def total(self) -> Array:
        """The population's size, Σ wᵢ / ω(Yᵢ), if the weights and the bias are on a true scale."""
        return self._described()["total"]

    @property
    def unplaced(self) -> Array:
        """The share that outlasts a censored last exit, which `survival` levels off at.

        It is 0 for other samples. `pdf` integrates to the rest, quantiles and draws that fall in it
        are infinite, and `mean` and `std` are restricted: they count it at the last exit.
        """
        return self._described()["unplaced"]

    @property
    def start(self) -> Array:
        """For durations, the time that the fit is conditioned on surviving to, or else −inf.

        It is later than a `start` that was given if many enter together after that, or if the few
        who were at risk early on all ended.
        """
        return self._described()["start"]

    @property
    def mean_error(self) -> Array:
        """The standard error of `mean`, by linearisation, allowing for clusters and strata."""
        self._check_errors()
        return apply(self, intervals.mean_error)

    def mean_interval(self, level: float = 0.95) -> Band:
        """A confidence interval for the true mean, longer on the side to which it is skewed.

        Examples:
            >>> y = lb.models.gamma(3.0).sample(jax.random.key(0), 2000)  # true mean 3
            >>> interval = lb.fit(y).mean_interval(0.99)
            >>> bool(interval.lower < 3 < interval.upper)
            True
        """
        self._check_errors()
        doubts.warn_of_the_mean(self._kde.sample)
        return apply(self, intervals.mean_interval, (self._level(level),), (self._tied(),))

    def quantile_interval(self, q: Numbers, level: float = 0.95) -> Band:
        """A confidence interval for each true quantile.

        Where no value of the sample bounds a quantile, the limit is the end of the support, which
        may be infinite.
        """
        self._check_shares(q)
        chance = self._level(level)
        self._check_errors()
        return self._at(intervals.quantile_interval, q, (chance,))

    def mean_of(self, z: Numbers, level: float = 0.95) -> Estimate:
        """The population's mean of another column, Σ pᵢzᵢ. For True and False it is their share.

        Args:
            z: A row for each of y. It may be missing where a weight or a count is 0.
            level: The probability that the interval covers the truth.

        Examples:
            >>> y = lb.models.gamma(4.0).sample(jax.random.key(0), 2000)
            >>> print(f"{lb.fit(y).mean_of(y > 3.67).value:.1f}")  # the true median
            0.5
        """
        return self._of_column(other_columns.mean_of, z, level)

    def total_of(self, z: Numbers, level: float = 0.95) -> Estimate:
        """The population's total of another column, Σ wᵢzᵢ / ω(Yᵢ), with arguments as in `mean_of`.

        The weights and the bias must be on a true scale. Give each empty plot a row with a weight
        of 0, or the error is wrong. `total_of(1)` is `total` with its error.

        Examples:
            >>> volume, per_hectare = jnp.linspace(0.1, 1.9, 40), jnp.full(40, 10.0)
            >>> print(f"{lb.fit(volume, weights=per_hectare).total_of(volume).value:.0f}")
            400
        """
        total = self._of_column(other_columns.total_of, z, level)
        doubts.warn_of_a_total(self._kde.sample)
        return total

    def pdf(self, x: Numbers) -> Array:
        """The density at x, of any shape, by exact sums."""
        return self._at(distribution.pdf, x)

    def logpdf(self, x: Numbers) -> Array:
        """The log density at x. With the Gaussian kernel it stays finite far into the tails."""
        return self._at(distribution.logpdf, x)

    def cdf(self, x: Numbers, *, smooth: bool | None = None) -> Array:
        """The probability of a value up to x.

        With `smooth=False` it adds up the masses up to x. That is the default for discrete values
        and for a sample with a point mass.

        Examples:
            >>> print(lb.fit([1.0, 2.0, 2.0], 0.5).cdf([0.5, 1.0, 2.0], smooth=False))
            [0.  0.5 1. ]
        """
        return self._at(smooth_or_stepped("cdf", self._kde, smooth), x)

    def survival(self, x: Numbers, *, smooth: bool | None = None) -> Array:
        """The probability of a value beyond x.

        With `smooth=False`, and by default where `cdf` has steps, it is the step curve: for
        durations, that of Kaplan and Meier, of the product-limit estimator or of Vardi.
        """
        return self._at(smooth_or_stepped("survival", self._kde, smooth), x)

    def hazard(self, x: Numbers) -> Array:
        """`pdf` over the smooth `survival`: the rate at which those who last to x end there.

        It is NaN where none last.
        """
        return self._at(distribution.hazard, x)

    def quantile(self, q: Numbers, *, smooth: bool | None = None) -> Array:
        """The inverse of `cdf`, for q from 0 to 1.

        With `smooth=False`, and by default where `cdf` has steps, it is the least value with a
        share q of the mass at or below it. It warns if a quantile lies in a pan or an open class.
        """
        quantiles = self._quantile(q, smooth)
        if not self._status.ndim:
            doubts.warn_of_quantiles(quantiles, *self._kde.sample.response.located)
        return quantiles

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw values from the estimate of the true, unbiased density."""
        return apply(self, distribution.draw, (), (as_shape(shape),), key)

    def grid(self, size: int = plan.GRID_POINTS) -> tuple[Array, Array]:
        """Points over all of the estimate, evenly spaced on its scale, and the density at them.

        This is the fast path: it is within 10⁻³ of the peak of `pdf`, however coarse the grid is
        for the bandwidth. It warns if a thousand points or more still step over the peak.
        """
        size = as_count("size", size, 2, _MOST_GRID_POINTS)
        kde = self._kde._replace(sample=self._kde.sample.in_shared_form())
        x, density = apply(Fit(self._status, kde), on_grid, (), (size,))
        if size >= plan.GRID_POINTS and x.ndim == 1:
            warn_of_a_coarse_grid(x, density, kde.sample.unplaced)
        return x, density

    def band(
        self,
        key: Array,
        x: Numbers,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        curve: str = "pdf",
        replications: int = 1000,
    ) -> Band:
        """A confidence band for the true curve, allowing for the bias of smoothing.

        It takes the observations, or their clusters if given, to be independent draws from
        their strata.

        Args:
            key: A JAX random key.
            x: The points, of any shape.
            level: The probability of covering the true curve.
            simultaneous: Whether to cover it at all of x at once, or at each point alone.
            curve: `"pdf"`, `"cdf"` or `"survival"`.
            replications: How many bootstrap replications a simultaneous band uses.
        """
        look_up(dict.fromkeys(("pdf", "cdf", "survival")), curve, "curve for a band")
        points, chance = self._points(x), self._level(level)
        size = as_count("the number of points in x", points.size, 1, _MOST_BAND_POINTS)
        most = min(_MOST_BAND_TERMS // size, _MOST_BAND_POINTS)
        draws = as_count("replications", replications, 20, most)
        self._check_errors(*[Status.COARSE] * (curve == "pdf"))
        draws *= simultaneous
        if curve == "pdf":
            return self._at(intervals.density_band, x, (chance,), (draws, self._tied()), key)
        return self._at(intervals.cumulative_band, x, (chance,), (draws, curve), key)

    @usual_rules()
    def biased(self, bias: Bias) -> "Fit":
        """The same population by `"length"`, `"area"`, `"volume"` or any function of size.

        Each mass is multiplied by ω at its value, and the bandwidth is kept. So the result's
        quantiles are the D10, D50 and D90 on that basis, and its mean is Sauter's by area and
        De Brouckere's by volume.

        Examples:
            >>> print(lb.fit([1.0, 2.0, 3.0], 0.5, bias=None).biased("length").mean.round(3))
            2.333
        """
        if self._status.ndim:
            return jax.vmap(lambda one: one.biased(bias))(self)
        sample = self._kde.sample
        if known(sample.unplaced, 0) > 0:
            raise ValueError("mass beyond the last exit is unplaced, so its size is not known")
        omega = as_function(bias, "biased", sample.high)
        removed = None
        if self._bars is not None and callable(bias):  # a falling one undoes a bias
            removed = Biases.of(lambda y: 1 / omega(y), self._bars.edges)
        tilted, h, status, found = _tilted(self, omega(sample.values), removed, power_of(bias) or 0)
        report(found)
        return assemble(self._kde._replace(sample=tilted, bandwidth=h), status, self._bars)

    @usual_rules()
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        naive: bool = True,
        curve: str = "pdf",
        band: bool = False,
        rug: bool = True,
        smooth: bool = False,
        **line_options: Any,
    ) -> "Axes":
        """Draw the corrected curve. Needs the extra `plot`.

        On a logarithmic axis the density is per unit of log₁₀, so that areas are shares.

        Args:
            ax: The matplotlib axes to draw on; new ones by default. If their x-limits were set, the
                curve fills them.
            label: The curve's name in the legend.
            naive: Whether to add, dashed, the curve that ignores how the sample was collected.
            curve: `"pdf"`, `"cdf"`, `"survival"` or `"hazard"`.
            band: Whether to shade a 95% pointwise confidence band.
            rug: Whether to mark the observations along the bottom, or to draw classes as bars.
            smooth: Whether to draw the CDF or survival as a curve, and not as steps.
            **line_options: Passed to `ax.plot`, such as `color` or `linestyle`.
        """
        if self._status.ndim:
            raise ValueError("this is a batch of fits: pick one, as in fits[0].plot()")
        if (status := Status(int(self.status))).failed:
            raise ValueError(f"this fit failed: {status.message}")
        look_up(distribution.CURVES, curve, "curve")
        shown = curves_of(self, curve, smooth, naive, band, rug, ax)
        return draw_curves(ax, shown, label, line_options)

    def __repr__(self) -> str:
        return as_one_line(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[k] for k in range(len(self._status)))

    def __getstate__(self) -> dict[str, Any]:
        return stored(self._kde, self._status, self._bars)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(assemble(*restored(state))))

    @on_their_device
    def _at(
        self, function: Callable[..., Any], x: Numbers, arrays: tuple[Any, ...] = (), *rest: Any
    ) -> Any:
        """`apply`, for a function whose first array holds points."""
        return at_any_points(lambda x: apply(self, function, (x, *arrays), *rest), self._points(x))

    @on_their_device
    def _of_column(self, function: Callable[..., Estimate], z: Numbers, level: float) -> Estimate:
        column, fits_rows = as_other_column(z, self._kde.sample)
        estimate = apply_to_column(self, function, column, fits_rows, self._level(level))
        if not self._status.ndim:
            doubts.warn_of_errors(estimate.status)
        return estimate

    @usual_rules()
    def _points(self, x: Numbers, name: str = "x") -> AnyArray:
        return as_points(x, self._kde.sample.dtype, name)

    def _quantile(self, q: Numbers, smooth: bool | None = None) -> Array:
        self._check_shares(q)
        return self._at(smooth_or_stepped("quantile", self._kde, smooth), q)

    def _check_shares(self, q: Numbers) -> None:
        shares = known(self._points(q, "q"), np.zeros(1))
        refuse(~((shares >= 0) & (shares <= 1)), shares, "q", "not between 0 and 1")

    @usual_rules()
    def _level(self, level: Numbers) -> AnyArray:
        return as_level(level, self._kde.sample.dtype)

    def _naive(self) -> "Fit":
        """With the same bandwidth, but equal masses."""
        kde = self._kde._replace(sample=_unweighted(self._kde.sample))
        return assemble(kde, self._status)

    def _tied(self) -> bool:
        return may_be_tied(self._kde.sample)

    def _described(self) -> dict[str, Array]:
        return apply(self, intervals.described)

    def _check_errors(self, *also: Status) -> None:
        """Warn of the doubts that concern every error, and of these others."""
        if runs_now() and not self._status.ndim:
            doubts.warn_of_errors(statuses(self)[2], *also)


def assemble(kde: Kde, status: Array, bars: Bars | None = None) -> Fit:
    """The `Fit` of an estimate, with its sample padded and its boundary corrections tabulated."""
    kde = kde._replace(sample=kde.sample.padded(), tables=())
    if kde.rescaled:
        kde = kde._replace(tables=_tabulate_boundaries(kde))
    return Fit(status, kde, bars)


_unweighted = compiled()(Sample.unweighted)


@compiled("power")
def _tilted(
    fit: Fit, omega: Array, removed: Biases | None, power: int
) -> tuple[Sample, Array, Array, Array]:
    """The sample with its masses times ω, the new fit's h and status, and the status ω adds."""
    sample = fit._kde.sample
    mean = jnp.sum(sample.masses * omega)
    bad = ~(jnp.all(omega >= 0) & usable(mean)[0]) | (sample.placed < 1)
    tilted = sample.with_masses(sample.masses * jnp.where(bad, 1, omega))
    expansion = tilted.expansion * jnp.where(bad, 1, mean) * sample.high**power
    doubt = flag((tilted.total < 2) & sample.response.stepped, Status.DOMINATED)
    if removed is not None:
        doubt = doubt_of_number(tilted, removed)
    negative = flag((sample.low < 0) & (power > 0), Status.NOT_POSITIVE)
    found = worst(doubt, negative, flag(bad, Status.BAD_BIAS))
    # Whether one value held most of the old masses says nothing of the new ones.
    of_sample, of_fit = (old * (old != Status.DOMINATED) for old in (sample.status, fit._status))
    tilted = tilted._replace(expansion=expansion, status=worst(of_sample, doubt))
    status = worst(of_sample, of_fit, found)
    return tilted, nan_if_failed(status, fit.bandwidth), status, found


@compiled()
def _tabulate_boundaries(kde: Kde) -> tuple[BoundaryTable, ...]:
    if kde.bandwidth.ndim:
        return jax.vmap(_tabulate_boundaries)(kde)
    return distribution.tabulate_boundaries(sanitised(kde).smoothed())


def sanitised(kde: Kde) -> Kde:
    """A failed fit's NaN bandwidth must not reach gradients that it shares with its batch."""
    return kde._replace(bandwidth=usable(kde.bandwidth)[1])


@compiled("function", "settings", terms=("fit", "arrays"))
def apply(
    fit: "Fit",
    function: Callable[..., Any],
    arrays: tuple[Any, ...] = (),
    settings: tuple[Any, ...] = (),
    key: Array | None = None,
) -> Any:
    """Call `function` on each fit of a batch, each with its own key, and blank out failures."""
    if fit._status.ndim:
        keys = None if key is None else jax.random.split(key, len(fit._status))
        return jax.vmap(lambda one, key: apply(one, function, arrays, settings, key))(fit, keys)
    arrays = arrays if key is None else (key, *arrays)
    result = function(sanitised(fit._kde), *arrays, *settings)
    scalars = [leaf for leaf in jax.tree.leaves(fit) if not jnp.ndim(leaf)]
    status = _status_unless_altered(fit._status, scalars)
    return jax.tree.map(functools.partial(nan_if_failed, status), result)


@compiled("function")
def apply_to_column(
    fit: "Fit", function: Callable[..., Estimate], z: Array, fits_rows: Array, level: Array
) -> Estimate:
    if fit._status.ndim:
        each = jax.vmap(lambda one, z, fits: apply_to_column(one, function, z, fits, level))
        return each(fit, z, fits_rows)
    sample = fit._kde.sample
    status = _status_unless_altered(fit._status, jax.tree.leaves(fit))
    return function(
        sample,
        jnp.where(fits_rows, z, jnp.nan),
        level,
        worst(status * has_failed(status), sample.status),
    )


@compiled()
def statuses(fit: "Fit") -> tuple[Array, Array, Array]:
    """The fit's status, that of its intervals, and the doubt that only concerns the intervals."""
    if fit._status.ndim:
        return jax.vmap(statuses)(fit)
    status, sample = _status_unless_altered(fit._status, jax.tree.leaves(fit)), fit._kde.sample
    doubt = jnp.where(has_failed(status), 0, doubts.doubt(sample))
    return *doubts.combined(status, sample, doubt), doubt


def _status_unless_altered(status: Array, leaves: list[Array]) -> Array:
    """An optimiser's step turns the infinities that a fit holds into NaN."""
    gaps = [jnp.isnan(leaf).any(range(status.ndim, leaf.ndim)) for leaf in leaves]
    altered = jnp.stack(gaps).any(axis=0) & ~has_failed(status)
    return worst(status, flag(altered, Status.ALTERED))
