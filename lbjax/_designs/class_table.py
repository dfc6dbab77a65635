"""Checking a table of size classes, with errors that name the class."""

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.compiling import is_traced
from .._engine.host import (
    AnyArray,
    ColumnError,
    Numbers,
    as_array,
    as_count,
    as_interval,
    as_positive,
    as_vector,
    at_any_points,
    host_only,
    known,
)
from .._engine.numerics import Elementwise
from .._engine.status import warn

_MOST_CLASSES = 2**16
# The share of the population that the last digit of the amounts may move without a word.
_MOST_ROUNDED = 0.1


def checked_table(
    edges: Numbers, amounts: Numbers, support: Numbers | None, omega: Elementwise
) -> tuple[AnyArray, AnyArray]:
    """The edges and the amounts, in rising order if they are concrete."""
    bounds, shares = as_array("edges", edges), as_vector("amounts", amounts)
    given_as = bounds.dtype
    as_count("the number of classes", len(shares), 1, _MOST_CLASSES)
    if bounds.shape == (len(shares), 2) and not is_traced(bounds):
        bounds = _joined(bounds)
    if bounds.shape != (len(shares) + 1,):
        raise ValueError(
            f"{len(shares)} classes need {len(shares) + 1} edges, but edges has shape "
            f"{bounds.shape}: the last class needs both of its own, and an open one ends at inf"
        )
    if is_traced(bounds):
        if support is not None:
            raise ValueError("support needs concrete edges: slice the edges and amounts instead")
        return bounds, shares
    sizes = bounds.astype(float)
    rising = np.sign(sizes[-1] - sizes[0]) >= 0
    with np.errstate(invalid="ignore"):
        _refuse_class(
            ~(np.diff(sizes) * (1 if rising else -1) > 0), sizes, "is empty or overlaps another"
        )
    given = known(shares, np.ones(1))
    _refuse_class(~((given >= 0) & (given < np.inf)), sizes, "has a negative or missing amount")
    if not rising:
        sizes, shares = sizes[::-1], shares[::-1]
    if support is not None:
        sizes, shares = _within(sizes, shares, *_at_edges(support, sizes, given_as))
    if np.isfinite(sizes).sum() < 2:
        raise ValueError("the classes need at least two finite edges")
    _check_mass(sizes, shares, omega)
    return sizes.astype(bounds.dtype if bounds.dtype.kind == "f" else float), shares


def _refuse_class(bad: np.ndarray, edges: np.ndarray, fault: str) -> None:
    if bad.any():
        k = int(bad.argmax())
        others = f", as do {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise ColumnError(
            f"the class from {edges[k]:g} to {edges[k + 1]:g}, {{place}}, {fault}{others}", row=k
        )


def _joined(pairs: np.ndarray) -> np.ndarray:
    """From a row of edges for each class."""
    descending = pairs[-1].min() < pairs[0].min()
    starts, ends = np.sort(pairs.astype(float), axis=1).T[:: -1 if descending else 1]
    apart = ~np.isclose(starts[1:], ends[:-1], rtol=1e-9, atol=0)
    if apart.any():
        k = int(apart.argmax()) + 1
        fault = "leaves a gap after" if (starts[k] > ends[k - 1]) != descending else "overlaps"
        raise ColumnError(
            f"the class from {starts[k]:g} to {ends[k]:g}, {{place}}, {fault} the one that "
            f"ends at {ends[k - 1]:g}: each class must begin where the last one ends. Ages "
            "10–14 run from 10 to 15, and rounded sizes 10–14 from 9.5 to 14.5",
            row=k,
        )
    return np.append(starts, ends[-1])


def _at_edges(support: Numbers, edges: np.ndarray, edges_dtype: np.dtype) -> np.ndarray:
    """The bounds, each moved to the edge that it differs from only by rounding, if there is one."""
    bounds = as_interval("support", support, np.dtype(float))
    dtypes = float, edges_dtype, as_array("support", support).dtype
    rounding = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating))
    with np.errstate(invalid="ignore"):  # ∞ − ∞ is NaN, which `argmin` rightly picks
        nearest = edges[np.abs(edges[:, None] - bounds).argmin(axis=0)]
    return np.where(np.isclose(nearest, bounds, rtol=2 * rounding, atol=0), nearest, bounds)


