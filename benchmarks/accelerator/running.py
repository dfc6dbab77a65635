"""Compiling and running a case, on the device in this process or on the host in another."""

import contextlib
import functools
import multiprocessing
import os
import signal
import statistics
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import lbjax as lb
from lbjax._engine.compiling import assuming, cpu_options
from lbjax.study import _step

from ..measure import timed
from .cases import EAGER_FIT, STUDIES, WORKS, Case

_MOST_THREADS = 8
# A case is timed until it has had so many rounds or so many seconds.
_MOST_ROUNDS, _MOST_SECONDS = 25, 0.5
# Only one thread can trace at a time. Waiting here keeps that out of the others' times.
_TRACING = threading.Lock()


class Cost(NamedTuple):
    compilation: float  # in seconds, with tracing
    memory: int  # in bytes, with arguments and results


def _bytes(program: jax.stages.Compiled) -> int:
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


@functools.cache
def _program(name: str, shape: tuple[int, ...]) -> tuple[Any, float]:
    work = jax.vmap(WORKS[name]) if len(shape) == 2 else WORKS[name]
    with _TRACING:
        tracing, lowered = timed(
            lambda: jax.jit(work).lower(jax.ShapeDtypeStruct(shape, np.float32))
        )
    compiling, program = timed(lowered.compile)
    return program, tracing + compiling


def _study(name: str) -> dict[str, np.ndarray]:
    rows = lb.study.run(**STUDIES[name], progress=False).rows()
    figures = "m1", "m2", "mean_bandwidth", "failed"
    return {figure: np.array([row[figure] for row in rows]) for figure in figures}


def _work(case: Case) -> Callable[[], Any]:
    """Ready to run, with its data on the device."""
    if case.name in STUDIES:
        return functools.partial(_study, case.name)
    y = jax.device_put(case.data(), jax.devices()[0])
    work = WORKS[case.name] if case.name == EAGER_FIT else _program(case.name, y.shape)[0]
    return functools.partial(work, y)


def results(case: Case) -> Any:
    return jax.tree.map(case.checked_part, _work(case)())


def reference(case: Case) -> Any:
    """The results in float64 from the same values, a sample at a time and quickly compiled."""
    if case.name in STUDIES:
        return _study(case.name)
    work, y = _for_reference(case.name), case.checked_part(case.data()).astype(float)
    if y.ndim == 1:
        return jax.device_get(work(y))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *map(work, y))


@functools.cache
def _for_reference(name: str) -> Callable[[np.ndarray], Any]:
    return jax.jit(WORKS[name], compiler_options=cpu_options(0))


def prepare(case: Case) -> Cost:
    """Compile a case and run it once. A study compiles as it runs, so its time has both."""
    if case.name not in STUDIES:
        timed(_work(case))
        program, seconds = _program(case.name, case.shape)
        return Cost(seconds, _bytes(program))
    sizes, compile_stages = [], _step._compiled

    def noting_sizes(*arguments: Any) -> Any:
        stages = compile_stages(*arguments)
        sizes.extend(map(_bytes, (stages.draw, *stages.selectors, stages.score)))
        return stages

    with mock.patch.object(_step, "_compiled", noting_sizes):
        return Cost(timed(functools.partial(_study, case.name))[0], max(sizes))


def seconds(case: Case) -> float:
    """The median time of a case that has been prepared."""
    work, laps = _work(case), []
    while len(laps) < _MOST_ROUNDS and sum(laps) < _MOST_SECONDS:
        laps.append(timed(work)[0])
    return statistics.median(laps)


class _Device(ThreadPoolExecutor):
    """Threads that use JAX's first device, and the accelerator's branches even if it is a CPU."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        def work() -> Any:
            device = jax.devices()[0]
            forced = assuming(accelerated=True) if device.platform == "cpu" else None
            with jax.default_device(device), forced or contextlib.nullcontext():
                return function(*arguments)

        return super().submit(work)


def _in_float32(draw: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda key, shape, dtype: draw(key, shape, np.float32).astype(dtype)


def _start_on_host(float64: bool) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C then ends it without a traceback
    jax.config.update("jax_enable_x64", float64)
    if float64:  # A key gives other numbers in float64, and the reference needs the same ones.
        for name in ("uniform", "normal"):
            setattr(jax.random, name, _in_float32(getattr(jax.random, name)))
        jax.random.rademacher = lambda key, shape, dtype: (
            2 * jax.random.bernoulli(key, np.float32(0.5), shape).astype(dtype) - 1
        )


class Sides(NamedTuple):
    device: Executor
    host: Executor
    host_in_float64: Executor


@contextlib.contextmanager
def sides() -> Iterator[Sides]:
    jax.config.update("jax_enable_x64", False)
    jax.devices()  # This process chooses its platform before the others are told theirs.
    spawn, threads = multiprocessing.get_context("spawn"), min(_step.cores(), _MOST_THREADS)
    pools = Sides(
        _Device(threads),
        ProcessPoolExecutor(1, spawn, _start_on_host, (False,)),  # which keeps what it compiled
        ProcessPoolExecutor(max(threads // 2, 1), spawn, _start_on_host, (True,)),
    )
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
        try:
            yield pools
        finally:
            for pool in pools:
                pool.shutdown(cancel_futures=True)
