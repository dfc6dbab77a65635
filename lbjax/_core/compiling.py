"""How numerical cores are compiled, whatever modes and meshes the caller has set."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core

from . import plan
from .loops import on_platform
from .meshes import on_any_mesh

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's older code generator compiles a third faster, and its small programs run as fast.
_OLDER, _UNOPTIMISED, _SERIAL = (
    "xla_cpu_use_fusion_emitters",
    "xla_backend_optimization_level",
    "xla_disable_hlo_passes",
)
_OPTIONS = {_OLDER: False, _UNOPTIMISED: 0, _SERIAL: "cpu-parallel-task-assigner"}
_unknown_options: set[str] = set()  # to this version of XLA
_run_once = False
# It moved between versions of JAX.
_trace_state: Any = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)
with jax.core.eval_context():
    _NOT_TRACING = _trace_state("nnx")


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


def compiled(
    *static: str, light: bool = False, one_core: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` under `usual_rules`, with the named arguments static.

    A call on small, concrete arrays is compiled with cheaper options, as compiling is then most of
    the wait. A `light` function has no heavy loop, and for the smallest is not optimised at all.
    A loop that scatters short pieces is twice as fast on `one_core`, with no threads to wake.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        traceable = on_any_mesh(function)
        usual = jax.jit(traceable, static_argnames=static)

        @functools.cache
        def quick(*options: str) -> Callable[..., Result]:
            chosen: Any = {name: _OPTIONS[name] for name in options}
            on_cpu = functools.wraps(function)(on_platform(False, traceable))
            return jax.jit(on_cpu, static_argnames=static, compiler_options=chosen)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Result:
            with usual_rules():
                while options := _options((arguments, named), light, one_core):
                    try:
                        return quick(*options)(*arguments, **named)
                    except jax.errors.JaxRuntimeError as error:
                        if not (unknown := {name for name in options if name in str(error)}):
                            raise
                        _unknown_options.update(unknown)
                return usual(*arguments, **named)

        return call

    return decorate


@functools.cache
def batch_options() -> dict[str, Any]:
    """For batches that run side by side on a CPU's cores, and take as long to compile as to run."""
    options = {name: _OPTIONS[name] for name in (_OLDER, _SERIAL)} | {_UNOPTIMISED: 1}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        del options[_OLDER]
    return options


def runs_now() -> bool:
    """Whether a call is no part of a transformation."""
    return _trace_state("nnx") == _NOT_TRACING


def runs_now_on_cpu() -> bool:
    return runs_now() and jax.default_backend() == "cpu"


def _options(arguments: Any, light: bool, one_core: bool) -> list[str]:
    """Only an outermost `jit` takes any."""
    if not runs_now_on_cpu():
        return []
    size = max(
        (math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(arguments)), default=1
    )
    small = size <= plan.MOST_QUICKLY_COMPILED
    wanted = {
        _OLDER: small,
        _UNOPTIMISED: small and (_run_once or (light and size <= plan.MOST_UNOPTIMISED)),
        _SERIAL: one_core,
    }
    return [name for name in _OPTIONS if wanted[name] and name not in _unknown_options]


@contextlib.contextmanager
def run_once(once: bool) -> Iterator[None]:
    """For the command: small programs that will hardly be run again are not worth optimising."""
    global _run_once
    _run_once = once
    try:
        yield
    finally:
        _run_once = False
