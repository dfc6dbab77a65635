"""Derivatives of a fit of classes in float32, where rounding can spoil them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb

from ..reference import approx


@pytest.mark.toolchain
def test_an_open_class_whose_tail_underflows_has_a_gradient_in_float32():
    edges = np.r_[4, np.geomspace(5, 28, 7), np.inf]

    def mean(last):
        amounts = jnp.append(np.array([30, 9, 20, 50, 110, 250, 500.0]), last)
        return lb.fit_classes(edges, amounts, bias=None).mean

    both = jax.jit(jax.value_and_grad(mean))
    assert both(50.0)[1] == approx((both(55.0)[0] - both(45.0)[0]) / 10, rel=0.01)


@jax.jit
def mean_of_classes(first, edges, size):
    amounts = jnp.append(first, np.array([38, 143, 265, 136, 26, 13, 1.0]))
    return lb.fit_classes(edges, amounts, bias="volume", size=size).mean


mean_and_slope = jax.jit(jax.value_and_grad(mean_of_classes))


@pytest.mark.parametrize(
    ("low", "width", "first", "size"), [(0.1, 40, 1.0, 622), (5, 4, 70.0, 7e6), (5, 4, 70.0, 7e8)]
)
@pytest.mark.slow
def test_classes_by_volume_have_float64s_mean_and_slope_in_float32(
    low, width, first, size, request
):
    edges = np.r_[low, 20.0 + width * np.arange(8)]
    value, slope = map(float, mean_and_slope(first, edges, float(size)))
    request.getfixturevalue("float64")
    below, at, above = (
        float(mean_of_classes(first * k, edges, float(size))) for k in (0.99, 1, 1.01)
    )
    assert value == approx(at, rel=1e-3)
    assert slope == approx((above - below) / (0.02 * first), rel=0.01)


@pytest.mark.toolchain
def test_the_band_of_classes_that_end_empty_has_a_slope():
    fit = lb.fit_classes(np.arange(1, 11), [9, 20, 50, 70, 90, 80, 60, 50, 0], bias=None, size=429)

    def lower(x):
        return fit.band(jax.random.key(0), x, curve="cdf").lower

    both = jax.jit(jax.value_and_grad(lower))
    assert both(5.5)[1] == approx((both(5.6)[0] - both(5.4)[0]) / 0.2, rel=0.02)
