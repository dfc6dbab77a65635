"""What our code needs in order to run on a caller's mesh of devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .numerics import Tree
from .status import is_traced


def on_any_mesh(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Let a function take arguments that are sharded, by hand or on an explicit mesh.

    Under `shard_map` they are made to vary alike. On an explicit mesh the layout of sorts and
    scatters is left to XLA, and the results are replicated.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Tree:
        leaves, structure = jax.tree.flatten((arguments, named))
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        meshes = [jax.typeof(leaves[k]).sharding.mesh for k in places]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            arguments, named = varying_alike((arguments, named))
            return function(*arguments, **named)

        def of_arrays(*arrays: Any) -> Tree:
            given = dict(zip(places, arrays, strict=True))
            positional, keywords = jax.tree.unflatten(
                structure, [given.get(*item) for item in enumerate(leaves)]
            )
            return function(*positional, **keywords)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(of_arrays, out_sharding=jax.sharding.PartitionSpec())
            return automatic(*(leaves[k] for k in places))

    return call


def with_rows_on(mesh_axis: Any, array: Array) -> Array:
    """Split the rows along an axis of an explicit mesh. With None, every device gets them all."""
    sharding = jax.typeof(array).sharding
    spec = jax.sharding.PartitionSpec(mesh_axis, *sharding.spec[1:])
    return jax.sharding.reshard(array, sharding.update(spec=spec))


def typed_like(tree: Tree, example: Callable[[Tree], Tree]) -> Tree:
    """Under `shard_map`, a loop's state must start out varying over the axes that it ends on."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        for _ in range(2):  # once more for a part that varies only through another
            later = lax.stop_gradient(example(tree))
            tree = jax.tree.map(lambda now, then: jnp.where(False, then, now), tree, later)
    return tree


def varying_alike(tree: Tree) -> Tree:
    """Under `shard_map`, let each traced array vary over every axis that one of them varies over.

    The derivative in an array that devices share is a sum over them. It is then taken here, and not
    inside a slow path that only some of them enter.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset[str]:
        kind: Any = jax.typeof(leaf)
        return kind.vma if hasattr(kind, "vma") else kind.mat.varying  # by version of JAX

    def widened(leaf: Any) -> Any:
        if not is_traced(leaf) or not (missing := tuple(sorted(axes - axes_of(leaf), key=str))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)

    axes = frozenset().union(*map(axes_of, filter(is_traced, jax.tree.leaves(tree))))
    return jax.tree.map(widened, tree)
