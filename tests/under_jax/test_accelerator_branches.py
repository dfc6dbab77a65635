"""Each branch that only an accelerator takes, run on a CPU, with evidence that it was entered.

The CPU's branch goes first with the same shapes, so that a trace of it would be there to be reused.
"""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax._designs import checks
from lbjax._engine import compiling, plan
from lbjax._engine.budget import fall_back, map_over
from lbjax._engine.compiling import assuming
from lbjax._engine.numerics import repeat_while, search
from lbjax.study import _step

from .. import reference
from ..study.rows import run

# Only the body of a scatter adds single complex numbers.
COMPLEX_SCATTER = r"stablehlo.add .* : tensor<complex<"


def on_both(work):
    """What the work gives as it is on a CPU, and with the accelerator's branches."""
    on_cpu = work()
    with assuming(accelerated=True):
        return on_cpu, work()


def programs(function, *arguments):
    return on_both(lambda: jax.jit(function).lower(*arguments))


def spy_on(monkeypatch, module, name):
    """A list that gains the arguments of each call."""
    calls, function = [], getattr(module, name)

    def spy(*arguments):
        calls.append(arguments)
        return function(*arguments)

    monkeypatch.setattr(module, name, spy)
    return calls


def test_no_other_file_asks_for_the_platform():
    """A branch that did could not be tested here."""
    asks = r"default_backend|platform_dependent|(?<!is_accelerator\(mesh.devices\[0\])\.platform\b"
    package = Path(lb.__file__).parent
    files = [
        path.name
        for path in package.rglob("*.py")
        if re.search(asks, path.read_text(encoding="utf-8").replace("sys.platform", ""))
    ]
    assert files == ["compiling.py"]


def test_binning_uses_real_scatters(monkeypatch):
    def work(y):
        fit = lb.fit(y, 0.3, support=(-np.inf, np.inf))
        return fit.grid(64), fit.mean

    y = reference.gamma_sample(150_000)
    # Its five pieces then share blocks, and the last block is not full.
    monkeypatch.setattr(plan, "ACCELERATOR_BYTES", 2**21)
    on_cpu, accelerated = programs(work, y)
    assert re.search(COMPLEX_SCATTER, on_cpu.as_text())
    assert not re.search(COMPLEX_SCATTER, accelerated.as_text())
    (x, density), mean = accelerated.compile()(y)
    expected = reference.density(y, reference.masses(y), x, 0.3)
    np.testing.assert_allclose(density, expected, atol=1e-3 * expected.max())
    assert mean == reference.approx(reference.masses(y) @ y, rel=1e-5)


def test_a_solver_takes_strides_and_ends_where_it_would():
    steps = []

    def step(count):
        jax.debug.callback(steps.append, count)
        return count + 1

    solve = jax.jit(lambda start: repeat_while(lambda count: count < 8, step, start, stride=6))

    def end_and_steps():
        steps.clear()
        end = int(solve(0))
        jax.effects_barrier()
        return end, len(steps)

    assert on_both(end_and_steps) == ((8, 8), (8, 12))


@pytest.mark.exhaustive
def test_the_solvers_of_a_fit_end_at_the_same_place(float64):
    def work(y):
        fit = lb.fit(y, "cv", event=np.arange(len(y)) % 3 > 0)
        return fit.bandwidth, fit.mean_error, fit.median

    batch = np.stack([reference.gamma_sample(300, seed) for seed in range(2)])
    both = programs(jax.vmap(work), batch)
    assert both[0].as_text() != both[1].as_text()
    np.testing.assert_allclose(*(program.compile()(batch) for program in both), rtol=1e-7)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("length", [2, 255, 256, 257])
def test_a_search_has_no_loop_and_is_numpys(length, side):
    ordered = np.sort(np.random.default_rng(length).integers(0, 99, length)).astype(np.float32)
    wanted = np.resize(np.r_[np.arange(-1, 100, 0.5), np.nan, np.inf, -np.inf], 10**5)
    on_cpu, accelerated = programs(functools.partial(search, side=side), ordered, wanted)
    assert "stablehlo.while" in on_cpu.as_text() and "stablehlo.while" not in accelerated.as_text()
    found = accelerated.compile()(ordered, wanted)
    np.testing.assert_array_equal(found, np.searchsorted(ordered, wanted, side))


def test_blocks_are_large():
    rows = np.random.default_rng(0).random((64, 2**14), np.float32)
    on_cpu, accelerated = programs(lambda rows: map_over(jnp.sort, rows), rows)
    assert "stablehlo.while" in on_cpu.as_text() and "stablehlo.while" not in accelerated.as_text()
    np.testing.assert_array_equal(accelerated.compile()(rows), np.sort(rows))


def test_terms_that_are_added_as_they_are_computed_take_no_room(monkeypatch):
    monkeypatch.setattr(plan, "ACCELERATOR_BYTES", plan.CPU_BYTES)
    rows = np.random.default_rng(0).random((64, 2**14), np.float32)
    on_cpu, accelerated = programs(lambda rows: map_over(lambda a: jnp.sin(a).sum(), rows), rows)
    assert "stablehlo.while" in on_cpu.as_text() and "stablehlo.while" not in accelerated.as_text()
    np.testing.assert_allclose(accelerated.compile()(rows), np.sin(rows).sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize("compile_it", [jax.jit, lambda f: f], ids=["jit", "outside jit"])
def test_a_slow_path_runs_for_a_whole_block(compile_it):
    seen = []

    def work(y):
        def slow():
            jax.debug.callback(seen.append, y)
            return -y

        return fall_back(y < 2, y, slow)

    batched = compile_it(jax.vmap(work))

    def results_and_runs():
        seen.clear()
        results = batched(jnp.array([1.0, 3.0, 0.0, 1.5])).tolist()
        jax.effects_barrier()
        return results, len(seen)

    assert on_both(results_and_runs) == (([1, -3, 0, 1.5], 1), ([1, -3, 0, 1.5], 4))


def test_columns_are_sent_before_the_check_and_programs_compiled_in_full(monkeypatch):
    y, checked = reference.gamma_sample(100), spy_on(monkeypatch, checks, "_check")

    chosen = spy_on(monkeypatch, compiling, "_longest")

    def fitted():
        chosen.clear()
        density = lb.fit(y, 0.5, support=(-np.inf, np.inf)).pdf([1.0, 2.0])
        sent = isinstance(checked[-1][0]["y"], jax.Array)
        return density, sent, bool(chosen)

    on_cpu, accelerated = on_both(fitted)
    assert (on_cpu[1:], accelerated[1:]) == ((False, True), (True, False))
    expected = reference.density(y, reference.masses(y), [1.0, 2.0], 0.5)
    np.testing.assert_allclose(accelerated[0], expected, rtol=1e-5)


@pytest.mark.toolchain
def test_a_study_runs_large_chunks_one_at_a_time(monkeypatch):
    cells = spy_on(monkeypatch, _step.Devices, "outcomes")
    options = spy_on(monkeypatch, _step, "cpu_options")
    _step._stage.cache_clear()

    def studied():
        options.clear()
        rows = run([3], [50], ["rule_of_thumb"], 12).rows()
        devices, *_, chunk = cells[-1]
        figures = [(row["m1"], row["m2"], row["mean_bandwidth"]) for row in rows]
        return figures, (devices.threaded, chunk, bool(options))

    (expected, on_cpu), (found, accelerated) = on_both(studied)
    assert (on_cpu, accelerated) == ((True, 64, True), (False, 1024, False))
    np.testing.assert_allclose(found, expected, rtol=1e-3)
