"""From amounts in size classes to masses on a fine, even mesh of a logarithmic scale.

A table with more classes than a spline needs is fitted in merged classes. Exact shares are then
dealt out again by the given ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.compiling import compiled, is_traced
from .._engine.host import AnyArray, on_host, padded, report, usable, working_dtype
from .._engine.numerics import (
    cumsum_from_the_end,
    dot,
    in_each_class,
    power_of_two_above,
    ratio_or_zero,
    search,
)
from .._engine.status import Status, flag, has_failed, worst
from .._samples.sample import Sample, sum_by
from .._samples.support import Scale
from .class_errors import (
    Biases,
    SplineResponse,
    doubt_of_number,
    in_three_fullest,
    nearly_open_from,
)
from .keywords import Bias, as_function
from .log_spline import (
    Classes,
    Padding,
    Tails,
    empty_cliffs,
    find_open,
    fit_log_density,
    if_cut_short,
)
from .prepare import weighted_sample

_LEAST_NODES, _MOST_NODES, _NODES_PER_CLASS = 2**11, 2**15, 32
_LEAST_PADDED = 16  # classes
# In steps of the mesh. It is just wide enough to leave no ripple between the nodes.
_BANDWIDTH = 1.25
# How far below the first inner edge the scale stays logarithmic, for a density that rises from 0.
_SHIFT = 1 / 64
_FADING = 0.4  # how the density nears size 0: as a lognormal one at 0, and as a gamma one at 1
_MOST_MISFIT, _MOST_DEVIATIONS = 0.02, 6
# The bandwidth covers the rounding of the nodes, but must stay well within a class.
_OVER_ROUNDING, _WITHIN_A_CLASS = 16, 1 / 8
_FAINTEST = 1e-15  # a node's share. Derivatives divide by its square, which float32 must hold
# The spline's cost grows as the cube of this. It already follows a peak of 1% of the amount.
MOST_FITTED = 128


class Bars(NamedTuple):
    """The classes that were fitted, for a picture on any basis. Padding has no width."""

    edges: Array
    ratios: Array  # of each given share to the fitted one
    given: Any = None  # the number of classes before any were merged. Format 5 merged none.

    @property
    def number(self) -> int:
        return len(self.ratios) if self.given is None else int(*on_host(self.given))

    def unpadded(self) -> "Bars":
        edges, ratios = on_host(self.edges, self.ratios)
        return Bars(edges[: self.number + 1], ratios[: self.number])


class Mesh(NamedTuple):
    nodes: Array
    shares: Array  # of the sampled amount, at each node
    bandwidth: Array
    scale: Scale
    bars: Bars
    response: SplineResponse
    total: Array
    status: Array


def from_classes(
    edges: AnyArray, amounts: AnyArray, bias: Bias, measure: Bias, size: Any, weighed_items: Any
) -> tuple[Sample, Mesh]:
    """The masses are the amounts over `bias`. `measure` is how much one item adds to an amount."""
    dtype = jnp.promote_types(working_dtype(edges), working_dtype(amounts))
    scale = amounts.max() if isinstance(amounts, np.ndarray) else 1
    edges, amounts = edges.astype(dtype), (amounts / scale).astype(dtype)
    edges, amounts, count = _rising_and_padded(edges, amounts)
    finite = lax.stop_gradient(jnp.where(jnp.isinf(edges), 0, edges))
    removed, omega = (as_function(b, "fit_classes", jnp.abs(finite).max()) for b in (bias, measure))
    table = edges, amounts, count, removed(finite) <= 0, omega(0 * finite[0]) <= 0
    each = jnp.ones(min(len(amounts), MOST_FITTED), dtype)
    if weighed_items is None:
        mesh = _mesh(*table, None if size is None else size * each)
        items = mesh.shares * (1 if size is None else size)
    else:
        # How many items an amount stands for depends on the curve within its class.
        rough = _mesh(*table, weighed_items * each)
        mesh = _mesh(*table, _as_items(rough, omega(rough.nodes), weighed_items)[1])
        items = _as_items(mesh, omega(mesh.nodes), weighed_items)[0]
    report(mesh.status * has_failed(mesh.status))
    sample = weighted_sample({"y": mesh.nodes, "weights": mesh.shares}, bias, False)[0]
    return _as_counted(sample, mesh, items, scale, Biases.of(removed, mesh.bars.edges)), mesh


def _rising_and_padded(edges: AnyArray, amounts: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Also gives the number of classes. Concrete edges already rise."""
    count, length = len(amounts), max(power_of_two_above(len(amounts)), _LEAST_PADDED)
    if is_traced(edges):
        edges, amounts = (jnp.where(edges[0] > edges[-1], a[::-1], a) for a in (edges, amounts))
    last_repeated = np.minimum(np.arange(length + 1), count)
    return edges[last_repeated], padded(amounts, length, 0), np.int32(count)


