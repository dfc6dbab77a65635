"""One rule for compiling: cheaply at first, and in full once that is worth the wait.

On a CPU, a program compiles about four times as fast without optimisation, and then runs several
times more slowly. Most programs that are called outside `jit` run a few times, for milliseconds, so
compiling is nearly all of the wait. The rule counts calls and operations, and never reads a clock,
so that on a CPU a script gives the same digits each time that it is run.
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
from jax.extend.core import Jaxpr

from .status import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A program is optimised after so many calls, or sooner if they would do so many operations.
_QUICK_CALLS = 100
_QUICK_OPERATIONS = 1e9
# Two things are known only at run time, and get a guess: how many steps a solver takes, and how
# often a slow path is needed.
_SOLVER_STEPS = 20
_SLOW_SHARE = 1 / 16
_quick_calls_left: dict[int, float] = {}  # by the hash of a signature
cache: Any = None  # which only the command sets, to keep programs between its runs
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


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` under `usual_rules` and the rule above, with the named arguments static."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jit = functools.partial(jax.jit, on_any_mesh(function), static_argnames=static)
        plain, on_cpu = (
            jit(),
            functools.cache(lambda level: jit(compiler_options=cpu_options(level))),
        )

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Result:
            with usual_rules():
                # Only the outermost `jit` can be given options.
                if not runs_now() or is_accelerator():
                    return plain(*arguments, **named)
                signature = _signature(function, arguments, named)
                level = _optimisation(signature, lambda: plain.trace(*arguments, **named))
                if cache:
                    given = inspect.signature(function).bind(*arguments, **named)
                    given.apply_defaults()
                    if kept := cache.program((signature, level), on_cpu(level), given.args):
                        return kept(*(a for k, a in given.arguments.items() if k not in static))
                return on_cpu(level)(*arguments, **named)

        return call

    return decorate


def _optimisation(signature: Any, trace: Callable[[], Any]) -> int | None:
    """Count a call. The level is 0 while the program has quick calls left, and then XLA's own."""

    def work() -> float:
        return operations(trace().jaxpr.jaxpr) + 1

    if (program := hash(signature)) not in _quick_calls_left:
        each = cache.value(signature, work) if cache else work()
        _quick_calls_left[program] = min(_QUICK_CALLS, _QUICK_OPERATIONS / each)
    _quick_calls_left[program] -= 1
    return 0 if _quick_calls_left[program] >= 0 else None


def _signature(function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """What tells programs apart: the function, static arguments and arrays' types."""

    def kind(leaf: Any) -> Any:
        if hasattr(leaf, "dtype"):
            return leaf.shape, leaf.dtype
        return float if isinstance(leaf, float) else leaf

    leaves, structure = jax.tree.flatten(arguments)
    return function.__module__, function.__qualname__, structure, *map(kind, leaves)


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


def runs_now() -> bool:
    """Whether a call is no part of a transformation."""
    return _trace_state("nnx") == _NOT_TRACING


def is_staged() -> bool:
    """Whether a call becomes part of a program, as under `jit` but not under `vmap` alone."""
    return not runs_now() and isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


def operations(jaxpr: Jaxpr) -> float:
    """Roughly how many array elements a traced function computes, in its loops too."""
    total = 0.0
    for equation in jaxpr.eqns:
        bodies = list(bodies_of(equation.params))
        times = _SOLVER_STEPS if equation.primitive.name == "while" else 1.0
        if job := equation.params.get("job"):  # see `_budget`
            bodies = [job.function.jaxpr]
            times = math.prod(axis.size for axis in job.axes) * _SLOW_SHARE**job.selective
        if bodies:
            total += equation.params.get("length", times) * max(map(operations, bodies))
        else:
            total += sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
    return total


def bodies_of(parameters: dict[str, Any]) -> Iterator[Jaxpr]:
    for parameter in parameters.values():
        for part in parameter if isinstance(parameter, tuple) else [parameter]:
            if isinstance(body := getattr(part, "jaxpr", part), Jaxpr):
                yield body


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
