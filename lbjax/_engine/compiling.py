"""How our functions are compiled, on any platform and on a caller's mesh of devices.

On a CPU, a program compiles about four times as fast without optimisation, and then runs several
times more slowly. So short arrays get the quick compilation and long ones the full one. Nothing
else decides it, so the same call always runs the same program and gives the same digits.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax

from . import plan

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_USUAL_RULES: Any = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
)
# This function moved between versions of JAX.
_trace_state: Any = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)
with jax.core.eval_context():
    _NOT_TRACING = _trace_state("nnx")
# Unlike a context variable of Python's, this is part of the key of JAX's caches.
_assumed = jax.make_user_context(default_value=None)
Tree = TypeVar("Tree")


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """JAX's default rules for our own code, in this thread and until it returns.

    Arrays may then go to the device and come back, as the checks outside `jit` need.
    """
    with contextlib.ExitStack() as stack:
        for setting, usual in _USUAL_RULES:
            if setting.value not in (usual, None):  # setting them all takes as long as a small call
                stack.enter_context(setting(usual))
        yield


def compiled(
    *static: str, terms: tuple[str, ...] = ()
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` under `usual_rules`, with the named arguments static.

    `terms` names the arguments whose lengths multiply, as those of values and points do in a sum.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jit = functools.partial(jax.jit, on_any_mesh(function), static_argnames=static)
        plain, names = jit(), list(inspect.signature(function).parameters)
        on_cpu = functools.cache(lambda level: jit(compiler_options=cpu_options(level)))

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Result:
            with usual_rules():
                # Only the outermost `jit` can be given options.
                if not runs_now() or is_accelerator():
                    return plain(*arguments, **named)
                given = dict(zip(names, arguments, strict=False)) | named
                work = math.prod(_longest(given.get(name)) for name in terms)
                quick = _longest(given) <= plan.MOST_QUICK_LENGTH and work <= plan.MOST_QUICK_TERMS
                return on_cpu(0 if quick else None)(*arguments, **named)

        return call

    return decorate


def _longest(arguments: Any) -> int:
    """The size of the largest array among them. A whole number is the size of one to be made."""
    leaves = jax.tree.leaves(arguments)
    return max((n if isinstance(n, int) else getattr(n, "size", 1) for n in leaves), default=1)


@functools.cache
def cpu_options(level: int | None) -> dict[str, Any]:
    """A low level of optimisation also gets XLA's older code generator, if it still has it."""
    # Our loops work on blocks too short to be worth waking a second thread for.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if level is not None:
        options["xla_backend_optimization_level"] = level
        # Splitting a program between threads takes longer than generating such plain code.
        options["xla_cpu_parallel_codegen_split_count"] = 1
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            older = options | {"xla_cpu_use_fusion_emitters": False}
            jax.jit(lambda: 0, compiler_options=older).lower().compile()
            return older
    return options


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def runs_now() -> bool:
    """Whether a call is no part of a transformation."""
    return _trace_state("nnx") == _NOT_TRACING


def is_staged() -> bool:
    """Whether a call becomes part of a program, as under `jit` but not under `vmap` alone."""
    return not runs_now() and isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


@contextlib.contextmanager
def assuming(*, accelerated: bool) -> Iterator[None]:
    """Take an accelerator's branches, or a CPU's, whatever the platform. It holds in one thread."""
    with _assumed(accelerated):
        yield


def is_accelerator(platform: str | None = None) -> bool:
    """Whether a platform, by default JAX's own choice, takes the accelerator's branches."""
    if _assumed.value is not None:
        return _assumed.value
    return (platform or jax.default_backend()) != "cpu"


def by_platform(work: Callable[[bool], Tree]) -> Tree:
    """`work(accelerated)` in traced code, whose platform is known only when it is lowered."""
    if _assumed.value is not None:
        return work(_assumed.value)
    return lax.platform_dependent(cpu=lambda: work(False), default=lambda: work(True))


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
