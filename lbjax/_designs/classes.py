"""From amounts in size classes to masses on a fine, even mesh of a logarithmic scale."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import AnyArray, usable, working_dtype
from .._core.bias import Bias, as_function
from .._core.compiling import compiled
from .._core.numerics import cumsum_from_the_end, dot, power_of_two_above, ratio_or_zero
from .._core.status import Status, flag, has_failed, report, worst
from .._samples.sample import Response, Sample
from .._samples.scale import Scale
from .log_spline import Classes, fit_log_density
from .weighted import weighed

_LEAST_NODES, _NODES_PER_CLASS = 2**11, 32
# In steps of the mesh. It is just wide enough to leave no ripple between the nodes.
_BANDWIDTH = 1.25
# How far below the first inner edge the scale stays logarithmic, for a density that rises from 0.
_SHIFT = 1 / 64
_FADING = 0.4  # how the density nears size 0: as a lognormal one at 0, and as a gamma one at 1
_MOST_MISFIT = 2e-3


class SplineResponse(Response):
    loadings: Array | None  # of each log mass on independent errors; None if the shares are exact
    joint: ClassVar[bool] = True
    observed: ClassVar[bool] = False

    @property
    def exact(self) -> bool:
        return self.loadings is None

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        if self.loadings is None:
            raise ValueError(
                "errors, intervals and bands need size, the number of items behind the shares: "
                "give it to fit_classes"
            )
        return dot(on_log_masses, self.loadings)


class Bars(NamedTuple):
    """The classes, for a picture on any basis."""

    edges: Array
    ratios: Array  # of each given share to the fitted one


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
    edges: AnyArray, amounts: AnyArray, size: AnyArray | None, bias: Bias
) -> tuple[Sample, Mesh]:
    dtype = jnp.promote_types(working_dtype(edges), working_dtype(amounts))
    scale = amounts.max() if isinstance(amounts, np.ndarray) else 1
    edges, amounts = edges.astype(dtype), (amounts / scale).astype(dtype)
    finite = jnp.where(jnp.isinf(edges), 0, edges)
    unseen = as_function(bias, "fit_classes", jnp.abs(finite).max())(lax.stop_gradient(finite)) <= 0
    mesh = _mesh(edges, amounts, unseen, size)
    report(mesh.status * has_failed(mesh.status))
    sample = weighed({"y": mesh.nodes, "weights": mesh.shares}, bias, False)[0]
    return _as_counted(sample, mesh, size, scale), mesh


@compiled()
def _as_counted(sample: Sample, mesh: Mesh, size: Array | None, scale: float) -> Sample:
    """With the expected number of items at each node as its count."""
    counts = jnp.where(mesh.shares > 1e-30, mesh.shares * (1 if size is None else size), 0)
    expansion = sample.expansion * mesh.total * jnp.asarray(scale, sample.dtype)
    counted = sample._replace(counts=counts, expansion=expansion).with_masses(
        sample.masses * (counts > 0)
    )
    status = worst(sample.status * has_failed(sample.status), mesh.status)
    return counted._replace(response=mesh.response, status=status)


@compiled()
def _mesh(edges: Array, amounts: Array, unseen: Array, size: Array | None) -> Mesh:
    """`unseen` marks the edges at which the bias is 0."""
    count, descending = len(amounts), edges[0] > edges[-1]
    edges, amounts, unseen = (jnp.where(descending, a[::-1], a) for a in (edges, amounts, unseen))
    valid = jnp.all(edges[1:] > edges[:-1]) & (jnp.isfinite(edges).sum() > 1) & amounts.any()
    valid &= jnp.all((amounts >= 0) & (amounts < jnp.inf) & ~(unseen[:-1] & (amounts > 0)))
    if size is not None:
        valid &= usable(size)[0]
        size = usable(size)[1]
    edges = jnp.where(valid, edges, jnp.arange(1, count + 2, dtype=edges.dtype))
    amounts, unseen = jnp.where(valid, amounts, 1), unseen & valid
    shares = amounts / amounts.sum()

    filled = shares > 1e-30
    if size is not None:
        # An empty class is a count like any other, up to one class beyond the last filled one.
        wider = jnp.pad(filled, 1)
        near = wider[:-2] | filled | wider[2:]
        filled = (
            (jnp.cumsum(near) > 0)
            & (cumsum_from_the_end(near.astype(jnp.int32)) > 0)
            & ~unseen[:-1]
        )
    open_ends = jnp.stack([jnp.isinf(edges[0]) | (unseen[0] & (count > 1)), jnp.isinf(edges[-1])])
    scale, ends = _closed(edges, shares, open_ends, filled)
    origin, span = ends[0], ends[-1] - ends[0]
    nodes = max(_LEAST_NODES, power_of_two_above(_NODES_PER_CLASS * count))
    along = (jnp.arange(nodes, dtype=edges.dtype) + 0.5) / nodes
    classes = Classes(
        (ends - origin) * (count / span),
        shares,
        filled,
        open_ends,
        (edges[0] == 0) * _FADING * span / count,
    )
    log_density, loadings, fitted = fit_log_density(classes, size, along * count)

    misfit = jnp.abs(fitted - shares).max() > (_MOST_MISFIT if size is None else 1)
    status = worst(flag(~valid, Status.BAD_CLASSES), flag(misfit, Status.NOT_CONVERGED))
    closed = jnp.where(
        jnp.zeros(count + 1, bool).at[jnp.array([0, count])].set(open_ends), scale.back(ends), edges
    )
    return Mesh(
        scale.back(origin + span * along),
        jax.nn.softmax(log_density),
        _BANDWIDTH * span / nodes,
        scale,
        Bars(closed, ratio_or_zero(shares, fitted * (fitted > 1e-15))),
        SplineResponse(None if size is None else loadings),
        amounts.sum(),
        status,
    )


def _closed(edges: Array, shares: Array, open_ends: Array, filled: Array) -> tuple[Scale, Array]:
    """A scale on which sizes are nearly normal, and the edges on it, with open classes closed."""
    low, high = jnp.where(open_ends, edges[jnp.array([1, -2])], edges[jnp.array([0, -1])])
    span = jnp.where(high > low, high - low, jnp.abs(low))
    # A density that does not rise from 0 to the second class is best drawn level near 0.
    widths = jnp.diff(
        jnp.where(jnp.isinf(edges), jnp.where(edges > 0, high + span, low - span), edges)
    )
    heights = jnp.resize(shares / widths, (2,))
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
    room = jnp.minimum(1.5 * (last - first), 3) * jnp.where(filled[jnp.array([0, -1])], 1, 0.03)
    room *= open_ends
    return scale, ends.at[0].add(-room[0]).at[-1].add(room[1])
