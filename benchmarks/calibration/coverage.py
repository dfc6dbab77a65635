"""How often a cell's 95% intervals cover, and how wide they are beside the plain ones."""

import functools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lbjax as lb
from lbjax._samples.influences import Clusters, student_critical

from ..measure import in_batches
from .cells import Cell

QUANTILES = {"10%": 0.1, "median": 0.5, "90%": 0.9}
KINDS = ("mean", *QUANTILES, "survival", "whole CDF", "density", "whole density")
# Samples are padded to these, so that cells share compiled code.
_LENGTHS = (300, 1000, 2000, 4000)


class Coverage(NamedTuple):
    ours: float  # of a pointwise band, the average over its points
    worst_point: float
    plain: float  # NaN where there is no plain interval
    width: float  # our median width over the plain interval's


class Result(NamedTuple):
    cell: str
    doubted: float  # the share of samples whose `interval_status` is not OK
    intervals: dict[str, Coverage]


def _plain_intervals(fit, x, q):
    """Student's, with linearised errors, around the same estimates; and Woodruff's."""
    sample, smoothed, h = fit._kde.sample, fit._kde.smoothed().sample, fit.bandwidth
    clusters, scale = Clusters.of(sample), fit._kde.scale
    t = student_critical(jnp.float32(0.95), clusters.number - 1)

    def student(g):
        estimate, influences = clusters.influences(g)
        return estimate + t * clusters.standard_error(influences) * jnp.array([-1, 1])

    def share(x):
        return student((sample.values <= x).astype(x.dtype))

    def density(z):
        u = (z - smoothed.values) / h
        return scale.density_back(student((3 - u**2) / 2 * jax.scipy.stats.norm.pdf(u) / h), z)

    def woodruff(q):
        lower, upper = share(fit.quantile(q, smooth=False))
        shares = q + (upper - lower) / 2 * jnp.array([-1, 1])
        limits = fit.quantile(jnp.clip(shares, 0, 1), smooth=False)
        return jnp.where(shares <= 0, fit._kde.support.low, jnp.where(shares >= 1, np.inf, limits))

    return {
        "mean": fit.mean + t * fit.mean_error * jnp.array([[-1], [1]]),
        "quantiles": jax.vmap(woodruff, out_axes=1)(q),
        "density": jax.vmap(density, out_axes=1)(scale.forward(x)),
        "survival": 1 - jax.vmap(share, out_axes=1)(x)[::-1],
    }


@functools.cache
def _program(basis=None, **options):
    def intervals(columns, shared):
        (x, low), q, key = shared, jnp.array(list(QUANTILES.values())), jax.random.key(0)
        if "edges" in columns:
            fit = lb.fit_classes(**columns, **options, basis=basis)
        else:
            fit = lb.fit(**columns, **options, support=(low, np.inf))
            fit = fit.biased(basis) if basis else fit
        ours = {
            "mean": fit.mean_interval(),
            "quantiles": fit.quantile_interval(q),
            "density": fit.band(key, x),
            "survival": fit.band(key, x, curve="survival"),
            "whole density": fit.band(key, x, simultaneous=True),
            "whole CDF": fit.band(key, x, simultaneous=True, curve="cdf"),
        }
        limits = {k: jnp.stack([b.lower, b.upper]).reshape(2, -1) for k, b in ours.items()}
        return limits, _plain_intervals(fit, x, q), fit.interval_status, fit.unplaced

    return in_batches(intervals, 50)


def padded(columns):
    if "edges" in columns:
        return columns
    count, n = columns["y"].shape
    extra = [(0, 0), (0, next(length for length in _LENGTHS if length >= n) - n)]
    seen = np.pad(np.ones((count, n), bool), extra)
    return {name: np.pad(column, extra) for name, column in columns.items()} | {"counts": seen}


def _coverage(ours, plain, truth, whole=False):
    def covers(limits):
        # The slack is for a limit that is exactly the true value, but in float32.
        return (limits[:, 0] <= truth * (1 + 1e-6)) & (truth * (1 - 1e-6) <= limits[:, 1])

    def width(limits):
        with np.errstate(invalid="ignore"):  # both limits of a plain quantile may be infinite
            return np.median(np.nan_to_num(limits[:, 1] - limits[:, 0], posinf=np.inf).mean(axis=1))

    if whole:
        return Coverage(*[covers(ours).all(axis=1).mean()] * 2, np.nan, np.nan)
    with np.errstate(divide="ignore"):
        ratio = 1.0 if width(ours) == width(plain) else width(ours) / width(plain)
    return Coverage(
        covers(ours).mean(), covers(ours).mean(axis=0).min(), covers(plain).mean(), ratio
    )


def measured(cell: Cell, replications: int) -> Result:
    columns = cell.draw(np.random.default_rng(zlib.crc32(cell.name.encode())), replications)
    x, shares, densities = cell.truth.truths()
    program = _program(**cell.options)
    ours, plain, statuses, unplaced = program(padded(columns), (x, cell.truth.low))
    # With unplaced mass, the interval is for the mean that is restricted to the last exit.
    last = columns["y"].max(axis=1) if "y" in columns else np.inf
    mean = cell.truth.restricted_mean(np.where(unplaced > 0, last, np.inf))
    found = {"mean": _coverage(ours["mean"], plain["mean"], mean[:, None])}
    for k, (name, q) in enumerate(QUANTILES.items()):
        limits = (kind["quantiles"][..., k, None] for kind in (ours, plain))
        found[name] = _coverage(*limits, cell.truth.quantile(q))
    found["survival"] = _coverage(ours["survival"], plain["survival"], 1 - shares)
    found["whole CDF"] = _coverage(ours["whole CDF"], None, shares, whole=True)
    if cell.truth.densities is not None:
        found["density"] = _coverage(ours["density"], plain["density"], densities)
        found["whole density"] = _coverage(ours["whole density"], None, densities, whole=True)
    return Result(cell.name, np.mean(statuses != lb.Status.OK), found)
