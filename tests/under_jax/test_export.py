"""What can be checked of a program that is lowered for CUDA, without a GPU."""

import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax import theory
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
    intervals = [fit.mean_interval() for fit in (clustered, *cohorts, classes)]
    compared = lb.compare(y, y * 99 % 1 > 0.5, counts=jnp.ceil(y), strata=y > 3)
    return intervals, compared, clustered.mean_of(y), clustered.total_of(y)


def assert_ready(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    complex_scatter = r"\}\) : \(tensor<[\dx]*complex<.*\) -> tensor<[\dx]*complex<"
    assert not re.search(complex_scatter, text)
    for line in text.splitlines():
        if re.search(r"stablehlo\.(dot_general|dot|convolution)\b", line):
            assert line.count("HIGHEST") == 2, line


@pytest.mark.parametrize(
    "n",
    [
        100,
        pytest.param(500, marks=pytest.mark.exhaustive),
        pytest.param(50_000, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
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
    assert_ready(
        jax.jit(lambda cell, k: step.stages(100)(cell, k)), cell, np.arange(8, dtype=np.uint32)
    )


def test_the_check_notices_a_careless_product():
    with pytest.raises(AssertionError, match="dot_general"):
        assert_ready(jax.jit(functools.partial(jnp.matmul, np.ones(3))), np.ones(3))