@compiled()
def _as_items(mesh: Mesh, weights: Array, number: Array) -> tuple[Array, Array]:
    """How many items lie at each node, and for each class, what turns its share into a count.

    A class's weight has the variance Σ ω² over its items, as a count of (Σ ω)² / Σ ω² has. The
    items in a pan cannot be numbered, so they count as the heaviest that could be in it.
    """
    edges, in_pan = mesh.bars.edges, mesh.nodes < mesh.response.located[0]
    weights = jnp.where(in_pan, jnp.max(weights * in_pan), weights)
    weights = jnp.maximum(weights, 1e-12 * weights.max())
    inside = in_each_class(edges, mesh.nodes)
    # The number is shared out by the given amounts, since a rough curve may miss the finest class.
    given = dot(mesh.bars.ratios, inside.astype(weights.dtype)) * mesh.shares
    total = number / jnp.sum(given / weights * ~in_pan)
    near = inside * (mesh.shares + 1e-15)
    typical = ratio_or_zero(dot(near, weights), near.sum(axis=1))
    return total * mesh.shares / weights, total / jnp.where(typical > 0, typical, weights.max())


@compiled()
def _as_counted(sample: Sample, mesh: Mesh, items: Array, scale: float, biases: Biases) -> Sample:
    """With the expected number of items at each node as its count."""
    kept = jnp.maximum(mesh.shares, sample.masses) > _FAINTEST
    counts = jnp.where(kept, jnp.maximum(items, _FAINTEST), 0)
    expansion = sample.expansion * mesh.total * jnp.asarray(scale, sample.dtype)
    counted = sample._replace(counts=counts, expansion=expansion).with_masses(
        sample.masses * (counts > 0)
    )
    counted = counted._replace(response=mesh.response)
    failure = sample.status * has_failed(sample.status)
    return counted._replace(status=worst(failure, mesh.status, doubt_of_number(counted, biases)))


