"""Work in blocks against plain `vmap`, at budgets from one member at a time to all of them."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from lbjax._engine import plan
from lbjax._engine.budget import fall_back, map_over, sum_over, within_budget
from lbjax._engine.compiling import assuming

RNG = np.random.default_rng(0)
SAMPLES, POINTS = RNG.uniform(1, 2, (7, 5, 3)), RNG.uniform(1, 2, 11)
SAMPLES[[2, 3, 6], 0, 0] = 3


@pytest.fixture(
    params=[
        pytest.param((False, 1), marks=pytest.mark.toolchain),
        (False, 3000),
        (True, 400),
        pytest.param((True, 3000), marks=pytest.mark.exhaustive),
        pytest.param((True, 2**29), marks=pytest.mark.toolchain),
    ],
    ids=str,
)
def budget(request, monkeypatch):
    accelerated, size = request.param
    monkeypatch.setattr(plan, "ACCELERATOR_BYTES" if accelerated else "CPU_BYTES", size)
    with assuming(accelerated=accelerated):
        yield


def in_blocks(y, x, h):
    def slow():
        def term(piece):
            return map_over(lambda at: jnp.sin(jnp.cumsum(piece) * at / h).sum(), x)

        return sum_over(term, y, needed=y[:, 1] > 1.3)

    return fall_back(y[0, 0] < 2, within_budget(lambda y: h * x * y.mean() ** 2)(y), slow)


def plainly(y, x, h):
    terms = jnp.sin(jnp.cumsum(y, axis=1) * x[:, None, None] / h) * (y[:, 1:2] > 1.3)
    return jnp.where(y[0, 0] < 2, h * x * y.mean() ** 2, terms.sum(axis=(1, 2)))


def batch(function):
    return jax.vmap(function, (0, None, None))


def total(function):
    return lambda *arguments: jnp.sum(function(*arguments) ** 2)


TRANSFORMATIONS = {
    "vmap": batch,
    "two vmaps": lambda f: lambda y, x, h: jax.vmap(lambda h: batch(f)(y, x, h), out_axes=1)(h * x),
    "vmap of grad": lambda f: batch(jax.grad(total(f), (0, 1, 2))),
    "grad of vmap": lambda f: jax.grad(total(batch(f)), (0, 1, 2)),
    "hessian": lambda f: jax.hessian(total(batch(f)), 1),
    "reverse twice": lambda f: jax.grad(jax.grad(total(batch(f)), 2), (0, 2)),
}


@functools.cache
def without_blocks(name):
    return jax.jit(TRANSFORMATIONS[name](plainly))(SAMPLES, POINTS, 0.7)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_blocks_change_no_value_and_no_derivative(name, budget, float64):
    found = jax.jit(TRANSFORMATIONS[name](in_blocks))(SAMPLES, POINTS, 0.7)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-9), found, without_blocks(name)
    )


def test_it_runs_outside_jit_and_on_an_empty_or_symbolic_batch():
    y, x = SAMPLES.astype(np.float32), POINTS.astype(np.float32)
    expected = batch(plainly)(y, x, 0.7)
    np.testing.assert_allclose(batch(in_blocks)(y, x, 0.7), expected, atol=1e-5)
    assert batch(in_blocks)(y[:0], x, 0.7).shape == (0, 11)
    assert batch(in_blocks)(y, x[:0], 0.7).shape == (7, 0)
    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 5, 3"), y.dtype)
    exported = jax.export.export(jax.jit(batch(in_blocks)))(any_size, x, 0.7)
    np.testing.assert_allclose(exported.call(y, x, 0.7), expected, atol=1e-5)


def test_a_slow_path_runs_only_for_the_samples_that_need_it():
    seen = []

    def work(y):
        def slow():
            jax.debug.callback(lambda value: seen.append(float(value)), y)
            return jnp.sqrt(y - 2)

        return fall_back(y < 2, y, slow)

    y = jnp.array([[1.0, 3.0, 0.0], [1.5, 0.5, 6.0]])
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(work)))(y), [[1, 1, 0], [1.5, 0.5, 2]])
    jax.effects_barrier()
    assert seen == [3, 6]
    # Where it is not needed, this one's derivative is NaN.
    slopes = jax.grad(lambda y: jax.vmap(jax.vmap(work))(y).sum())(y)
    np.testing.assert_allclose(slopes, [[1, 0.5, 1], [1, 1, 0.25]])


@pytest.mark.parametrize("differentiate", [lambda f: f, jax.grad], ids=["value", "grad"])
def test_memory_does_not_grow_with_the_batch(differentiate):
    @within_budget
    def work(y):
        return jnp.sum(jnp.cumsum(jnp.sin(y[:, None] * y), axis=1) ** 2)

    y = jax.ShapeDtypeStruct((1000, 200), jnp.float32)
    program = jax.jit(jax.vmap(differentiate(work))).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4e6  # all at once, each array is 160 MB


@pytest.mark.parametrize("ordered", [False, True])
def test_work_may_print_what_it_sees(ordered, budget):
    seen = []

    def watched(x):
        jax.debug.callback(lambda value: seen.append(float(value)), x, ordered=ordered)
        return x**2

    x = jnp.arange(6.0).reshape(2, 3)
    total = jax.vmap(lambda x: sum_over(watched, x))
    np.testing.assert_array_equal(jax.jit(total)(x), [5, 50])
    jax.effects_barrier()
    assert set(seen) == set(range(6))
    np.testing.assert_array_equal(jax.grad(lambda x: total(x).sum())(x), 2 * x)


@pytest.mark.optimised
@pytest.mark.parametrize("pieces", [64, 65])
def test_scatters_of_many_pieces_are_not_run_together(pieces):
    def term(piece):
        return jnp.zeros(2**15).at[piece.astype(int)].add(piece)

    values = jnp.full((pieces, 2**15), 0.1)
    total = jax.jit(lambda values: sum_over(term, values))(values)
    # One long sum of so many equal terms would be off by 2%.
    assert total[0] == pytest.approx(0.1 * values.size, rel=5e-4)