def _within(
    edges: np.ndarray, shares: AnyArray, low: float, high: float
) -> tuple[np.ndarray, AnyArray]:
    kept = np.flatnonzero((edges[1:] > low) & (edges[:-1] < high))
    if not len(kept):
        raise ValueError(f"no class lies within the support ({low:g}, {high:g})")
    for bound, k, beyond in (
        (low, kept[0], slice(kept[0])),
        (high, kept[-1], slice(kept[-1] + 1, None)),
    ):
        cut = edges[k] < bound < edges[k + 1]
        if cut and not is_traced(shares) and shares[k] and shares[beyond].any():
            warn(
                f"the class from {edges[k]:g} to {edges[k + 1]:g} keeps all of its amount, though "
                f"part of it must lie beyond the bound {bound:g}: put the bound at one of its edges"
            )
    return np.clip(edges[kept[0] : kept[-1] + 2], low, high), shares[kept[0] : kept[-1] + 1]


def _bias_at(omega: Elementwise, sizes: np.ndarray) -> AnyArray:
    return at_any_points(lambda sizes: omega(jnp.asarray(sizes)), sizes)


@host_only
def _check_mass(edges: np.ndarray, amounts: np.ndarray, omega: Elementwise) -> None:
    if not amounts.any():
        raise ValueError("every amount is 0, so the classes have no density")
    at_edges = _bias_at(omega, np.nan_to_num(edges[:-1], neginf=2 * edges[1] - edges[-2] - 1))
    if (unseen := (amounts > 0) & ~(known(at_edges, np.ones(1)) > 0)).any():
        k = int(np.flatnonzero(unseen)[-1])
        share = amounts[k] / amounts.sum()
        raise ValueError(
            f"the class from {edges[k]:g} to {edges[k + 1]:g} holds {share:.2%} of the amount and "
            "reaches sizes where the bias is 0. It could hold any number of items, so their "
            f"distribution is undetermined: fit above it, with support=({edges[k + 1]:g}, inf), "
            'or give the amounts\' own basis, as in basis="volume"'
        )


def _last_digit(amounts: np.ndarray) -> float:
    """The step to which they were rounded, or 0."""
    steps = 10.0 ** -np.arange(6)
    return next(
        (s for s in steps if np.allclose(amounts / s, np.round(amounts / s), 2e-7, 1e-9)), 0
    )


def counted_size(size: Numbers, given: Numbers, kept: AnyArray, power: int | None) -> AnyArray:
    """The number of items in the classes that were kept. It warns if those cannot be a tally."""
    number = as_positive("size", size, np.dtype(np.float32), scalar=True)
    if is_traced(number, kept):
        return number
    amounts, everything = (as_vector("amounts", a).astype(float) for a in (kept, given))
    if np.isclose(everything.sum(), number):
        number = np.float32(amounts.sum())
    each = number / amounts.sum()
    slack = _last_digit(amounts) * each * (1 + len(amounts) * amounts / amounts.sum()) / 2
    whole = np.abs(amounts * each - np.round(amounts * each)) <= slack + 1e-6 * (1 + amounts * each)
    # Coarsely rounded shares could be any counts, but by volume they are nearly always weights.
    weights = (
        power == 3
        and slack.max() > 0.5
        and not (np.isclose(each, 1, 0.01) and np.all(amounts % 1 == 0))
    )
    if weights or not whole.all():
        warn(
            f"size={number:g} is for a tally, and these amounts are not counts of so many. If "
            f"the items were drawn by number and then weighed or imaged, give weighed={number:g}: "
            "the errors are wrong without it"
        )
    return number


@host_only
def warn_of_rounding(edges: AnyArray, amounts: AnyArray, omega: Elementwise) -> None:
    """Under a bias, the last digit of a fine class may stand for much of the population."""
    edges, amounts = edges.astype(float), amounts.astype(float)
    step = _last_digit(amounts)
    centres = np.where(np.isfinite(edges[1:]), (edges[:-1] + edges[1:]) / 2, edges[:-1])
    at_centres = _bias_at(omega, np.maximum(centres, edges[1:].min() / 2))
    if not step or is_traced(at_centres):
        return
    # An empty class beside a filled one may have been rounded to 0.
    near = (np.convolve(amounts, [1, 1, 1])[1:-1] > 0) & ((amounts > 0) | (edges[:-1] > 0))
    worth = near / np.maximum(jax.device_get(at_centres).astype(float), 1e-300)
    moved = step / 2 * np.linalg.norm(worth) / (amounts @ worth)
    if moved > _MOST_ROUNDED and np.ptp(worth[near]) > 0:
        k = int(worth.argmax())
        warn(
            f"the answer hangs on the rounding of a few fine classes: ±{step / 2:g} in their "
            f"amounts, from the class {edges[k]:g} to {edges[k + 1]:g} up, is {moved:.0%} of the "
            "population. Give more digits, or fit the larger sizes alone with support="
        )