@compiled()
def _mesh(
    edges: Array, amounts: Array, given: Array, unseen: Array, weightless: Array, size: Array | None
) -> Mesh:
    """The first `given` classes are real. `size` has a number for each class that is fitted.

    `unseen` marks the edges at which the bias is 0, and `weightless` is whether an item of size 0
    adds nothing to an amount.
    """
    padding = Padding(len(amounts) - given)
    real, nodes = padding.real(amounts), _NODES_PER_CLASS * len(amounts)
    valid = jnp.all(edges[1:] > edges[:-1], where=real) & amounts.any()
    valid &= jnp.sum(jnp.isfinite(edges) & padding.real(edges)) > 1
    valid &= jnp.all((amounts >= 0) & (amounts < jnp.inf) & ~(unseen[:-1] & (amounts > 0)))
    if size is not None:
        valid &= usable(size)[0].all()
        size = usable(size)[1]
    edges = jnp.where(
        valid, edges, 1 + jnp.minimum(jnp.arange(len(edges)), given).astype(edges.dtype)
    )
    amounts, unseen = jnp.where(valid, amounts, real), unseen & valid
    shares = amounts / amounts.sum()
    between, given_shares = jnp.where(real[1:], edges[1:-1], edges[1]), shares  # all finite
    if too_many := len(shares) > MOST_FITTED:
        kept, padding = kept_edges(shares, given), Padding(0 * given)
        edges, shares, unseen = edges[kept], merged(shares, kept), unseen[kept]
    count, real, of_ends = padding.last(edges), padding.real(shares), padding.ends

    filled, cliffs = shares > 1e-30, jnp.zeros(len(shares), bool)
    if size is not None:
        cliffs = empty_cliffs(shares * size)
        # An empty class is a count like any other, up to one class beyond the last filled one.
        wider = jnp.pad(filled, 1)
        near = (wider[:-2] | filled | wider[2:]).astype(jnp.int32)
        filled = (jnp.cumsum(near) > 0) & (cumsum_from_the_end(near) > 0) & ~unseen[:-1] & ~cliffs
        filled &= real
    open_ends = jnp.isinf(of_ends(edges)) | jnp.stack([unseen[0] & (count > 1), False])
    scale, ends = _closed(edges, shares, open_ends, filled, padding)
    nodes, count = min(max(nodes, _LEAST_NODES), _MOST_NODES), count.astype(edges.dtype)
    origin, unit = ends[0], (ends[-1] - ends[0]) / count
    t = (jnp.arange(nodes, dtype=edges.dtype) + 0.5) * (count / nodes)
    is_open, apart = find_open(edges, shares, weightless, padding)
    # An empty open class may be so by chance, so the curve goes on into it as into a closed one.
    apart &= of_ends(filled) & ~(jnp.isinf(of_ends(edges)) & (of_ends(shares) == 0))
    fading, in_units = (edges[0] == 0) * _FADING * unit, padding.extended((ends - origin) / unit)
    classes = Classes(in_units, shares, filled, cliffs, open_ends, apart, fading, padding)
    on_mesh, loadings = _curve_and_tails(classes, size, t, unit)
    on_mesh, ratios, misfit = _compared(on_mesh, t, classes, size)
    if too_many and size is None:
        cuts = (scale.forward(between) - origin) / unit * (nodes / count)
        cuts = jnp.where(jnp.arange(1, len(given_shares)) < given, cuts, nodes)
        on_mesh = dealt_out(on_mesh, cuts, given_shares)

    of_closed = padding.with_ends(shares, open_ends | apart, 0)
    cut_short = None if size is None else if_cut_short(on_mesh, t, classes.edges, of_closed)
    known = jnp.where(
        is_open & (of_ends(shares) > 0), padding.next_to_ends(edges), jnp.array([-jnp.inf, jnp.inf])
    )
    rounding = jnp.abs(ends) + jnp.abs(scale.back(ends)) * jnp.exp(-ends)
    bandwidth = jnp.maximum(
        _BANDWIDTH * unit * count / nodes,
        _OVER_ROUNDING * jnp.finfo(edges.dtype).eps * rounding.max(),
    )
    status = worst(
        flag(~valid, Status.BAD_CLASSES),
        flag(misfit, Status.NOT_CONVERGED),
        flag(bandwidth > _WITHIN_A_CLASS * unit, Status.NEEDS_FLOAT64),
    )
    fullest, wide_from = in_three_fullest(shares, size), nearly_open_from(edges, shares)
    closed = jnp.clip(edges, *jnp.where(open_ends, scale.back(of_ends(ends)), of_ends(edges)))
    return Mesh(
        scale.back(origin + unit * t),
        on_mesh,
        bandwidth,
        scale,
        Bars(closed, ratios, given),
        SplineResponse(loadings, tuple(known), fullest, cut_short, wide_from),
        amounts.sum(),
        status,
    )


def _curve_and_tails(
    classes: Classes, size: Array | None, t: Array, unit: Array
) -> tuple[Array, Array | None]:
    """The share at each node t, and its loadings. `unit` is a unit of t, in the log of size."""
    edges, shares, filled, cliffs, open_ends, apart, fading, padding = classes
    widest = jnp.minimum(padding.ends(jnp.diff(edges)) / jnp.where(open_ends, 3, 1), 1 / unit)
    tails = Tails.of(edges, shares, apart, widest, padding)
    near, amounts = tails.shortened(edges, shares, padding)
    filled = amounts > 1e-30 if size is None else filled
    open_ends, fading = open_ends & ~apart, fading * ~apart[0]
    shortened = Classes(near, amounts, filled, cliffs, open_ends, apart, fading, padding)
    log_density, loadings = fit_log_density(shortened, size, t)
    on_mesh, in_tails = tails.joined(log_density, t)
    if size is None:
        return on_mesh, None
    of_tails = in_tails.T * lax.rsqrt(jnp.maximum(padding.ends(shares * size), 1))
    return on_mesh, jnp.column_stack([loadings * (1 - in_tails.sum(axis=0))[:, None], of_tails])


