"""How numerical cores are compiled, whatever modes and meshes the caller has set."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """JAX's default rules for our own code, in this thread and until it returns.

    Bandwidths and other small constants may then go to the device. Nothing may come back unasked.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard_host_to_device("allow"),
        jax.transfer_guard_device_to_device("allow"),
    ):
        yield


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` under `usual_rules`, with the named arguments static."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jitted = jax.jit(_sharded_by_xla(function), static_argnames=static)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Result:
            with usual_rules():
                return jitted(*arguments, **named)

        return call

    return decorate


def _sharded_by_xla(function: Callable[..., Result]) -> Callable[..., Result]:
    """On an explicit mesh, leave the layout of sorts and scatters to XLA, and replicate results."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        leaves, structure = jax.tree.flatten((arguments, named))
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        meshes = [jax.typeof(leaves[k]).sharding.mesh for k in places]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **named)

        def of_arrays(*arrays: Any) -> Result:
            given = dict(zip(places, arrays, strict=True))
            positional, keywords = jax.tree.unflatten(
                structure, [given.get(*item) for item in enumerate(leaves)]
            )
            return function(*positional, **keywords)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(of_arrays, out_sharding=jax.sharding.PartitionSpec())
            return automatic(*(leaves[k] for k in places))

    return call
