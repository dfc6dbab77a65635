"""What can be checked of GPU readiness without a GPU."""

import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax import theory
from lbjax._core import plan
from lbjax._core.loops import on_platform
from lbjax.study import _run, _step

from .. import reference
from ..functions import FUNCTIONS, X, bounded


def every_method_of_a_fit(y):
    fit, key = bounded(y), jax.random.key(0)
    summaries = fit.mean, fit.std, fit.effective_size, fit.cdf(X), fit.grid(), fit.sample(key, 3)
    errors = fit.mean_interval(), fit.quantile_interval(0.5), fit.band(key, X, curve="cdf")
    return summaries, errors, fit.hazard(X), fit.band(key, X), fit.band(key, X, simultaneous=True)


def the_rest(y):
    key, model, h = jax.random.key(0), lb.models.gamma(8), y[0]
    draws = [lb.bootstrap_sample(key, y, scheme) for scheme in ("jones", "common")]
    pointwise = [f(model, X, h, 100) for f in (theory.variance, theory.mse, theory.amse)]
    optimal = [f(model, h) for f in (theory.h_amise, theory.optimal_pilot)]
    starred = [
        f(y, X, h) for f in (theory.bootstrap_mean, theory.bootstrap_variance, theory.bootstrap_mse)
    ]
    return (
        (draws, model.pdf(y), model.sample(key, 5, lambda v: v**h), lb.local_cdf_bandwidth(y, X)),
        (pointwise, optimal, starred, theory.mean(model, X, h), theory.h_amse(model, y, 100)),
        (
            theory.amise(model, h, 100),
            theory.bootstrap_amise(y, h),
            theory.ise(lb.fit(y, h), model),
        ),
    )


def the_other_designs(y):
    clustered = lb.fit(y, weights=y, cluster=(y * 9).astype(int), scale="log").biased("area")
    cohorts = [lb.fit(y, 0.5, event=y > 2, entry=y / 2, bias=bias) for bias in (None, "length")]
    classes = lb.fit_classes(jnp.cumsum(y[:9]), y[:8], size=99)
    return [fit.mean_interval() for fit in (clustered, *cohorts, classes)]


def sequential_steps(function, *shapes):
    """The turns of every loop in the program for CUDA, on whichever branch it may lie."""
    arguments = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)

    def steps(jaxpr):
        total = 0
        for equation in jaxpr.eqns:
            assert equation.primitive.name != "while", "a loop of unknown length"
            inner = [
                getattr(p, "jaxpr", p)
                for p in jax.tree.leaves(
                    list(equation.params.values()), is_leaf=lambda p: hasattr(p, "eqns")
                )
                if hasattr(p, "eqns")
            ]
            if platforms := equation.params.get("branches_platforms"):
                inner = [inner[platforms.index(None)]]
            within = sum(map(steps, inner))
            total += (
                equation.params["length"] * max(within, 1)
                if equation.primitive.name == "scan"
                else within
            )
        return total

    traced = jax.jit(function).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"\}\) : \(tensor<[\dx]*complex<.*\) -> tensor<[\dx]*complex<", text), (
        "a complex scatter"
    )
    longest = re.findall(
        r"dense<(\d+)> : tensor<i32>\n\s+%\S+ = stablehlo.compare\s+LT, %iterArg", text
    )
    assert max(map(int, longest), default=0) <= steps(traced.jaxpr.jaxpr)
    return steps(traced.jaxpr.jaxpr)


def assert_ready(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    for line in text.splitlines():
        if re.search(r"stablehlo\.(dot_general|dot|convolution)\b", line):
            assert line.count("HIGHEST") == 2, line


@pytest.mark.parametrize(
    "work",
    [
        lambda fit, x: fit.pdf(x),
        lambda fit, x: fit.band(jax.random.key(0), x),
        lambda fit, x: fit.quantile(x[:3]),
    ],
    ids=["pdf", "band", "quantile"],
)
def test_a_million_values_take_few_steps_on_a_gpu(work):
    assert 0 < sequential_steps(lambda y, x: work(lb.fit(y, 0.1), x), (10**6,), (1024,)) <= 100


def test_a_batch_is_not_looped_over_on_a_gpu():
    batched = jax.vmap(lambda y, x: lb.fit(y, 0.1).pdf(x), (0, None))
    assert sequential_steps(batched, (1000, 2000), (2000,)) == 0


def test_the_accelerators_pieces_give_the_same_sums(monkeypatch):
    monkeypatch.setattr(plan, "ACCELERATOR_TERMS", 2**19)  # so that groups leave a remainder

    def work(y):
        fit = lb.fit(y, 0.3)
        return fit.pdf(np.linspace(1, 9, 40)), fit.grid(64)[1], fit.mean

    y = reference.gamma_sample(150_000)
    results = [
        jax.jit(on_platform(accelerated, work))(y[accelerated:]) for accelerated in (False, True)
    ]
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-5), *results)


@pytest.mark.parametrize(
    "n", [100, *(pytest.param(n, marks=pytest.mark.slow) for n in (500, 50_000))]
)
def test_every_numerical_function_lowers_for_cuda(n):
    for function in (*FUNCTIONS.values(), every_method_of_a_fit, the_rest, the_other_designs):
        assert_ready(jax.jit(function), jax.ShapeDtypeStruct((n,), jnp.float32))


@pytest.mark.slow
def test_batched_gradients_lower_for_cuda():
    gradient = jax.vmap(jax.grad(lambda y: lb.fit(y, "cv").logpdf(2.0) + lb.fit(y).bandwidth))
    assert_ready(jax.jit(gradient), jax.ShapeDtypeStruct((8, 500), jnp.float32))


@pytest.mark.parametrize("as_published", [False, True])
@pytest.mark.slow
def test_the_studys_step_lowers_for_cuda(as_published):
    settings = _step.Plan("length", lb.Kernel.named("epanechnikov"), as_published)
    step, cell = (
        _step.Step(settings, reference.METHODS),
        _run.make_cell(lb.models.paper(3), 100, 0, settings),
    )
    assert_ready(jax.jit(lambda cell, k: step(cell, 100, k)), cell, np.arange(8, dtype=np.uint32))


def test_the_check_notices_a_careless_product():
    with pytest.raises(AssertionError, match="dot_general"):
        assert_ready(jax.jit(functools.partial(jnp.matmul, np.ones(3))), np.ones(3))