def _compared(on_mesh: Array, t: Array, classes: Classes, size: Array | None) -> tuple[Array, ...]:
    """The final shares at the nodes, each given share over theirs, and whether the fit missed."""
    # With `jnp.diff` of one array, the gradient crashes jaxlib 0.10.2 on CPUs with AVX-512.
    ends = classes.edges[:-1, None], classes.edges[1:, None]
    lower, upper = (jnp.clip((end - t) / (t[1] - t[0]) + 0.5, 0, 1) for end in ends)
    members, shares = upper - lower, classes.shares
    fitted = dot(members, on_mesh)
    ratios = ratio_or_zero(shares, fitted * (fitted > 1e-15))
    slack = 0 if size is None else _MOST_DEVIATIONS * jnp.sqrt((shares + 1 / size) / size)
    misfit = ~jnp.all(jnp.abs(fitted - shares) <= _MOST_MISFIT + slack)
    if size is not None:
        return on_mesh, ratios, misfit
    # Exact shares are given back even where the mesh is too coarse for a steep edge.
    corrected = on_mesh * dot(jnp.where(fitted > 1e-15, ratios, 1), members)
    return corrected, classes.filled.astype(t.dtype), misfit


def _closed(
    edges: Array, shares: Array, open_ends: Array, filled: Array, padding: Padding
) -> tuple[Scale, Array]:
    """A scale on which sizes are nearly normal, and the edges on it, with open classes closed."""
    low, high = jnp.where(open_ends, padding.next_to_ends(edges), padding.ends(edges))
    span = jnp.where(high > low, high - low, jnp.abs(low))
    # A density that does not rise from 0 to the second class is best drawn level near 0.
    finite = jnp.where(jnp.isinf(edges), jnp.where(edges > 0, high + span, low - span), edges)
    heights = padding.first_heights(finite, shares)[1]
    rising = jnp.clip(3.5 - ratio_or_zero(heights[0], heights[1]) / 0.3, 0, 1)
    # Where sizes can be negative, or differ little, the scale is made almost linear.
    linear = (low < 0) | (low > 2 * span) | jnp.isinf(edges[0])
    shift = jnp.where(
        linear, 4 * span - low, jnp.where(low > 0, 0, _SHIFT**rising * jnp.minimum(edges[1], high))
    )
    scale = Scale(shift)
    ends = scale.forward(jnp.where(edges < low, low, jnp.where(edges > high, high, edges)))
    first, last = scale.forward(low), scale.forward(low + span)
    # An open class is given more room than all the others, or hardly at all if it is empty.
    room = jnp.minimum(1.5 * (last - first), 3) * jnp.where(padding.ends(filled), 1, 0.03)
    room *= open_ends
    at_the_top = jnp.arange(len(ends)) >= padding.last(ends)
    return scale, ends.at[0].add(-room[0]) + at_the_top * room[1]


def kept_edges(shares: Array, count: Array) -> Array:
    """The places of the edges that `MOST_FITTED` merged classes keep, from `count` given ones.

    Half of them are spread evenly and half by the amount. The end classes may be open, so they
    stay as they are.
    """
    places, ranks = jnp.arange(len(shares)), jnp.arange(MOST_FITTED + 1)
    inner = (places > 0) & (places < count - 1)
    amounts = lax.stop_gradient(shares) * inner
    passed = jnp.cumsum(
        amounts / (amounts.sum() + 1e-30) + inner / (count - 2).astype(shares.dtype)
    )
    wanted = search(passed, passed[-1] * (ranks - 1).astype(shares.dtype) / (MOST_FITTED - 2)) + 1
    spare = count - MOST_FITTED
    skipped = lax.cummax(jnp.where(ranks < 2, 0, jnp.clip(wanted - ranks, 0, spare)))
    return ranks + jnp.where(ranks < MOST_FITTED - 1, skipped, spare)


def merged(shares: Array, kept: Array) -> Array:
    owners = search(kept, jnp.arange(len(shares), dtype=kept.dtype), "right") - 1
    return sum_by(owners, shares, MOST_FITTED)


def dealt_out(on_mesh: Array, cuts: Array, shares: Array) -> Array:
    """The share at each node, with the curve's shape within each class and its given share.

    `cuts` are the edges between the classes, on a scale where node k reaches from k to k + 1.
    """
    nodes = len(on_mesh)
    starts = jnp.concatenate([jnp.arange(nodes, dtype=cuts.dtype), jnp.clip(cuts, 0, nodes)])
    order = jnp.argsort(lax.stop_gradient(starts))
    # Each piece lies in one node and one class. The floors leave every class somewhere to go.
    node, owner = jnp.cumsum(order < nodes) - 1, jnp.cumsum(order >= nodes)
    pieces = (on_mesh[node] + 1e-12) * (jnp.diff(starts[order], append=nodes) + 1e-4)
    pieces *= (shares / sum_by(owner, pieces, len(shares)))[owner]
    return sum_by(node, pieces, nodes)
