"""What is compiled, and when."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax._engine import compiling, plan

from .. import reference
from ..functions import FUNCTIONS, X

Y = reference.gamma_sample(300)


def test_the_same_call_gives_the_same_digits_and_never_compiles_again(compilations):
    fit = lb.fit(Y, 0.5)
    first, before = fit.pdf(X), len(compilations)
    assert all(np.array_equal(fit.pdf(X), first) for _ in range(1000))
    assert len(compilations) == before


@pytest.mark.parametrize(
    ("values", "points", "level"), [(300, 100, 0), (2**15 + 1, 1, None), (2**12, 2**10, None)]
)
def test_only_short_work_is_compiled_without_optimisation(values, points, level, monkeypatch):
    levels = []
    monkeypatch.setattr(compiling, "cpu_options", lambda level: levels.append(level))
    work = compiling.compiled(terms=("y", "x"))(lambda y, x: y.sum() + x.sum())
    assert work(np.ones(values), np.ones(points)) == values + points and levels == [level]


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", ["auto", *(pytest.param(n, marks=pytest.mark.slow) for n in ("cv", "quantile", "grid"))]
)
def test_quick_and_optimised_programs_agree(name, monkeypatch):
    quick = FUNCTIONS[name](Y)
    monkeypatch.setattr(plan, "MOST_QUICK_LENGTH", 0)
    np.testing.assert_allclose(FUNCTIONS[name](Y), quick, rtol=1e-4, atol=1e-7)


def test_the_default_selector_is_shared_by_sizes_and_biases(compilations):
    lb.fit(Y).grid()
    before = len(compilations)
    lb.fit(reference.gamma_sample(3000), bias=None, support=(-np.inf, np.inf)).grid()
    assert len(compilations) == before + 2  # the check and the masses
    lb.fit(reference.gamma_sample(800)).grid()
    assert len(compilations) == before + 3  # the masses alone


@pytest.mark.parametrize("n", [200, 5000, 20_000])
def test_padding_does_not_change_the_default_bandwidth(n):
    y = reference.gamma_sample(n)
    hidden = np.r_[y, np.full(n // 2, np.nan)], np.arange(n + n // 2) < n
    padded = lb.fit(hidden[0], counts=hidden[1]).bandwidth
    assert padded == pytest.approx(float(lb.fit(y).bandwidth), rel=1e-4)


@pytest.mark.slow
def test_a_sample_that_one_lattice_cannot_resolve_gets_the_bandwidth_of_jit():
    y = reference.awkward_sample("outlier", 300)
    selection = lb.select_bandwidth(y)
    assert selection.status == lb.Status.OK
    assert selection.bandwidth == pytest.approx(
        float(jax.jit(lb.select_bandwidth)(y).bandwidth), rel=1e-3
    )


def test_points_of_any_shape_share_programs(compilations):
    fit, p = lb.fit(Y, 0.5, support=(-np.inf, np.inf)), reference.masses(Y)
    before = len(compilations)
    for shape in [*((k,) for k in range(33, 65)), (5, 8), (2, 3, 7)]:
        x = np.linspace(0.5, 9, np.prod(shape))
        expected = reference.density(Y, p, x, 0.5).reshape(shape)
        for density in (fit.pdf(x.reshape(shape)), lb.density(Y, x.reshape(shape), 0.5)):
            assert isinstance(density, jax.Array)
            np.testing.assert_allclose(density, expected, rtol=1e-4, strict=False)
            assert density.shape == shape
    assert len(compilations) == before + 2


@pytest.mark.slow
def test_padded_points_do_not_widen_a_simultaneous_band():
    fit, x = lb.fit(Y, 0.5), jnp.linspace(1, 6, 5)

    def upper(x):
        return fit.band(jax.random.key(0), x, simultaneous=True).upper

    np.testing.assert_allclose(upper(x), jax.jit(upper)(x), rtol=1e-4)
