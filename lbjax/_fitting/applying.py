"""Running a function of one fit on a whole batch, and finding the statuses that go with it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arguments import usable
from .._core.compiling import compiled
from .._core.status import Status, flag, has_failed, nan_if_failed, worst
from .._distribution.kde import Kde
from .._errors import doubts
from .._errors.estimate import Estimate

if TYPE_CHECKING:
    from .result import Fit


def harmless(kde: Kde) -> Kde:
    """A failed fit's NaN bandwidth must not reach gradients that it shares with its batch."""
    return kde._replace(bandwidth=usable(kde.bandwidth)[1])


@compiled("function", "settings")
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
    result = function(harmless(fit._kde), *arrays, *settings)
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
