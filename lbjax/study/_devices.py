"""Where the chunks of a study run, and how their data get there and back."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.compiling import usual_rules
from ._step import AXIS, Cell, Outcome


@contextlib.contextmanager
def placing_its_own_data() -> Iterator[None]:
    """A study has a mesh of its own, and sends its tables to the devices and its results back."""
    no_mesh = Mesh(np.empty((), object), ())
    with jax.set_mesh(no_mesh), jax.transfer_guard("allow"):
        yield


@usual_rules()
def calls_the_host(function: Callable[[Array], Any], size: int) -> bool:
    y = jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))
    return "_callback[" in str(jax.make_jaxpr(function)(y))


def study_mesh(one_device: bool) -> Mesh:
    """Every device, unless the caller has chosen a default one or a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        devices = [chosen]
    else:
        devices = jax.local_devices(backend=chosen)[:1] if one_device else jax.devices(chosen)
    return Mesh(np.array(devices), (AXIS,))


def replicated(cell: Cell, mesh: Mesh) -> Cell:
    return jax.tree.map(lambda part: _placed(np.asarray(part), mesh, PartitionSpec()), cell)


def sharded_indices(start: int, count: int, mesh: Mesh) -> Array:
    return _placed(np.arange(start, start + count, dtype=np.uint32), mesh, PartitionSpec(AXIS))


def _placed(array: np.ndarray, mesh: Mesh, parts: PartitionSpec) -> Array:
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, parts), array.__getitem__)


def gather(outcome: Outcome) -> Outcome:
    if outcome.curve.is_fully_addressable:
        return jax.device_get(outcome)
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    return multihost_utils.process_allgather(outcome, tiled=True)
