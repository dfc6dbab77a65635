"""jit and vmap, and the precision of results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..functions import each_function, selector
from ..reference import approx


@pytest.mark.slow
@each_function
def test_a_batch_matches_its_members_and_a_failure_stays_alone(function, float64):
    """In float32 under the float64 flag, where any careless constant would promote the result."""
    batch = np.stack([reference.gamma_sample(60, seed) for seed in range(3)]).astype(np.float32)
    counts = np.ones((3, 60), int)
    batch[0, 50:], counts[0, 50:], batch[1, 7] = np.nan, 0, np.nan
    results = jax.jit(jax.vmap(lambda y, c: function(y, counts=c)))(batch, counts)
    assert results.dtype == jnp.float32
    assert np.isnan(results[1]).all()
    np.testing.assert_allclose(results[0], function(batch[0, :50]), rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(results[2], function(batch[2]), rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_a_slow_path_in_one_sample_leaves_its_neighbour_as_it_was():
    tame, wild = (reference.awkward_sample(kind, 500) for kind in ("gamma", "outlier"))
    choose = jax.jit(jax.vmap(selector("cv")))
    assert choose(np.stack([tame, wild]))[0] == choose(np.stack([tame, tame]))[0]


@pytest.mark.slow
def test_a_shared_gradient_is_the_sum_of_those_on_the_quick_and_the_slow_path(float64):
    batch = np.stack([reference.awkward_sample(kind, 1100) for kind in ("gamma", "outlier")])

    def score(power, y):
        return lb.cv_score(y, 0.3, bias=lambda value: value**power)

    def exact(power):
        return sum(reference.cv_function(y, reference.masses(y, power))(0.3) for y in batch)

    slope = jax.jit(jax.grad(lambda power: jax.vmap(score, (None, 0))(power, batch).sum()))(1.0)
    assert slope == approx((exact(1.001) - exact(0.999)) / 0.002, rel=2e-3)


def test_a_bias_function_is_read_afresh_at_each_call():
    y, power = reference.gamma_sample(60), [1.0]

    def bias(values):
        return values ** power[0]

    lb.select_bandwidth(y, "bootstrap_mise", bias=bias)
    power[0] = 2.0
    expected = lb.select_bandwidth(y, "bootstrap_mise", bias="area").bandwidth
    assert lb.select_bandwidth(y, "bootstrap_mise", bias=bias).bandwidth == approx(
        expected, rel=1e-3
    )
